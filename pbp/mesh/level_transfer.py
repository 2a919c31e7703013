"""The polynomials of a cell's children from its own, and back, for those who read a solution.

Arrays are indexed [cell(, child), variable, mode], and hold the stored series of `geometry`.
Every sum has a fixed order, so a cell's result does not depend on the others that come with it.
"""

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.cells import Mesh
from pbp.mesh.geometry import legendre_coefficients, mode_means, relative_volumes, to_stored
from pbp.mesh.leaf_order import children_of
from pbp.method import halving
from pbp.method.basis import modes


def _by_mode(series: NDArray) -> list[NDArray]:
    return list(np.ascontiguousarray(np.moveaxis(series, -1, 0)))


def stored_coefficients(mesh: Mesh, degree: int, legendre: NDArray, radial: NDArray) -> NDArray:
    """The inverse of `legendre_coefficients`."""
    means = mode_means(mesh, degree, radial[..., None])
    return np.stack(to_stored(_by_mode(legendre), means, mesh.dim), axis=-1)


def split(mesh: Mesh, degree: int, cells: NDArray, series: NDArray) -> NDArray:
    """The same polynomials in the children of these cells of the mesh."""
    legendre = legendre_coefficients(mesh, degree, series, cells[:, -1])
    halves = halving.split(_by_mode(legendre), degree, mesh.dim)
    parts = np.stack([np.stack(each, axis=-1) for each in halves], axis=1)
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
    halves = list(map(_by_mode, legendre.swapaxes(0, 1)))
    merged = np.stack(halving.join(halves, degree, mesh.dim), axis=-1)
    merged[..., 0] = base + shift
    return merged, total / sum(volumes.T)


def flattened(degree: int, dim: int, legendre: NDArray, axis: int, end: int) -> NDArray:
    """The polynomials that are constant along the axis, with the same trace at this end."""
    listed, flat = modes(degree, dim), np.zeros_like(legendre)
    for mode, values in zip(listed, _by_mode(legendre), strict=True):
        target = listed.index((*mode[:axis], 0, *mode[axis + 1 :]))
        flat[..., target] += (2 * end - 1) ** mode[axis] * values
    return flat
