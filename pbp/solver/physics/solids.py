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


def require_fluid(problem: Problem) -> None:
    if problem.staircase and not problem.staircase.has_cell(solid=False):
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
