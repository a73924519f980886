"""Feeds the comparison right answers and corrupted ones."""

import unittest
from collections.abc import Iterator
from typing import Any

from compare import Frozen, Tally, unchecked


def integer(number: int) -> Frozen:
    return {"kind": "integer", "number": number}


def items(*numbers: int) -> Frozen:
    return {"kind": "list", "items": [integer(n) for n in numbers], "length": len(numbers)}


def record(**fields: Frozen) -> Frozen:
    return {"kind": "record", "fields": list(fields.items())}


def letters(whole: bytes, is_unsigned: bool) -> Frozen:
    return {"kind": "letters", "bytes": whole, "is_unsigned": is_unsigned, "list": items(*whole)}


HELLO = {"kind": "text", "text": b"hello"}
POINT = record(x=integer(1), y=integer(0))
POINTER = {"kind": "pointer", "address": 0x10, "target": POINT}
FLAGS = {"kind": "enum", "size": 4, "constants": {"READ": 1, "WRITE": 2}}
SQUARE = {**record(x=integer(1)), "dynamic": ("Square", POINT)}
RIGHT: list[tuple[Frozen, Any]] = [
    (integer(1), 1),
    (integer(0), 0),
    ({**integer(0x3BB), "is_wide": True}, "\u03bb"),
    ({"kind": "boolean", "number": 1}, True),
    ({"kind": "float", "number": 1.0, "size": 8}, 1.0),
    ({"kind": "float", "number": 0.10000000149011612, "size": 4}, 0.1),
    ({"kind": "float", "number": float("-inf"), "size": 8}, "-inf"),
    ({**FLAGS, "number": 2}, "WRITE"),
    ({**FLAGS, "number": 11}, "READ | WRITE | 0x8"),
    ({**FLAGS, "number": 8}, 8),
    ({"kind": "nothing"}, None),
    (HELLO, "hello"),
    ({"kind": "text", "text": b"a\xffb"}, "a\\xffb"),
    (letters(b"ab\0c", False), "ab"),
    (letters(b"ab\0c", True), "ab\0c"),
    (items(), []),
    (items(1, 2, 3), [1, 2, 3]),
    (POINT, {"x": 1, "y": 0}),
    (record(inner=POINT, list=items(4, 5)), {"inner": {"x": 1, "y": 0}, "list": [4, 5]}),
    (SQUARE, {"x": 1, "y": 0, "$type": "Square"}),
    ({"kind": "variant", "name": "None"}, "None"),
    ({"kind": "variant", "name": "Some", "payload": integer(3)}, {"Some": 3}),
    ({"kind": "pointer", "address": 0}, None),
    ({"kind": "pointer", "address": 0x10}, {"$ptr": "0x10"}),
    ({"kind": "pointer", "address": 0x10, "text": b"hello"}, "hello"),
    (POINTER, {"$ptr": "0x10", "$to": {"x": 1, "y": 0}}),
]
STRANGERS: list[Any] = [None, True, False, 0, 1, 16, 0.0, 1.0, "", "x", [], [1], {}, {"x": 1}]


def corruptions(right: Any) -> Iterator[Any]:
    """Answers that differ from a right one in one place."""
    yield from (other for other in STRANGERS if repr(other) != repr(right))
    yield from ([right], {"$unavailable": ""}, {"$partial": right})
    if isinstance(right, str):
        yield from (right[:-1], right + "x")
    elif type(right) in (int, float):
        yield from (right + 1, str(right))
    elif isinstance(right, list):
        yield right + [0]
        for index, item in enumerate(right):
            yield right[:index] + right[index + 1:]
            yield from (right[:index] + [bad] + right[index + 1:] for bad in corruptions(item))
    elif isinstance(right, dict):
        yield {**right, "extra": 0}
        for key, item in right.items():
            if key != "$to":
                yield {other: own for other, own in right.items() if other != key}
            yield from ({**right, key: bad} for bad in corruptions(item))


def counts(expected: Frozen, actual: Any) -> dict[str, int]:
    tally = Tally()
    tally.compare("v", expected, actual)
    return dict(+tally.counts)


class Comparison(unittest.TestCase):
    def test_right_answers_are_the_same(self) -> None:
        for expected, right in RIGHT:
            with self.subTest(right=right):
                self.assertEqual(list(counts(expected, right)), ["same"])

    def test_every_corruption_is_different(self) -> None:
        for expected, right in RIGHT:
            for bad in corruptions(right):
                # An object may be shown as its declared type.
                is_fair = expected is SQUARE and bad == {"x": 1}
                with self.subTest(right=right, bad=bad):
                    self.assertTrue(is_fair or "different" in counts(expected, bad))

    def test_the_sign_of_zero_and_the_kind_of_infinity_matter(self) -> None:
        for number, bad in [(0.0, -0.0), (float("inf"), "-inf"), (float("nan"), "inf")]:
            expected = {"kind": "float", "number": number, "size": 8}
            self.assertEqual(counts(expected, bad), {"different": 1})

    def test_a_cut_value_must_agree_as_far_as_it_goes(self) -> None:
        self.assertEqual(counts(HELLO, {"$partial": "he", "$len": 5}), {"same": 1})
        self.assertEqual(counts(HELLO, {"$partial": ""}), {"unread": 1})
        self.assertEqual(counts(items(1, 2, 3), {"$partial": [1]}), {"same": 1, "unread": 2})
        for expected, bad in [
            (HELLO, {"$partial": "ha"}),
            (HELLO, {"$partial": "he", "$len": 6}),
            (items(1, 2, 3), {"$partial": [2]}),
            (items(1, 2, 3), {"$partial": [1], "$len": 2}),
        ]:
            self.assertIn("different", counts(expected, bad))

    def test_an_unsigned_array_is_shown_without_its_last_zeros(self) -> None:
        self.assertEqual(counts(letters(b"a\0b\0", True), "a\0b"), {"same": 1})
        self.assertEqual(counts(letters(b"a\0b\0", True), "a"), {"different": 1})

    def test_a_list_has_a_length_beyond_the_items_that_gdb_kept(self) -> None:
        expected = {**items(1, 2), "length": 4}
        self.assertEqual(counts(expected, [1, 2, 8, 9]), {"same": 2})
        self.assertIn("different", counts(expected, [1, 2, 8]))
        self.assertEqual(counts({**expected, "is_long": True}, [1, 2, 7, 8, 9]), {"same": 2})

    def test_every_scalar_of_an_unread_value_counts(self) -> None:
        for reason, column in [
            ("optimized out", "unread"),
            ("in xmm0", "vector"),
            ("not yet initialized", "uninitialized"),
        ]:
            self.assertEqual(counts(POINTER, {"$unavailable": reason}), {column: 3})
        self.assertEqual(counts(POINTER, {"$ptr": "0x10"}), {"same": 1, "unread": 2})

    def test_a_string_that_neither_reads_must_have_the_same_address(self) -> None:
        expected = {"kind": "pointer", "address": 0x10, "text": None}
        self.assertEqual(counts(expected, {"$unavailable": "unreadable 0x10"}), {"same": 1})
        self.assertEqual(counts(expected, {"$unavailable": "unreadable 0x11"}), {"different": 1})
        self.assertEqual(counts(expected, "made up"), {"different": 1})

    def test_what_gdb_does_not_read_is_never_the_same(self) -> None:
        self.assertEqual(counts(unchecked("optimized out"), 1), {"unchecked": 1})

    def test_a_missing_variable_is_unread_and_an_extra_one_is_different(self) -> None:
        tally = Tally()
        tally.compare_variables("here", {"a": integer(1)}, {"b": 1})
        self.assertEqual(tally.unread, ["here, a: unlisted (1)"])
        self.assertEqual(tally.differences, ["here, b: gdb has 'no such variable', nsdb has 1"])
