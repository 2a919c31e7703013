"""A polynomial on the halves of its cell, and back. On arrays and SIMD lanes alike.

Bit d of a part's number tells its half along the axis d. Mirror images get mirrored bits, and a
constant stays exactly so.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import gauss_rule, legendre_values, modes
from pbp.method.tensor import combine, rounded

Series = Sequence[Any]


@cache
def _on_upper_half(degree: int) -> NDArray:
    """Column n has the modes of P_n there. They are whole multiples of 2⁻ⁿ."""
    points, weights = gauss_rule(degree + 1)
    own, whole = (legendre_values(degree, x) for x in (points, (points + 1) / 2))
    table = (2 * np.arange(degree + 1) + 1)[:, None] * (own.T * weights) @ whole
    return np.asarray(np.round(table * 4**degree) / 4**degree)


def _lines(degree: int, dim: int, axis: int) -> list[list[int]]:
    """The numbers of the modes that differ only along the axis."""
    lines: dict[tuple[int, ...], list[int]] = {}
    for number, mode in enumerate(modes(degree, dim)):
        lines.setdefault(mode[:axis] + mode[axis + 1 :], []).append(number)
    return list(lines.values())


def _halves(series: Series, degree: int, dim: int, axis: int) -> tuple[list[Any], list[Any]]:
    table, lower, upper = _on_upper_half(degree), list(series), list(series)
    for line in _lines(degree, dim, axis):
        values = [series[n] for n in line]
        for order, n in enumerate(line):
            even, odd = (
                rounded(combine(table[order, first::2], values[first::2]))
                for first in (order, order + 1)
            )
            lower[n], upper[n] = even - odd, even + odd
    return lower, upper


def _whole(lower: Series, upper: Series, degree: int, dim: int, axis: int) -> list[Any]:
    orders, series = 2 * np.arange(degree + 1) + 1, list(lower)
    table = 0.5 * orders[:, None] * _on_upper_half(degree).T / orders
    for line in _lines(degree, dim, axis):
        pairs = [(upper[n] + lower[n], upper[n] - lower[n]) for n in line]
        for order, n in enumerate(line):
            terms = [pair[(order + m) % 2] for m, pair in enumerate(pairs[: order + 1])]
            series[n] = rounded(combine(table[order], terms))
    return series


def split(series: Series, degree: int, dim: int) -> list[list[Any]]:
    """The same polynomial on each of the 2ᵈ parts."""
    parts = [list(series)]
    for axis in reversed(range(dim)):
        parts = [half for part in parts for half in _halves(part, degree, dim, axis)]
    return parts


def join(parts: Sequence[Series], degree: int, dim: int) -> list[Any]:
    """The L2 projection of a polynomial on each part."""
    for axis in range(dim):
        pairs = zip(parts[0::2], parts[1::2], strict=True)
        parts = [_whole(*pair, degree, dim, axis) for pair in pairs]
    return list(parts[0])
