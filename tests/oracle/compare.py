"""Compares the values that gdb reads with those in one of nsdb's hits.

What gdb read is a dictionary whose `kind` names a `compare_` method; `freeze.py` makes these. Each
method accepts the forms that docs/formats.md gives that kind, and calls any other different.
"""

import math
import re
import struct
from collections import Counter
from typing import Any

Frozen = dict[str, Any]


def unchecked(reason: str) -> Frozen:
    """A value that gdb does not read, so that there is nothing to hold nsdb's against."""
    return {"kind": "unchecked", "reason": reason}


def scalars(expected: Frozen) -> int:
    """How many values gdb read in this one."""
    kind = expected["kind"]
    if kind == "record":
        return sum(scalars(field) for _, field in expected["fields"])
    if kind == "list":
        return sum(scalars(item) for item in expected["items"])
    inner = expected.get("target") or expected.get("payload")
    return int(kind != "unchecked") + (scalars(inner) if inner else 0)


def has_keys(actual: Any, required: str, *optional: str) -> bool:
    return isinstance(actual, dict) and required in actual and set(actual) <= {required, *optional}


def uncut(actual: Any) -> tuple[Any, bool, Any]:
    """The part shown, whether it is marked as cut, and the length that the mark claims."""
    if has_keys(actual, "$partial", "$len"):
        return actual["$partial"], True, actual.get("$len")
    return actual, False, None


def spelled(text: bytes) -> str:
    return text.decode("utf-8", "backslashreplace")


def same_text(expected: bytes, actual: Any) -> bool:
    shown, is_cut, length = uncut(actual)
    if not is_cut or not isinstance(shown, str):
        return bool(shown == spelled(expected))
    ends = range(min(len(expected), 4 * len(shown) + 1))
    return length in (None, len(expected)) and any(shown == spelled(expected[:n]) for n in ends)


def same_float(expected: float, size: int, actual: Any) -> bool:
    if not math.isfinite(expected):
        return isinstance(actual, str) and actual.lower() == str(expected)
    form = "f" if size == 4 else "d"
    return isinstance(actual, float) and struct.pack(form, expected) == struct.pack(form, actual)


def same_enum(expected: Frozen, actual: Any) -> bool:
    constants, modulus = expected["constants"], 256 ** expected["size"]
    number = expected["number"] % modulus
    if type(actual) is int:
        # gdb takes an enum with no negative constant for unsigned, whatever its declared type.
        is_named = any(constant % modulus == number for constant in constants.values())
        return actual in (number, number - modulus) and not is_named
    if not isinstance(actual, str):
        return False
    bits = 0
    for position, part in enumerate(actual.split(" | ")):
        if part in constants:
            bits |= constants[part] % modulus
        elif position > 0 and re.fullmatch("0x[0-9a-f]+", part):
            bits |= int(part, 16)
        else:
            return False
    return bool(bits == number)


def own_name(key: str) -> str:
    """nsdb qualifies a member that another hides, and names a container base by its type."""
    return "<base>" if key.startswith("<") else key.rsplit("::", 1)[-1]


class Tally:
    """Counts values by verdict, and keeps those that differ or that only gdb reads."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.differences: list[str] = []
        self.unread: list[str] = []

    def judge(self, path: str, is_same: bool, expected: Any, actual: Any) -> None:
        self.counts["same" if is_same else "different"] += 1
        if not is_same:
            self.differences.append(f"{path}: gdb has {expected!r}, nsdb has {actual!r}")

    def note_unread(self, path: str, count: int, reason: str) -> None:
        if re.fullmatch(r"in (xmm|st)\d+", reason):
            self.counts["vector"] += count
        elif reason == "not yet initialized":
            self.counts["uninitialized"] += count
        elif count:
            self.counts["unread"] += count
            self.unread.append(f"{path}: {reason} ({count})")

    def compare_variables(self, place: str, expected: dict[str, Frozen], actual: Any) -> None:
        for name, value in expected.items():
            self.compare(f"{place}, {name}", value, actual.get(name, {"$unavailable": "unlisted"}))
        for name in actual.keys() - expected.keys():
            self.judge(f"{place}, {name}", False, "no such variable", actual[name])

    def compare(self, path: str, expected: Frozen, actual: Any) -> None:
        reason = actual["$unavailable"] if has_keys(actual, "$unavailable") else None
        if expected["kind"] == "unchecked":
            self.counts["unchecked"] += 1
        elif not reason or not isinstance(reason, str):
            getattr(self, f"compare_{expected['kind']}")(path, expected, actual)
        elif expected.get("text", b"") is None and reason.startswith("unreadable "):
            # Neither can read the string, and the reason is where nsdb shows the pointer.
            self.judge(path, reason == f"unreadable {expected['address']:#x}", expected, reason)
        else:
            self.note_unread(path, scalars(expected), reason)

    def compare_integer(self, path: str, expected: Frozen, actual: Any) -> None:
        number = expected["number"]
        is_letter = expected.get("is_wide") and isinstance(actual, str) and len(actual) == 1
        shown = ord(actual) if is_letter else actual
        self.judge(path, type(shown) is int and shown == number, number, actual)

    def compare_boolean(self, path: str, expected: Frozen, actual: Any) -> None:
        number = expected["number"]
        form = bool if number in (0, 1) else int
        self.judge(path, type(actual) is form and actual == number, form(number), actual)

    def compare_float(self, path: str, expected: Frozen, actual: Any) -> None:
        number = expected["number"]
        self.judge(path, same_float(number, expected["size"], actual), number, actual)

    def compare_enum(self, path: str, expected: Frozen, actual: Any) -> None:
        self.judge(path, same_enum(expected, actual), expected, actual)

    def compare_nothing(self, path: str, expected: Frozen, actual: Any) -> None:
        self.judge(path, actual is None, "nothing", actual)

    def compare_text(self, path: str, expected: Frozen, actual: Any) -> None:
        is_same = same_text(expected["text"], actual)
        if is_same and uncut(actual)[:2] == ("", True):
            self.note_unread(path, 1, "cut")
        else:
            self.judge(path, is_same, expected["text"], actual)

    def compare_letters(self, path: str, expected: Frozen, actual: Any) -> None:
        """An array of characters: text to its first zero, or if unsigned to its last non-zero."""
        shown, is_cut, _ = uncut(actual)
        whole = expected["bytes"]
        if isinstance(shown, list):
            self.compare_list(path, expected["list"], actual)
        elif expected["is_unsigned"]:
            self.compare_text(path, {"text": whole if is_cut else whole.rstrip(b"\0")}, actual)
        else:
            self.compare_text(path, {"text": whole.split(b"\0")[0]}, actual)

    def compare_list(self, path: str, expected: Frozen, actual: Any) -> None:
        """`items` are the first few of `length`, which is a lower bound if the list `is_long`."""
        shown, is_cut, claimed = uncut(actual)
        items, length = expected["items"], expected["length"]
        if not isinstance(shown, list):
            return self.judge(path, False, f"a list of {length}", actual)
        whole = claimed if is_cut else len(shown)
        fits = whole is None or (whole >= length if expected.get("is_long") else whole == length)
        if not fits or (is_cut and len(shown) >= (whole or length)):
            self.judge(path, False, f"a list of {length}", actual)
        elif length == 0:
            self.judge(path, True, [], actual)
        for index, (item, own) in enumerate(zip(items, shown)):
            self.compare(f"{path}[{index}]", item, own)
        if is_cut:
            self.note_unread(path, sum(scalars(item) for item in items[len(shown):]), "cut")

    def compare_record(self, path: str, expected: Frozen, actual: Any) -> None:
        is_trait_object = [name for name, _ in expected["fields"]] == ["pointer", "vtable"]
        if is_trait_object and not has_keys(actual, "vtable", "pointer"):
            # gdb has only the two addresses, where nsdb shows what is behind them.
            return self.compare(path, unchecked("a trait object"), actual)
        if not isinstance(actual, dict):
            return self.judge(path, False, "a record", actual)
        if "$type" in actual and "dynamic" in expected:
            name, whole = expected["dynamic"]
            self.judge(f"{path}.$type", actual["$type"] == name, name, actual["$type"])
            return self.compare(path, whole, {k: v for k, v in actual.items() if k != "$type"})
        rest = dict(actual)
        for name, field in expected["fields"]:
            key = next((key for key in rest if own_name(key) == name), None)
            if key is None:
                self.judge(f"{path}.{name}", False, field, "no such member")
            else:
                self.compare(f"{path}.{name}", field, rest.pop(key))
        for key, extra in rest.items():
            self.judge(f"{path}.{key}", False, "no such member", extra)

    def compare_variant(self, path: str, expected: Frozen, actual: Any) -> None:
        name, payload = expected["name"], expected.get("payload")
        is_same = has_keys(actual, name) if payload else actual == name
        self.judge(path, is_same, name, actual)
        if is_same and payload:
            self.compare(f"{path}.{name}", payload, actual[name])

    def compare_pointer(self, path: str, expected: Frozen, actual: Any) -> None:
        address, target = expected["address"], expected.get("target")
        if address == 0:
            return self.judge(path, actual is None, None, actual)
        if expected.get("text") is not None and isinstance(uncut(actual)[0], str):
            return self.compare_text(path, expected, actual)
        is_pointer = has_keys(actual, "$ptr", "$to") or has_keys(actual, "$ptr", "$cycle")
        is_same = is_pointer and actual["$ptr"] == f"{address:#x}"
        self.judge(path, is_same, f"a pointer to {expected.get('text') or hex(address)}", actual)
        if is_same and "$to" in actual:
            self.compare(f"*{path}", target or unchecked("not followed"), actual["$to"])
        elif is_same and target:
            self.note_unread(f"*{path}", scalars(target), "not followed")
