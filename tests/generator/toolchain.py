"""Compiles a generated program, and confirms its checksum."""

import shutil
import subprocess
from pathlib import Path

from program import Program

LANGUAGES = {"gcc": "c", "clang": "c", "g++": "c++", "clang++": "c++", "rustc": "rust"}
LEVELS = ("O0", "Og", "O2")
PATIENCE = 600
# Both debuggers run the program at the same addresses, so that their answers can be compared.
FIXED_ADDRESSES = ["setarch", "--addr-no-randomize"]


class Failure(Exception):
    """The run could not be judged."""


def output_of(command: list[str], directory: Path) -> str:
    done = subprocess.run(
        command, cwd=directory, stdin=subprocess.DEVNULL, capture_output=True, text=True,
        errors="replace", timeout=PATIENCE,
    )
    if done.returncode != 0:
        raise Failure(f"`{' '.join(command)}` ended with {done.returncode}: {done.stderr[:2000]}")
    return done.stdout


def flags(compiler: str, level: str) -> list[str]:
    if compiler == "rustc":
        options = [f"opt-level={level[1].replace('g', '1')}", "overflow-checks=off"]
        options += ["debug-assertions=off", "relocation-model=static", "codegen-units=1"]
        return ["--edition=2021", "-g", "--cap-lints=allow", *(f"-C{own}" for own in options)]
    standard = "-std=gnu++20" if "++" in compiler else "-std=gnu11"
    return [standard, "-g", f"-{level}", "-w", "-Wno-psabi", "-no-pie", "-pthread"]


def build(program: Program, compiler: str, level: str, directory: Path) -> Path:
    directory.mkdir(parents=True, exist_ok=True)
    prelude = "prelude.rs" if compiler == "rustc" else "prelude.h"
    shutil.copy(Path(__file__).with_name(prelude), directory)
    (directory / program.file_name).write_text("\n".join(program.lines) + "\n")
    binary = directory / "generated"
    output_of([compiler, *flags(compiler, level), program.file_name, "-o", binary.name], directory)
    printed = output_of([str(binary)], directory).strip()
    if printed != str(program.checksum):
        raise Failure(f"its checksum is {printed}, and the generator's is {program.checksum}")
    return binary
