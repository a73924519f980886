"""Decides whose fault a wrong value is, from what gdb shows in its place."""

from dataclasses import dataclass, replace
from pathlib import Path

import ask_gdb
import views
from judge import HITS, Mark, Marks, grade
from program import RESULT, Question


@dataclass
class Fault:
    question: Question
    visit: int
    path: str
    mark: Mark
    # gdb's answer to the same question.
    usual: Mark | None
    # gdb's answer at the address of nsdb's hit and the line's view, if a statement starts there.
    exact: Mark | None = None

    @property
    def variable(self) -> str:
        return self.path.split(".")[0].split("[")[0]

    def is_shared(self, other: Mark | None) -> bool:
        return other is not None and repr(other[:3]) == repr(self.mark[:3])

    def blame(self) -> tuple[str, str]:
        """`wrong`, `avoidable` or `compiler`, and why. Only the last is not nsdb's to fix."""
        usual, is_shared = self.usual, self.is_shared(self.usual)
        if self.variable == RESULT or self.variable in self.question.conventional:
            if is_shared:
                return "avoidable", "gdb shows the same, but the calling convention settles it"
        elif self.is_shared(self.exact):
            if usual and usual.verdict == "right" and usual.address != self.mark.address:
                return "wrong", "gdb is right, as it stops at another address of the line"
            return "compiler", "gdb shows the same at that address and view"
        elif is_shared and self.exact and self.exact.verdict != "missed":
            return "avoidable", "gdb shows the same, but not at the line's own view"
        elif is_shared:
            return "compiler", "gdb shows the same"
        if usual is None or usual.verdict == "right":
            return "wrong", "gdb is right"
        there = f", and {self.exact.shown!r} at that address and view" if self.exact else ""
        return "wrong", f"gdb shows {usual.shown!r}{there}"


def faults_in(question: Question, marks: Marks, usual: Marks) -> list[Fault]:
    return [
        Fault(question, visit, path, mark, usual.get((visit, path)))
        for (visit, path), mark in marks.items()
        if mark.verdict == "wrong"
    ]


def point_of(fault: Fault, starts: dict[tuple[int, int], int]) -> views.Point | None:
    if fault.question.probe == "line":
        view = starts.get((fault.question.line, fault.mark.address))
        return None if view is None else (fault.mark.address, view)
    is_in_doubt = fault.variable not in (RESULT, HITS, *fault.question.conventional)
    return (fault.usual.address, 0) if fault.usual and fault.usual.address and is_in_doubt else None


def ask_exactly(faults: list[Fault], binary: Path, file_name: str, has_views: bool) -> None:
    """Fills in `exact`. One copy of the program can show only one view of each address."""
    starts = views.statements(binary, file_name) if faults else {}
    places: dict[tuple[views.Point, int, str], list[Fault]] = {}
    for fault in faults:
        if point := point_of(fault, starts):
            places.setdefault((point, fault.question.line, fault.question.probe), []).append(fault)
    while places:
        chosen = dict(point for point, _, _ in places)
        keys = [key for key in places if not has_views or chosen[key[0][0]] == key[0][1]]
        groups = [places.pop(key) for key in keys]
        questions = [group[0].question for group in groups]
        asked = [
            (replace(own, probe=own.probe.replace("trace", "break")), f"*{key[0][0]:#x}")
            for own, key in zip(questions, keys)
        ]
        points = list(chosen.items())
        copy = views.at_views(binary, points) if has_views else views.without_entry_values(binary)
        for group, question, hits in zip(groups, questions, ask_gdb.ask(asked, copy)):
            marks = grade(question, hits, is_optimized=True)
            for fault in group:
                fault.exact = marks.get((fault.visit, fault.path))
