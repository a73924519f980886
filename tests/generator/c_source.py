"""Writes a signature's types, function and caller in C or C++."""

import re

from datatypes import (
    Address, Array, Boolean, Characters, Complex, Enumeration, Float, Integer, Record, Text, Type,
    Vector,
)
from program import MASK, Program
from signatures import PINNED, SPECIAL_MEMBERS, Signature

PREFIXES = {
    "platform": "OPAQUE",
    "windows": "OPAQUE __attribute__((ms_abi))",
    "private": "static __attribute__((noinline))",
}


def declared(kind: Type, name: str) -> str:
    match kind:
        case Integer():
            return f"{kind.name('c')} {name}"
        case Float() | Enumeration() | Vector() | Record():
            return f"{kind.name} {name}"
        case Array():
            return declared(kind.element, f"{name}[{kind.length}]")
        case Characters():
            return f"char {name}[{kind.length}]"
        case Complex():
            return f"_Complex {kind.part.name} {name}"
    return {Boolean: "bool ", Address: "void *", Text: "const char *"}[type(kind)] + name


def enumeration(kind: Enumeration, language: str) -> str:
    def literal(number: int) -> str:
        return f"(int64_t){number & MASK}u" if number < 0 else f"{number}u"

    body = ", ".join(f"{name} = {literal(number)}" for name, number in kind.constants)
    if language == "c++":
        base = f" : {kind.base.name('c')}" if kind.base else ""
        return f"enum {'class ' if kind.base else ''}{kind.name}{base} {{ {body} }};"
    attribute = "__attribute__((packed)) " if kind.base else ""
    return f"typedef enum {attribute}{{ {body} }} {kind.name};"


def record(kind: Record, language: str) -> str:
    head = "union" if kind.active else "struct"
    head += f" __attribute__(({kind.layout}))" if kind.layout else ""
    body = "".join(
        f" {declared(member, name)}{kind.suffixes.get(name, '')};"
        for name, member in kind.members.items()
    )
    if language == "c":
        return f"typedef {head} {kind.name} {{{body} }} {kind.name};"
    special = re.sub(r"\bT\b", kind.name, SPECIAL_MEMBERS[kind.special])
    return f"{head} {kind.name}{f' : {kind.base.name}' if kind.base else ''} {{{body} {special} }};"


def definitions(kind: Type, language: str) -> list[str]:
    lines = []
    for inner in kind.walk():
        if isinstance(inner, Enumeration):
            scope = f"{inner.name}::" if language == "c++" else ""
            constants = ", ".join(scope + name for name, _ in inner.constants)
            lines.append(enumeration(inner, language))
            lines.append(f"static const {inner.name} {inner.name}_ALL[] = {{ {constants} }};")
        elif isinstance(inner, Vector):
            size = f"{inner.length} * sizeof({declared(inner.element, '')})"
            attribute = f"__attribute__((vector_size({size})))"
            lines.append(f"typedef {declared(inner.element, inner.name)} {attribute};")
        elif isinstance(inner, Record):
            lines.append(record(inner, language))
    return lines


def scalars(kind: Type, path: str) -> list[tuple[str, str, list[str]]]:
    """Each scalar's path, what fills it, and the words that it adds to the checksum."""
    match kind:
        case Record():
            members = kind.written().items()
            return [own for name, member in members for own in scalars(member, f"{path}.{name}")]
        case Array():
            paths = [f"{path}[{index}]" for index in range(kind.length)]
            return [own for item in paths for own in scalars(kind.element, item)]
        case Complex():
            paths = [f"(__real__ {path})", f"(__imag__ {path})"]
            return [own for half in paths for own in scalars(kind.part, half)]
        case Characters():
            paths = [f"{path}[{index}]" for index in range(kind.length)]
            return [(own, "'a' + draw() % 26", [own]) for own in paths]
        case Integer(bits=128):
            return [(path, "draw_wide()", [path, f"(__int128){path} >> 64"])]
        case Integer():
            return [(path, "draw()", [path])]
        case Float():
            return [(path, "(int16_t)draw() / 8.0", [f"(int64_t)({path} * 8)"])]
        case Enumeration():
            return [(path, f"{kind.name}_ALL[draw() % {len(kind.constants)}]", [f"(u64){path}"])]
        case Boolean():
            return [(path, "draw() & 1", [path])]
        case Address():
            return [(path, "(void *)draw()", [f"(u64){path}"])]
    return [(path, "words[draw() % 4]", [f"__builtin_strlen({path})"])]


def folded(kind: Type, path: str) -> str:
    return " ".join(f"mix({word});" for _, _, words in scalars(kind, path) for word in words)


def giver(kind: Type, name: str) -> list[str]:
    """Defines a function from a seed to a value."""
    head = f"OPAQUE {declared(kind, name)}(u64 seed)"
    fill = " ".join(f"{path} = {value};" for path, value, _ in scalars(kind, "v"))
    if isinstance(kind, Record) and kind.special in PINNED:
        return [
            f"{kind.name}::{kind.name}(Seed from) {{ auto &v = *this; state = from.seed; {fill} }}",
            f"{head} {{ return {kind.name}(Seed{{seed}}); }}",
        ]
    return [f"{head} {{ {declared(kind, 'v')}; state = seed; {fill} return v; }}"]


def add_function(program: Program, signature: Signature) -> int:
    """Gives the function's line. `call_` and its name is a caller that takes the round."""
    name, result = signature.name, signature.result
    declarations, uses, arguments, temporaries = [], [], [], []
    for position, own in enumerate(signature.parameters):
        give = f"give_{name}_{own.name}"
        program.add(*definitions(own.type, program.language), *giver(own.type, give))
        argument = str(own.constant or f"{give}(round + {signature.seed_of(position)})")
        mark = {"value": "", "pointer": "*", "reference": "&"}[own.passing]
        if mark:
            temporaries.append(f"{declared(own.type, own.name)} = {argument};")
            argument = f"&{own.name}" if mark == "*" else own.name
        declarations.append(declared(own.type, mark + own.name))
        arguments.append(argument)
        if own.is_used:
            uses.append("    " + folded(own.type, f"(*{own.name})" if mark == "*" else own.name))
    program.add(*definitions(result, program.language), *giver(result, f"give_{name}"))
    head = f"{PREFIXES[signature.convention]} {declared(result, name)}({', '.join(declarations)})"
    line = program.add(head)
    program.add("{", f"    mix({signature.seed});", *uses)
    give = f"give_{name}(ticks + {signature.seed})"
    if signature.ends_in_tail_call or (isinstance(result, Record) and result.special in PINNED):
        program.add(f"    return {give};", "}")
    else:
        program.add(f"    {declared(result, 'r')} = {give};", "    hide(0);", "    return r;", "}")
    program.add(
        f"OPAQUE void call_{name}(u64 round) {{ ticks = round; {' '.join(temporaries)}",
        f"    {declared(result, 'r')} = {name}({', '.join(arguments)});",
        f"    {folded(result, 'r')} }}",
    )
    return line
