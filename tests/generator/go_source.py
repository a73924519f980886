"""Random Go programs, each written twice: as it is probed, and with lines that print its values."""

from dataclasses import dataclass
from random import Random

from program import RESULT, Question

PRELUDE = """package main

var tally, checksum int
var words = []string{"ash", "birch", "cedar tree", "", "elm", "fir and pine", "gum"}
var numbers = []int{11, 22, 33, 44, 55, 66, 77, 88, 99}

//go:noinline
func step() { tally++ }

//go:noinline
func mix(n int) int { checksum = (checksum*31 + n + 7) & 0xffffffff; return checksum }

//go:noinline
func word(n int) string { return words[uint(n)%7] }

//go:noinline
func some(n int) []int { return numbers[uint(n)%4 : 4+uint(n)%5] }

//go:noinline
func keep(f func() int) { mix(f()) }

func count(b bool) int { if b { return 1 }; return 0 }

func showAll(all []int) {
print("["); for i, n := range all { if i > 0 { print(",") }; print(n) }; print("]") }
"""
# Stands for a probe where a value is only noted, as one that its variable has had.
ASSIGNED = "assigned"
INTEGERS = ["int", "int", "int", "int8", "int16", "int32", "uint8", "uint32", "uint64"]
SCALARS = [*INTEGERS, "bool", "float64", "string", "string", "[]int", "*int"]
LENGTHS = {"[1]int": 1, "[3]int": 3, "[6]int": 6}


@dataclass
class Function:
    name: str
    parameters: list[str]
    results: list[str]


class Source:
    """A type is its Go spelling, and a scope maps each variable to one."""

    def __init__(self, seed: int, functions: int, rounds: int) -> None:
        self.random = Random(seed)
        self.plain: list[str] = PRELUDE.splitlines()
        self.audited = list(self.plain)
        self.questions: list[Question] = []
        self.structs: dict[str, list[str]] = {}
        self.names = 0
        for index in range(8):
            fields = [self.any_type() for _ in range(self.random.randint(1, 5))]
            self.structs[f"S{index}"] = fields
            members = "; ".join(f"F{at} {own}" for at, own in enumerate(fields))
            self.add(f"type S{index} struct {{ {members} }}")
        self.leaves = [self.leaf(f"leaf{index}") for index in range(4)]
        made = [self.function(f"unit{index}") for index in range(functions)]
        self.add(f"func main() {{ for round := 0; round < {rounds}; round++ {{")
        for own in made:
            self.add(f"{own.name}({', '.join(self.value(ty, {}) for ty in own.parameters)})")
        self.add("}")
        self.add("println(checksum) }")

    def add(self, line: str, audit: str = "") -> None:
        self.plain.append(line)
        self.audited.append(audit + line)

    def any_type(self) -> str:
        kinds = [SCALARS, SCALARS, SCALARS, list(self.structs) or SCALARS, [*LENGTHS, *SCALARS]]
        return self.random.choice(self.random.choice(kinds))

    def fresh(self) -> str:
        self.names += 1
        return f"v{self.names}"

    def parts(self, path: str, ty: str) -> list[tuple[str, str]]:
        """The object and everything in it, each with its type."""
        inner = [(f"{path}.F{at}", own) for at, own in enumerate(self.structs.get(ty, []))]
        inner += [(f"{path}[{at}]", "int") for at in range(LENGTHS.get(ty, 0))]
        return [(path, ty)] + [part for own in inner for part in self.parts(*own)]

    def places(self, scope: dict[str, str]) -> list[tuple[str, str]]:
        return [part for name, ty in scope.items() for part in self.parts(name, ty)]

    def digest(self, path: str, ty: str) -> str:
        """An int that depends on the object, or on a part of it."""
        if ty in self.structs or ty in LENGTHS:
            return self.digest(*self.random.choice(self.parts(path, ty)[1:]))
        forms = {"bool": "count({})", "string": "len({})", "[]int": "len({})", "*int": "(*{})"}
        return forms.get(ty, "int({})").format(path)

    def number(self, scope: dict[str, str], is_pure: bool = False) -> str:
        terms = []
        for _ in range(self.random.randint(1, 3) if scope else 0):
            term = self.digest(*self.random.choice(list(scope.items())))
            terms.append(term if is_pure or self.random.random() < 0.5 else f"mix({term})")
        return " + ".join(terms) or ("tally" if is_pure else "mix(1)")

    def value(self, ty: str, scope: dict[str, str]) -> str:
        same = [path for path, own in self.places(scope) if own == ty]
        if same and self.random.random() < 0.3:
            return self.random.choice(same)
        if ty in self.structs or ty in LENGTHS:
            inner = self.structs.get(ty) or ["int"] * LENGTHS[ty]
            return f"{ty}{{{', '.join(self.value(own, scope) for own in inner)}}}"
        forms = {
            "bool": "({})&1 == 0", "float64": "float64(uint8({})) + 0.5", "string": "word({})",
            "[]int": "some({})", "*int": "&numbers[uint({})%9]",
        }
        return forms.get(ty, ty + "({})").format(self.number(scope))

    def shown(self, path: str, ty: str) -> str:
        """Statements that print the object as JSON."""
        if ty in self.structs:
            return self.record({f"F{at}": (f"{path}.F{at}", own)
                                for at, own in enumerate(self.structs[ty])})
        if ty in LENGTHS:
            return f"showAll({path}[:]); "
        forms = {
            "float64": 'print(int({0}), ".5"); ', "string": 'print(`"`, {0}, `"`); ',
            "[]int": "showAll({0}); ", "*int": 'print(`{{"$pointee":`, *{0}, "}}"); ',
        }
        return forms.get(ty, "print({0}); ").format(path)

    def record(self, members: dict[str, tuple[str, str]]) -> str:
        shown = [f'print(`"{name}":`); {self.shown(*own)}' for name, own in members.items()]
        return 'print("{"); ' + 'print(","); '.join(shown) + 'print("}"); '

    def ask(self, probe: str, unit: str, members: dict[str, tuple[str, str]]) -> str:
        """Makes a question of the next line, and gives the statements that print its answer."""
        self.questions.append(Question(probe, unit, f"main.{unit}", len(self.plain) + 1, []))
        return f'print({len(self.questions) - 1}, " "); {self.record(members)}println(); '

    def block(self, unit: str, outer: dict[str, str], depth: int) -> dict[str, str]:
        scope = dict(outer)
        for _ in range(self.random.randint(2, 9 - 3 * depth)):
            roll = self.random.random()
            if roll < 0.3:
                name, ty = self.fresh(), self.any_type()
                self.add(f"{name} := {self.value(ty, scope)}; _ = {name}")
                scope[name] = ty
                self.add("", self.ask(ASSIGNED, unit, {name: (name, ty)}))
            elif roll < 0.45:
                path, ty = self.random.choice(self.places(scope))
                if not path.startswith("turn"):
                    self.add(f"{path} = {self.value(ty, scope)}")
                    self.add("", self.ask(ASSIGNED, unit, {path: (path, ty)}))
            elif roll < 0.55:
                leaf = self.random.choice(self.leaves)
                passed = ", ".join(self.value(own, scope) for own in leaf.parameters)
                self.add(f"mix({leaf.name}({passed}))")
            elif roll < 0.58:
                self.add(f"keep(func() int {{ return {self.number(scope)} }})")
            elif roll < 0.6:
                self.add(f"defer mix({self.number(scope)})")
            elif roll < 0.63 and depth < 2:
                self.add(f"switch mix({self.number(scope)}) & 7 {{")
                for case in range(8):
                    self.add(f"case {case}:")
                    self.block(unit, scope, 2)
                self.add("}")
            elif roll < 0.8 or depth == 2:
                self.add(f"mix({self.number(scope)})")
            elif roll < 0.9:
                self.add(f"if mix({self.number(scope)})&2 == 0 {{")
                self.block(unit, scope, depth + 1)
                self.add("}")
            else:
                turn = f"turn{depth}"
                self.add(f"for {turn} := 0; {turn} < 2; {turn}++ {{")
                self.block(unit, {**scope, turn: "int"}, depth + 1)
                self.add("}")
            if self.random.random() < 0.5:
                members = {name: (name, ty) for name, ty in scope.items()}
                self.add("step()", self.ask("line", unit, members))
        return scope

    def leaf(self, name: str) -> Function:
        """A function that is small enough to be inlined."""
        scope = {self.fresh(): self.any_type() for _ in range(2)}
        self.add(f"func {name}({', '.join(f'{own} {ty}' for own, ty in scope.items())}) int {{")
        self.add("step()", self.ask("line", name, {own: (own, ty) for own, ty in scope.items()}))
        self.add(f"return {self.number(scope, is_pure=True)} }}")
        return Function(name, list(scope.values()), ["int"])

    def function(self, name: str) -> Function:
        scope = {self.fresh(): self.any_type() for _ in range(self.random.randint(1, 6))}
        results = [self.any_type() for _ in range(self.random.randint(1, 3))]
        listed = ", ".join(f"{own} {ty}" for own, ty in scope.items())
        self.add("//go:noinline")
        self.add(f"func {name}({listed}) ({', '.join(results)}) {{")
        self.add("", self.ask("break", name, {own: (own, ty) for own, ty in scope.items()}))
        inner = self.block(name, scope, 0)
        given = {self.fresh(): ty for ty in results}
        for own, ty in given.items():
            self.add(f"{own} := {self.value(ty, inner)}")
        members = {f"{RESULT}{at}": own for at, own in enumerate(given.items())}
        self.add(f"return {', '.join(given)}", self.ask("trace", name, members))
        self.add("}")
        return Function(name, list(scope.values()), results)
