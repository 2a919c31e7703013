"""Each cell's error, from the jumps on its faces, and the level that this asks for.

The jumps are of the order of the error. What they would be on the finest level is sorted into
*grades*, whose volumes are whole numbers: their sums have the same bits on any ranks.
"""

import math
import sys
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value, Variables, whole_names
from pbp.simd import WIDTH
from pbp.simd.cache import shared
from pbp.simd.control import Index
from pbp.simd.lanes import as_lanes, where
from pbp.simd.memory import Memory, variables
from pbp.solver.boundaries.kinds.base import patch_at
from pbp.solver.boundaries.sides import disturbed_lanes, wake_by_ghosts
from pbp.solver.compilation import Kernel
from pbp.solver.dg.boundary_faces import lanes_on_side, on_boundary
from pbp.solver.dg.face_flux import unvisited_faces
from pbp.solver.dg.traces import Face, on_own_faces
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import ASLEEP, Batch, Routines, Work
from pbp.solver.storage.connectivity import LOCAL, PHYSICAL, REMOTE
from pbp.solver.storage.workspace import Workspace

#: Each grade's error is √2 times less than that of the one before. The last is of no error, and
#: the first is that of any front.
GRADES = 128
_ROUND_OFF = 2.0**-40
# A front jumps by this share of the cell's own size, or of so much of the mesh's if that is more.
_FRONT, _LEAST_SIZE = 0.05, 1e-6
# The jumps understate the error of a cell that is of these grades on the finest level.
_STEEP_GRADES, _STEEP_WEIGHT = 13, 4.0
_WEAK_FIELD = 0.1  # of its magnitude, under which the flow's errors would hide a field's


def yardsticks(scheme: Scheme, largest: list[float]) -> list[NDArray]:
    """One over each variable's size: for the flow, and for each part that is judged by itself.

    Those are what the mass carries, and any weak vector besides the momentum. The variables that
    a yardstick leaves out have zeros.
    """
    equation, own = scheme.equation, np.array(largest)
    sizes, names = np.array(equation.magnitudes(largest), dtype=float), whole_names(equation)
    of_flow, others = np.divide(1, sizes, out=np.ones_like(sizes), where=sizes > 0), []
    fields = [name for name in scheme.flow.conserved if name in equation.vectors][1:]
    for name in [*fields, *names[scheme.flow_variables :]]:
        rows = np.array(names) == name
        size = own[rows].max()
        if size > sys.float_info.min and (
            name not in fields or size < _WEAK_FIELD * sizes[rows][0]
        ):
            of_flow[rows] = 0.0
            others.append(rows / size)
    return [of_flow, *others]


def _is_held(face: Face) -> Memory:
    """Whether each face's jump is an error. An open side's ghosts are only of first order."""
    batch, scheme, axis = face.batch, face.scheme, face.axis
    counts = variables([1.0])
    with on_boundary(batch, axis, face.end):
        code = patch_at(face, 0)[0]
        tests = [code == n for n, k in enumerate(scheme.boundary_kinds) if not k.extrapolates]
        holds = reduce(np.logical_or, tests, as_lanes(face.piece.ordinal) > 0)
        counts[0] = where(lanes_on_side(batch, axis, face.end) & ~holds, 0.0, 1.0)
    return counts


def _largest_jumps(batch: Batch, per_sizes: Memory) -> list[Value]:
    """On any face of each cell: as a share of the mesh's sizes, and in the last indicator."""
    scheme, ends = batch.scheme, []
    for axis in scheme.live_axes:
        for face, piece in unvisited_faces(batch, axis):
            for part in scheme.components:
                part.before_estimate(face)
            jumps, slot = face.mean_jumps(), face.slot()
            # A coarser cell's error would make the fine ones spread.
            is_seam = as_lanes(batch.row.coarser.has_bit(face.end + 2 * axis).choose(1, 0)) > 0
            counts = (_is_held(face)[0] > 0) & ~(is_seam & lanes_on_side(batch, axis, face.end))
            found = _largest_share(jumps, per_sizes), jumps[scheme.indicators[-1]]
            for n, jump in enumerate(found[: 1 + _has_fronts(scheme)]):
                earlier = where(as_lanes(piece.ordinal) > 0, slot[n], 0.0)
                slot[n] = np.maximum(earlier, where(counts, jump, 0.0))
        ends += on_own_faces(batch, axis, "flux", 0, 1 + _has_fronts(scheme))
    return [reduce(np.maximum, column) for column in zip(*ends, strict=True)]


def _has_fronts(scheme: Scheme) -> bool:
    """A single variable has no size of its own, as it may pass through zero."""
    return scheme.variables > 1


def _largest_share(amounts: Variables, per_sizes: Memory) -> Value:
    return reduce(np.maximum, [x * per_sizes.element(n) for n, x in enumerate(amounts)])


def _estimate(
    scheme: Scheme, work: Work, state: Memory, number: Index, per_sizes: Memory, errors: Memory
) -> Index | None:
    """Each cell's error, and how much of that is sure. Returns the lanes at a front."""
    batch = Batch(scheme, work, state, number)
    error, *own_jump = _largest_jumps(batch, per_sizes)
    variations = [sum(map(abs, batch.series(n)[1:])) for n in range(scheme.variables)]
    # A contact that rests on a face has a jump, and no error.
    sure = np.minimum(error, _largest_share(variations, per_sizes))
    errors.write(0, [where(batch.filled(), each, 0.0) for each in (error, sure)])
    if not own_jump:
        return None
    row = scheme.indicators[-1]
    # It is infinite for a yardstick that leaves the row out, which then sees no front.
    size = batch.magnitudes(batch.average())[row] + _LEAST_SIZE / per_sizes.element(row)
    return (batch.filled() & (own_jump[0] > _FRONT * size)).bits()


@shared
def _grade(error: float, gain: float) -> int:
    """Of what the error would be if it fell by the gain."""
    if not error > _ROUND_OFF:
        return GRADES - 1
    return min(-math.frexp((min(error, 0.7) / gain) ** 2)[1], GRADES - 2)


def grade_cells(
    cell: Routines,
    work: Workspace,
    u: NDArray,
    per_sizes: NDArray,
    grades: NDArray,
    volumes: NDArray,
    errors: NDArray,
) -> None:
    """A kernel. It grades the awake [batch, lane], and adds up the volume of each grade.

    `volumes` and the scratch `errors` have a row for the error, and one for its sure part.
    """
    wake_by_ghosts(cell, work, PHYSICAL | LOCAL | REMOTE)
    for batch in range(len(u)):
        if work.activity.levels[batch] != ASLEEP:
            fronts = cell.estimate(work, u, batch, per_sizes, errors)
            width = float(work.batches[batch].width)
            gain, volume = width**cell.order, width**cell.dim
            for lane in range(WIDTH):
                grade = _grade(errors[0, lane], gain)
                volumes[0, grade] += volume
                volumes[1, _grade(errors[1, lane], gain)] += volume
                grades[batch, lane] = 0 if fronts >> lane & 1 else grade


ROUTINES: dict[str, Kernel] = {"estimate": _estimate, "disturbed_lanes": disturbed_lanes}


@cache
def _choices(order: int, dim: int, levels: int) -> tuple[NDArray, NDArray]:
    """As [choice, grade], from coarse meshes to the finest: the depths, and the errors there."""
    grades = np.arange(GRADES)
    beyond = grades - np.arange(-GRADES, GRADES)[:, None]
    depths = np.clip(beyond // (2 * (order + dim)), 0, levels)
    errors = 2.0 ** (order * depths - grades / 2)
    depths[:, 0], depths[:, -1], errors[:, -1] = 0, levels, 0.0
    return depths.astype(np.int8), errors


def allowed_depths(scheme: Scheme, levels: int, volumes: NDArray, share: float) -> NDArray:
    """For each grade, how many levels below the finest its cells may lie.

    Cells cost alike, so each may hold the same amount of error. That amount is the greatest with
    which the total exceeds that of the finest mesh by no more than the share.
    """
    depths, errors = _choices(scheme.degree + 1, scheme.dim, levels)
    totals, sure = np.einsum("cg,g->c", errors, volumes[0]), errors[-1] * volumes[1]
    allowed = share * (_STEEP_WEIGHT * sure[:_STEEP_GRADES].sum() + sure[_STEEP_GRADES:].sum())
    return np.asarray(depths[np.argmax(totals - totals[-1] <= allowed)])
