"""The drag on gas that leaves the centre of a round geometry faster than sound.

A wall's flux slows such gas, and heats it. The centre has no area, so its cell would only cool
and empty at a steady rate, until round-off takes its pressure or its density underflows.
"""

import numpy as np

from pbp.equations.contract import Value
from pbp.method.tensor import to_face_modes
from pbp.simd.control import when
from pbp.simd.lanes import Lanes, Mask, where
from pbp.simd.memory import variables
from pbp.solver.storage.batch import Batch

_AT_CENTRE = 0.75  # a cell that touches it has the taper 1, and the next 1/3


def touches_centre(batch: Batch) -> Mask:
    return batch.site("taper")[0] > _AT_CENTRE


def _excess_speed(batch: Batch) -> Lanes:
    """At most the mean velocity. It is zero in a smooth flow, which rests at the centre."""
    scheme, excess = batch.scheme, variables([0.0])
    axis, radial = scheme.dim - 1, scheme.radial_component
    assert radial is not None
    lanes = touches_centre(batch) & batch.filled()
    with when(lanes.any(), likely=False):
        average = batch.flow_average()
        density, momentum = (
            to_face_modes(batch.legendre(n), scheme.degree, scheme.dim, axis, 0)[0]
            for n in (0, radial)
        )
        mean = average[radial] / average[0]
        sound = batch.flow().wave_speed(average, axis) - abs(mean)
        speed = np.minimum(momentum / density, mean) - sound
        excess[0] = where(lanes & (speed > 0), speed, 0.0)
    return excess[0]


def centre_drag(batch: Batch) -> tuple[Value, Value]:
    """The mean radial force, and one over a time in which it at most reverses the velocity."""
    excess = _excess_speed(batch)
    rate = excess * batch.parameter("inverse_spacing", batch.scheme.dim - 1)
    return -batch.coefficients[0] * excess * rate, 0.5 * rate
