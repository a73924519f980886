"""Writes function bodies in C, C++ or Rust, one statement to a line."""

from bodies import (
    U64, Assign, Branch, Call, Declare, Emit, Expression, Function, Loop, Operation, Place, Return,
    Statement, Stir, Term, Variable,
)
from c_source import declared, record
from datatypes import Array, Integer, Record
from program import Program
from rust_source import fields, named

C_LINKAGE = {
    "opaque": "OPAQUE",
    "private": "static __attribute__((noinline))",
    "inline": "static inline __attribute__((always_inline))",
    "free": "static",
}
RUST_LINKAGE = {
    "opaque": "#[inline(never)] #[no_mangle] pub",
    "private": "#[inline(never)]",
    "inline": "#[inline(always)]",
    "free": "",
}


class Writer:
    """With `audits`, each line first mixes every variable in scope into the checksum."""

    def __init__(self, program: Program, audits: bool) -> None:
        self.program, self.audits = program, audits
        self.is_rust = program.language == "rust"

    def cast(self, text: str, kind: Integer) -> str:
        name = kind.name(self.program.language)
        return f"({text} as {name})" if self.is_rust else f"({name}){text}"

    def place(self, place: Place) -> str:
        if place.key is None:
            return place.variable
        selector = f"[{place.key}]" if isinstance(place.key, int) else f".{place.key}"
        return place.variable + selector

    def term(self, term: Term, kind: Integer) -> str:
        if isinstance(term, Operation):
            return f"({self.term(term.left, kind)} {term.operator} {self.term(term.right, kind)})"
        if isinstance(term, Place):
            return self.place(term) if term.type == kind else self.cast(self.place(term), kind)
        return f"{term}{kind.name('rust') if self.is_rust else 'ul' if kind == U64 else 'u'}"

    def expression(self, value: Expression) -> str:
        text = self.term(value.term, value.working_type)
        return text if value.type == value.working_type else self.cast(text, value.type)

    def declaration(self, variable: Variable) -> str:
        if self.is_rust:
            return f"mut {variable.name}: {named(variable.type)}"
        return declared(variable.type, variable.name)

    def definition(self, variable: Variable, values: list[str]) -> str:
        kind, value = variable.type, ", ".join(values)
        if self.is_rust and isinstance(kind, Record):
            members = ", ".join(f"{name}: {own}" for name, own in zip(kind.members, values))
            value = f"{kind.name} {{ {members} }}"
        elif isinstance(kind, (Array, Record)):
            value = f"[{value}]" if self.is_rust else f"{{ {value} }}"
        return f"{'let ' if self.is_rust else ''}{self.declaration(variable)} = {value};"

    def first_line(self, own: Statement) -> str:
        match own:
            case Declare():
                return self.definition(own.variable, [self.expression(v) for v in own.values])
            case Assign():
                return f"{self.place(own.place)} = {self.expression(own.value)};"
            case Emit():
                return f"emit({self.expression(own.value)});"
            case Stir():
                return f"stir(&{'mut ' if self.is_rust else ''}{self.place(own.place)});"
            case Branch():
                return f"if ({self.expression(own.condition)} != 0) {{"
            case Loop():
                return f"while ({self.place(own.counter)} < {self.place(own.limit)}) {{"
            case Call():
                call = f"{own.function.name}({', '.join(map(self.expression, own.arguments))})"
                return self.definition(own.variable, [call]) if own.variable else f"return {call};"
            case Return():
                return f"return {self.expression(own.value)};"
        return "tick!();" if self.is_rust else "ticks = ticks + 1;"

    def add_block(self, block: list[Statement], scope: list[Variable], indent: str) -> None:
        for own in block:
            places = [place for variable in scope for place in variable.places() if self.audits]
            audit = "".join(f"mix({self.term(place, U64)}); " for place in places)
            own.line = self.program.add(indent + audit + self.first_line(own))
            if isinstance(own, (Branch, Loop)):
                first = own.body if isinstance(own, Loop) else own.then
                self.add_block(first, scope, indent + "    ")
                if isinstance(own, Branch) and own.otherwise:
                    self.program.add(indent + "} else {")
                    self.add_block(own.otherwise, scope, indent + "    ")
                self.program.add(indent + "}")
            elif isinstance(own, (Declare, Call)) and own.variable:
                scope = scope + [own.variable]

    def add_record(self, kind: Record) -> None:
        in_rust = f"struct {kind.name} {{ {fields(kind.members)} }}"
        self.program.add(in_rust if self.is_rust else record(kind, self.program.language))

    def add_function(self, function: Function) -> None:
        head = f"{function.name}({', '.join(map(self.declaration, function.parameters))})"
        if self.is_rust:
            self.program.add(f"{RUST_LINKAGE[function.linkage]} fn {head} -> u64 {{")
        else:
            self.program.add(f"{C_LINKAGE[function.linkage]} u64 {head}", "{")
        self.add_block(function.body, function.parameters, "    ")
        self.program.add("}")

    def entry(self, function: Function, seed: int) -> str:
        """A line that calls the function with arguments drawn from the seed and the round."""
        kinds = [parameter.places()[0].type for parameter in function.parameters]
        give = "give::<u64>({})" if self.is_rust else "draw_from({})"
        seeds = [f"round + {seed + 1000 * index}" for index in range(len(kinds))]
        arguments = [self.cast(give.format(own), kind) for own, kind in zip(seeds, kinds)]
        return f"    emit({function.name}({', '.join(arguments)}));"
