"""The faces of solids as the face slots have them, and what a no-slip surface gives there."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Variables
from pbp.errors import InputError
from pbp.simd import WIDTH
from pbp.simd.control import Index
from pbp.simd.lanes import Lanes, Mask, window
from pbp.solver.boundaries.kinds.no_slip import NoSlip
from pbp.solver.boundaries.side_points import face_counts
from pbp.solver.component import Entries
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch
from pbp.solver.storage.layout import Layout
from pbp.solver.storage.sampling import Sampler
from pbp.solver.storage.tile_search import tiles_holding

# The values of `closures`, for the faces at one end of a batch as its face slot has them.
SOLID_BELOW, SOLID_ABOVE, SOLID_BOTH = 1.0, 2.0, 3.0

_CELLS_AT_ONCE, _MOST_SEARCHED = 1 << 13, 1 << 28

Cells = Sequence[NDArray]


def _beside(problem: Problem, cells: Cells, axis: int, shift: int) -> Cells:
    """Beyond the boundary, the nearest cell counts."""
    index, count = cells[axis] + shift, problem.mesh.cells[axis]
    index = index % count if problem.periodic[axis] else np.clip(index, 0, count - 1)
    return np.broadcast_arrays(*cells[:axis], index, *cells[axis + 1 :])


def _faces(sampler: Sampler) -> Iterator[tuple[int, list[Cells]]]:
    """For each face slot, its axis and the cells below and above it."""
    problem, cells = sampler.problem, sampler.cells
    for axis in range(problem.mesh.dim):
        for shift in (-1 if axis else -WIDTH, 0):
            # Across x, a lower slot holds the upper faces of the whole batch below.
            own = cells if axis or not shift else [cells[0][:, :1] + np.arange(WIDTH), *cells[1:]]
            yield axis, [_beside(problem, own, axis, shift + n) for n in (0, 1)]


def _given(problem: Problem, scheme: Scheme, fluid: Cells, axis: int, end: int) -> NDArray:
    """On a face of each of these cells, as [variable, point, cell]. Raises InputError."""
    wall, coords = problem.case.boundary.solid, Sampler(problem, scheme, fluid).on_face(axis, end)
    assert isinstance(wall, NoSlip)
    everywhere = np.ones(coords[0].shape, dtype=bool)
    return np.array(wall.on_side(2 * axis + end).given_state(problem, coords, 0.0, everywhere))


def require_fit_surface(problem: Problem, scheme: Scheme) -> None:
    assert problem.staircase
    for axis, sign in problem.staircase.directions:
        fluid = problem.staircase.fluid_before_walls(axis, sign)
        for first in range(0, fluid.shape[1], _CELLS_AT_ONCE):
            _given(problem, scheme, list(fluid[:, first : first + _CELLS_AT_ONCE]), axis, sign > 0)


def _near_walls(problem: Problem) -> Iterator[NDArray]:
    """Runs of cells, as [axis, cell]. Each wall has one of them on a side."""
    staircase, mesh = problem.staircase, problem.mesh
    assert staircase
    if staircase.has_intervals:
        yield from staircase.surface()
        boxes = [face_counts(problem, 2 * a) for a in range(mesh.dim) if problem.periodic[a]]
    else:
        boxes = [list(mesh.cells)]
    for counts in boxes:
        for first in range(0, count := math.prod(counts), _CELLS_AT_ONCE):
            numbers = np.arange(first, min(first + _CELLS_AT_ONCE, count))
            yield np.array(np.unravel_index(numbers, counts))


def tiles_at_walls(problem: Problem, layout: Layout, *span: float) -> Iterator[NDArray]:
    """A rank's share of those that hold the cells on both sides."""
    assert problem.staircase
    ranks, count = len(layout.partition.lower), problem.mesh.cell_count
    if not problem.staircase.has_intervals and count > ranks * _MOST_SEARCHED:
        raise InputError(
            f"mesh.solid: a function must be tried in all {count:,} cells of the finest level, "
            f"and a rank tries at most {_MOST_SEARCHED:,}; write a formula, or use fewer levels"
        )
    for cells in islice(_near_walls(problem), layout.rank, None, ranks):
        is_solid = problem.is_solid(list(cells))
        for direction in problem.staircase.directions:
            others = problem.staircase.beside(cells, *direction)
            is_wall = is_solid != problem.is_solid(list(others))
            yield tiles_holding(
                layout.tree, list(np.hstack([cells[:, is_wall], others[:, is_wall]]))
            )


def surface_data(sampler: Sampler) -> Entries:
    problem, scheme, closures, walls = sampler.problem, sampler.scheme, [], []
    for axis, pair in _faces(sampler):
        above = problem.is_solid(pair[1])
        # A coarse face is no wall. The cell below it may be split, and partly solid.
        below = problem.is_solid(pair[0]) if problem.level == problem.levels else above
        closures.append(SOLID_BELOW * below + SOLID_ABOVE * above)
        if problem.case.boundary.solid:
            walls.append(given := np.zeros((scheme.variables, scheme.face_points, *below.shape)))
            for end, is_wall in enumerate((below & ~above, above & ~below)):
                if is_wall.any():
                    fluid = [index[is_wall] for index in pair[1 - end]]
                    given[:, :, is_wall] = _given(problem, scheme, fluid, axis, end)
    has_walls = np.any(closures, axis=(0, 2))[:, None]
    return {"is_fluid": [sampler.is_fluid], "has_walls": [has_walls], "closures": closures} | {
        surface_slot(row): [values for given in walls for values in given[row]]
        for row in range(scheme.variables)
        if surface_slot(row) in scheme.auxiliary
    }


def surface_slot(row: int) -> str:
    """The auxiliary data of a row that varies over the surface: [face slot, point]."""
    return f"solid_wall {row}"


def closure(batch: Batch, axis: int, end: Index | int) -> Lanes:
    return batch.auxiliary("closures")[end + 2 * axis]


def is_wall(solid: Lanes) -> Mask:
    return (solid == SOLID_BELOW) | (solid == SOLID_ABOVE)


def own_walls(batch: Batch, axis: int) -> tuple[Mask, Mask]:
    """The fluid cells with a wall on their lower face, and those with one on their upper face."""
    lower, upper = (closure(batch, axis, end) for end in (0, 1))
    if axis == 0:
        lower = window(lower, upper, WIDTH - 1)
    return batch.filled() & (lower == SOLID_BELOW), batch.filled() & (upper == SOLID_ABOVE)


def surface_at(batch: Batch, axis: int, end: Index | int, point: Index | int) -> Variables:
    """In a face slot, what a no-slip side would give. All are 0 for a slip wall."""
    scheme, place = batch.scheme, point + (end + 2 * axis) * batch.scheme.face_points
    return [
        batch.auxiliary(surface_slot(row))[place]
        if surface_slot(row) in scheme.auxiliary
        else batch.parameter("solid_wall", row)
        for row in range(scheme.variables)
    ]
