"""An open side, beyond which the flow goes on as it is inside."""

from functools import reduce

import numpy as np

from pbp.equations.contract import State
from pbp.simd.lanes import as_mask, where
from pbp.solver.block.batch import bounded_values, parameter
from pbp.solver.boundaries.kinds.interface import BoundaryPoint, Kind
from pbp.solver.limiters.scaling import floor_share


def _outer_state(point: BoundaryPoint) -> State:
    """The mean along the normal, or the cell's average where that is not admissible.

    The trace would leave incoming waves without upwind data, and the average alone would bend
    a wave that runs along the side.
    """
    scheme, mean, average = point.scheme, point.normal_mean, point.average
    if scheme.has_maximum_principle:
        lower, upper = (parameter(scheme, point.work, "bounds", end) for end in (0, 1))
        tests = [mean[0] >= lower, mean[0] <= upper]
    else:
        values = bounded_values(scheme, mean), bounded_values(scheme, average)
        named = zip(scheme.bounded_names, *values, strict=True)
        tests = [value > floor_share(scheme, name) * whole for name, value, whole in named]
    is_admissible = reduce(np.logical_and, tests, as_mask(True))
    return [where(is_admissible, *pair) for pair in zip(mean, average, strict=True)]


OUTFLOW = Kind(_outer_state)
