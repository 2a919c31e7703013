"""Derivatives that include the jumps between cells, on arrays and SIMD lanes alike.

A variable's value on a face is the mean of its two traces. The derivative has the shape of that
within the cell, and its mean along the axis is the difference of the values on the two faces. So
each cell takes half of a jump, spread evenly, and the integral along a line is exact. Lifting the
jump into the higher modes as well would give every shock ripples of the opposite sign.
"""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from pbp.equations import contract
from pbp.equations.contract import Equation, Value
from pbp.equations.temperature import TEMPERATURE, temperature_of
from pbp.method.basis import modes
from pbp.method.tensor import derivative, rounded, to_face_modes, to_modes, to_points

Series = Sequence[Value]  # Legendre coefficients


def finite_and_admissible(equation: Equation, named: Mapping[str, Value], value: Value) -> Value:
    tests = [named[name] > 0 for name in equation.positive]
    tests += [named[name] >= 0 for name in contract.non_negative_names(equation)]
    return reduce(np.logical_and, tests, np.isfinite(value))


class Polynomials:
    """Any variable of some cells, from the series and the averages of the conserved ones.

    A primitive variable is projected, since the chain rule does not hold across a jump.
    """

    def __init__(
        self, equation: Equation, degree: int, series: Sequence[Series], average: Sequence[Value]
    ) -> None:
        self._equation, self._degree, self._series = equation, degree, series
        self._average = average
        self._in_cell: dict[str, Series] = {}

    def trace(self, name: str, axis: int, end: int) -> Series:
        """The modes on a face."""
        dim = self._equation.dim
        faces = [to_face_modes(each, self._degree, dim, axis, end) for each in self._series]
        return self._project(name, faces, dim - 1)

    def derivative(self, name: str, axis: int, change: Series) -> Series:
        """In units of the cell's width. `change` is from `change_across`."""
        degree, dim = self._degree, self._equation.dim
        if name not in self._in_cell:
            self._in_cell[name] = self._project(name, self._series, dim)
        means = dict(zip(modes(degree, dim - 1), change, strict=True))
        within = derivative(self._in_cell[name], degree, dim, axis)
        return [
            2 * value if mode[axis] else means[mode[:axis] + mode[axis + 1 :]]
            for mode, value in zip(modes(degree, dim), within, strict=True)
        ]

    def _named(self, name: str, u: Sequence[Value]) -> Mapping[str, Value]:
        named = contract.fields(self._equation, u)
        return named if name in named else {**named, TEMPERATURE: temperature_of(self._equation, u)}

    def _project(self, name: str, series: Sequence[Series], dim: int) -> Series:
        """The average state stands in at a Gauss point that has no admissible one.

        If that is NaN, as in a solid, so is every mode.
        """
        equation, degree = self._equation, self._degree
        if name in (conserved := contract.conserved_components(equation)):
            return series[conserved.index(name)]
        level, departures = rounded(self._named(name, self._average)[name]), []
        for u in zip(*(to_points(each, degree, dim, degree + 1) for each in series), strict=True):
            named = self._named(name, u)
            is_sound = finite_and_admissible(equation, named, named[name])
            departures.append(np.where(is_sound, rounded(named[name]), level) - level)
        mean, *shape = to_modes(departures, degree, dim, degree + 1)
        return [level + mean, *shape]


def change_across(below: Value, lower: Value, upper: Value, above: Value) -> Value:
    """From a cell's two traces and its neighbours', which are NaN in a solid or past a side."""
    jumps = lower - below, above - upper
    return upper - lower + sum(np.where(np.isnan(jump), 0.0, jump) for jump in jumps) / 2
