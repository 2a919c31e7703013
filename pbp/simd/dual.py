"""Lanes or arrays that carry their derivatives through any formula: forward-mode differentiation.

A derivative that is zero by the formula's structure is absent, and costs nothing.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pbp.simd.lanes import Mask, PerLane, apply

Slopes = Mapping[int, Any]  # by the number of the variable


def _or_zero(slope: Any) -> Any:
    """At a cusp, such as that of |v| = hypot(vx, vy) at rest."""
    return np.where(np.isfinite(slope), slope, 0.0)


def _per_radius(a: Any, b: Any) -> Any:
    return _or_zero(1 / (a * a + b * b))


# For each operand, the partial derivative from the result and the operands.
_PARTIALS: dict[str, list[Any]] = {
    "add": [lambda *_: 1.0, lambda *_: 1.0],
    "subtract": [lambda *_: 1.0, lambda *_: -1.0],
    "multiply": [lambda r, a, b: b, lambda r, a, b: a],
    "divide": [lambda r, a, b: np.divide(1.0, b), lambda r, a, b: -r * (1 / b)],
    "negative": [lambda *_: -1.0],
    "positive": [lambda *_: 1.0],
    "reciprocal": [lambda r, a: -r * r],
    "square": [lambda r, a: 2 * a],
    "power": [
        lambda r, a, b: _or_zero(+(b * a ** (b - 1))),
        lambda r, a, b: _or_zero(r * np.log(a)),
    ],
    "absolute": [lambda r, a: np.sign(a)],
    "copysign": [lambda r, a, b: np.sign(a) * np.sign(r), lambda *_: 0.0],
    "remainder": [lambda *_: 1.0, lambda r, a, b: -np.floor(a / b)],
    "sqrt": [lambda r, a: _or_zero(0.5 / r)],
    "cbrt": [lambda r, a: _or_zero(r / (3 * a))],
    "hypot": [lambda r, a, b: _or_zero(a / r), lambda r, a, b: _or_zero(b / r)],
    "exp": [lambda r, a: r],
    "expm1": [lambda r, a: r + 1],
    "log": [lambda r, a: 1 / a],
    "log1p": [lambda r, a: 1 / (1 + a)],
    "log2": [lambda r, a: 1 / (math.log(2) * a)],
    "log10": [lambda r, a: 1 / (math.log(10) * a)],
    "sin": [lambda r, a: np.cos(a)],
    "cos": [lambda r, a: -np.sin(a)],
    "tan": [lambda r, a: 1 + r * r],
    "sinh": [lambda r, a: np.cosh(a)],
    "cosh": [lambda r, a: np.sinh(a)],
    "tanh": [lambda r, a: 1 - r * r],
    "arcsin": [lambda r, a: _or_zero(1 / np.sqrt(1 - a * a))],
    "arccos": [lambda r, a: _or_zero(-1 / np.sqrt(1 - a * a))],
    "arctan": [lambda r, a: 1 / (1 + a * a)],
    "arctan2": [lambda r, a, b: b * _per_radius(a, b), lambda r, a, b: -a * _per_radius(a, b)],
    "arcsinh": [lambda r, a: 1 / np.sqrt(a * a + 1)],
    "arccosh": [lambda r, a: _or_zero(1 / np.sqrt(a * a - 1))],
    "arctanh": [lambda r, a: 1 / (1 - a * a)],
}
_PARTIALS["float_power"], _PARTIALS["fabs"] = _PARTIALS["power"], _PARTIALS["absolute"]


def value_of(operand: Any) -> Any:
    return operand.primal if isinstance(operand, Dual) else operand


def slopes_of(operand: Any) -> Slopes:
    return operand.slopes if isinstance(operand, Dual) else {}


class Dual(PerLane):
    def __init__(self, primal: Any, slopes: Slopes) -> None:
        self.primal, self.slopes = primal, slopes

    def _apply(self, function: Any, operands: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        name, values = function.__name__, tuple(map(value_of, operands))
        if name == "clip":
            return np.minimum(np.maximum(*operands[:2]), operands[2])
        is_traced = any(isinstance(value, PerLane) for value in values)
        result = apply(function, values, keywords) if is_traced else function(*values)
        if name == "where":
            return _chosen(result, values[0], *operands[1:])
        if name in ("maximum", "minimum"):
            first, second = values if name == "maximum" else values[::-1]
            return _chosen(result, np.greater(first, second), *operands)
        if (
            name not in _PARTIALS
            or isinstance(result, Mask)
            or (is_traced and isinstance(result, float))
        ):
            return result  # a test, a step function or a constant
        slopes: dict[int, Any] = {}
        for operand, partial in zip(operands, _PARTIALS[name], strict=True):
            if isinstance(operand, Dual):
                factor = partial(result, *values)
                for variable, slope in operand.slopes.items():
                    slopes[variable] = slopes.get(variable, 0.0) + factor * slope
        return Dual(result, slopes)


def _chosen(result: Any, condition: Any, then: Any, otherwise: Any) -> Dual:
    first, second = slopes_of(then), slopes_of(otherwise)
    return Dual(
        result,
        {
            n: np.where(condition, first.get(n, 0.0), second.get(n, 0.0))
            for n in sorted(first.keys() | second.keys())
        },
    )
