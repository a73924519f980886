"""Compares the values that gdb reads with those in one of nsdb's hits."""

import math
import struct
from collections import Counter
from typing import Any

import gdb
from containers import ELEMENTS, Frozen, frozen_container

NUMBERS = (gdb.TYPE_CODE_INT, gdb.TYPE_CODE_CHAR, gdb.TYPE_CODE_BOOL)
POINTERS = (gdb.TYPE_CODE_PTR, gdb.TYPE_CODE_REF, gdb.TYPE_CODE_RVALUE_REF)
RECORDS = (gdb.TYPE_CODE_STRUCT, gdb.TYPE_CODE_UNION)


def freeze(value: gdb.Value, depth: int = 1) -> Frozen:
    """What gdb reads of a value, kept for when the program has moved on."""
    try:
        return frozen(value, value.type.strip_typedefs(), depth)
    except (gdb.error, OverflowError, ValueError):
        return None


def is_rust_enum(value: gdb.Value) -> bool:
    """gdb gives such a value's type the discriminant and the one variant that it holds."""
    return [field.artificial and not field.name for field in value.type.fields()] == [True, False]


def frozen(value: gdb.Value, kind: gdb.Type, depth: int) -> Frozen:
    if kind.code in RECORDS:
        own = [f for f in kind.fields() if f.name and hasattr(f, "bitpos") and not f.is_base_class]
        if is_rust_enum(value):
            return {"variant": own[-1].name, "payload": freeze(value[own[-1]], depth)}
        printer = kind.tag and gdb.default_visualizer(value)
        if contents := printer and frozen_container(printer, lambda item: freeze(item, depth)):
            return contents
        fields = {field.name: freeze(value[field], depth) for field in own}
        # A Rust slice whose address is gone is not one that gdb reads.
        is_read = any(fields.values()) and fields.get("data_ptr", True)
        return {"fields": fields} if is_read else None
    if kind.code == gdb.TYPE_CODE_ARRAY:
        count = min(kind.range()[1] + 1, ELEMENTS)
        items = [freeze(value[index], depth) for index in range(count)]
        return {"items": items} if any(items) else None
    if value.is_optimized_out:
        return None
    if kind.code in NUMBERS and kind.sizeof in (1, 2, 4, 8):
        return {"number": int(value)}
    if kind.code == gdb.TYPE_CODE_ENUM:
        return {"number": int(value), "name": str(value), "size": kind.sizeof}
    if kind.code == gdb.TYPE_CODE_FLT:
        return {"float": float(value), "size": kind.sizeof}
    if kind.code in POINTERS and "synthetic" not in value.format_string(max_elements=1):
        return frozen_pointer(value, kind, depth)
    return None


def frozen_pointer(value: gdb.Value, kind: gdb.Type, depth: int) -> Frozen:
    target = value.referenced_value() if kind.target().code != gdb.TYPE_CODE_VOID else None
    if kind.code != gdb.TYPE_CODE_PTR:
        return freeze(value.referenced_value(), depth - 1) if depth > 0 else None
    result: dict[str, Any] = {"address": int(value)}
    if target is not None and kind.target().strip_typedefs().sizeof == 1:
        try:
            result["text"] = value.string("latin-1").encode("latin-1")
        except gdb.error:
            result["text"] = None
    elif target is not None and depth > 0:
        result["target"] = freeze(target, depth - 1)
    return result


def same_float(expected: float, size: int, actual: Any) -> bool:
    if not math.isfinite(expected):
        return not isinstance(actual, (int, float))
    form = "f" if size == 4 else "d"
    return struct.pack(form, expected) == struct.pack(form, float(actual))


def same_text(expected: bytes, actual: str, is_whole: bool) -> bool:
    text = expected.decode("utf-8", "replace")
    if "\ufffd" in text or not is_whole:
        plain = text.split("\ufffd")[0][:ELEMENTS]
        return actual.startswith(plain) or plain.startswith(actual)
    return text == actual


def same_enum(expected: dict[str, Any], actual: Any) -> bool:
    def names(text: str) -> set[str]:
        return {part.strip("() ").split("::")[-1] for part in text.split("|")}

    if not isinstance(actual, str):
        # gdb takes an enum with no negative constant for unsigned, whatever its declared type.
        return bool((actual - expected["number"]) % 256 ** expected["size"] == 0)
    return names(actual) == names(expected["name"]) or "unknown" in expected["name"]


def numbered(items: list[Any]) -> list[str]:
    """The names of the fields of a Rust tuple."""
    return [f"__{index}" for index in range(len(items))]


class Tally:
    """Counts values by verdict, and keeps those that differ or that only gdb reads."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.differences: list[str] = []
        self.unread: list[str] = []

    def judge(self, path: str, is_same: bool, expected: Any, actual: Any) -> None:
        self.counts["same" if is_same else "different"] += 1
        if not is_same:
            self.differences.append(f"{path}: gdb has {expected}, nsdb has {actual}")

    def note_unread(self, path: str, expected: dict[str, Any], reason: str) -> None:
        if "text" in expected and expected["text"] is None and "unreadable" in reason:
            self.judge(path, int(reason.split()[-1], 16) == expected["address"], expected, reason)
        elif "xmm" in reason or "in st" in reason:
            self.counts["vector"] += 1
        elif "not yet" in reason:
            self.counts["uninitialized"] += 1
        else:
            self.counts["unread"] += 1
            self.unread.append(f"{path}: {reason}")

    def compare(self, path: str, expected: Frozen, actual: Any) -> None:
        """A container that gdb has no printer for is left out if nsdb shows it by its contents."""
        if expected is None:
            return
        is_whole = not (isinstance(actual, dict) and "$partial" in actual)
        actual = actual if is_whole else actual["$partial"]
        if isinstance(actual, dict) and "$unavailable" in actual:
            self.note_unread(path, expected, actual["$unavailable"])
        elif "fields" in expected:
            self.compare_fields(path, expected["fields"], actual)
        elif "variant" in expected:
            self.compare_variant(path, expected, actual)
        elif "string" in expected:
            is_same = isinstance(actual, str) and same_text(expected["string"], actual, is_whole)
            self.judge(path, is_same, expected, actual)
        elif "items" in expected:
            if expected.get("length") is not None and is_whole:
                self.judge(path, len(actual) == expected["length"], expected["length"], actual)
            self.compare_items(path, expected["items"], actual)
        elif "address" in expected:
            self.compare_pointer(path, expected, actual, is_whole)
        elif "float" in expected:
            is_same = same_float(expected["float"], expected["size"], actual)
            self.judge(path, is_same, expected, actual)
        elif "name" in expected:
            self.judge(path, same_enum(expected, actual), expected, actual)
        else:
            number = ord(actual) if isinstance(actual, str) and len(actual) == 1 else actual
            self.judge(path, number == expected["number"], expected, actual)

    def compare_fields(self, path: str, fields: dict[str, Frozen], actual: Any) -> None:
        if isinstance(actual, list) and list(fields) in (["first", "second"], numbered(actual)):
            actual = dict(zip(fields, actual))
        for name, field in fields.items():
            if isinstance(actual, dict) and name in actual:
                self.compare(f"{path}.{name}", field, actual[name])

    def compare_variant(self, path: str, expected: dict[str, Any], actual: Any) -> None:
        name, payload = next(iter(actual.items())) if isinstance(actual, dict) else (actual, None)
        self.judge(path, name == expected["variant"], expected["variant"], actual)
        if name == expected["variant"] and expected["payload"] and isinstance(actual, dict):
            is_single = list(expected["payload"].get("fields", [])) == ["__0"]
            self.compare(f"{path}.{name}", expected["payload"], [payload] if is_single else payload)

    def compare_items(self, path: str, items: list[Any], actual: Any) -> None:
        if isinstance(actual, list):
            for index, (item, own) in enumerate(zip(items, actual)):
                self.compare(f"{path}[{index}]", item, own)
        elif isinstance(actual, str) and all(items):
            text = bytes(item["number"] & 0xFF for item in items).split(b"\0")[0]
            self.judge(path, same_text(text, actual, False), text, actual)

    def compare_pointer(self, path: str, expected: Any, actual: Any, whole: bool) -> None:
        if isinstance(actual, str) and expected.get("text") is not None:
            self.judge(path, same_text(expected["text"], actual, whole), expected, actual)
        elif actual is None or (isinstance(actual, dict) and "$ptr" in actual):
            address = int(actual["$ptr"], 16) if actual else 0
            self.judge(path, address == expected["address"], expected["address"], actual)
            if actual and "$to" in actual:
                self.compare(f"*{path}", expected.get("target"), actual["$to"])
