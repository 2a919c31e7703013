"""WENO point values of order 2k+1 from 2k+1 cell averages (Jiang and Shu's weights)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from pbp.method.basis import gauss_rule, legendre_values
from pbp.method.tensor import combine, rounded

# Added to smoothness indicators that are divided by the largest, so that units cancel.
_EPSILON = 1e-6
_TINY = 1e-290


@dataclass(frozen=True)
class WenoTables:
    series: NDArray  # [candidate, Legendre degree − 1, stencil cell]
    smoothness: NDArray  # β = |smoothness @ series|²
    basis: NDArray  # [Gauss point, Legendre degree − 1]
    linear_weights: NDArray  # [Gauss point, candidate]


def _series_from_averages(cells: NDArray) -> NDArray:
    """Legendre coefficients in cell 0 of the polynomial with given averages on these cells."""
    antiderivatives = legendre.legint(np.eye(len(cells)))
    upper, lower = (legendre.legval(2 * cells + edge, antiderivatives).T for edge in (1, -1))
    return np.linalg.inv((upper - lower) / 2)


def _smoothness_factor(degree: int) -> NDArray:
    points, weights = gauss_rule(degree + 1)
    form = np.zeros((degree, degree))
    for order in range(1, degree + 1):
        derivative = 2.0**order * legendre_values(degree, points, order)[:, 1:]
        form += derivative.T * weights @ derivative
    same_parity = np.add.outer(range(degree), range(degree)) % 2 == 0
    return np.linalg.cholesky(form * same_parity).T


@cache
def weno_tables(degree: int) -> WenoTables:
    cells = np.arange(-degree, degree + 1)
    series = np.zeros((degree + 1, degree + 1, len(cells)))
    for first in range(degree + 1):
        stencil = slice(first, first + degree + 1)
        series[first, :, stencil] = _series_from_averages(cells[stencil])
    parity = (-1.0) ** np.arange(degree + 1)[:, None]
    series = (series + parity * series[::-1, :, ::-1]) / 2  # mirror images get the same bits

    points = gauss_rule(degree + 1)[0]
    basis = legendre_values(degree, points)
    targets = legendre_values(2 * degree, points) @ _series_from_averages(cells)
    fits = zip(basis, targets, strict=True)
    weights = np.array([np.linalg.lstsq((row @ series).T, target)[0] for row, target in fits])
    weights = (weights + weights[::-1, ::-1]) / 2
    return WenoTables(series[:, 1:], _smoothness_factor(degree), basis[:, 1:], weights)


def _positive_parts(weights: NDArray) -> list[tuple[float, NDArray]]:
    """Linear weights as a signed sum of positive ones (Shi, Hu and Shu's splitting)."""
    if (weights > 0).all():
        return [(1.0, weights)]
    plus = (weights + 3 * abs(weights)) / 2
    return [(math.fsum(plus), plus), (1 - math.fsum(plus), plus - weights)]


def reconstruct(differences: Sequence[Any], degree: int) -> list[Any]:
    """The middle cell's k+1 Gauss point values; they and the averages are less its average."""
    tables = weno_tables(degree)
    candidates = [[combine(row, differences) for row in rows] for rows in tables.series]
    indicators = [
        sum(np.square(combine(row, series)) for row in tables.smoothness) for series in candidates
    ]
    scale = 1 / (reduce(np.maximum, indicators) + _TINY)
    squares = [np.square(_EPSILON + scale * beta) for beta in indicators]
    # In proportion to 1/(ε + β)², without a division.
    alphas = [
        rounded(math.prod(squares[:n]) * math.prod(squares[:n:-1])) for n in range(degree + 1)
    ]

    def value_at(point: int) -> Any:
        pairs = zip(alphas, candidates, strict=True)
        weighted = [rounded(a * combine(tables.basis[point], series)) for a, series in pairs]
        return sum(
            share * combine(part, weighted) / combine(part, alphas)
            for share, part in _positive_parts(tables.linear_weights[point])
        )

    values = [value_at(point) for point in range(degree + 1) if 2 * point != degree]
    if degree % 2 == 0:  # the centre has negative linear weights, but follows from the average
        weights = gauss_rule(degree + 1)[1]
        others = np.delete(weights, degree // 2) / -weights[degree // 2]
        values.insert(degree // 2, combine(others, values))
    return values
