"""Arithmetic expressions, parsed against a whitelist. Nothing here is ever run as Python."""

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import casadi

from rto.errors import excerpt, suggestion

MAX_LENGTH = 100_000
MAX_DEPTH = 64
TIME = "t"

_UNARY = ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh")
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
    "<=": operator.le,
    "<": operator.lt,
    ">=": operator.ge,
    ">": operator.gt,
    "==": operator.eq,
    **{name: getattr(casadi, name) for name in _UNARY},
    "abs": casadi.fabs,
    "min": lambda *values: reduce(casadi.fmin, values),
    "max": lambda *values: reduce(casadi.fmax, values),
    "if_else": casadi.if_else,
}
_ARGUMENTS: dict[str, tuple[int, float]] = {
    **dict.fromkeys([*_UNARY, "abs"], (1, 1)),
    "min": (2, math.inf),
    "max": (2, math.inf),
    "if_else": (3, 3),
}
_COMPARISONS = ("<=", "<", ">=", ">", "==")
_TERMS = ("final", "integral", "at")
RESERVED = frozenset([*_ARGUMENTS, "pi", TIME])

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|<=|>=|==|\S)"
)
# Second spellings, and the signs that arrive when a formula is pasted from a document.
_SPELLINGS = {
    "**": "^",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{MULTIPLICATION SIGN}": "*",
    "\N{MIDDLE DOT}": "*",
    "\N{LESS-THAN OR EQUAL TO}": "<=",
    "\N{GREATER-THAN OR EQUAL TO}": ">=",
}


Absolute = Callable[[casadi.SX], casadi.SX]
Below = Callable[[casadi.SX], casadi.SX | None]


def _rounded_operations(absolute: Absolute) -> dict[str, Callable[..., Any]]:
    return {
        "abs": absolute,
        "min": lambda *values: reduce(lambda a, b: (a + b - absolute(a - b)) / 2, values),
        "max": lambda *values: reduce(lambda a, b: (a + b + absolute(a - b)) / 2, values),
    }


def _replaced_comparisons(below: Below) -> dict[str, Callable[..., Any]]:
    def compare(sign: str, left: casadi.SX, right: casadi.SX) -> casadi.SX:
        answer = below(left - right if sign[0] == "<" else right - left)
        return _OPERATIONS[sign](left, right) if answer is None else answer

    return {sign: partial(compare, sign) for sign in _COMPARISONS if sign != "=="}


class ExpressionError(ValueError):
    """Text that is not an expression. The message gives the cause and the remedy."""


class _Apply(NamedTuple):
    operation: str
    arguments: int


@dataclass(frozen=True)
class TrajectoryFunction:
    """One number taken from a trajectory: final(x), integral(x) or at(x, time)."""

    kind: str
    of: "Expression"
    time: float | None = None
    stage: str | None = None


Step = float | str | _Apply | TrajectoryFunction


@dataclass(frozen=True)
class Expression:
    """Numbers, names and operations in postfix order, so that evaluation needs no recursion."""

    text: str = field(compare=False)
    steps: tuple[Step, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names that it uses outside its `terms`."""
        return tuple(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    @cached_property
    def terms(self) -> tuple[TrajectoryFunction, ...]:
        """Its calls of final(), integral() and at()."""
        return tuple(dict.fromkeys(step for step in self.steps if isinstance(step, TrajectoryFunction)))

    @property
    def has_corners(self) -> bool:
        operations = {step.operation for step in self.steps if isinstance(step, _Apply)}
        return bool(operations & {"abs", "min", "max"}) or any(term.of.has_corners for term in self.terms)

    def evaluate(
        self, values: Mapping[Any, casadi.SX], absolute: Absolute | None = None, below: Below | None = None
    ) -> casadi.SX:
        """`values` holds the names and the terms.

        `absolute` takes the place of the sharp corner in abs, min and max. `below` may give
        a stand-in for "this difference is below zero", which is what each comparison asks.
        """
        operations = _OPERATIONS if absolute is None else _OPERATIONS | _rounded_operations(absolute)
        operations = operations if below is None else operations | _replaced_comparisons(below)
        stack: list[casadi.SX] = []
        for step in self.steps:
            if isinstance(step, _Apply):
                stack[-step.arguments :] = [operations[step.operation](*stack[-step.arguments :])]
            else:
                stack.append(casadi.SX(step) if isinstance(step, float) else values[step])
        return stack[0]


class Relation(NamedTuple):
    """`excess <= 0`, or `excess == 0`."""

    excess: Expression
    is_equality: bool

    def tightened(self, by: float) -> "Relation":
        if self.is_equality:
            raise ExpressionError("an equality has no side to keep to. Remove tightened_by.")
        return Relation(Expression(self.excess.text, (*self.excess.steps, by, _Apply("+", 2))), False)


def parse_expression(text: str) -> Expression:
    """Raises ExpressionError."""
    parser = _Parser(text)
    expression = parser.side()
    parser.finish()
    return expression


def parse_constraint(text: str) -> list[Relation]:
    """One comparison for `a <= b`, and two for a range such as `0 <= y <= 1`."""
    parser = _Parser(text)
    left = parser.side()
    comparisons, signs = [], []
    while sign := parser.take(*_COMPARISONS):
        right = parser.side()
        lower, upper = (right, left) if sign[0] == ">" else (left, right)
        excess = Expression(text, (*lower.steps, *upper.steps, _Apply("-", 2)))
        comparisons.append(Relation(excess, sign == "=="))
        signs.append(sign[0])
        left = right
    parser.finish()
    if not comparisons:
        raise ExpressionError('it compares nothing. Write a constraint with <=, >= or ==, as in "y <= 1".')
    if len(signs) > 1 and signs not in (["<", "<"], [">", ">"]):
        raise ExpressionError('its comparisons do not form a range. Write "0 <= y <= 1", or two constraints.')
    return comparisons


class _Token(NamedTuple):
    kind: str
    text: str
    position: int

    def __str__(self) -> str:
        return f"'{excerpt(self.text, 30)}' at character {self.position + 1}"


class _Parser:
    """Recursive descent. Powers bind tightest and to the right, so -2^2 is -4 and 2^3^2 is 512."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ExpressionError(
                f"it is longer than {MAX_LENGTH:,} characters. Split it into several equations."
            )
        self._text = text
        self._tokens = [
            _Token(str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start())
            for match in _TOKEN.finditer(text)
        ]
        self._tokens.append(_Token("end", "", len(text)))
        self._index = 0
        self._depth = 0
        self._steps: list[Step] = []

    def side(self) -> Expression:
        self._steps = []
        self._sum()
        return Expression(self._text, tuple(self._steps))

    def take(self, *signs: str) -> str | None:
        if self._next.kind != "sign" or self._next.text not in signs:
            return None
        self._index += 1
        return self._tokens[self._index - 1].text

    def finish(self) -> None:
        if self._next.kind != "end":
            raise self._unexpected()

    @property
    def _next(self) -> _Token:
        return self._tokens[self._index]

    def _sum(self) -> None:
        self._product()
        while sign := self.take("+", "-"):
            self._product()
            self._steps.append(_Apply(sign, 2))

    def _product(self) -> None:
        self._signed()
        while sign := self.take("*", "/"):
            self._signed()
            self._steps.append(_Apply(sign, 2))

    def _signed(self) -> None:
        if sign := self.take("+", "-"):
            with self._nested():
                self._signed()
            if sign == "-":
                self._steps.append(_Apply("negate", 1))
            return
        self._value()
        if self.take("^"):
            with self._nested():
                self._signed()
            self._steps.append(_Apply("^", 2))

    def _value(self) -> None:
        if self.take("("):
            with self._nested():
                self._sum()
            self._close()
            return
        token = self._next
        if token.kind not in ("number", "name"):
            place = "at the end" if token.kind == "end" else f"before {token}"
            raise ExpressionError(f"a value is missing {place}. Put a number, a name or a bracket there.")
        self._index += 1
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise ExpressionError(f"the number {token} is too large. Keep it below 1e308.")
            self._steps.append(float(token.text))
        elif token.text in _TERMS and self.take("("):
            self._term(token.text)
        elif self.take("("):
            self._call(token.text)
        elif token.text in _ARGUMENTS:
            raise ExpressionError(f"{token} is a function. Write {token.text}(...).")
        else:
            self._steps.append(math.pi if token.text == "pi" else token.text)

    def _call(self, function: str) -> None:
        if function not in _ARGUMENTS:
            hint = f"The functions are {', '.join(_ARGUMENTS)}. To multiply, put * before the bracket."
            hint = suggestion("log" if function == "ln" else function, _ARGUMENTS, hint)
            raise ExpressionError(f"'{excerpt(function)}' is not a function. {hint}")
        with self._nested():
            self._sum()
            if function == "if_else" and (sign := self.take(*_COMPARISONS)):
                self._sum()
                self._steps.append(_Apply(sign, 2))
            count = 1
            while self.take(","):
                self._sum()
                count += 1
        self._close()
        least, most = _ARGUMENTS[function]
        if not least <= count <= most:
            wanted = f"{least} or more" if most > least else least
            raise ExpressionError(f"{function}() has {count} argument(s). Give it {wanted}.")
        self._steps.append(_Apply(function, count))

    def _term(self, kind: str) -> None:
        outer = self._steps
        with self._nested():
            first, place = self._next.position, None
            steps = self.side().steps
            inner = Expression(self._text[first : self._next.position], steps)
            if self.take(","):
                place = self.side()
        if kind == "at" and self._next.kind == "name":
            raise ExpressionError(
                "the time in at() is a bare number, in the horizon's unit. Write at(x, 0.5)."
            )
        self._close()
        self._steps = outer
        if inner.terms:
            raise ExpressionError(f"{kind}() holds a final(), integral() or at(). Write them side by side.")
        if kind == "at":
            time = math.nan if place is None or place.names or place.terms else float(place.evaluate({}))
            if not 0 <= time < math.inf:
                raise ExpressionError("at() needs a time, as a number of zero or more. Write at(x, 0.5).")
            outer.append(TrajectoryFunction(kind, inner, time=time))
        elif place is None or place.steps == place.names[:1]:
            outer.append(TrajectoryFunction(kind, inner, stage=place.names[0] if place else None))
        else:
            raise ExpressionError(
                f"the second argument of {kind}() is the name of a stage. For a time, write at(x, 0.5)."
            )

    def _close(self) -> None:
        if not self.take(")"):
            raise self._unexpected()

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ExpressionError(f"it nests more than {MAX_DEPTH} deep. Split it into several equations.")
        yield
        self._depth -= 1

    def _unexpected(self) -> ExpressionError:
        token = self._next
        if token.kind == "end":
            return ExpressionError("a bracket is not closed. Add the missing ')'.")
        if token.kind != "sign" or token.text == "(":
            return ExpressionError(f"an operator is missing before {token}. Use * to multiply.")
        remedy = {
            ")": "Remove it, or add the missing '('.",
            ",": "Write decimals with a point, as in 0.5.",
            "=": "An equation gives only its right-hand side, and a constraint uses <=, >= or ==.",
            **dict.fromkeys(_COMPARISONS, "Compare only in a constraint or the first argument of if_else."),
        }.get(token.text, "Use numbers, names, + - * / ^, brackets and functions.")
        return ExpressionError(f"{token} is not allowed here. {remedy}")
