"""GCC's location views, which tell apart the lines that share an address.

gdb ignores them. So that it can say what the debug information holds for one view, it is given a
copy of the program in which each location list starts with that view's entry.

gdb also finds a register's entry value only if the caller describes it, whereas nsdb sees the entry
itself. In the copy, each entry value is read from below the stack pointer, where `inside_gdb.py`
puts what it saw at the entry.
"""

import re
import struct
from collections.abc import Iterator
from pathlib import Path

from toolchain import Failure, output_of

# An address and a view.
Point = tuple[int, int]
END_OF_LIST, OFFSET_PAIR, BASE_ADDRESS, START_END, START_LENGTH = 0, 4, 6, 7, 8
BASE_INDEX, START_INDEX_LENGTH = 1, 3
BREG_RSP, DEREF, CONVERT, NOP = 0x77, 0x06, 0xA8, 0x96
# The operations that name rdi, rsi, rdx, rcx, r8 and r9, and where those are kept in that order.
ARGUMENTS, SAVED_BELOW = b"\x55\x54\x51\x52\x58\x59", 64
ENTRY_VALUE = re.compile(b"[\xa3\xf3]\x01([" + ARGUMENTS + b"])")
# Clang computes with converted and plain values together, which gdb refuses. It pads the type's
# offset, which leaves room to convert back.
CONVERSION = re.compile(b"\xa8([\x80-\xff])\x80\x80\x00(?!\xa8)")
ROW = re.compile(r"^(\S+) +(\d+) +(0x[0-9a-f]+) +(\d*) +x$", re.M)
UNIT_BASE = re.compile(r"DW_TAG_compile_unit.*?DW_AT_low_pc +: \(addr\) (\w+)", re.S)
LIST_WITH_VIEWS = re.compile(
    r"<(\w+)> +DW_AT_location +: \(sec_offset\) (\w+).*\n.*DW_AT_GNU_locviews: \(sec_offset\) (\w+)"
)


def with_entry_values_in_memory(expression: bytes) -> bytes:
    """Each replacement is as long as the original, so that branches keep their distances."""
    def load(found: re.Match[bytes]) -> bytes:
        offset = 8 * ARGUMENTS.index(found[1]) - SAVED_BELOW
        return bytes([BREG_RSP, offset & 0x7F, DEREF])

    return ENTRY_VALUE.sub(load, expression)


def statements(binary: Path, file_name: str) -> dict[tuple[int, int], int]:
    """The first view of each line and address at which the line table starts a statement."""
    table = output_of(["readelf", "-W", "--debug-dump=decodedline", binary.name], binary.parent)
    return {
        (int(line), int(address, 16)): int(view or 0)
        for file, line, address, view in reversed(ROW.findall(table))
        if Path(file).name == file_name
    }


class Reader:
    def __init__(self, data: bytes, position: int) -> None:
        self.data, self.position = data, position

    def fixed(self, size: int) -> int:
        self.position += size
        return int.from_bytes(self.data[self.position - size:self.position], "little")

    def number(self) -> int:
        byte = self.fixed(1)
        return byte if byte < 0x80 else byte & 0x7F | self.number() << 7


def entries(ranges: Reader, views: Reader, base: int) -> Iterator[tuple[Point, Point, bytes]]:
    """Each entry's start and end, and its expression with the length before it."""
    while (kind := ranges.fixed(1)) != END_OF_LIST:
        if kind == BASE_ADDRESS:
            base = ranges.fixed(8)
            continue
        if kind == OFFSET_PAIR:
            start, end = base + ranges.number(), base + ranges.number()
        elif kind in (START_END, START_LENGTH):
            start = ranges.fixed(8)
            end = ranges.fixed(8) if kind == START_END else start + ranges.number()
        else:
            raise Failure(f"a location list has an entry of kind {kind}")
        first = ranges.position
        ranges.fixed(ranges.number())
        yield (start, views.number()), (end, views.number()), ranges.data[first:ranges.position]


def section(binary: Path, name: str) -> bytes:
    output_of(["objcopy", f"--dump-section={name}={name}", binary.name, "/dev/null"], binary.parent)
    content = (binary.parent / name).read_bytes()
    (binary.parent / name).unlink()
    return content


def and_back(conversion: re.Match[bytes]) -> bytes:
    return bytes([CONVERT, conversion[1][0] & 0x7F, CONVERT, 0, NOP])


def copy_with(binary: Path, sections: dict[str, bytearray]) -> Path:
    for name, content in sections.items():
        (binary.parent / name).write_bytes(content)
    updates = [f"--update-section={name}={name}" for name in sections]
    output_of(["objcopy", *updates, binary.name, "patched"], binary.parent)
    return binary.with_name("patched")


def expression_sizes(reader: Reader, is_dwarf_4: bool) -> Iterator[int]:
    """Walks all the lists that LLVM wrote. At each yield, the reader is at an expression."""
    end = 0
    while reader.position < len(reader.data):
        if is_dwarf_4:
            first, last = reader.fixed(8), reader.fixed(8)
            if (first, last) != (0, 0) and first != 2**64 - 1:
                yield reader.fixed(2)
        elif reader.position >= end:
            end = reader.fixed(4) + reader.position
            reader.fixed(4)
            reader.fixed(4 * reader.fixed(4))
        elif (kind := reader.fixed(1)) in (OFFSET_PAIR, START_INDEX_LENGTH):
            reader.number(), reader.number()
            yield reader.number()
        elif kind == BASE_INDEX:
            reader.number()
        elif kind != END_OF_LIST:
            raise Failure(f"a location list has an entry of kind {kind}")


def without_entry_values(binary: Path) -> Path:
    """The counterpart of `at_views` for LLVM, which has no views."""
    headers = output_of(["readelf", "-WS", binary.name], binary.parent)
    sections = {".debug_info": bytearray(CONVERSION.sub(and_back, section(binary, ".debug_info")))}
    for name in re.findall(r"\.debug_loc(?:lists)?\b", headers):
        reader = Reader(section(binary, name), 0)
        sections[name] = content = bytearray(reader.data)
        for size in expression_sizes(reader, name == ".debug_loc"):
            span = slice(reader.position, reader.position + size)
            expression = CONVERSION.sub(and_back, reader.data[span])
            content[span] = with_entry_values_in_memory(expression)
            reader.position = span.stop
    return copy_with(binary, sections)


def at_views(binary: Path, points: list[Point]) -> Path:
    """A program whose variables are, at each of these addresses, where its view has them."""
    described = output_of(["readelf", "-W", "--debug-dump=info", binary.name], binary.parent)
    lists, base = LIST_WITH_VIEWS.findall(described), UNIT_BASE.search(described)
    if not lists or not base:
        return binary
    info, old = bytearray(section(binary, ".debug_info")), section(binary, ".debug_loclists")
    new = bytearray(old)
    for attribute, start, views in ([int(own, 16) for own in found] for found in lists):
        reader = Reader(old, start)
        known = list(entries(reader, Reader(old, views), int(base[1], 16)))
        struct.pack_into("<I", info, attribute, len(new))
        for point in points:
            if any(first[0] <= point[0] <= end[0] for first, end, _ in known):
                expression = next((own for first, end, own in known if first <= point < end), b"\0")
                new += struct.pack("<BQB", START_LENGTH, point[0], 1)
                new += with_entry_values_in_memory(expression)
        new += old[start:reader.position]
    return copy_with(binary, {".debug_info": info, ".debug_loclists": new})
