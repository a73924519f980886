"""Sets every question's probe in one nsdb, and runs the program once."""

import json
import subprocess
import threading
from pathlib import Path
from typing import Any

from program import RESULT, Hit, Program, Question
from toolchain import FIXED_ADDRESSES, PATIENCE, Failure

Report = dict[str, Any]


class Shell:
    def __init__(self, nsdb: str, binary: Path) -> None:
        self.child = subprocess.Popen(
            [*FIXED_ADDRESSES, nsdb, "--json", "--", str(binary)], cwd=binary.parent,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
        )
        self.watchdog = threading.Timer(PATIENCE, self.child.kill)
        self.watchdog.start()
        # The commands that succeeded, for a person to run again.
        self.script: list[str] = []

    def run(self, command: str) -> list[Report]:
        """`show` marks the end of the command's reports."""
        assert self.child.stdin and self.child.stdout
        self.child.stdin.write(f"{command}\nshow pending\n")
        self.child.stdin.flush()
        reports: list[Report] = []
        for line in self.child.stdout:
            if not line.startswith("{"):
                raise Failure(f"at `{command}`, nsdb wrote: {line}")
            report = json.loads(line)
            if report.get("message", "").startswith("pending is "):
                self.script += [] if error_in(reports) else [command]
                return reports
            reports.append(report)
        raise Failure(f"nsdb ended at `{command}`")

    def require(self, command: str) -> list[Report]:
        reports = self.run(command)
        if error := error_in(reports):
            raise Failure(f"`{command}` failed: {error['message']}")
        return reports

    def close(self) -> None:
        self.child.communicate()
        self.watchdog.cancel()


def error_in(reports: list[Report]) -> Report | None:
    return next((report for report in reports if report["type"] == "error"), None)


def set_probe(shell: Shell, file_name: str, question: Question) -> bool:
    if question.probe != "line":
        return not error_in(shell.run(f"{question.probe} {question.function}"))
    names = list(question.visits[0][1])
    while True:
        command = f"break {file_name}:{question.line} print {', '.join(['ticks', '$rip', *names])}"
        error = error_in(shell.run(command))
        if error is None:
            return True
        # A variable that the debug information lacks is refused by name.
        culprit = command[error.get("start", 0):error.get("end", 0)]
        if culprit not in names:
            return False
        names.remove(culprit)


def hit_of(question: Question, report: Report) -> Hit:
    values = report["values"]
    if question.probe != "line":
        return Hit({**values, RESULT: report["retval"]} if "retval" in report else values)
    place = values["$rip"]
    address = int(place["$ptr"], 16) if isinstance(place, dict) else place
    return Hit(values, values["ticks"], address)


def ask(nsdb: str, settings: list[str], program: Program, binary: Path) -> list[list[Hit] | None]:
    """The hits for each question, or None where nsdb has no such place to probe."""
    shell = Shell(nsdb, binary)
    try:
        for setting in ["buffer-size 67108864", *settings]:
            shell.require(f"set {setting}")
        is_set = [set_probe(shell, program.file_name, own) for own in program.questions]
        reports = shell.require("run > /dev/null") + shell.require("continue")
        (binary.parent / "probes.nsdb").write_text("\n".join(shell.script) + "\n")
    finally:
        shell.close()
    answers: list[list[Hit] | None] = [[] if own else None for own in is_set]
    probes = [(own, hits) for own, hits in zip(program.questions, answers) if hits is not None]
    for report in reports:
        if report["type"] == "lost" or (report["type"] == "exit" and report.get("code") != 0):
            raise Failure(f"nsdb reported {report}")
        if report["type"] == "hit":
            question, hits = probes[report["probe"] - 1]
            # A line without code stands for the next, which has a question of its own.
            if question.probe != "line" or report["line"] == question.line:
                hits.append(hit_of(question, report))
    return answers
