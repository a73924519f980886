"""Runs inside gdb, and holds nsdb's values against gdb's in one process at one moment.

At each stop gdb reads every argument and local. nsdb then sets a probe on the same instruction, and
gdb lets the program step through it. ORACLE holds the job as JSON; the verdict is written to the
file that the job names.
"""

import json
import os
import subprocess
import sys
from typing import Any

import gdb

sys.dont_write_bytecode = True
sys.path.insert(0, os.path.dirname(__file__))

from compare import Frozen, Tally, unchecked  # noqa: E402
from containers import load_printers  # noqa: E402
from corrections import freeze_variable  # noqa: E402

MOST_STEPS = 24
COMPILERS_OWN = ("", "__func__", "__FUNCTION__", "__PRETTY_FUNCTION__")


class Shell:
    """nsdb, attached to the program that gdb runs."""

    def __init__(self, program: str, pid: int) -> None:
        command = [program, "--json", "-p", str(pid)]
        self.child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def run(self, command: str) -> list[dict[str, Any]]:
        assert self.child.stdin and self.child.stdout
        self.child.stdin.write(f"{command}\nshow pending\n".encode())
        self.child.stdin.flush()
        reports: list[dict[str, Any]] = []
        for line in self.child.stdout:
            report = json.loads(line)
            if report.get("message", "").startswith("pending is "):
                return reports
            reports.append(report)
        raise RuntimeError(f"nsdb ended at `{command}`")


def quietly(command: str) -> bool:
    try:
        gdb.execute(command, to_string=True)
    except gdb.error:
        return False
    return True


def is_running() -> bool:
    return bool(gdb.selected_inferior().pid)


def is_variable(symbol: Any) -> bool:
    """gdb files a variable that was folded to a constant with the enumerators."""
    kind = symbol.type.strip_typedefs() if symbol.is_constant else None
    if kind is not None and kind.code == gdb.TYPE_CODE_ENUM and symbol.name in kind.keys():
        return False
    return bool(symbol.is_argument or symbol.is_variable or symbol.is_constant)


def variables(frame: gdb.Frame) -> dict[str, Frozen]:
    """By name, with `@outer` after that of a variable which another hides."""
    found: dict[str, Frozen] = {}
    block: Any = frame.block()
    while block is not None:
        for symbol in block:
            if is_variable(symbol) and symbol.name not in COMPILERS_OWN:
                try:
                    value = freeze_variable(symbol, frame)
                except gdb.error as error:
                    value = unchecked(str(error))
                found[symbol.name + "@outer" * (symbol.name in found)] = value
        block = None if block.function else block.superblock
    return found


def capture(shell: Shell, address: int, steps: int) -> dict[str, Any] | str:
    """nsdb's hit at the instruction that is about to run, or why there is none."""
    reports = shell.run(f"tbreak *{address:#x}")
    if reports and reports[-1]["type"] == "error":
        return str(reports[-1]["message"])
    quietly("disable")
    quietly(f"stepi {steps}")
    reports = shell.run("info hits") + shell.run("delete")
    quietly("enable")
    return next((report for report in reports if report["type"] == "hit"), "no hit")


def is_innermost(frame: gdb.Frame) -> bool:
    """gdb hides an inlined call that has only just begun; nsdb shows it."""
    block = gdb.block_for_pc(int(frame.pc()))
    while block is not None and block.function is None:
        block = block.superblock
    shown = frame.function()
    return bool(block and block.function and shown and block.function.name == shown.name)


def main() -> None:
    job = json.loads(os.environ["ORACLE"])
    for command in ("set confirm off", "set print entry-values no", "tbreak main", "run"):
        gdb.execute(command, to_string=True)
    load_printers()
    for file, first, last, stride in job["lines"]:
        for line in range(first, last, stride):
            quietly(f"tbreak {file}:{line}")
    shell = Shell(job["nsdb"], gdb.selected_inferior().pid)
    shell.run(f"set move-probes {'on' if job['moves'] else 'off'}")
    tally, failures = Tally(), []
    seen: set[int] = set()
    while len(seen) < job["locations"] and quietly("continue") and is_running():
        frame = gdb.newest_frame()
        if int(frame.pc()) in seen or not is_innermost(frame):
            continue
        address, expected, source = int(frame.pc()), variables(frame), frame.find_sal()
        place = f"{os.path.basename(source.symtab.filename)}:{source.line} at {address:#x}"
        hit = capture(shell, address, MOST_STEPS if job["moves"] else 1)
        if isinstance(hit, str):
            failures.append(f"{place}: {hit}")
            continue
        seen.add(address)
        tally.compare_variables(place, expected, hit["values"])
    verdict = {"locations": len(seen), "failures": failures, **vars(tally)}
    with open(job["verdict"], "w", encoding="utf-8") as output:
        json.dump(verdict, output)


main()
