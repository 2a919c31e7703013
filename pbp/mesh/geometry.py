"""Cells of a round geometry, on arrays and SIMD lanes alike.

The last axis is the radius. Within a cell, rⁿ is a multiple of the weight w = (1 + εξ)ⁿ, with the
taper ε = Δr/(2·r_centre). A series is *stored* with its weighted mean in place of mode 0, so that
a limiter which changes only the other modes keeps what is conserved.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.mesh.cells import Mesh
from pbp.method.basis import Mode, gauss_rule, legendre_values, modes
from pbp.method.tensor import Tensor, rounded

Series = Sequence[Any]


def taper_of(mesh: Mesh, radial_cells: ArrayLike) -> NDArray:
    return 0.5 * mesh.spacing[-1] / mesh.coordinate(mesh.dim - 1, radial_cells)


def mean_weight(power: int, taper: Any) -> Any:
    return 1 + taper * taper / 3 if power == 2 else 1.0


def relative_volumes(mesh: Mesh, radial_cells: ArrayLike) -> NDArray:
    """As shares of `mesh.full_volume`; all 1 on a Cartesian mesh."""
    if not mesh.power:
        return np.ones(np.shape(radial_cells))
    radius = mesh.coordinate(mesh.dim - 1, radial_cells) / mesh.upper[-1]
    return np.asarray(radius**mesh.power * mean_weight(mesh.power, taper_of(mesh, radial_cells)))


def weights_at(power: int, taper: Any, offset: Any) -> Any:
    """w/⟨w⟩."""
    return (1 + taper * offset) ** power / mean_weight(power, taper)


def mode_means(mesh: Mesh, degree: int, radial_cells: ArrayLike) -> list[NDArray]:
    """The weighted means of the radial modes P_1, P_2, as far as they are not zero."""
    if not mesh.power:
        return []
    taper = taper_of(mesh, radial_cells)
    means = [mesh.power * taper / 3, 2 * taper * taper / 15][: min(mesh.power, degree)]
    return [mean / mean_weight(mesh.power, taper) for mean in means]


def _shifted(series: Series, means: Series, dim: int, sign: float) -> list[Any]:
    first, *others = series
    for order, mean in enumerate(means, start=1):
        first = first + sign * mean * series[len(modes(order, dim)) - 1]
    return [first, *others]


def to_legendre(stored: Series, means: Series, dim: int) -> list[Any]:
    return _shifted(stored, means, dim, -1.0)


def to_stored(legendre: Series, means: Series, dim: int) -> list[Any]:
    return _shifted(legendre, means, dim, 1.0)


def legendre_coefficients(
    mesh: Mesh, degree: int, stored: NDArray, radial_cells: ArrayLike
) -> NDArray:
    """For an array [..., variable, mode], whose leading axes the radial indices broadcast to."""
    if not mesh.power:
        return stored
    means = mode_means(mesh, degree, np.asarray(radial_cells)[..., None])
    return np.stack(to_legendre(list(np.moveaxis(stored, -1, 0)), means, mesh.dim), axis=-1)


def times_weight(line: Series, taper: Any, power: int) -> list[Any]:
    """A radial Legendre series times (1 + εξ)^power, up to its own last order."""
    product = list(line)
    for _ in range(power):
        padded = [0.0, *product, 0.0]
        product = [
            c + taper * (n / (2 * n - 1) * padded[n] + (n + 1) / (2 * n + 3) * padded[n + 2])
            for n, c in enumerate(product)
        ]
    return product


def mass_factors(mesh: Mesh, degree: int, radial_cells: ArrayLike) -> list[NDArray]:
    """The lower triangle of Q, row by row, with QᵀQ the inverse of ⟨w·P_a·P_b⟩.

    Its leading blocks serve the shorter radial series of the modes that vary along the axis too.
    """
    cells, inverse = np.unique(radial_cells, return_inverse=True)
    points, weights = gauss_rule(degree + 2)
    mass = sum(
        np.multiply.outer(
            weight * (1 + taper_of(mesh, cells) * point) ** mesh.power, np.outer(p, p)
        )
        for point, weight, p in zip(points, weights, legendre_values(degree, points), strict=True)
    )
    factor = np.linalg.inv(np.linalg.cholesky(mass))[inverse.reshape(np.shape(radial_cells))]
    return [factor[..., row, column] for row in range(degree + 1) for column in range(row + 1)]


def over_weight(line: Series, factors: Series) -> list[Any]:
    """The radial series whose product with w begins as `line` does."""
    rows = [factors[n * (n + 1) // 2 :][: n + 1] for n in range(len(line))]
    moments = [rounded(c * (1 / (2 * n + 1))) for n, c in enumerate(line)]
    amounts = [rounded(sum(q * m for q, m in zip(row, moments, strict=False))) for row in rows]
    return [sum(rows[i][n] * amounts[i] for i in range(n, len(line))) for n in range(len(line))]


def round_series(
    degree: int, dim: int, power: int, taper: Any, factors: Series, terms: Tensor, spreading: Tensor
) -> list[Any]:
    """The Legendre series u for which w·u − w·terms + w'·spreading is orthogonal to P^k.

    `terms` reach `power` radial orders beyond the degree, and `factors` are the `mass_factors`.
    """
    series: dict[Mode, Any] = {}
    for along in modes(degree, dim - 1):
        line = [(*along, order) for order in range(degree - sum(along) + power + 1)]
        gained = times_weight([terms.get(mode, 0.0) for mode in line], taper, power)
        lost = times_weight([spreading.get(mode, 0.0) for mode in line], taper, power - 1)
        net = [a - power * taper * b for a, b in zip(gained[:-power], lost, strict=False)]
        series.update(zip(line, over_weight(net, factors), strict=False))
    return [series[mode] for mode in modes(degree, dim)]
