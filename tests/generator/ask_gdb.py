"""Puts questions to gdb, which answers them through `inside_gdb.py`."""

import json
import subprocess
from dataclasses import replace
from pathlib import Path

from program import Hit, Question
from toolchain import FIXED_ADDRESSES, PATIENCE, Failure


def usual_place(question: Question, file_name: str) -> str:
    if question.probe == "line":
        return f"{file_name}:{question.line}"
    return f"generated::{question.function}" if file_name.endswith(".rs") else question.function


def ask(asked: list[tuple[Question, str]], binary: Path) -> list[list[Hit] | None]:
    """The hits for each question at its place, or None where gdb has no such place."""
    if not asked:
        return []
    job = [
        {"probe": own.probe, "place": place, "line": own.line, "names": list(own.visits[0][1])}
        for own, place in asked
    ]
    (binary.parent / "gdb-job.json").write_text(json.dumps(job))
    output = binary.parent / "gdb-answers.json"
    output.unlink(missing_ok=True)
    script = str(Path(__file__).with_name("inside_gdb.py"))
    command = ["gdb", "-nx", "-batch", "-iex", "set auto-load off", "-x", script, str(binary)]
    done = subprocess.run(
        FIXED_ADDRESSES + command, cwd=binary.parent, stdin=subprocess.DEVNULL, timeout=PATIENCE,
        stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, errors="replace",
    )
    finishing = binary.parent / "gdb-finishing"
    if not output.exists() and finishing.exists():
        # Some types of result crash gdb. That one then counts as unavailable.
        fatal = finishing.read_text()
        finishing.unlink()
        spared = [(replace(own, probe="break") if at == fatal else own, at) for own, at in asked]
        return ask(spared, binary)
    if not output.exists():
        raise Failure(f"gdb gave no answers: {done.stderr[-2000:]}")
    answers = json.loads(output.read_text())
    return [None if hits is None else [Hit(*hit) for hit in hits] for hits in answers]
