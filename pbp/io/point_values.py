"""The DG polynomial at arbitrary points."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.errors import InputError
from pbp.io import snapshot
from pbp.mesh.cells import Mesh
from pbp.method.basis import basis_values

EDGE_TOLERANCE = 1e-9  # in cells


def locate(mesh: Mesh, points: ArrayLike) -> tuple[NDArray, NDArray]:
    """Each point's cell and its offset in [-1, 1] there. A face belongs to the cell above it."""
    points = np.asarray(points, dtype=float)
    if points.ndim == 1 and mesh.dim in (1, len(points)):
        points = points.reshape(-1, mesh.dim)
    if points.ndim != 2 or points.shape[1] != mesh.dim:
        raise InputError(f"points must have the shape (n, {mesh.dim}), not {points.shape}")
    counts = np.array(mesh.cells)
    position = (points - mesh.lower) / mesh.spacing
    inside = ((position >= -EDGE_TOLERANCE) & (position <= counts + EDGE_TOLERANCE)).all(axis=1)
    if not inside.all():
        raise InputError(
            f"the point {points[~inside][0].tolist()} lies outside the domain, "
            f"{list(mesh.lower)} to {list(mesh.upper)}"
        )
    cells = np.clip(np.floor(position).astype(int), 0, counts - 1)
    return cells, 2 * (position - cells) - 1


def locate_in_fluid(
    mesh: Mesh, points: ArrayLike, is_solid: Callable[[NDArray], NDArray]
) -> tuple[NDArray, NDArray, NDArray]:
    """As `locate`, but a solid's surface belongs to the fluid. Also tells which points are inside.

    `is_solid` takes cells, indexed [point, axis].
    """
    cells, offsets = locate(mesh, points)
    inside = np.array(is_solid(cells))
    across = np.where(abs(offsets) >= 1 - 2 * EDGE_TOLERANCE, np.sign(offsets), 0).astype(int)
    across[(cells + across < 0) | (cells + across >= mesh.cells)] = 0
    for axes in sorted(itertools.product((0, 1), repeat=mesh.dim), key=sum):
        shifts = across * axes
        tried = np.flatnonzero(inside & shifts.any(axis=1))
        if tried.size:
            moved = tried[~is_solid(cells[tried] + shifts[tried])]
            cells[moved] += shifts[moved]
            offsets[moved] -= 2 * shifts[moved]
            inside[moved] = False
    return cells, offsets, inside


def gather(mesh: Mesh, read: Callable[[snapshot.Region], NDArray], cells: NDArray) -> NDArray:
    """What `read` gives for scattered cells, taken a few layers of the mesh at a time."""
    nothing = read((slice(0, 0),) * mesh.dim)
    gathered = np.empty((len(cells), *nothing.shape[mesh.dim :]), nothing.dtype)
    layer_bytes = 8 * np.prod(mesh.cells[:-1] + gathered.shape[1:], dtype=int)
    batches = cells[:, -1] // max(1, snapshot.READ_BYTES // layer_bytes)
    for batch in np.unique(batches):
        chosen = cells[batches == batch]
        first, last = chosen.min(axis=0), chosen.max(axis=0)
        box = read(tuple(map(slice, first, last + 1)))
        gathered[batches == batch] = box[tuple((chosen - first).T)]
    return gathered


def values_at(coefficients: NDArray, degree: int, offsets: NDArray) -> NDArray:
    """From [point, variable, mode] and each point's offset to [point, variable]."""
    return (coefficients * basis_values(degree, offsets)[:, None, :]).sum(axis=-1)
