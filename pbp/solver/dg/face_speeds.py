"""The face-by-face speeds, with which Theorem 1 holds for the HLL fluxes with c0 = 1."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.cache import shared
from pbp.simd.control import Index, loop
from pbp.simd.lanes import as_lanes, lanes_below
from pbp.simd.memory import Memory, variables
from pbp.solver.boundaries.sides import wake_by_ghosts
from pbp.solver.dg.boundary_faces import Piece, pieces
from pbp.solver.dg.fluxes import face_speed
from pbp.solver.dg.point_fluxes import FacePoints
from pbp.solver.dg.traces import closure, face_traces
from pbp.solver.diagnostics.tallies import (
    fold_peaks,
)
from pbp.solver.physics.solids import SOLID_BOTH
from pbp.solver.scheme import Scheme
from pbp.solver.storage.activity import ASLEEP
from pbp.solver.storage.batch import Batch, Routines, Work, raise_peak
from pbp.solver.storage.tables import PHYSICAL, REMOTE, WRAPPED
from pbp.solver.storage.workspace import Workspace


def unvisited_faces(batch: Batch, axis: int) -> Iterator[tuple[Index, Piece]]:
    """A loop over a batch's upper end, after its lower one if no batch below sees to that."""
    link = batch.row.links[2 * axis]
    below = batch.work.activity.levels.integer_element(
        link.is_negative().choose(batch.number, link)
    )
    for end in loop(2, first=(link.is_negative() | below.equals(ASLEEP)).choose(0, 1)):
        for piece in pieces(batch, axis, end):
            yield end, piece


def face_speeds(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    batch = Batch(scheme, work, state, number)
    for axis in scheme.live_axes:
        for end, piece in unvisited_faces(batch, axis):
            face = FacePoints(scheme, face_traces(batch, state, axis, end, piece.ghosts), axis)
            fastest = variables([0.0])
            for point in face:
                left, right = face.states(point)
                speed = face_speed(face.flow(point), left, right, axis, scheme.has_midpoint_flux)
                fastest[0] = np.maximum(speed, fastest[0])
            faces = lanes_below(batch.row.filled_lanes)
            if axis == 0:  # the top lane alone holds a lower face
                is_upper = as_lanes(end) > 0
                faces = (is_upper & faces) | ~(is_upper | lanes_below(WIDTH - 1))
            if scheme.has_solid:
                faces &= closure(batch, axis, end) != SOLID_BOTH
            raise_peak(scheme, work, "face_speeds", axis, fastest[0], faces)


@shared
def _begins_sleep(levels: NDArray, links: NDArray, batch: int) -> bool:
    """True for the first batch of each sleeping region, and for few others."""
    for side in (0, 2, 4):
        if 0 <= links[side] < batch and levels[links[side]] == ASLEEP:
            return False
    return True


def find_face_speeds(cell: Routines, work: Workspace, u: NDArray) -> None:
    """Add the face-by-face speeds to the peaks, once the neighbours' traces have arrived.

    One batch stands for each sleeping region, whose faces may have no like among the awake.
    """
    wake_by_ghosts(cell, work, PHYSICAL | WRAPPED | REMOTE)
    levels = work.activity.levels
    for batch in range(len(u)):
        if levels[batch] != ASLEEP or _begins_sleep(levels, work.batches[batch].links, batch):
            cell.face_speeds(work, u, batch)
    fold_peaks(work.tallies)
