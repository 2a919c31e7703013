"""The speeds with which Theorem 1 holds for a `Solenoidal` equation, with c0 = 1.

Neither of a cell's opposite traces keeps its bounds alone, so they are found cell by cell.
"""

import numpy as np

from pbp.equations.contract import Value
from pbp.method.tensor import unordered_sum
from pbp.simd.control import Index, repeat
from pbp.simd.lanes import Lanes, as_lanes, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.dg.face_speeds import unvisited_faces
from pbp.solver.dg.faces import flux_slot, on_own_faces
from pbp.solver.dg.paired_fluxes import cell_speed, reach
from pbp.solver.dg.point_fluxes import FacePoints
from pbp.solver.dg.traces import face_traces
from pbp.solver.limiters.jumps import mean_jumps
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work, raise_peak


def _along(batch: Batch, state: Memory, axis: int) -> Value:
    """Raise the axis's peak. Returns the mean jump of the vector's normal component."""
    scheme, flow, points = batch.scheme, batch.scheme.solenoidal, batch.scheme.face_points
    for end, piece in unvisited_faces(batch, axis):
        # The flux slots are free between stages. They take [the cell's side, point] and the jump.
        traces = face_traces(batch, state, axis, end, piece.ghosts)
        slot, is_later = flux_slot(batch, axis, end), as_lanes(piece.ordinal) > 0
        jump = mean_jumps(scheme, *traces)[scheme.vector_variables[axis]]
        slot[2 * points] = where(is_later, slot[2 * points], jump)
        face = FacePoints(scheme, traces, axis)
        for point in face:
            left, right = face.states(point)
            speeds = reach(scheme.flux, flow, left, right, axis)
            pairs = zip(slot.read(point, 2, points), speeds, strict=True)
            slot.write(point, [where(is_later, np.maximum(a, b), b) for a, b in pairs], points)

    def on_face(end: int, place: Index | int) -> Lanes:
        return on_own_faces(batch, axis, "flux", place, 1)[end][0]

    lower_traces, fastest = scratch(scheme.flow_variables * points), variables([0.0])
    for variable in repeat(scheme.flow_variables, scheme.unrolled):
        lower_traces.write(variable * points, batch.trace(batch.series(variable), axis, 0))
    for point in face:  # that of the upper end
        entering = on_face(0, point + points), on_face(1, point)
        lower = lower_traces.read(point, scheme.flow_variables, points)
        speed = cell_speed(flow, lower, face.states(point)[0], axis, entering)
        fastest[0] = np.maximum(speed, fastest[0])
    raise_peak(scheme, batch.work, "face_speeds", axis, fastest[0], batch.filled())
    return 0.5 * (on_face(0, 2 * points) + on_face(1, 2 * points))


def cell_speeds(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    """The same traces give the jumps that the divergence error sums, with their faces' areas."""
    batch = Batch(scheme, work, state, number)
    areas = {axis: batch.parameter("inverse_spacing", axis) for axis in scheme.live_axes}
    if areas:
        jumps = unordered_sum([area * _along(batch, state, axis) for axis, area in areas.items()])
        work.normal_jumps[number] = jumps / sum(areas.values())
