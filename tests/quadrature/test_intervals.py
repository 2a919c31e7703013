"""Interval arithmetic encloses what NumPy gives at points."""

import numpy as np
import pytest

from pbp.inputs.expression import FUNCTIONS, Expression
from pbp.intervals import Interval

CALLS = [f"{name}({', '.join('xy'[: f.nin])})" for name, f in FUNCTIONS.items() if name != "where"]
OPERATIONS = [
    *(
        f"x {operator} y"
        for operator in ("+", "-", "*", "/", "%", "<", "<=", ">", ">=", "==", "!=")
    ),
    *(f"x^{power}" for power in (2, 3, 0, -1, -2, 0.5, -1.5)),
    *("-x", "x*x", "0*x", "2^x", "x % -0.7", "floor(x) == floor(y)", "where(floor(x), y, -x)"),
    *("x < 0 and not y < 1", "x < 0 or y < 1", "where(x < y, exp(x), abs(y))"),
]


def evaluated(formula, x, y):
    with np.errstate(all="ignore"):
        return Expression(formula).evaluate({"x": x, "y": y})


@pytest.mark.parametrize("formula", CALLS + OPERATIONS)
def test_every_value_in_a_box_is_enclosed_and_every_jump_is_flagged(formula):
    rng = np.random.default_rng(1)
    low = rng.normal(0, 2, (2, 3000))
    high = low + 10 ** rng.uniform(-3, 1, low.shape)
    points = low + np.linspace(0, 1, 41)[:, None, None] * (high - low)
    points[::2, 1] = points[::-2, 1]
    points = np.clip(points, low, high)
    values = evaluated(formula, points[:, 0], points[:, 1])
    bounds = evaluated(formula, *map(Interval, low, high))
    if formula == "0*x":
        assert bounds == 0
        return
    slack = 1e-15 * abs(np.nan_to_num(values))
    assert not ((values + slack < bounds.low) | (values - slack > bounds.high)).any()
    if np.isin(values, np.arange(-20, 20)).all():  # it can only change by jumping
        assert (bounds.switches | (np.ptp(values, axis=0) == 0)).all()


@pytest.mark.parametrize(
    ("formula", "low", "high", "switches"),
    [
        ("sin(x)", np.sin(1), 1, False),
        ("(x - 1.5)^2", 0, 0.25, False),
        ("abs(x - 1.25)", 0, 0.75, True),
        ("where(abs(x - 1.25) < 1, x, 9)", 1, 2, False),
        ("where(x < 1.5, 3, 3)", 3, 3, False),
        ("(x < 1.5) * (y < 0)", 0, 0, False),
        ("mod(x, 3)", 1, 2, False),
        ("mod(x, 1.5)", 0, 1.5, True),
        ("max(x, y)", 3, 4, False),
    ],
)
def test_simple_ranges_are_tight(formula, low, high, switches):
    bounds = evaluated(formula, *(Interval(np.array([a]), np.array([a + 1])) for a in (1.0, 3.0)))
    assert (bounds.low, bounds.high, bounds.switches) == (low, high, switches)


def test_branches_on_the_same_test_stay_apart():
    x = Interval(np.zeros(1), np.ones(1))
    density, speed = np.where(x > 0.5, 1.0, 1e-6), np.where(x > 0.5, 1.0, 1e3)
    energy = 0.5 * density * speed * speed
    assert (*energy.low, *energy.high) == pytest.approx((0.5, 0.5))
    unrelated = density * np.where(x > 0.7, 1.0, 1e3)
    assert (*unrelated.low, *unrelated.high) == pytest.approx((1e-6, 1e3))
