"""A program of random signatures, with the arguments and result of each call."""

from random import Random

import c_source
import rust_source
from program import RESULT, Pointee, Program, Question, Stream, Values, begin
from signatures import Chooser, Signature


def call(program: Program, signature: Signature, round_: int) -> Values:
    values: Values = {}
    words = [signature.seed]
    for position, own in enumerate(signature.parameters):
        drawn: list[int] = []
        value = own.type.draw(Stream(round_ + signature.seed_of(position)), drawn)
        if own.constant:
            value, drawn = own.constant, [own.constant, 0][: len(drawn)]
        is_direct = own.passing == "value"
        values[own.name] = value if is_direct else Pointee(value, own.passing == "reference")
        words += drawn if own.is_used else []
    values[RESULT] = signature.result.draw(Stream(round_ + signature.seed), words)
    for word in words:
        program.mix(word)
    return values


def generate(seed: int, language: str, units: list[str], rounds: int) -> Program:
    program = begin(language)
    add_function = (rust_source if language == "rust" else c_source).add_function
    asked = []
    for name in units:
        signature = Chooser(Random(f"{seed} {language} {name}"), language, name).signature()
        line = add_function(program, signature)
        # A caller that sees the function need not pass an argument that it ignores.
        used = [own.name for own in signature.parameters if own.is_used]
        fixed = frozenset([] if signature.convention == "private" else used)
        entry, whole = (Question(own, name, name, line, [], fixed) for own in ("break", "trace"))
        program.questions += [entry, whole]
        asked.append((signature, entry, whole))
    program.add_main(rounds, [f"    call_{name}(round);" for name in units])
    for round_ in range(rounds):
        for signature, entry, whole in asked:
            values = call(program, signature, round_)
            entry.visits.append((round_, {k: v for k, v in values.items() if k != RESULT}))
            whole.visits.append((round_, values))
    return program
