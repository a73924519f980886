"""The types of arguments and results, and the value that each draws from a stream.

`draw` gives the value as nsdb should show it, and appends to `words` what the program mixes into
its checksum for that value. The source for both is in `c_source.py` and `rust_source.py`.
"""

from dataclasses import dataclass, field
from typing import Any

from program import MASK, Inactive, Letters, Stream, Variant

WORDS = ["a", "hello", "two words", "a rather longer piece of text"]


class Type:
    def draw(self, stream: Stream, words: list[int]) -> Any:
        raise NotImplementedError

    def parts(self) -> list["Type"]:
        return []

    def walk(self) -> list["Type"]:
        """Every type within this one, each before those that hold it."""
        return [inner for part in self.parts() for inner in part.walk()] + [self]


@dataclass(frozen=True)
class Integer(Type):
    bits: int
    is_signed: bool
    # Of a bitfield.
    width: int | None = None

    def wrap(self, number: int) -> int:
        width = self.width or self.bits
        number &= (1 << width) - 1
        return number - (1 << width) if self.is_signed and number >> (width - 1) else number

    def name(self, language: str) -> str:
        if language == "rust":
            return f"{'i' if self.is_signed else 'u'}{self.bits}"
        if self.bits == 128:
            return "__int128" if self.is_signed else "unsigned __int128"
        return f"{'' if self.is_signed else 'u'}int{self.bits}_t"

    def draw(self, stream: Stream, words: list[int]) -> int:
        if self.bits <= 64:
            number = self.wrap(stream.draw())
            words.append(number & MASK)
        else:
            number = self.wrap(stream.draw() << 64 | stream.draw())
            words += [number & MASK, number >> 64 & MASK]
        return number


class Boolean(Type):
    def draw(self, stream: Stream, words: list[int]) -> bool:
        words.append(stream.draw() & 1)
        return words[-1] == 1


@dataclass
class Float(Type):
    """Its values are eighths, which every format holds exactly."""

    name: str

    def draw(self, stream: Stream, words: list[int]) -> float:
        return Integer(16, True).draw(stream, words) / 8


@dataclass
class Complex(Type):
    part: Float

    def draw(self, stream: Stream, words: list[int]) -> dict[str, float]:
        return {half: self.part.draw(stream, words) for half in ("real", "imag")}


class Address(Type):
    """A pointer to void that leads nowhere."""

    def draw(self, stream: Stream, words: list[int]) -> dict[str, str]:
        words.append(stream.draw())
        return {"$ptr": hex(words[-1])}


class Text(Type):
    def draw(self, stream: Stream, words: list[int]) -> str:
        text = WORDS[stream.draw() % len(WORDS)]
        words.append(len(text))
        return text


@dataclass
class Characters(Type):
    """An array of `char` with no terminator."""

    length: int

    def draw(self, stream: Stream, words: list[int]) -> Letters:
        codes = [ord("a") + stream.draw() % 26 for _ in range(self.length)]
        words += codes
        return Letters(bytes(codes).decode())


@dataclass
class Enumeration(Type):
    name: str
    # None leaves it to the compiler.
    base: Integer | None
    constants: list[tuple[str, int]]

    def draw(self, stream: Stream, words: list[int]) -> str:
        name, number = self.constants[stream.draw() % len(self.constants)]
        words.append(number & MASK)
        return name


@dataclass
class Array(Type):
    element: Type
    length: int

    def parts(self) -> list[Type]:
        return [self.element]

    def draw(self, stream: Stream, words: list[int]) -> list[Any]:
        return [self.element.draw(stream, words) for _ in range(self.length)]


@dataclass
class Vector(Array):
    name: str


@dataclass
class Record(Type):
    name: str
    members: dict[str, Type]
    # In C, what follows `__attribute__`; in Rust, what `repr` takes.
    layout: str = ""
    # In C: what follows a member's declaration, such as an alignment or padding.
    suffixes: dict[str, str] = field(default_factory=dict)
    # In C++: a key of `SPECIAL_MEMBERS`, and a base class.
    special: str = "none"
    base: "Record | None" = None
    # Of a union: the member that is written.
    active: str | None = None

    def parts(self) -> list[Type]:
        return [*([self.base] if self.base else []), *self.members.values()]

    def written(self) -> dict[str, Type]:
        if self.active:
            return {self.active: self.members[self.active]}
        return {**(self.base.written() if self.base else {}), **self.members}

    def draw(self, stream: Stream, words: list[int]) -> dict[str, Any]:
        drawn = {name: member.draw(stream, words) for name, member in self.written().items()}
        return {**{name: Inactive() for name in self.members}, **drawn} if self.active else drawn


@dataclass
class Tuple(Type):
    items: list[Type]

    def parts(self) -> list[Type]:
        return self.items

    def draw(self, stream: Stream, words: list[int]) -> list[Any]:
        return [item.draw(stream, words) for item in self.items]


@dataclass
class Choice(Type):
    """A Rust enum with data. A case's members are named or numbered."""

    name: str
    cases: dict[str, dict[str, Type]]
    layout: str = ""

    def parts(self) -> list[Type]:
        return [member for members in self.cases.values() for member in members.values()]

    def draw(self, stream: Stream, words: list[int]) -> Variant | str:
        words.append(stream.draw() % len(self.cases))
        name, members = list(self.cases.items())[words[-1]]
        payload = {own: member.draw(stream, words) for own, member in members.items()}
        if "0" not in payload:
            return Variant(name, payload) if payload else name
        return Variant(name, list(payload.values()) if len(payload) > 1 else payload["0"])
