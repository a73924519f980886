#!/usr/bin/env python3
"""Generates programs whose values are known, and counts how many of them nsdb shows rightly.

NSDB_BINARY names nsdb. The status is 1 if a value is wrong or avoidable, 2 if a program could not
be judged, and otherwise 0. Each scalar counts as a value:

  right        shown as it is
  unavailable  shown as unavailable, or not listed
  missed       no hit came, as where a line has no code
  wrong        shown as something else, by nsdb alone
  avoidable    by gdb too, but the location views or the calling convention settle it
  compiler     by gdb too, because the debug information is wrong

With --gdb, the values that gdb has right and nsdb does not read are counted as `in vector` if they
are in a vector register, and otherwise as `only gdb`.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import lru_cache
from itertools import groupby, product
from pathlib import Path

import ask_gdb
import ask_nsdb
import calls
import interpreter
import views
from blame import Fault, ask_exactly, faults_in
from judge import Marks, grade
from program import Program, Question
from report import COLUMNS, Table, described, is_in_vector_register
from toolchain import LANGUAGES, LEVELS, Failure, build

KINDS = ("argument", "result", "local")
# What the units of the two kinds of program are named after.
SIGNATURES, BODIES = "sig", "body"


def seeds(text: str) -> range:
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--seeds", type=seeds, nargs="+", default=[range(1, 2)], metavar="N[-M]", help="default: 1")
    add("--compilers", nargs="+", choices=LANGUAGES, default=list(LANGUAGES))
    add("--levels", nargs="+", choices=LEVELS, default=LEVELS, help="rustc's Og is opt-level=1")
    add("--kinds", nargs="+", choices=KINDS, default=KINDS)
    add("--signatures", type=int, default=40, metavar="N", help="in each program; default: 40")
    add("--bodies", type=int, default=5, metavar="N", help="in each program; default: 5")
    add("--rounds", type=int, default=6, metavar="N", help="calls of each function; default: 6")
    add("--only", metavar="UNIT", help="generate just this one, such as sig12 or body3")
    add("--gdb", action="store_true", help="ask gdb everything, not only where nsdb is wrong")
    add("--gaps", action="store_true", help="with --gdb, list the values that only gdb reads")
    add("--set", action="append", default=[], metavar="'SETTING VALUE'", help="a setting of nsdb")
    add("--keep", type=Path, metavar="DIRECTORY", help="keep sources, programs and probes here")
    options = parser.parse_args(arguments)
    options.nsdb = shutil.which(os.environ.get("NSDB_BINARY", ""))
    if options.nsdb is None:
        parser.error("set NSDB_BINARY to the nsdb to test")
    options.nsdb = os.path.abspath(options.nsdb)
    if options.only and not any(units(options, family) for family in (SIGNATURES, BODIES)):
        parser.error(f"{options.only} is not a unit that has those kinds of value")
    return options


def units(options: argparse.Namespace, family: str) -> tuple[str, ...]:
    if not set(options.kinds) & ({"local"} if family == BODIES else {"argument", "result"}):
        return ()
    if options.only:
        return (options.only,) if options.only.removeprefix(family).isdigit() else ()
    count = options.bodies if family == BODIES else options.signatures
    return tuple(f"{family}{index}" for index in range(count))


@lru_cache(maxsize=2)
def generated(seed: int, language: str, names: tuple[str, ...], rounds: int) -> Program:
    family = interpreter if names[0].startswith(BODIES) else calls
    program: Program = family.generate(seed, language, list(names), rounds)
    return program


def narrowed(program: Program, kinds: list[str]) -> Program:
    """Leaves out the values of other kinds, and the questions that then have none."""
    questions = []
    for own in program.questions:
        visits = [
            (ticks, {name: value for name, value in values.items() if own.kind_of(name) in kinds})
            for ticks, values in own.visits
        ]
        questions += [replace(own, visits=visits)] if visits[0][1] else []
    return replace(program, questions=questions)


class Trial:
    """One program from one compiler at one level."""

    def __init__(
        self, options: argparse.Namespace, seed: int, compiler: str, level: str, family: str
    ) -> None:
        self.options, self.seed, self.family = options, seed, family
        self.compiler, self.level = self.build = compiler, level
        self.name = f"{seed}-{compiler}-{level}-{options.only or family}"

    def command(self, unit: str | None) -> str:
        options = self.options
        kinds = [own for own in options.kinds if (own == "local") == (self.family == BODIES)]
        words = [sys.argv[0], "--seeds", str(self.seed), "--compilers", self.compiler]
        words += ["--levels", self.level, "--rounds", str(options.rounds), "--kinds", *kinds]
        sizes = ["--signatures", str(options.signatures), "--bodies", str(options.bodies)]
        words += ["--only", unit] if unit else sizes
        words += [word for setting in options.set for word in ("--set", setting)]
        return shlex.join([*words, "--keep", os.path.join(tempfile.gettempdir(), "nsdb-generated")])

    def audit(self, faults: list[Fault], directory: Path) -> None:
        """A local that nothing uses is not in the usual checksum, so check all before blaming."""
        names = sorted({fault.question.unit for fault in faults if fault.question.probe == "line"})
        if names:
            language, rounds = LANGUAGES[self.compiler], self.options.rounds
            program = interpreter.generate(self.seed, language, names, rounds, audits=True)
            build(program, self.compiler, "O0", directory / "audit")

    def run(self, table: Table, directory: Path) -> list[Fault]:
        options, is_optimized = self.options, self.level != "O0"
        names = units(options, self.family)
        program = generated(self.seed, LANGUAGES[self.compiler], names, options.rounds)
        program = narrowed(program, options.kinds)
        binary = build(program, self.compiler, self.level, directory)
        answers = ask_nsdb.ask(options.nsdb, options.set, program, binary)
        for_gdb = []
        with_code = {line for line, _ in views.statements(binary, program.file_name)}
        for question, hits in zip(program.questions, answers):
            # Even without optimization, a branch on a constant leaves no code.
            is_absent = question.probe == "line" and question.line not in with_code and not hits
            marks = grade(question, None if is_absent else hits, is_optimized)
            table.count(self.build, question, marks, "")
            if options.gdb or any(mark.verdict == "wrong" for mark in marks.values()):
                for_gdb.append((question, marks))
        asked = [(own, ask_gdb.usual_place(own, program.file_name)) for own, _ in for_gdb]
        faults = []
        for (question, marks), hits in zip(for_gdb, ask_gdb.ask(asked, binary)):
            usual = grade(question, hits, is_optimized)
            table.count(self.build, question, usual, "gdb ")
            faults += faults_in(question, marks, usual)
            self.note_gaps(table, question, marks, usual)
        self.audit(faults, directory)
        ask_exactly(faults, binary, program.file_name, self.compiler in ("gcc", "g++"))
        return faults

    def note_gaps(self, table: Table, question: Question, marks: Marks, usual: Marks) -> None:
        for (visit, path), mark in marks.items():
            known = usual.get((visit, path))
            if known and known.verdict == "right" and mark.verdict in ("unavailable", "missed"):
                table.count_gap(self.build, question, path, mark)
                if self.options.gaps and not is_in_vector_register(mark):
                    gap = Fault(question, visit, path, mark, known)
                    print(described(gap, self.seed, self.build).replace("wrong", "only gdb", 1))

    def report(self, table: Table, faults: list[Fault]) -> None:
        for unit, own in groupby(faults, lambda fault: fault.question.unit):
            for fault in own:
                table.count_fault(self.build, fault)
                print(described(fault, self.seed, self.build))
            print(f"    {self.command(unit)}", flush=True)


def main(arguments: list[str]) -> int:
    options, table, start, failures = parse(arguments), Table(), time.monotonic(), 0
    families = [family for family in (SIGNATURES, BODIES) if units(options, family)]
    every_seed = (seed for span in options.seeds for seed in span)
    for seed, compiler, family, level in product(
        every_seed, options.compilers, families, options.levels
    ):
        trial = Trial(options, seed, compiler, level, family)
        with tempfile.TemporaryDirectory() as scratch:
            directory = (options.keep or Path(scratch)).resolve() / trial.name
            try:
                trial.report(table, trial.run(table, directory))
            except (Failure, subprocess.TimeoutExpired, BrokenPipeError) as failure:
                failures += 1
                print(f"not judged: {trial.name}: {failure}\n    {trial.command(options.only)}")
    print(table.text(options.gdb))
    values = sum(table.total()[column] for column in COLUMNS)
    print(f"{values:,} values in {time.monotonic() - start:.0f} s; {failures} programs not judged")
    return 1 if table.has_wrong() else 2 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
