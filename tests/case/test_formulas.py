"""The formula language: its values, and what it refuses."""

import math

import numpy as np
import pytest

from pbp import InputError
from pbp.inputs.expression import MAX_LENGTH, MAX_NESTING, MAX_TERMS
from pbp.inputs.formula import Scope, read_constants

X = np.array([-1.5, -0.25, 0.0, 0.5, 2.0])


def evaluate(text, **constants):
    return Scope(read_constants(constants)).with_variables("x").formula(text)({"x": X})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("5/3", 5 / 3),
        ("2*x^2 + 1", 2 * X**2 + 1),
        ("-2^2", -4),
        ("2**3**2", 512),
        ("2^-1", 0.5),
        ("7 - 2 - 1", 4),
        ("-7 % 3", 2),
        ("-1 < x <= 0.5", [0, 1, 1, 1, 0]),
        ("x < -1 or not x < 1 and x != 0", [1, 0, 0, 0, 1]),
        ("(x < 0) + (x < 1) - (x < -1)", [1, 2, 1, 1, 0]),
        ("where(x, 1/x, 7)", [-2 / 3, -4, 7, 2, 0.5]),
        ("max(x, -x, 1)", [1.5, 1, 1, 1, 2]),
        ("SIN(PI*X) AND 1", np.sin(np.pi * X) != 0),
        ("log(e) + atan2(1, 1)", 1 + math.pi / 4),
        (" 1 +\n\t2 ", 3),
        ("−2 × π", -2 * math.pi),
        ("+".join(["1"] * MAX_TERMS), MAX_TERMS),
        ("sqrt(" * (MAX_NESTING - 1) + "1" + ")" * (MAX_NESTING - 1), 1),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_value(text, expected):
    np.testing.assert_allclose(evaluate(text), expected, rtol=1e-15)


def test_constants_are_formulas_in_any_order_and_keep_their_letter_case():
    constants = {"r": "abs(x) / lambda", "lambda": "R + 1", "R": 3}
    np.testing.assert_array_equal(evaluate("r + R", **constants), abs(X) / 4 + 3)


def test_constants_that_double_at_every_level_are_evaluated_once_each():
    constants = {f"c{n}": f"c{n - 1} + c{n - 1}" for n in range(1, 200)}
    assert evaluate("c199", c0=1, **constants) == 2.0**199


def test_circular_constants_are_refused():
    with pytest.raises(InputError, match=r"circle: . needs . needs"):
        evaluate("a", a="b", b="a + 1")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9**9", "must be finite"),
        ("9" * 400, "must be finite"),
        ("0/0", "must be finite"),
        ("sqrt(-1)", "must be finite"),
        ("open('case.toml')", "character"),
        ("__import__(x)", "unknown function"),
        ("x.shape", "only numbers, names"),
        ("x.sum()", "only numbers, names"),
        ("sin(x, out=x)", "only numbers, names"),
        ("sin(x, x)", "takes 1 argument"),
        ("x[0]", "character"),
        ("lambda: 1", "character"),
        ("1 << 99999999999", "operators are"),
        ("1j", "only numbers, names"),
        ("1 # 2", "character"),
        ("0,5", "decimal point"),
        ("2x", r"\* is missing"),
        ("1 if x else 2", r"write where\("),
        ("sqr(x)", "did you mean 'sqrt'"),
        ("sqr(x)", "the functions are abs sign .* where"),
        ("erf(x)", r"'erf' \(tanh .*; the functions are"),
        ("besselj(x)", r"'besselj' \(the functions are"),
        ("ln(x)", r"write log\(x\)"),
        ("Heaviside(x)", r"write \(x > 0\)"),
        ("sinc(x)", r"sin\(x\)/x"),
        ("if(x < 0, 1, 2)", r"write where\("),
        ("np.sin(x)", "write 'sin' alone, with no 'np.'"),
        ("2 * math.pi", "write 'pi' alone"),
        ("(x > 0) & (x < 1)", "'&' has no meaning .write 'and'"),
        ("x > 0 && x < 1", "'&&' has no meaning .write 'and'"),
        ("(x < 0) | (x > 1)", "write 'or'"),
        ("x < 0 || x > 1", "write 'or'"),
        ("~(x < 0)", "write 'not'"),
        ("!(x != 0)", "write 'not'"),
        ("x < 0 ? 1 : 2", r"write where\("),
        ("where(x = 0, 1, 2)", "write == to compare"),
        ("x(1 - x)", r"\* may be missing"),
        ("(1 + x)(1 - x)", r"\* is missing"),
        ("2 x", r"\* is missing"),
        ("E", "not a name"),
        ("(1", "never closed"),
        ("", "syntax"),
        ("1" * (MAX_LENGTH + 1), "characters"),
        ("-" * 150 + "1", "nesting"),
        ("-" * 9000 + "1", "nesting"),
        ("(" * 4000 + "1" + ")" * 4000, "nest"),
        ("+".join(["1"] * 4000), "terms"),
    ],
    ids=lambda value: value[:24],
)
def test_refusal(text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        evaluate(text)
    assert len(str(refusal.value)) < 500
