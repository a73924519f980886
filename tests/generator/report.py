"""Counts verdicts, and prints wrong values and the table."""

import re
from collections import Counter, defaultdict

from blame import Fault
from judge import Mark, Marks
from program import Question

COLUMNS = ("right", "unavailable", "missed", "wrong", "avoidable", "compiler")
GDB_COLUMNS = ("gdb right", "gdb unavailable", "gdb missed", "gdb wrong", "only gdb", "in vector")


def is_in_vector_register(mark: Mark) -> bool:
    return bool(re.search(r"'in (xmm|st)\d+'", repr(mark.shown)))


class Table:
    def __init__(self) -> None:
        self.rows: dict[tuple[str, str, str], Counter[str]] = defaultdict(Counter)

    def count(self, build: tuple[str, str], question: Question, marks: Marks, prefix: str) -> None:
        """nsdb's wrong values are left to `count_fault`."""
        for (_, path), mark in marks.items():
            if prefix or mark.verdict != "wrong":
                self.rows[(*build, question.kind_of(path))][prefix + mark.verdict] += 1

    def count_gap(self, build: tuple[str, str], question: Question, path: str, mark: Mark) -> None:
        column = "in vector" if is_in_vector_register(mark) else "only gdb"
        self.rows[(*build, question.kind_of(path))][column] += 1

    def count_fault(self, build: tuple[str, str], fault: Fault) -> None:
        self.rows[(*build, fault.question.kind_of(fault.path))][fault.blame()[0]] += 1

    def total(self) -> Counter[str]:
        return sum(self.rows.values(), Counter())

    def has_wrong(self) -> bool:
        return self.total()["wrong"] + self.total()["avoidable"] > 0

    def text(self, with_gdb: bool) -> str:
        columns = COLUMNS + GDB_COLUMNS * with_gdb
        rows = [*sorted(self.rows.items()), (("all", "", ""), self.total())]
        cells = [["built by", "level", "kind", *columns]]
        cells += [[*key, *(f"{counts[own]:,}" for own in columns)] for key, counts in rows]
        widths = [max(map(len, column)) for column in zip(*cells)]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if index < 3 else cell.rjust(width)
                for index, (cell, width) in enumerate(zip(row, widths))
            )
            for row in cells
        )


def described(fault: Fault, seed: int, build: tuple[str, str]) -> str:
    question, (verdict, why) = fault.question, fault.blame()
    return (
        f"{verdict}: seed {seed}, {build[0]} -{build[1]}, {question.function}, "
        f"line {question.line}, {question.probe}, visit {fault.visit + 1}: {fault.path} is "
        f"{fault.mark.expected!r}, and nsdb shows {fault.mark.shown!r}; {why}"
    )
