"""Random function bodies: their syntax tree, and how one is chosen."""

from dataclasses import dataclass, field
from random import Random

from datatypes import Array, Integer, Record

U32, U64 = Integer(32, False), Integer(64, False)
MOST_TURNS = 4


@dataclass
class Variable:
    name: str
    type: Integer | Record | Array
    # A loop's counter is changed only by its loop.
    is_fixed: bool = False

    def places(self) -> list["Place"]:
        if isinstance(self.type, Integer):
            return [Place(self.name, None, self.type)]
        if isinstance(self.type, Record):
            parts = list(self.type.members.items())
            return [Place(self.name, key, own) for key, own in parts if isinstance(own, Integer)]
        assert isinstance(self.type.element, Integer)
        return [Place(self.name, index, self.type.element) for index in range(self.type.length)]


@dataclass
class Place:
    """A variable, or a member or element of one."""

    variable: str
    key: str | int | None
    type: Integer


@dataclass
class Operation:
    operator: str
    left: "Term"
    right: "Term"


Term = Place | Operation | int


@dataclass
class Expression:
    """Worked out in an unsigned type of 32 or 64 bits, so never undefined, and then converted."""

    term: Term
    type: Integer

    @property
    def working_type(self) -> Integer:
        return U64 if self.type.bits == 64 else U32


@dataclass
class Statement:
    # Set when the source is written.
    line: int = field(default=0, init=False)


@dataclass
class Declare(Statement):
    variable: Variable
    values: list[Expression]


@dataclass
class Assign(Statement):
    place: Place
    value: Expression


@dataclass
class Emit(Statement):
    value: Expression


class Tick(Statement):
    """Advances `ticks` without a call, so that no register is lost."""


@dataclass
class Stir(Statement):
    place: Place


@dataclass
class Branch(Statement):
    """Takes `then` if the condition is not zero."""

    condition: Expression
    then: list[Statement]
    otherwise: list[Statement]


@dataclass
class Loop(Statement):
    counter: Place
    limit: Place
    body: list[Statement]


@dataclass
class Call(Statement):
    """Declares `variable` with the result, or without one returns it, as a tail call."""

    variable: Variable | None
    function: "Function"
    arguments: list[Expression]


@dataclass
class Return(Statement):
    value: Expression


@dataclass
class Function:
    name: str
    parameters: list[Variable]
    # "opaque", "private" (not inlined, but open to cloning), "inline", or "free" for either.
    linkage: str
    body: list[Statement] = field(default_factory=list)


class Chooser:
    """Makes a unit: a function, after those that it may call. All of them return 64 bits."""

    def __init__(self, random: Random, name: str) -> None:
        self.random, self.name = random, name
        self.functions: list[Function] = []
        self.records: list[Record] = []
        self.names = 0
        self.calls_left = 0

    def fresh(self) -> str:
        """No name is used twice in a program, so that it finds its own debug information."""
        self.names += 1
        return f"{self.name}_v{self.names}"

    def integer(self) -> Integer:
        return Integer(self.random.choice([8, 16, 32, 32, 32, 64, 64]), self.random.random() < 0.5)

    def variable(self) -> Variable:
        form, count = self.random.randrange(10), self.random.randint(2, 3)
        if form == 0:
            members = {f"m{index}": self.integer() for index in range(count)}
            self.records.append(Record(self.fresh().upper(), dict(members)))
            return Variable(self.fresh(), self.records[-1])
        return Variable(self.fresh(), Array(self.integer(), count) if form == 1 else self.integer())

    def term(self, scope: list[Variable], depth: int) -> Term:
        if depth == 0:
            variable = self.random.choice(scope[-3:] if self.random.random() < 0.5 else scope)
            return self.random.choice(variable.places())
        operator = self.random.choice("+ + + - - * ^ ^ & | << >> / %".split())
        left = self.term(scope, depth - 1)
        if operator in ("<<", ">>", "/", "%"):
            return Operation(operator, left, self.random.randint(2, 13))
        is_constant = self.random.random() < 0.5
        right = self.random.randint(1, 999) if is_constant else self.term(scope, 0)
        return Operation(operator, left, right)

    def expression(self, scope: list[Variable], kind: Integer) -> Expression:
        if self.random.random() < 0.08:
            return Expression(self.random.getrandbits(self.random.choice([7, 31])), kind)
        return Expression(self.term(scope, self.random.choice([0, 1, 1, 1, 2, 2])), kind)

    def call(self, scope: list[Variable], result: Variable | None) -> Call:
        self.calls_left -= 1
        function = self.random.choice(self.functions)
        kinds = [parameter.places()[0].type for parameter in function.parameters]
        return Call(result, function, [self.expression(scope, kind) for kind in kinds])

    def ending(self, scope: list[Variable]) -> Statement:
        if self.functions and self.random.random() < 0.4:
            return self.call(scope, None)
        return Return(Expression(Operation("+", self.term(scope, 1), self.term(scope, 0)), U64))

    def branch(self, scope: list[Variable], depth: int) -> Statement:
        bit = Operation("&", self.term(scope, 1), 1 << self.random.randrange(4))
        then = self.block(list(scope), depth - 1)
        if self.random.random() < 0.15:
            then.append(self.ending(scope))
        otherwise = self.block(list(scope), depth - 1) if self.random.random() < 0.5 else []
        return Branch(Expression(bit, U32), then, otherwise)

    def loop(self, scope: list[Variable], depth: int) -> list[Statement]:
        turns = Operation("+", Operation("%", self.term(scope, 0), MOST_TURNS), 1)
        counter, limit = (Variable(self.fresh(), U32, is_fixed=True) for _ in range(2))
        scope += [limit, counter]
        index, inside = counter.places()[0], list(scope)
        # With a tick at each end, code that is moved across one is not taken for another turn's.
        body = [Tick(), *self.block(inside, depth - 1)]
        body.append(Emit(self.expression(inside, U64)) if self.random.random() < 0.5 else Tick())
        body.append(Assign(index, Expression(Operation("+", index, 1), U32)))
        return [
            Declare(limit, [Expression(turns, U32)]),
            Declare(counter, [Expression(0, U32)]),
            Loop(index, limit.places()[0], body),
        ]

    def statements(self, scope: list[Variable], depth: int) -> list[Statement]:
        """Adds to `scope` what they declare."""
        form = self.random.randrange(20)
        place = self.random.choice([p for own in scope if not own.is_fixed for p in own.places()])
        if form < 2 and depth > 0:
            return [self.branch(scope, depth)]
        if form < 4 and depth > 0:
            return self.loop(scope, depth)
        if form < 7 and self.functions and self.calls_left > 0:
            result = Variable(self.fresh(), U64)
            call = self.call(scope, result)
            scope.append(result)
            return [Tick(), call]
        if form == 7 and place.type == U32:
            return [Stir(place)]
        if form < 10:
            return [Emit(self.expression(scope, U64))]
        if form < 16:
            return [Assign(place, self.expression(scope, place.type))]
        variable = self.variable()
        values = [self.expression(scope, own.type) for own in variable.places()]
        scope.append(variable)
        return [Declare(variable, values)]

    def block(self, scope: list[Variable], depth: int) -> list[Statement]:
        count = self.random.randint(2, 3 + 2 * depth)
        return [own for _ in range(count) for own in self.statements(scope, depth)]

    def add_function(self, name: str, linkage: str, depth: int) -> None:
        count = self.random.choice([1, 2, 2, 3, 4, 8])
        parameters = [Variable(self.fresh(), self.integer()) for _ in range(count)]
        self.calls_left, scope = 2, list(parameters)
        body = self.block(scope, depth) + [self.ending(scope)]
        self.functions.append(Function(name, parameters, linkage, body))

    def unit(self) -> list[Function]:
        for index in range(self.random.randint(1, 2)):
            linkage = self.random.choice(["opaque", "private", "inline", "inline", "free"])
            self.add_function(f"{self.name}_{index}", linkage, 1)
        self.add_function(self.name, "opaque", 2)
        return self.functions
