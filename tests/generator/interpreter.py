"""A program of random bodies, with the locals at each line found by running those bodies."""

import operator
from collections.abc import Callable
from random import Random

from bodies import (
    U32, Assign, Branch, Call, Chooser, Declare, Emit, Expression, Function, Loop, Operation, Place,
    Return, Statement, Stir, Term, Tick,
)
from body_source import Writer
from datatypes import Array, Integer, Record
from program import MASK, Program, Question, Stream, Values, begin

OPERATORS: dict[str, Callable[[int, int], int]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.floordiv,
    "%": operator.mod, "^": operator.xor, "&": operator.and_, "|": operator.or_,
    "<<": operator.lshift, ">>": operator.rshift,
}


def work_out(term: Term, kind: Integer, scope: Values) -> int:
    if isinstance(term, Operation):
        left, right = work_out(term.left, kind, scope), work_out(term.right, kind, scope)
        return kind.wrap(OPERATORS[term.operator](left, right))
    if isinstance(term, Place):
        whole = scope[term.variable]
        return kind.wrap(whole if term.key is None else whole[term.key])
    return term


def evaluate(value: Expression, scope: Values) -> int:
    return value.type.wrap(work_out(value.term, value.working_type, scope))


def store(place: Place, number: int, scope: Values) -> None:
    if place.key is None:
        scope[place.variable] = number
    else:
        # Earlier visits hold the old aggregate.
        scope[place.variable] = scope[place.variable].copy()
        scope[place.variable][place.key] = number


class Interpreter:
    def __init__(self, program: Program, audits: bool) -> None:
        self.program, self.audits = program, audits
        self.questions: dict[int, Question] = {}
        self.ticks = 0
        self.unit = ""

    def emit(self, word: int) -> None:
        self.ticks += 1
        self.program.mix(word)

    def visit(self, function: Function, own: Statement, scope: Values) -> None:
        for value in scope.values() if self.audits else []:
            parts = value.values() if isinstance(value, dict) else value
            for number in [value] if isinstance(value, int) else parts:
                self.program.mix(number & MASK)
        # A loop's line is reached before the first turn, after each, or both, as compilers please.
        if not isinstance(own, Loop):
            if own.line not in self.questions:
                self.questions[own.line] = Question("line", self.unit, function.name, own.line, [])
            self.questions[own.line].visits.append((self.ticks, dict(scope)))

    def call(self, function: Function, arguments: list[int]) -> int:
        scope = {own.name: number for own, number in zip(function.parameters, arguments)}
        result = self.run_block(function, function.body, scope)
        assert result is not None
        return result

    def run_block(self, function: Function, block: list[Statement], scope: Values) -> int | None:
        """Gives the function's result, if the block returns."""
        outer = len(scope)
        for own in block:
            self.visit(function, own, scope)
            if (result := self.run(function, own, scope)) is not None:
                return result
        while len(scope) > outer:
            scope.popitem()
        return None

    def run(self, function: Function, own: Statement, scope: Values) -> int | None:
        match own:
            case Declare():
                kind, numbers = own.variable.type, [evaluate(v, scope) for v in own.values]
                if isinstance(kind, Record):
                    scope[own.variable.name] = dict(zip(kind.members, numbers))
                else:
                    scope[own.variable.name] = numbers if isinstance(kind, Array) else numbers[0]
            case Assign():
                store(own.place, evaluate(own.value, scope), scope)
            case Emit():
                self.emit(evaluate(own.value, scope))
            case Tick():
                self.ticks += 1
            case Stir():
                self.ticks += 1
                store(own.place, U32.wrap(work_out(own.place, U32, scope) * 5 + 1), scope)
            case Branch():
                taken = own.then if evaluate(own.condition, scope) else own.otherwise
                return self.run_block(function, taken, scope)
            case Loop():
                while scope[own.counter.variable] < scope[own.limit.variable]:
                    if (result := self.run_block(function, own.body, scope)) is not None:
                        return result
            case Call():
                result = self.call(own.function, [evaluate(v, scope) for v in own.arguments])
                if own.variable is None:
                    return result
                scope[own.variable.name] = result
            case Return():
                return evaluate(own.value, scope)
        return None


def generate(
    seed: int, language: str, units: list[str], rounds: int, audits: bool = False
) -> Program:
    program = begin(language)
    writer, interpreter = Writer(program, audits), Interpreter(program, audits)
    entries = []
    for name in units:
        random = Random(f"{seed} {language} {name}")
        chooser = Chooser(random, name)
        functions = chooser.unit()
        for record in chooser.records:
            writer.add_record(record)
        for function in functions:
            writer.add_function(function)
        entries.append((functions[-1], random.getrandbits(48)))
    program.add_main(rounds, [writer.entry(*entry) for entry in entries])
    for round_ in range(rounds):
        for function, first_seed in entries:
            arguments = [
                own.places()[0].type.wrap(Stream(round_ + first_seed + 1000 * index).draw())
                for index, own in enumerate(function.parameters)
            ]
            interpreter.unit = function.name
            interpreter.emit(interpreter.call(function, arguments))
    program.questions = [question for _, question in sorted(interpreter.questions.items())]
    return program
