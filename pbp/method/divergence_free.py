"""The L2 projection of a vector's modes onto those whose divergence is zero in the cell."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import inverse_mass, modes
from pbp.method.tensor import derivative, rounded, unordered_sum


@cache
def couplings(degree: int, dim: int) -> tuple[tuple[int, int, int], ...]:
    """Each (axis, mode, mode of the divergence) that the projection may link.

    A reflection of the cell commutes with it, so it links only modes of the same parities.
    """
    return tuple(
        (axis, n, row)
        for axis in range(dim)
        for n, mode in enumerate(modes(degree, dim))
        for row, lower in enumerate(modes(degree - 1, dim))
        if mode[axis] and all((mode[d] - lower[d] - (d == axis)) % 2 == 0 for d in range(dim))
    )


def _divergence(vector: Sequence[Sequence[Any]], degree: int, weights: Sequence[Any]) -> list[Any]:
    dim = len(weights)
    slopes = [derivative(vector[axis], degree, dim, axis) for axis in range(dim)]
    return [
        unordered_sum([weight * slope[row] for weight, slope in zip(weights, slopes, strict=True)])
        for row in range(len(modes(degree - 1, dim)))
    ]


def correction_factors(degree: int, inverse_spacing: Sequence[float]) -> NDArray:
    """For each of the `couplings`. An axis whose inverse spacing is 0 takes no part."""
    dim, count = len(inverse_spacing), len(modes(degree, len(inverse_spacing)))
    unit = max(inverse_spacing)
    if not unit:
        return np.zeros(len(couplings(degree, dim)))
    identity = np.eye(dim * count).reshape(dim, count, -1)
    matrix = np.array(_divergence(list(identity), degree, [w / unit for w in inverse_spacing]))
    weighted = matrix * np.tile(inverse_mass(degree, dim), dim)
    factors = np.linalg.solve(weighted @ matrix.T, weighted).reshape(-1, dim, count)
    return np.array([-factors[row, axis, n] / unit for axis, n, row in couplings(degree, dim)])


def corrections(
    vector: Sequence[Sequence[Any]],
    degree: int,
    inverse_spacing: Sequence[Any],
    factors: Sequence[Any],
) -> list[list[Any]]:
    """What the projection adds to each [component][mode]. That to the averages is 0."""
    divergence = _divergence(vector, degree, inverse_spacing)
    changes: list[list[Any]] = [[0.0] * len(series) for series in vector]
    for factor, (axis, n, row) in zip(
        factors, couplings(degree, len(inverse_spacing)), strict=True
    ):
        changes[axis][n] = rounded(changes[axis][n] + factor * divergence[row])
    return changes
