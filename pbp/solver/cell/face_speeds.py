"""The face-by-face speeds, with which Theorem 1 holds for the HLL fluxes with c0 = 1."""

import numpy as np

from pbp.simd import WIDTH
from pbp.simd.control import Index
from pbp.simd.lanes import as_lanes, lanes_below
from pbp.simd.memory import Memory, variables
from pbp.solver.cell.batch import Batch, Work, raise_peak
from pbp.solver.cell.faces import face_traces, own_ends
from pbp.solver.cell.point_fluxes import FacePoints
from pbp.solver.fluxes import face_speed
from pbp.solver.scheme import Scheme


def face_speeds(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    batch = Batch(scheme, work, state, number)
    for axis in scheme.live_axes:
        for end in own_ends(batch, axis):
            face = FacePoints(scheme, face_traces(batch, state, axis, end), axis)
            fastest = variables([0.0])
            for point in face:
                left, right = face.states(point)
                speed = face_speed(scheme.equation, left, right, axis, scheme.has_midpoint_flux)
                fastest[0] = np.maximum(speed, fastest[0])
            faces = batch.filled()
            if axis == 0:  # the top lane alone holds a lower face
                is_upper = as_lanes(end) > 0
                faces = (is_upper & faces) | ~(is_upper | lanes_below(WIDTH - 1))
            raise_peak(scheme, work, "face_speeds", axis, fastest[0], faces)
