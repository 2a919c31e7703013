"""The Legendre basis of total degree k on the reference cell [-1, 1]^d, and Gauss rules.

The polynomials are not normalised: P_n(1) = 1, and mode 0 is the cell average.
"""

import itertools
from functools import cache, reduce

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

Mode = tuple[int, ...]


@cache
def modes(degree: int, dim: int) -> tuple[Mode, ...]:
    """Each mode's degree along every axis, in storage order: 1, x, y, x², xy, y², ..."""
    candidates = itertools.product(range(degree, -1, -1), repeat=dim)
    return tuple(sorted((mode for mode in candidates if sum(mode) <= degree), key=sum))


@cache
def mode_kinds(degree: int, dim: int) -> list[list[int]]:
    """The numbers of the modes after the average, grouped where they differ by a swap of axes."""
    kinds: dict[Mode, list[int]] = {}
    for number, mode in enumerate(modes(degree, dim)):
        kinds.setdefault(tuple(sorted(mode)), []).append(number)
    return list(kinds.values())[1:]


def legendre_values(degree: int, points: ArrayLike, derivative: int = 0) -> NDArray:
    """P_0 ... P_degree, or a derivative of them, at 1D points: indexed [point, n]."""
    series = legendre.legder(np.eye(degree + 1), derivative)
    return legendre.legval(np.asarray(points, dtype=float), series).T


def basis_values(degree: int, points: ArrayLike) -> NDArray:
    """Every mode at points of shape (n, dim): indexed [point, mode]."""
    points = np.asarray(points, dtype=float)
    orders = np.array(modes(degree, points.shape[1]), dtype=int)
    values = np.ones((len(points), len(orders)))
    for axis in range(points.shape[1]):
        values *= legendre_values(degree, points[:, axis])[:, orders[:, axis]]
    return values


def inverse_mass(degree: int, dim: int) -> NDArray:
    """One over the cell mean of each mode's square."""
    return np.prod(2.0 * np.array(modes(degree, dim)) + 1.0, axis=1)


_leggauss = cache(legendre.leggauss)


def gauss_rule(count: int) -> tuple[NDArray, NDArray]:
    """Gauss points on [-1, 1], with weights that sum to 1."""
    points, weights = _leggauss(count)
    return points.copy(), weights / 2


def tensor_gauss_rule(count: int, dim: int) -> tuple[NDArray, NDArray]:
    """The product rule: points (count^dim, dim) with the last axis fastest, and weights."""
    points, weights = gauss_rule(count)
    grid = np.array(list(itertools.product(points, repeat=dim))).reshape(count**dim, dim)
    return grid, reduce(np.multiply.outer, [weights] * dim, np.ones(())).ravel()
