#!/usr/bin/env python3
"""Generates Go programs, and counts how many of their values nsdb shows rightly.

NSDB_BINARY names nsdb. The right values are printed by a second build of each program. Arguments,
results and locals are judged, and the locals once more from a callee's hit. The status is 1 if a
value is wrong. Each scalar counts as a value:

  right        shown as it is
  unavailable  shown as unavailable, or not listed
  shifted      shown as the same variable was before an assignment that the compiler has put off
               or removed, or as a loop's counter after an increment that it has brought forward
  wrong        shown as anything else
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ask_nsdb import Report, Shell
from go_source import ASSIGNED, Source
from judge import judge_hit, scalars
from program import RESULT, Hit, Pointee, Question, Values
from toolchain import PATIENCE, Failure, output_of

VERDICTS = ("right", "unavailable", "shifted", "wrong")
KINDS = {"break": "argument", "trace": "result", "line": "local"}
FILE_NAME = "generated.go"
# What was reached, with the right values and those shown, by the kind of value.
Visit = tuple[Question, Values, dict[str, Values]]


def build(go: str, flags: list[str], lines: list[str], directory: Path) -> Path:
    directory.mkdir(parents=True, exist_ok=True)
    (directory / FILE_NAME).write_text("\n".join(lines) + "\n")
    output_of([go, "build", *flags, "-o", "generated", FILE_NAME], directory)
    return directory / "generated"


def printed_by(binary: Path) -> list[str]:
    done = subprocess.run([binary], capture_output=True, text=True, timeout=PATIENCE, check=True)
    return done.stderr.splitlines()


def truths(source: Source, audit: Path, binary: Path) -> list[tuple[Question, Values]]:
    def revived(record: dict[str, Any]) -> Any:
        return Pointee(record["$pointee"], False) if "$pointee" in record else record

    *lines, checksum = printed_by(audit)
    if printed_by(binary) != [checksum]:
        raise Failure("the two builds have different checksums")
    found = []
    for line in lines:
        number, text = line.split(" ", 1)
        question, values = source.questions[int(number)], json.loads(text, object_hook=revived)
        if question.probe == "trace":
            results = list(values.values())
            values = {RESULT: results if len(results) > 1 else results[0]}
        found.append((question, values))
    return found


def caller_of(shell: Shell, hit: Report) -> Values:
    shell.require(f"hit {hit['seq']}")
    frame = shell.require("bt full 2")[-1]["frames"][1]
    return {**frame["args"], **frame["locals"]}


def visits(nsdb: str, truth: list[tuple[Question, Values]], binary: Path) -> Iterator[Visit]:
    shell = Shell(nsdb, binary)
    try:
        for setting in ("buffer-size 67108864", "history-size 100000"):
            shell.require(f"set {setting}")
        shell.require("break main.step")
        probed = [own for own, _ in truth if own.probe != ASSIGNED]
        asked = list({own.line: own for own in probed}.values())
        for own in asked:
            is_line = own.probe == "line"
            shell.require(f"break {FILE_NAME}:{own.line}" if is_line
                          else f"{own.probe} {own.function}")
        reports = shell.require("run > /dev/null 2>&1") + shell.require("continue")
        hits = [report for report in reports if report["type"] == "hit"]
        if len(hits) != sum(2 if own.probe == "line" else 1 for own in probed):
            lines = Counter(asked[hit["probe"] - 2].line for hit in hits if hit["probe"] > 1)
            lines.subtract(own.line for own in probed)
            raise Failure(f"these lines had too many hits, or too few: {[*+lines, *-lines]}")
        remaining = iter(hits)
        for question, values in truth:
            if question.probe == ASSIGNED:
                yield question, values, {}
                continue
            hit = next(remaining)
            shown = {KINDS[question.probe]: {**hit["values"], RESULT: hit.get("retval")}}
            if question.probe == "line":
                shown["caller's"] = caller_of(shell, next(remaining))
            yield question, values, shown
    finally:
        shell.close()


def judged(name: str, every_visit: Iterator[Visit], counts: Counter[tuple[str, str]]) -> None:
    past: set[tuple[str, str]] = set()
    reported = set()
    for question, values, shown in every_visit:
        past = set() if question.probe == "break" else past
        past |= {(path, repr(own)) for whole in values.items() for path, own in scalars(*whole)}
        for kind, own in shown.items():
            for path, mark in judge_hit(values, Hit(own)):
                is_late = mark.verdict == "wrong" and (path, repr(mark.shown)) in past
                is_early = path.startswith("turn") and mark.shown == mark.expected + 1
                verdict = "shifted" if is_late or is_early else mark.verdict
                counts[kind, verdict] += 1
                if verdict in ("shifted", "wrong") and (question.line, path) not in reported:
                    reported.add((question.line, path))
                    print(f"{verdict}: {name} line {question.line}: {kind} {path} is "
                          f"{mark.expected!r}, and was shown as {mark.shown!r}")


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--go", default="go", help="the toolchain's `go`")
    add("--seeds", type=int, nargs="+", default=[1], metavar="N")
    add("--functions", type=int, default=12, metavar="N", help="in each program; default: 12")
    add("--unoptimized", action="store_true", help="build with -N -l")
    add("--keep", type=Path, metavar="DIRECTORY", help="keep sources and programs here")
    options = parser.parse_args(arguments)
    nsdb = os.path.abspath(os.environ.get("NSDB_BINARY") or parser.error("set NSDB_BINARY"))
    flags = ["-gcflags=-N -l"] if options.unoptimized else []
    counts: Counter[tuple[str, str]] = Counter()
    for seed in options.seeds:
        with tempfile.TemporaryDirectory() as scratch:
            directory = (options.keep or Path(scratch)).resolve() / f"{seed}-go"
            source = Source(seed, options.functions, rounds=2)
            audit = build(options.go, ["-gcflags=-N -l", "-ldflags=-s -w"], source.audited,
                          directory / "audit")
            binary = build(options.go, flags, source.plain, directory)
            judged(f"seed {seed}", visits(nsdb, truths(source, audit, binary), binary), counts)
    print(f"{'':10}" + "".join(f"{verdict:>13}" for verdict in VERDICTS))
    for kind in [*KINDS.values(), "caller's"]:
        print(f"{kind:10}" + "".join(f"{counts[kind, verdict]:13}" for verdict in VERDICTS))
    return int(any(verdict == "wrong" for _, verdict in +counts))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
