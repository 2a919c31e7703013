"""Which cells are solid, and which faces that closes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.simd import WIDTH
from pbp.solver.physics.sampler import Entries
from pbp.solver.problem import Problem

#: The values of the site `closures`, for the faces at one end of a batch as its flux slot has them.
SOLID_BELOW, SOLID_ABOVE, SOLID_BOTH = 1.0, 2.0, 3.0

_CELLS_AT_ONCE = 1 << 16


def some_cell_is(problem: Problem, solid: bool) -> bool:
    """Looks through the mesh until it finds one."""
    mesh = problem.mesh
    for first in range(0, mesh.cell_count, _CELLS_AT_ONCE):
        numbers = np.arange(first, min(first + _CELLS_AT_ONCE, mesh.cell_count))
        if (problem.is_solid(np.unravel_index(numbers, mesh.cells)) == solid).any():
            return True
    return False


def require_fluid(problem: Problem) -> None:
    if problem.has_solid and not some_cell_is(problem, solid=False):
        raise InputError(
            "mesh.solid: holds at the centre of every cell, or parts it, so nothing is left to flow"
        )


def _is_solid(problem: Problem, cells: Sequence[NDArray], axis: int, shift: int) -> NDArray:
    """Beyond the boundary, the nearest cell counts."""
    index, count = cells[axis] + shift, problem.mesh.cells[axis]
    index = index % count if problem.periodic[axis] else np.clip(index, 0, count - 1)
    return problem.is_solid([*cells[:axis], index, *cells[axis + 1 :]])


def solid_sites(problem: Problem, cells: Sequence[NDArray]) -> Entries:
    """For the cells of whole batches, as [batch, lane]."""
    closures = []
    for axis in range(problem.mesh.dim):
        for shift in (-1 if axis else -WIDTH, 0):
            # Across x, a lower slot holds the upper faces of the whole batch below.
            own = cells if axis or not shift else [cells[0][:, :1] + np.arange(WIDTH), *cells[1:]]
            below, above = (_is_solid(problem, own, axis, shift + n) for n in (0, 1))
            closures.append(SOLID_BELOW * below + SOLID_ABOVE * above)
    has_walls = np.any(closures, axis=(0, 2))[:, None]
    return {"is_fluid": [~problem.is_solid(cells)], "has_walls": [has_walls], "closures": closures}
