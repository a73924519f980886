"""Reads a variable without the two mistakes that gdb is known to make in the oracle's programs."""

import re

import gdb
from compare import Frozen, unchecked
from freeze import freeze

RANGE = re.compile(r"Range (0x\w+)-(0x\w+): (.*?)(?=Range 0x|\Z)", re.S)
LARGEST_IN_REGISTERS = 16


def place_of(symbol: gdb.Symbol, frame: gdb.Frame) -> str:
    try:
        said = gdb.execute(f"info address {symbol.name}", to_string=True) or ""
    except gdb.error:
        return ""
    for start, end, place in RANGE.findall(said):
        if int(start, 16) <= int(frame.pc()) < int(end, 16):
            return str(place)
    return "" if "multi-location" in said else said


def is_really_an_address(value: gdb.Value, place: str, frame: gdb.Frame) -> bool:
    """LLVM describes the word of the stack that holds a Rust argument's address as the argument."""
    is_large = gdb.current_language() == "rust" and value.type.sizeof > LARGEST_IN_REGISTERS
    caller: gdb.Frame | None = frame.older()
    if not is_large or "a variable at frame base" not in place or caller is None:
        return False
    is_own_frame = frame.type() != gdb.INLINE_FRAME
    return is_own_frame and int(value.address) >= int(caller.read_register("rsp"))


def freeze_variable(symbol: gdb.Symbol, frame: gdb.Frame) -> Frozen:
    value = symbol.value(frame)
    place = place_of(symbol, frame) if symbol.is_argument else ""
    if is_really_an_address(value, place, frame):
        address = value.address.cast(symbol.type.pointer().pointer()).dereference()
        return freeze(address.dereference())
    frozen = freeze(value)
    # gdb takes the bytes after the last piece for zeros.
    described = 8 * sum(map(int, re.findall(r"(\d+)-byte piece", place)))
    if described and frozen["kind"] == "record":
        fields = value.type.strip_typedefs().fields()
        beyond = {own.name for own in fields if getattr(own, "bitpos", 0) >= described}
        frozen["fields"] = [
            (name, unchecked("beyond the last piece") if name in beyond else field)
            for name, field in frozen["fields"]
        ]
    return frozen
