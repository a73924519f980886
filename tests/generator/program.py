"""A generated program, the questions to ask a debugger about it, and their right answers."""

from dataclasses import dataclass, field
from typing import Any

MASK = (1 << 64) - 1
RESULT = "$retval"
EXTENSIONS = {"c": "c", "c++": "cpp", "rust": "rs"}

Values = dict[str, Any]


@dataclass(frozen=True)
class Pointee:
    """A pointer or reference whose address is not known, to a value that is."""

    value: Any
    is_reference: bool


@dataclass(frozen=True)
class Variant:
    """A case of a Rust enum that holds data."""

    name: str
    payload: Any


class Letters(str):
    """An array of characters, which may be shown as text or as numbers."""


class Inactive:
    """A member of a union that was not the one written."""

    def __repr__(self) -> str:
        return "_"


@dataclass
class Question:
    """`break` or `trace` on a function, or `line` for the locals at a line."""

    probe: str
    # The name that `--only` takes, to leave just this function and those that it calls.
    unit: str
    function: str
    line: int
    # Each time that the place is reached: the program's `ticks`, and the values by name.
    visits: list[tuple[int, Values]]
    # The values whose place the platform's calling convention fixes, whatever DWARF says.
    conventional: frozenset[str] = frozenset()

    def kind_of(self, path: str) -> str:
        if self.probe == "line":
            return "local"
        return "result" if path.startswith(RESULT) else "argument"


@dataclass
class Hit:
    """What a debugger showed, in nsdb's JSON. Only a line's hit has `ticks` and `address`."""

    values: Values
    ticks: int = 0
    address: int = 0


@dataclass
class Program:
    language: str
    lines: list[str] = field(default_factory=list)
    questions: list[Question] = field(default_factory=list)
    checksum: int = 0

    @property
    def file_name(self) -> str:
        return f"generated.{EXTENSIONS[self.language]}"

    def add(self, *lines: str) -> int:
        """Gives the number of the last line added."""
        self.lines += lines
        return len(self.lines)

    def mix(self, word: int) -> None:
        """Follows `mix` in the preludes."""
        self.checksum = ((self.checksum ^ word) * 0x100000001B3 + 1) & MASK

    def add_main(self, rounds: int, calls: list[str]) -> None:
        """The prelude's `main` runs `work`, which makes these calls in each round."""
        if self.language == "rust":
            self.add(f"fn work() {{ for round in 0..black_box({rounds}u64) {{", *calls, "} }")
        else:
            self.add(f"static void work(void) {{ for (u64 round = 0; round < hide({rounds});")
            self.add("round++) {", *calls, "} }")


class Stream:
    """Follows `draw` in the preludes."""

    def __init__(self, seed: int) -> None:
        self.state = seed

    def draw(self) -> int:
        self.state = (self.state + 0x9E3779B97F4A7C15) & MASK
        word = ((self.state ^ self.state >> 30) * 0xBF58476D1CE4E5B9) & MASK
        return word ^ word >> 27


def begin(language: str) -> Program:
    include = 'include!("prelude.rs");' if language == "rust" else '#include "prelude.h"'
    return Program(language, [include])
