"""Holds a debugger's hits against the known values, one scalar at a time."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import Any, NamedTuple

from program import Hit, Inactive, Letters, Pointee, Question, Values, Variant

# How many ticks away from a line's turn an optimizer may have moved that line's code.
DRIFT = 2
HITS = "$hits"
RANK = {"missed": 0, "unavailable": 1, "right": 2, "wrong": 3}


class Mark(NamedTuple):
    # A key of `RANK`. A value is missed if no hit came for its visit.
    verdict: str
    expected: Any
    shown: Any
    address: int = 0


class Absent:
    """Stands for what a debugger left out."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __repr__(self) -> str:
        return self.text


NO_MEMBER, NO_VALUE = Absent("no such member"), Absent("nothing")
UNLISTED = {"$unavailable": "not listed"}
Judged = Iterator[tuple[str, str, Any, Any]]
# By the number of the visit, and the path to the scalar.
Marks = dict[tuple[int, str], Mark]


def is_unavailable(shown: Any) -> bool:
    reason = shown.get("$unavailable") if isinstance(shown, dict) and len(shown) == 1 else None
    return isinstance(reason, str) and reason != ""


def is_record(value: Any) -> bool:
    return isinstance(value, dict) and "$ptr" not in value


def scalars(path: str, expected: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(expected, Pointee):
        yield from scalars(path, expected.value)
    elif isinstance(expected, Variant):
        yield path, expected.name
        yield from scalars(f"{path}.{expected.name}", expected.payload)
    elif isinstance(expected, list):
        for index, item in enumerate(expected):
            yield from scalars(f"{path}[{index}]", item)
    elif is_record(expected):
        for name, member in expected.items():
            yield from scalars(f"{path}.{name}", member)
    elif not isinstance(expected, Inactive):
        yield path, expected


def all_wrong(path: str, expected: Any, shown: Any) -> Judged:
    for own, value in list(scalars(path, expected)) or [(path, expected)]:
        yield own, "wrong", value, shown


def judge_pointee(path: str, expected: Pointee, shown: Any) -> Judged:
    keys = set(shown) if isinstance(shown, dict) else set()
    if expected.is_reference:
        return judge(path, expected.value, shown)
    if keys in ({"$ptr"}, {"$ptr", "$to"}):
        return judge(path, expected.value, shown.get("$to", {"$unavailable": "not followed"}))
    if keys & {"$type"} and shown["$type"] == "synthetic pointer":
        return judge(path, expected.value, {k: v for k, v in shown.items() if k != "$type"})
    return all_wrong(path, expected, shown)


def judge_letters(path: str, expected: Letters, shown: list[Any]) -> Judged:
    """Characters in registers come as numbers, and still count as one value."""
    verdicts = {own for _, own, _, _ in judge(path, list(expected.encode()), shown)}
    verdict = next(own for own in ("wrong", "unavailable", "right") if own in verdicts)
    yield path, verdict, expected, shown


def judge(path: str, expected: Any, shown: Any) -> Judged:
    """Yields each scalar's path and verdict, with what was expected and shown."""
    if type(expected) is int and type(shown) is int:
        yield path, "right" if expected == shown else "wrong", expected, shown
    elif is_unavailable(shown):
        yield from ((own, "unavailable", value, shown) for own, value in scalars(path, expected))
    elif isinstance(expected, Inactive):
        yield from all_wrong(path, expected, shown) if shown is NO_MEMBER else ()
    elif isinstance(expected, Pointee):
        yield from judge_pointee(path, expected, shown)
    elif isinstance(expected, Letters) and isinstance(shown, list):
        yield from judge_letters(path, expected, shown)
    elif isinstance(expected, Variant) and is_record(shown) and list(shown) == [expected.name]:
        yield path, "right", expected.name, expected.name
        yield from judge(f"{path}.{expected.name}", expected.payload, shown[expected.name])
    elif isinstance(expected, list) and isinstance(shown, list) and len(shown) == len(expected):
        for index, (item, own) in enumerate(zip(expected, shown)):
            yield from judge(f"{path}[{index}]", item, own)
    elif is_record(expected) and is_record(shown):
        for name, member in expected.items():
            yield from judge(f"{path}.{name}", member, shown.get(name, NO_MEMBER))
        for name in shown.keys() - expected.keys():
            yield f"{path}.{name}", "wrong", NO_MEMBER, shown[name]
    elif repr(expected) == repr(shown):
        # Unlike `==`, this tells 1 from 1.0 and from True, and 0.0 from -0.0.
        yield path, "right", expected, shown
    else:
        yield from all_wrong(path, expected, shown)


def judge_hit(expected: Values, hit: Hit) -> list[tuple[str, Mark]]:
    return [
        (path, Mark(verdict, value, shown, hit.address))
        for name, whole in expected.items()
        for path, verdict, value, shown in judge(name, whole, hit.values.get(name, UNLISTED))
    ]


def visits_near(ticks: list[int], tick: int) -> range:
    """The visits that a hit may belong to: those at its tick, or else the nearest."""
    for drift in range(DRIFT + 1):
        found = range(bisect_left(ticks, tick - drift), bisect_right(ticks, tick + drift))
        if found:
            return found
    return range(0)


def grade(question: Question, hits: list[Hit] | None, is_optimized: bool) -> Marks:
    """`hits` is None if the debugger refused the probe. Each value is marked once, by its worst."""
    marks: Marks = {}
    visits, ticks = question.visits, [tick for tick, _ in question.visits]
    is_line = question.probe == "line"
    # Optimized code may pass a line any number of times. A call is always made once.
    if hits is not None and len(hits) != len(visits) and not (is_line and is_optimized):
        marks[0, HITS] = Mark("wrong", len(visits), len(hits))
        hits = hits if is_line else []
    for position, hit in enumerate(hits or []):
        near = visits_near(ticks, hit.ticks) if is_line else [position]
        readings = [(index, judge_hit(visits[index][1], hit)) for index in near]
        readings.sort(key=lambda own: (
            sum(mark.verdict == "wrong" for _, mark in own[1]),
            any((own[0], path) in marks for path, _ in own[1]),
        ) if len(near) > 1 else (0, False))
        for index, judged in readings[:1]:
            for path, mark in judged:
                earlier = marks.get((index, path))
                if earlier is None or RANK[mark.verdict] > RANK[earlier.verdict]:
                    marks[index, path] = mark
    reached = {index for index, path in marks if path != HITS}
    for index, (_, values) in enumerate(visits):
        for name, whole in values.items() if index not in reached else ():
            for path, value in scalars(name, whole):
                marks[index, path] = Mark("missed", value, NO_VALUE)
    return marks
