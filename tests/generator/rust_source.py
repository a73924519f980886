"""Writes a signature's types, function and caller in Rust."""

from datatypes import (
    Address, Array, Boolean, Choice, Enumeration, Float, Integer, Record, Text, Tuple, Type,
)
from program import Program
from signatures import Signature

PREFIXES = {
    "platform": '#[no_mangle] pub extern "C"',
    "windows": '#[no_mangle] pub extern "win64"',
    "private": "",
}


def named(kind: Type) -> str:
    match kind:
        case Integer():
            return kind.name("rust")
        case Choice(name="Option"):
            return f"Option<{named(kind.cases['Some']['0'])}>"
        case Float() | Enumeration() | Record() | Choice():
            return kind.name
        case Array():
            return f"[{named(kind.element)}; {kind.length}]"
        case Tuple():
            return f"({''.join(f'{named(item)}, ' for item in kind.items)})"
    return {Boolean: "bool", Address: "*const ()", Text: "&'static str"}[type(kind)]


def defined(head: str, name: str, layout: str, body: str, make: str, fold: str) -> list[str]:
    attribute = f"#[repr({layout})] " if layout else ""
    return [
        f"#[derive(Clone, Copy)] {attribute}pub {head} {name} {{ {body} }}",
        f"impl Known for {name} {{ fn make() -> Self {{ {make} }} fn fold(self) {{ {fold} }} }}",
    ]


def fields(members: dict[str, Type]) -> str:
    return ", ".join(f"{name}: {named(member)}" for name, member in members.items())


def made(members: dict[str, Type]) -> str:
    return "{ " + ", ".join(f"{name}: Known::make()" for name in members) + " }"


def record(kind: Record) -> list[str]:
    fold = "unsafe { " + " ".join(f"self.{name}.fold();" for name in kind.written()) + " }"
    head, layout = ("union", "C") if kind.active else ("struct", kind.layout)
    make = f"Self {made(kind.written())}"
    return defined(head, kind.name, layout, fields(kind.members), make, fold)


def enumeration(kind: Enumeration) -> list[str]:
    body = ", ".join(f"{name} = {number}" for name, number in kind.constants)
    constants = ", ".join(f"Self::{name}" for name, _ in kind.constants)
    make = f"[{constants}][draw() as usize % {len(kind.constants)}]"
    layout = named(kind.base) if kind.base else ""
    return defined("enum", kind.name, layout, body, make, "mix(self as u64)")


def choice(kind: Choice) -> list[str]:
    cases, makes, folds = [], [], []
    for index, (name, members) in enumerate(kind.cases.items()):
        if "0" in members:
            cases.append(f"{name}({', '.join(map(named, members.values()))})")
        else:
            cases.append(f"{name} {{ {fields(members)} }}" if members else name)
        makes.append(f"{index} => Self::{name} {made(members)},")
        pattern = ", ".join(f"{own}: held_{own}" for own in members)
        uses = " ".join(f"held_{own}.fold();" for own in members)
        folds.append(f"Self::{name} {{ {pattern} }} => {{ mix({index}); {uses} }}")
    make = f"match draw() % {len(cases)} {{ {' '.join(makes)} _ => loop {{}} }}"
    fold = f"match self {{ {' '.join(folds)} }}"
    return defined("enum", kind.name, kind.layout, ", ".join(cases), make, fold)


def definitions(kind: Type) -> list[str]:
    lines = []
    for inner in kind.walk():
        if isinstance(inner, Record):
            lines += record(inner)
        elif isinstance(inner, Enumeration):
            lines += enumeration(inner)
        elif isinstance(inner, Choice) and inner.name != "Option":
            lines += choice(inner)
    return lines


def add_function(program: Program, signature: Signature) -> int:
    """Gives the function's line. `call_` and its name is a caller that takes the round."""
    name, declarations, arguments = signature.name, [], []
    program.add(*(line for kind in signature.types() for line in definitions(kind)))
    for position, own in enumerate(signature.parameters):
        mark = "" if own.passing == "value" else "&"
        declarations.append(f"{own.name}: {mark}{named(own.type)}")
        arguments.append(str(own.constant or f"{mark}give(round + {signature.seed_of(position)})"))
    head = f"fn {name}({', '.join(declarations)}) -> {named(signature.result)} {{"
    line = program.add(f"#[inline(never)] {PREFIXES[signature.convention]} {head}")
    program.add(f"    mix({signature.seed});")
    program.add(*(f"    {own.name}.fold();" for own in signature.parameters if own.is_used))
    give = f"give(unsafe {{ ticks }} + {signature.seed})"
    if signature.ends_in_tail_call:
        program.add(f"    {give}", "}")
    else:
        program.add(f"    let r = {give};", "    black_box(());", "    r", "}")
    program.add(
        f"#[inline(never)] fn call_{name}(round: u64) {{ unsafe {{ ticks = round }};",
        f"    {name}({', '.join(arguments)}).fold() }}",
    )
    return line
