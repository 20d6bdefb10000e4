import contextlib
import math
import operator

import casadi
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rto.config.durations import format_duration, parse_duration, parse_rate
from rto.model.expressions import MAX_DEPTH, MAX_LENGTH, ExpressionError, parse_constraint, parse_expression

VALUES = {"x": 2.0, "y": -3.0, "lambda": 0.5, "débit": 4.0}


def value_of(expression):
    return float(expression.evaluate({name: casadi.SX(value) for name, value in VALUES.items()}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3", 7),
        ("-x^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("2*x^2 + 1", 9),
        ("8/4/2", 1),
        ("8 - 4 - 2", 2),
        ("y^2", 9),
        ("1.5e2 + .5 + 1.", 151.5),
        ("lambda*débit", 2),
        ("exp(log(x)) + log10(100) + sqrt(9)", 7),
        ("sin(pi/2) + cos(0) + tan(pi/4) + tanh(0)", 3),
        ("abs(y) + min(x, y, 1) + max(x, y)", 2),
        ("if_else(x > 1, 10, 20) + if_else(y >= 0, log(y), 5)", 15),
        ("x\n  + 1", 3),
        ("3 \N{MULTIPLICATION SIGN} x \N{MINUS SIGN} 1", 5),
    ],
)
def test_arithmetic(text, expected):
    assert value_of(parse_expression(text)) == pytest.approx(expected)


def combined(parts):
    signs = {"+": operator.add, "-": operator.sub, "*": operator.mul}
    return st.tuples(parts, st.sampled_from(list(signs)), parts).map(
        lambda t: (f"({t[0][0]} {t[1]} {t[2][0]})", signs[t[1]](t[0][1], t[2][1]))
    )


@given(st.recursive(st.sampled_from([*VALUES.items(), ("-1.5", -1.5), ("7", 7)]), combined, max_leaves=12))
def test_generated_expressions_keep_their_value(case):
    text, expected = case
    assert value_of(parse_expression(text)) == pytest.approx(expected)


@given(st.text() | st.text(alphabet="xy1e.+-*/^(),<=> minaf_ls"))
def test_any_text_parses_or_is_refused_cleanly(text):
    with contextlib.suppress(ExpressionError):
        expression = parse_expression(text)
        assert expression.evaluate({name: casadi.SX(1) for name in expression.names}).is_scalar()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os')", "not a function"),
        ("x.real", "not allowed"),
        ("[1][0]", "value is missing"),
        ("x if y else 1", "operator is missing"),
        ("2x", "Use * to multiply"),
        ("0,5*x", "decimals with a point"),
        ("ln(x)", "Did you mean 'log'"),
        ("(x + 1", "not closed"),
        ("x +", "missing at the end"),
        ("", "missing at the end"),
        ("exp(1, 2)", "Give it 1"),
        ("exp", "is a function"),
        ("x <= 1", "only in a constraint"),
        ("y = x", "right-hand side"),
        ("1e999", "too large"),
        ("final(at(x, 1))", "side by side"),
        ("at(x)", "needs a time"),
        ("at(x, -1)", "needs a time"),
        ("at(x, 30min)", "bare number"),
        ("final(x, 2)", "name of a stage"),
        ("(" * (MAX_DEPTH + 1) + "1" + ")" * (MAX_DEPTH + 1), "nests more than"),
        ("-" * 5000 + "1", "nests more than"),
        ("1" + "^1" * 5000, "nests more than"),
        ("1+" * MAX_LENGTH + "1", "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_explained(text, words):
    with pytest.raises(ExpressionError) as caught:
        parse_expression(text)
    assert words in str(caught.value)


def test_a_long_sum_is_not_deep():
    assert value_of(parse_expression(" + ".join(["x"] * 5000))) == 10000


@pytest.mark.parametrize(
    ("text", "excesses"),
    [("x <= 5", [-3]), ("x >= 5", [3]), ("1 <= x <= 6", [-1, -4]), ("6 > x > 1", [-4, -1]), ("x == 3", [-1])],
)
def test_constraints_become_excesses(text, excesses):
    comparisons = parse_constraint(text)
    assert [value_of(each.excess) for each in comparisons] == excesses
    assert comparisons[0].is_equality == ("==" in text)


@pytest.mark.parametrize("text", ["x", "0 <= x >= 1", "x == y == 1", "0 < x < y < 1", "x = 1"])
def test_malformed_constraints(text):
    with pytest.raises(ExpressionError):
        parse_constraint(text)


@pytest.mark.parametrize(
    ("given_as", "seconds"),
    [
        (90, 90),
        ("90", 90),
        ("90s", 90),
        ("15min", 900),
        (" 2 H ", 7200),
        ("1h 30min", 5400),
        ("1.5d", 129600),
    ],
)
def test_durations(given_as, seconds):
    assert parse_duration(given_as) == seconds


@pytest.mark.parametrize(
    "given_as", ["", "soon", "-5s", -1, True, math.inf, "1e999", "5 parsecs", "1,5h", 10**400]
)
def test_bad_durations(given_as):
    with pytest.raises(ValueError, match="not a duration"):
        parse_duration(given_as)


@given(st.integers(0, 10**8))
def test_a_printed_duration_reads_back(seconds):
    assert parse_duration(format_duration(seconds)) == pytest.approx(seconds, rel=1 / 24)


def test_rates():
    assert [parse_rate(rate) for rate in (2, "30/min", "-36 / h")] == [2, 0.5, -0.01]
    with pytest.raises(ValueError, match="not a rate"):
        parse_rate("5 kg")
