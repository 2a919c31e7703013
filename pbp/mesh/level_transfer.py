"""The polynomials of a cell's children from its own, and back, for those who read a solution.

Arrays are indexed [cell(, child), variable, mode], and hold the stored series of `geometry`.
Every sum has a fixed order, so a cell's result does not depend on the others that come with it.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.cells import Mesh
from pbp.mesh.geometry import legendre_coefficients, mode_means, relative_volumes, to_stored
from pbp.mesh.leaf_order import children_of, halves
from pbp.method.basis import gauss_rule, inverse_mass, legendre_values, modes


@cache
def _restrictions(degree: int, dim: int) -> NDArray:
    """[child, its mode, the parent's mode]."""
    points, weights = gauss_rule(degree + 1)
    tests = legendre_values(degree, points).T * weights * inverse_mass(degree, 1)[:, None]
    along = np.triu([tests @ legendre_values(degree, (points + end) / 2) for end in (-1, 1)])
    along = np.round(along * 4**degree) / 4**degree  # which they are multiples of
    orders = np.array(modes(degree, dim))
    return np.asarray(along[halves(dim)[:, None, None], orders[:, None], orders].prod(axis=-1))


def _times(matrix: NDArray, series: NDArray) -> NDArray:
    given = np.ascontiguousarray(np.moveaxis(series, -1, 0))
    product = np.zeros_like(given)
    for row, column in np.argwhere(matrix):
        product[row] += matrix[row, column] * given[column]
    return np.moveaxis(product, 0, -1)


def stored_coefficients(mesh: Mesh, degree: int, legendre: NDArray, radial: NDArray) -> NDArray:
    """The inverse of `legendre_coefficients`."""
    means = mode_means(mesh, degree, radial[..., None])
    return np.stack(to_stored(list(np.moveaxis(legendre, -1, 0)), means, mesh.dim), axis=-1)


def split(mesh: Mesh, degree: int, cells: NDArray, series: NDArray) -> NDArray:
    """The same polynomials in the children of these cells of the mesh."""
    legendre = legendre_coefficients(mesh, degree, series, cells[:, -1])
    parts = np.stack([_times(each, legendre) for each in _restrictions(degree, mesh.dim)], axis=1)
    return stored_coefficients(mesh.halved(1), degree, parts, children_of(cells)[..., -1])


def merge(
    mesh: Mesh, degree: int, cells: NDArray, parts: NDArray, fluid: NDArray
) -> tuple[NDArray, NDArray]:
    """The projections on these cells, and each one's share of fluid, from their children's.

    The mean is that over the fluid, and stands in for a child that is solid.
    """
    finer, radial = mesh.halved(1), children_of(cells)[..., -1]
    volumes = relative_volumes(finer, radial)
    amounts = volumes * fluid
    total = np.asarray(sum(amounts.T))
    weights = amounts / np.where(total > 0, total, 1)[:, None]
    # Differences from one child keep a constant exactly constant.
    base = parts[np.arange(len(cells)), amounts.argmax(axis=1), :, 0]
    departures = np.where(fluid[..., None, None] > 0, parts, 0)
    departures[..., 0] -= base[:, None]
    shift = np.asarray(sum((weights[..., None] * departures[..., 0]).swapaxes(0, 1)))
    departures[..., 0] = np.where(fluid[..., None] > 0, departures[..., 0] - shift[:, None], 0)
    legendre = legendre_coefficients(finer, degree, departures, radial)
    mass = inverse_mass(degree, mesh.dim)
    projections = _restrictions(degree, mesh.dim).swapaxes(1, 2) * mass[:, None] / mass
    merged = np.asarray(sum(map(_times, projections, legendre.swapaxes(0, 1)))) / 2**mesh.dim
    merged[..., 0] = base + shift
    return merged, total / sum(volumes.T)


def flattened(degree: int, dim: int, legendre: NDArray, axis: int, end: int) -> NDArray:
    """The polynomials that are constant along the axis, with the same trace at this end."""
    listed = modes(degree, dim)
    matrix = np.zeros((len(listed),) * 2)
    for number, mode in enumerate(listed):
        flat = (*mode[:axis], 0, *mode[axis + 1 :])
        matrix[listed.index(flat), number] = (2 * end - 1) ** mode[axis]
    return _times(matrix, legendre)
