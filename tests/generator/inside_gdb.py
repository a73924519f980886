"""Runs inside gdb, and answers the questions in `gdb-job.json` with values in nsdb's JSON."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import gdb

RESULT = "$retval"
# As `views.py` has them.
ARGUMENTS, SAVED_BELOW = ("rdi", "rsi", "rdx", "rcx", "r8", "r9"), 64
SETTINGS = (
    "confirm off", "breakpoint always-inserted on", "print frame-arguments none",
    "startup-with-shell off", "debug-file-directory", "print thread-events off",
)


def shown(value: Any) -> Any:
    try:
        return converted(value, value.type.strip_typedefs())
    except (gdb.error, ValueError, OverflowError) as error:
        return {"$unavailable": str(error) or "an error"}


def text_at(pointer: Any, length: int = -1) -> str:
    return str(pointer.string("utf-8", "backslashreplace", min(length, 200)))


def members(value: Any) -> dict[str, Any]:
    found = {}
    for field in value.type.strip_typedefs().fields():
        if field.is_base_class:
            found.update(members(value[field]))
        elif field.name and not field.name.startswith("_vptr"):
            found[field.name.removeprefix("__")] = shown(value[field])
    return found


def converted_record(value: Any, kind: Any) -> Any:
    if kind.name == "&str":
        return text_at(value["data_ptr"], int(value["length"]))
    fields = value.type.fields() if kind.code == gdb.TYPE_CODE_STRUCT else []
    # gdb gives a Rust enum's type the one variant that the value holds.
    if fields and f"{fields[-1].type}" == f"{kind.name}::{fields[-1].name}":
        name, payload = fields[-1].name, members(value[fields[-1]])
        if "0" in payload:
            return {name: list(payload.values()) if len(payload) > 1 else payload["0"]}
        return {name: payload} if payload else name
    found = members(value)
    return list(found.values()) if "0" in found else found


def converted_pointer(value: Any, kind: Any) -> Any:
    target = kind.target().strip_typedefs().unqualified()
    if target.code in (gdb.TYPE_CODE_STRUCT, gdb.TYPE_CODE_UNION) and target.sizeof > 0:
        return {"$ptr": "", "$to": shown(value.dereference())}
    if int(value) == 0:
        return None
    return text_at(value) if target.name == "char" else {"$ptr": hex(int(value))}


def converted(value: Any, kind: Any) -> Any:
    if kind.code in (gdb.TYPE_CODE_STRUCT, gdb.TYPE_CODE_UNION):
        return converted_record(value, kind)
    if kind.code == gdb.TYPE_CODE_ARRAY:
        items = [shown(value[index]) for index in range(kind.range()[1] + 1)]
        is_text = kind.target().name == "char" and all(type(item) is int for item in items)
        whole = bytes(item & 0xFF for item in items).split(b"\0")[0] if is_text else None
        return items if whole is None else whole.decode("utf-8", "backslashreplace")
    if value.is_optimized_out:
        return {"$unavailable": "optimized out"}
    if kind.code == gdb.TYPE_CODE_PTR:
        return converted_pointer(value, kind)
    if kind.code == gdb.TYPE_CODE_REF:
        return shown(value.referenced_value())
    if kind.code == gdb.TYPE_CODE_FLT:
        return float(value)
    if kind.code == gdb.TYPE_CODE_COMPLEX:
        real, imaginary = str(value).removesuffix("i").split(" + ")
        return {"real": float(real), "imag": float(imaginary)}
    if kind.code == gdb.TYPE_CODE_ENUM:
        name = str(value).split("::")[-1]
        return name if name.isidentifier() else int(value)
    # gdb converts no more than 64 bits, but prints them all.
    number = int(value) if kind.sizeof <= 8 else int(str(value), 0)
    return bool(number) if kind.code == gdb.TYPE_CODE_BOOL and number in (0, 1) else number


def function_around(address: int) -> Any:
    block = gdb.block_for_pc(address)
    while not block.superblock.is_static:
        block = block.superblock
    return block


@cache
def copies(name: str, address: int) -> list[Any]:
    """The variable in each block of the function around `address`, open there or not."""
    function, found = function_around(address), {}
    for inside in range(function.start, function.end):
        block = gdb.block_for_pc(inside)
        while not block.is_static and (key := (block.start, block.end, depth(block))) not in found:
            found[key], block = [own for own in block if own.name == name], block.superblock
    return [symbol for symbols in found.values() for symbol in symbols]


def depth(block: Any) -> int:
    return 0 if block.is_static else 1 + depth(block.superblock)


def read(symbol: Any) -> Any:
    try:
        return shown(symbol.value(gdb.newest_frame()))
    except gdb.error as error:
        return {"$unavailable": str(error)}


def variable(name: str, is_exact: bool) -> Any:
    """Where lines of an inlined call and its caller share an address, gdb stops in either."""
    address = int(gdb.newest_frame().pc())
    block = gdb.block_for_pc(address)
    while block is not None and not block.is_static:
        for symbol in block:
            if symbol.name == name:
                return read(symbol)
        block = block.superblock
    # A line of an inlined call can start outside the call's code, where its variables have places.
    found = [read(own) for own in copies(name, address)] if is_exact else []
    found = [own for own in found if leaves(own)]
    is_one = len(set(map(repr, found))) == 1
    return found[0] if is_one else {"$unavailable": "not in scope"}


def leaves(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return [] if "$unavailable" in value else leaves(list(value.values()))
    return [leaf for own in value for leaf in leaves(own)] if isinstance(value, list) else [value]


class Entry(gdb.Breakpoint):  # type: ignore[misc]
    """Keeps the argument registers of a function's latest call. No generated function recurses."""

    at: dict[int, "Entry"] = {}

    def __init__(self, address: int) -> None:
        super().__init__(f"*{address:#x}", internal=True)
        self.address, self.registers = address, b""

    @classmethod
    def around(cls, address: int) -> "Entry":
        start = int(function_around(address).function.value().address)
        if start not in cls.at:
            cls.at[start] = Entry(start)
        return cls.at[start]

    def stop(self) -> bool:
        words = (int(gdb.newest_frame().read_register(name)) % 2**64 for name in ARGUMENTS)
        self.registers = b"".join(word.to_bytes(8, "little") for word in words)
        return False

    @contextmanager
    def in_memory(self) -> Iterator[None]:
        if int(gdb.newest_frame().pc()) == self.address:
            self.stop()
        process = gdb.selected_inferior()
        place = int(gdb.newest_frame().read_register("rsp")) - SAVED_BELOW
        before = bytes(process.read_memory(place, len(self.registers)))
        process.write_memory(place, self.registers)
        yield
        process.write_memory(place, before)


class Probe(gdb.Breakpoint):  # type: ignore[misc]
    # The hits whose results are wanted. A breakpoint cannot be made while gdb decides to stop.
    entered: list[tuple[str, dict[str, Any]]] = []

    def __init__(self, question: dict[str, Any]) -> None:
        super().__init__(question["place"], internal=True)
        self.question = question
        self.hits: list[Any] = []
        is_patched = gdb.current_progspace().filename.endswith("/patched")
        self.entry = Entry.around(int(question["place"][1:], 0)) if is_patched else None

    def stop(self) -> bool:
        with self.entry.in_memory() if self.entry else nullcontext():
            names = [name for name in self.question["names"] if name != RESULT]
            values = {name: variable(name, self.question["place"][0] == "*") for name in names}
        ticks = int.from_bytes(gdb.selected_inferior().read_memory(TICKS, 8), "little")
        self.hits.append((values, ticks, int(gdb.newest_frame().pc())))
        if self.question["probe"] == "trace":
            self.entered.append((self.question["place"], values))
        return bool(self.entered)


def probe(question: dict[str, Any]) -> Probe | None:
    try:
        places = gdb.decode_line(question["place"])[1]
    except gdb.error:
        return None
    is_by_line = question["probe"] == "line" and not question["place"].startswith("*")
    if is_by_line and any(own.line != question["line"] for own in places):
        return None
    return Probe(question)


def finish(place: str, values: dict[str, Any]) -> None:
    frame = gdb.newest_frame()
    while frame.type() == gdb.INLINE_FRAME:
        frame = frame.older()
    Path("gdb-finishing").write_text(place)
    end = gdb.FinishBreakpoint(frame, internal=True)
    gdb.execute("continue", to_string=True)
    if end.return_value is not None:
        values[RESULT] = shown(end.return_value)
    Path("gdb-finishing").unlink()


def main() -> None:
    with open("gdb-job.json", encoding="utf-8") as job:
        probes = [probe(question) for question in json.load(job)]
    gdb.execute("run", to_string=True)
    while gdb.selected_inferior().pid:
        if Probe.entered:
            finish(*Probe.entered.pop())
        else:
            gdb.execute("continue", to_string=True)
    with open("gdb-answers.json", "w", encoding="utf-8") as output:
        json.dump([own and own.hits for own in probes], output)


for setting in SETTINGS:
    gdb.execute(f"set {setting}")
gdb.execute("set language c")
TICKS = int(gdb.parse_and_eval("&ticks"))
gdb.execute("set language auto")
main()
