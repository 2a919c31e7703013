"""How much a formula can wiggle in a box, through NumPy's functions.

A function's *phase* is the angle through which its fastest wave turns across the box. A pole
near the box counts as the wave that is as hard to integrate. Where the phase is small, nothing can
hide between a few Gauss points. The range alone cannot tell that for a sum of many waves, since
intervals add up the heights of them all.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pbp.intervals import Interval, as_interval

_OF_A_LINE = 0.5  # so that a polynomial of high degree is no slow wave
_OF_A_POLE = 12.0  # that lies as far from a range as that is wide
_NEGLIGIBLE = 1e-9  # of the range of a sum


class Phased(NDArrayOperatorsMixin):
    """An interval with its phase, which means nothing where the interval switches."""

    def __init__(self, bounds: Any, phase: Any = _OF_A_LINE) -> None:
        self.bounds, self.phase = bounds, phase

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            return NotImplemented
        operands = list(map(as_phased, inputs))
        bounds = ufunc(*(operand.bounds for operand in operands))
        return Phased(bounds, _RULES.get(ufunc, _largest)(*operands))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        test, first, second = map(as_phased, args)
        bounds = np.where(test.bounds, first.bounds, second.bounds)
        return Phased(bounds, np.where(as_interval(test.bounds).low, first.phase, second.phase))

    @property
    def span(self) -> Any:
        bounds = as_interval(self.bounds)
        return np.subtract(bounds.high, bounds.low, dtype=float)

    def distance(self, point: float) -> Any:
        bounds = as_interval(self.bounds)
        return np.maximum(np.maximum(bounds.low - point, point - bounds.high), 0.0)


def as_phased(value: Any) -> Phased:
    return value if isinstance(value, Phased) else Phased(value, 0.0)


def _largest(*operands: Phased) -> Any:
    return np.maximum(operands[0].phase, operands[-1].phase)


def _sum(a: Phased, b: Phased) -> Any:
    if not isinstance(a.bounds, Interval) or not isinstance(b.bounds, Interval):
        return _largest(a, b)
    first, second = a.span, b.span
    counts_first, counts_second = ~(first < _NEGLIGIBLE * second), ~(second < _NEGLIGIBLE * first)
    return np.maximum(np.where(counts_first, a.phase, 0.0), np.where(counts_second, b.phase, 0.0))


def _wave(a: Phased, turn: Any = None) -> Any:
    """The harmonics of a wavy argument reach further than its range tells."""
    return (a.span if turn is None else turn) * np.maximum(a.phase, 1.0) + a.phase


def _pole(a: Phased, distance: Any) -> Any:
    return _wave(a, np.where(a.span == 0, 0.0, _OF_A_POLE * a.span / distance))


def _pole_at_zero(a: Phased) -> Any:
    return _pole(a, a.distance(0.0))


def _power(a: Phased, b: Phased) -> Any:
    if isinstance(b.bounds, Interval):
        return np.exp(b * np.log(a)).phase
    if b.bounds >= 0 and b.bounds % 1 == 0:
        return b.bounds * a.phase
    return np.maximum(abs(b.bounds), 1.0) * _pole_at_zero(a)


def _pole_at_origin(a: Phased, b: Phased) -> Any:
    distance = np.hypot(a.distance(0.0), b.distance(0.0))
    return _pole(a, distance) + _pole(b, distance)


_RULES: dict[np.ufunc, Callable[..., Any]] = {
    **dict.fromkeys([np.add, np.subtract], _sum),
    **dict.fromkeys([np.sin, np.cos, np.exp, np.sinh, np.cosh], _wave),
    **dict.fromkeys([np.sqrt, np.cbrt, np.log, np.log2, np.log10], _pole_at_zero),
    **dict.fromkeys([np.hypot, np.arctan2], _pole_at_origin),
    **dict.fromkeys(
        [np.tanh, np.arctan, np.arcsinh], lambda a: _pole(a, np.hypot(a.distance(0.0), 1.0))
    ),
    **dict.fromkeys(
        [np.arcsin, np.arccos, np.arctanh, np.arccosh],
        lambda a: _pole(a, np.minimum(a.distance(-1.0), a.distance(1.0))),
    ),
    np.tan: lambda a: (np.sin(a) / np.cos(a)).phase,
    np.multiply: lambda a, b: a.phase + b.phase,
    np.square: lambda a: 2 * a.phase,
    np.divide: lambda a, b: a.phase + _pole_at_zero(b),
    np.power: _power,
}
