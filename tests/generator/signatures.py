"""Random signatures, and the types in them."""

from dataclasses import dataclass
from random import Random

from datatypes import (
    Address, Array, Boolean, Characters, Choice, Complex, Enumeration, Float, Integer, Record,
    Text, Tuple, Type, Vector,
)

# What decides whether a C++ class travels in registers. `T` is the class.
SPECIAL_MEMBERS = {
    "none": "",
    "constructor": "T() {}",
    "destructor": "~T() {}",
    "defaulted destructor": "~T() = default;",
    "copy": "T() {} T(const T &other) { __builtin_memcpy((void *)this, &other, sizeof(T)); }",
    "defaulted copy": "T() = default; T(const T &) = default;",
    "move": "T() {} T(T &&other) { __builtin_memcpy((void *)this, &other, sizeof(T)); }",
    "defaulted move": "T() = default; T(const T &) = delete; T(T &&) = default;",
    "copy assignment": "T &operator=(const T &) { return *this; }",
    "template": "T() {} template <class U> explicit T(const U *) {}",
    "virtual": "virtual int method() { return 0; }",
    "move assignment": "T(Seed); T &operator=(T &&) { return *this; }",
    "deleted copy": "T(Seed); T(const T &) = delete;",
}
# These can be neither copied nor moved, so they are only built in place.
PINNED = ("move assignment", "deleted copy")
# A class that held one of these could not be copied either.
UNCOPYABLE = ("move", "defaulted move", *PINNED)


@dataclass
class Parameter:
    name: str
    type: Type
    # "value", "pointer" or "reference".
    passing: str
    is_used: bool
    # Passed as this literal each time, which invites a specialized clone.
    constant: int | None


@dataclass
class Signature:
    name: str
    parameters: list[Parameter]
    result: Type
    # "platform", "windows", or "private" where the compiler is free to choose.
    convention: str
    ends_in_tail_call: bool
    # Added to the round, it seeds the result; the arguments' seeds follow.
    seed: int

    def seed_of(self, position: int) -> int:
        return self.seed + 1000 * (position + 1)

    def types(self) -> list[Type]:
        return [parameter.type for parameter in self.parameters] + [self.result]


class Chooser:
    """Makes one signature. Every name starts with the function's, so that it stands alone."""

    def __init__(self, random: Random, language: str, name: str) -> None:
        self.random, self.language, self.name = random, language, name
        self.names = 0
        # Aggregates of like scalars are the ones that reach the rarer paths of a convention.
        self.floats = random.choice([0.05, 0.2, 0.2, 0.7])

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def fresh(self, prefix: str) -> str:
        self.names += 1
        return f"{prefix}{self.names}"

    def type_name(self) -> str:
        return self.fresh(f"{self.name.upper()}_T")

    def integer(self, widest: int = 128) -> Integer:
        sizes = [bits for bits in (8, 8, 16, 16, 32, 32, 32, 64, 64, 64, 128) if bits <= widest]
        return Integer(self.random.choice(sizes), self.chance(0.5))

    def float(self) -> Float:
        if self.language == "rust":
            return Float(self.random.choice(["f32", "f64"]))
        return Float(self.random.choice(["float", "float", "double", "double", "long double"]))

    def enumeration(self) -> Enumeration:
        name, base = self.type_name(), self.integer(64) if self.chance(0.6) else None
        span = base or Integer(31, False)
        numbers = {span.wrap(self.random.getrandbits(self.random.choice([2, 64]))) for _ in "abcd"}
        return Enumeration(name, base, [(f"{name}_{i}", n) for i, n in enumerate(sorted(numbers))])

    def scalar(self) -> Type:
        if self.chance(self.floats):
            return self.float()
        if self.chance(0.75):
            return self.integer()
        return self.random.choice([Boolean(), Address(), Text(), self.enumeration()])

    def vector(self) -> Vector:
        element, size = self.random.choice(
            [(Float("float"), 4), (Float("double"), 8), (Integer(32, True), 4),
             (Integer(64, False), 8), (Integer(16, True), 2)]
        )
        return Vector(element, self.random.choice([8, 16, 16, 32]) // size, self.type_name())

    def any(self, depth: int) -> Type:
        if depth == 0 or self.chance(0.5):
            return self.scalar()
        if self.language == "rust":
            return self.rust_aggregate(depth - 1)
        if self.chance(0.15):
            return self.vector() if self.chance(0.7) else Complex(self.float())
        return self.c_record(depth - 1)

    def member(self, depth: int) -> Type:
        if self.language != "rust" and self.chance(0.08):
            return Characters(self.random.randint(1, 9)) if self.chance(0.4) else self.vector()
        if self.chance(0.12):
            return Array(self.any(depth if self.chance(0.3) else 0), self.random.randint(1, 4))
        return self.any(depth if self.chance(0.4) else 0)

    def members(self, depth: int) -> dict[str, Type]:
        count = self.random.choice([1, 1, 2, 2, 2, 3, 3, 4, 5])
        return {self.fresh("m"): self.member(depth) for _ in range(count)}

    def union(self) -> Record:
        members = {self.fresh("m"): self.member(0) for _ in range(self.random.randint(2, 3))}
        return Record(self.type_name(), members, active=self.random.choice(list(members)))

    def c_record(self, depth: int) -> Record:
        if self.chance(0.15):
            return self.union()
        record = Record(self.type_name(), self.members(depth))
        has_bitfields = self.chance(0.25)
        for name, member in record.members.items():
            if has_bitfields and isinstance(member, Integer) and self.chance(0.8):
                width = self.random.randint(1, member.bits)
                record.members[name] = Integer(member.bits, member.is_signed, width)
                padding = self.random.choice(["", "", "", "; int : 0", "; int : 3"])
                record.suffixes[name] = f" : {width}{padding}"
            elif self.chance(0.04):
                attribute = self.random.choice(["aligned(8)", "aligned(16)", "packed"])
                record.suffixes[name] = f" __attribute__(({attribute}))"
        if self.chance(0.25):
            aligned = f"aligned({self.random.choice([8, 16, 32, 64])})"
            record.layout = self.random.choice(["packed", "packed", aligned, f"packed, {aligned}"])
        if self.language == "c++":
            self.make_class(record)
        return record

    def make_class(self, record: Record) -> None:
        if self.chance(0.4):
            copyable = [own for own in SPECIAL_MEMBERS if own not in UNCOPYABLE]
            record.special = self.random.choice(copyable)
        if self.chance(0.2):
            record.base = Record(self.type_name(), self.members(0) if self.chance(0.6) else {})
            record.base.special = self.random.choice(["none", "none", "constructor", "destructor"])
        if self.chance(0.08):
            record.members[self.fresh("m")] = Record(self.type_name(), {})

    def rust_case(self, depth: int) -> dict[str, Type]:
        count, is_named = self.random.choice([0, 1, 1, 2]), self.chance(0.3)
        return {self.fresh("m") if is_named else str(i): self.member(depth) for i in range(count)}

    def rust_aggregate(self, depth: int) -> Type:
        form = self.random.randrange(10)
        if form < 2:
            return Tuple([self.member(depth) for _ in range(self.random.randint(1, 3))])
        if form == 2:
            return Choice("Option", {"None": {}, "Some": {"0": self.member(depth)}})
        if form == 3:
            count = self.random.randint(1, 3)
            cases = {self.fresh("V"): self.rust_case(depth) for _ in range(count)}
            cases[self.fresh("V")] = {"0": self.member(depth)}
            return Choice(self.type_name(), cases, self.random.choice(["", "", "C", "u8"]))
        if form == 4:
            length = self.random.randint(1, 5)
            return self.union() if self.chance(0.4) else Array(self.any(0), length)
        record = Record(self.type_name(), self.members(depth))
        layouts = ["", "", "C", "C", "C", "align(8)", "align(16)", "C, align(32)"]
        if not any(isinstance(t, Record) and "align" in t.layout for t in record.walk()):
            layouts += ["C, packed", "packed(2)"]
        record.layout = self.random.choice(layouts + ["transparent"] * (len(record.members) == 1))
        return record

    def outermost(self) -> Type:
        chosen = self.any(2)
        is_class = self.language == "c++" and isinstance(chosen, Record) and not chosen.active
        if isinstance(chosen, Record) and is_class and self.chance(0.15):
            chosen.special = self.random.choice(UNCOPYABLE)
        return chosen

    def parameter(self, position: int) -> Parameter:
        chosen, passing, constant = self.outermost(), "value", None
        if isinstance(chosen, Record) and self.chance(0.1):
            passing = "reference" if self.language == "c++" and self.chance(0.6) else "pointer"
        elif isinstance(chosen, Integer) and self.chance(0.1):
            constant = self.random.randint(1, 120)
        return Parameter(f"a{position}", chosen, passing, self.chance(0.93), constant)

    def signature(self) -> Signature:
        count = self.random.choice([1, 2, 3, 4, 5, 6, 7, 8, 10, 12])
        parameters = [self.parameter(position) for position in range(count)]
        private = 10 if self.language == "rust" else 4
        convention = self.random.choices(["platform", "windows", "private"], [12, 1, private])[0]
        result, seed = self.outermost(), self.random.getrandbits(48)
        return Signature(self.name, parameters, result, convention, self.chance(0.2), seed)
