"""Each cell's error, from the jumps on its faces, and the level that this asks for.

The jumps are of the order of the error. What they would be on the finest level is sorted into
*grades*, whose volumes are whole numbers: their sums have the same bits on any ranks.
"""

import math
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.control import Index
from pbp.simd.lanes import as_lanes, where
from pbp.simd.memory import Memory, variables
from pbp.solver.boundaries.sides import disturbed_lanes, wake_by_ghosts
from pbp.solver.compilation import Kernel
from pbp.solver.dg.boundary_faces import lanes_on_side, on_boundary
from pbp.solver.dg.face_flux import unvisited_faces
from pbp.solver.dg.traces import Face, on_own_faces
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import ASLEEP, Batch, Routines, Work
from pbp.solver.storage.connectivity import LOCAL, PHYSICAL, REMOTE
from pbp.solver.storage.workspace import Workspace

#: Each grade's error is √2 times less than that of the one before. The last is of no error.
GRADES = 128
_ROUND_OFF = 2.0**-40


def _is_held(face: Face) -> Memory:
    """Whether each face's jump is an error. An open side's ghosts are only of first order."""
    batch, scheme, axis = face.batch, face.scheme, face.axis
    counts = variables([1.0])
    with on_boundary(batch, axis, face.end):
        offset, size = batch.row.links[face.end + 2 * axis] * -1 - 1, scheme.face_points * WIDTH
        number = offset // (scheme.trace.size * size)
        kinds = batch.work.patches.kinds.from_element(
            offset + number * (size - scheme.trace.size * size)
        )
        code = kinds[0] if axis else kinds.element(0)
        tests = [code == n for n, k in enumerate(scheme.boundary_kinds) if not k.extrapolates]
        holds = reduce(np.logical_or, tests, as_lanes(face.piece.ordinal) > 0)
        counts[0] = where(lanes_on_side(batch, axis, face.end) & ~holds, 0.0, 1.0)
    return counts


def _estimate(
    scheme: Scheme, work: Work, state: Memory, number: Index, per_sizes: Memory, errors: Memory
) -> None:
    batch, ends = Batch(scheme, work, state, number), []
    for axis in scheme.live_axes:
        for face, piece in unvisited_faces(batch, axis):
            for part in scheme.components:
                part.before_estimate(face)
            shares = [jump * per_sizes.element(n) for n, jump in enumerate(face.mean_jumps())]
            jump, slot = reduce(np.maximum, shares) * _is_held(face)[0], face.slot()
            # A coarser cell's error would make the fine ones spread.
            is_seam = as_lanes(batch.row.coarser.has_bit(face.end + 2 * axis).choose(1, 0)) > 0
            jump = where(is_seam & lanes_on_side(batch, axis, face.end), 0.0, jump)
            slot[0] = where(as_lanes(piece.ordinal) > 0, np.maximum(slot[0], jump), jump)
        ends += [jump for (jump,) in on_own_faces(batch, axis, "flux", 0, 1)]
    errors[0] = where(batch.filled(), reduce(np.maximum, ends), 0.0)


def grade_cells(
    cell: Routines,
    work: Workspace,
    u: NDArray,
    per_sizes: NDArray,
    grades: NDArray,
    volumes: NDArray,
) -> None:
    """A kernel. It fills the grades of [batch, lane], and adds up the volume of each grade."""
    wake_by_ghosts(cell, work, PHYSICAL | LOCAL | REMOTE)
    errors = work.averages.queue.view(np.float64)[0]  # which only a stencil limiter needs
    for batch in range(len(u)):
        for lane in range(WIDTH):
            grades[batch, lane] = GRADES - 1
        if work.activity.levels[batch] != ASLEEP:
            cell.estimate(work, u, batch, per_sizes, errors)
            width = float(work.batches[batch].width)
            for lane in range(WIDTH):
                if errors[lane] > _ROUND_OFF:
                    finest = min(errors[lane], 0.9) / width**cell.order
                    grade = min(-math.frexp(finest * finest)[1], GRADES - 2)
                    grades[batch, lane] = grade
                    volumes[grade] += width**cell.dim


ROUTINES: dict[str, Kernel] = {"estimate": _estimate, "disturbed_lanes": disturbed_lanes}


@cache
def _choices(order: int, dim: int, levels: int) -> tuple[NDArray, NDArray]:
    """As [choice, grade], from coarse meshes to the finest: the depths, and the errors there."""
    grades = np.arange(GRADES)
    beyond = grades - np.arange(-GRADES, GRADES)[:, None]
    depths = np.clip(beyond // (2 * (order + dim)), 0, levels)
    errors = 2.0 ** (order * depths - grades / 2)
    depths[:, -1] = levels
    return depths.astype(np.int8), errors


def allowed_depths(scheme: Scheme, levels: int, volumes: NDArray, share: float) -> NDArray:
    """For each grade, how many levels below the finest its cells may lie.

    Cells cost alike, so each may hold the same amount of error. That amount is the greatest with
    which the total exceeds that of the finest mesh by no more than the share.
    """
    depths, errors = _choices(scheme.degree + 1, scheme.dim, levels)
    totals = np.einsum("cg,g->c", errors, volumes)
    return np.asarray(depths[np.argmax(totals <= (1 + share) * totals[-1])])
