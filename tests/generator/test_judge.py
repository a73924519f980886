"""Feeds the runner's judgement right answers and corrupted ones."""

import unittest
from collections import Counter
from collections.abc import Iterator
from typing import Any

from blame import Fault
from judge import Mark, grade, judge
from program import RESULT, Hit, Inactive, Letters, Pointee, Question, Variant
from report import Table

RIGHT: list[tuple[Any, Any]] = [
    (1, 1),
    (-(2**100), -(2**100)),
    (False, False),
    (0.0, 0.0),
    ("hello", "hello"),
    (Letters("ab"), "ab"),
    (Letters("ab"), [97, 98]),
    ({"$ptr": "0x10"}, {"$ptr": "0x10"}),
    ({}, {}),
    ([1, [2.5, True]], [1, [2.5, True]]),
    ({"a": 1, "b": {"c": "X"}}, {"b": {"c": "X"}, "a": 1}),
    (Variant("Some", [1, 2]), {"Some": [1, 2]}),
    (Pointee({"a": 1}, is_reference=True), {"a": 1}),
]
STRANGERS: list[Any] = [None, True, False, 0, 1, 16, 0.0, -0.0, 1.0, "", "x", [], [1], {}, {"x": 1}]
GONE = {"$unavailable": "optimized out"}


def corruptions(right: Any) -> Iterator[Any]:
    """Answers that differ from a right one in one place."""
    yield from (other for other in STRANGERS if repr(other) != repr(right))
    yield from ([right], {"$unavailable": ""}, {"$partial": right}, {**GONE, "value": right})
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
            yield {other: own for other, own in right.items() if other != key}
            yield from ({**right, key: bad} for bad in corruptions(item))


def verdicts(expected: Any, shown: Any) -> Counter[str]:
    return Counter(verdict for _, verdict, _, _ in judge("v", expected, shown))


def question(probe: str, *conventional: str) -> Question:
    visits = [(10, {"x": 1}), (20, {"x": 2})]
    return Question(probe, "unit", "function", 5, visits, frozenset(conventional))


def graded(probe: str, hits: list[tuple[int, Any]], is_optimized: bool = True) -> Counter[str]:
    marks = grade(question(probe), [Hit({"x": x}, ticks) for ticks, x in hits], is_optimized)
    return Counter(mark.verdict for mark in marks.values())


class Values(unittest.TestCase):
    def test_right_answers_are_right(self) -> None:
        for expected, right in RIGHT:
            self.assertLessEqual(set(verdicts(expected, right)), {"right"}, right)
        self.assertEqual(verdicts([1, {"a": 2, "b": 3}], [1, {"a": 2, "b": 3}]), {"right": 3})

    def test_every_corruption_is_wrong(self) -> None:
        for expected, right in RIGHT:
            for bad in corruptions(right):
                self.assertIn("wrong", verdicts(expected, bad), f"{bad!r} for {right!r}")

    def test_every_scalar_of_an_unavailable_value_counts(self) -> None:
        self.assertEqual(verdicts(Variant("V", {"a": [1, 2]}), GONE), {"unavailable": 3})
        self.assertEqual(verdicts([1, 2], [1, GONE]), {"right": 1, "unavailable": 1})

    def test_a_union_needs_every_member_but_only_one_value(self) -> None:
        union = {"a": 1, "b": Inactive()}
        self.assertEqual(verdicts(union, {"a": 1, "b": 9.5}), {"right": 1})
        self.assertEqual(verdicts(union, {"a": 1}), {"right": 1, "wrong": 1})

    def test_a_pointer_is_judged_by_its_target(self) -> None:
        pointer = Pointee({"a": 1}, is_reference=False)
        self.assertEqual(verdicts(pointer, {"$ptr": "0x8", "$to": {"a": 1}}), {"right": 1})
        self.assertEqual(verdicts(pointer, {"$ptr": "0x8"}), {"unavailable": 1})
        for bad in ({"$ptr": "0x8", "$to": {"a": 2}}, {"a": 1}, None, 8):
            self.assertEqual(verdicts(pointer, bad), {"wrong": 1})


class Hits(unittest.TestCase):
    def test_calls_are_matched_in_order(self) -> None:
        self.assertEqual(graded("trace", [(0, 1), (0, 2)]), {"right": 2})
        self.assertEqual(graded("trace", [(0, 2), (0, 1)]), {"wrong": 2})

    def test_a_lost_or_extra_call_is_wrong(self) -> None:
        for count in (0, 1, 3):
            hits = [(0, 1), (0, 2), (0, 2)][:count]
            self.assertEqual(graded("break", hits), {"wrong": 1, "missed": 2})

    def test_a_refused_probe_is_missed(self) -> None:
        marks = grade(question("line"), None, is_optimized=False)
        self.assertEqual([mark.verdict for mark in marks.values()], ["missed"] * 2)

    def test_a_line_is_matched_by_ticks_and_not_by_its_values(self) -> None:
        self.assertEqual(graded("line", [(20, 2)]), {"right": 1, "missed": 1})
        self.assertEqual(graded("line", [(10, 2), (19, 1)]), {"wrong": 2})

    def test_a_right_hit_does_not_excuse_a_wrong_one(self) -> None:
        self.assertEqual(graded("line", [(10, 7), (10, 1), (20, 2)]), {"wrong": 1, "right": 1})

    def test_only_optimized_code_may_pass_a_line_out_of_turn(self) -> None:
        hits = [(10, 1), (15, 0), (20, 2)]
        self.assertEqual(graded("line", hits), {"right": 2})
        self.assertEqual(graded("line", hits, is_optimized=False), {"right": 2, "wrong": 1})


class Blame(unittest.TestCase):
    SHOWN, OTHER = Mark("wrong", 1, 7, 0x10), Mark("wrong", 1, 8, 0x10)
    RIGHT, RIGHT_ELSEWHERE = Mark("right", 1, 1, 0x10), Mark("right", 1, 1, 0x20)

    def test_only_what_gdb_confirms_and_nothing_settles_is_excused(self) -> None:
        line, private, public = question("line"), question("trace"), question("trace", "x")
        for asked, path, usual, exact, blame in [
            (line, "x", self.SHOWN, self.SHOWN, "compiler"),
            (line, "x", self.RIGHT, self.SHOWN, "compiler"),
            (line, "x", self.SHOWN, self.RIGHT, "avoidable"),
            (line, "x", self.RIGHT_ELSEWHERE, self.SHOWN, "wrong"),
            (line, "x", self.OTHER, self.OTHER, "wrong"),
            (line, "x", self.RIGHT, None, "wrong"),
            (private, "x", self.SHOWN, None, "compiler"),
            (public, "x.a[0]", self.SHOWN, None, "avoidable"),
            (private, RESULT, self.SHOWN, None, "avoidable"),
        ]:
            fault, table = Fault(asked, 0, path, self.SHOWN, usual, exact), Table()
            table.count_fault(("gcc", "O2"), fault)
            self.assertEqual(table.total(), {blame: 1}, fault)
            self.assertEqual(table.has_wrong(), blame != "compiler")
