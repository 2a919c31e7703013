"""An open side, beyond which the flow goes on as it is inside."""

from functools import reduce

import numpy as np

from pbp.equations.contract import Variables, choose, conserves_a_vector, mirror_signs, per_amount
from pbp.simd.lanes import as_mask
from pbp.solver.boundaries.kinds.interface import BoundaryPoint, Kind
from pbp.solver.limiters.floors import floor_share
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import bounded_values, parameter

_LEAST_DEPTH = 0.5  # of the average, or a discharge could mean any velocity


def _least_share(scheme: Scheme, name: str) -> float:
    return _LEAST_DEPTH if scheme.is_layer else floor_share(scheme, name)


def _with_inner_normal(point: BoundaryPoint, u: Variables) -> Variables:
    """A jump of a solenoidal vector's normal component would be a divergence that never leaves."""
    scheme, count = point.scheme, point.scheme.flow_variables
    normal = scheme.vector_variables[point.axis]
    gain, midway = point.inner[normal] - u[normal], list(u[:count])
    midway[normal] = u[normal] + 0.5 * gain
    of_vector = [gain if variable == normal else 0.0 for variable in scheme.vector_variables]
    change = scheme.solenoidal.whole_change(midway, of_vector)
    changed = [*map(np.add, u[:count], change), *u[count:]]
    changed[normal] = point.inner[normal]
    return changed


def _braked(point: BoundaryPoint, u: Variables) -> Variables:
    """A jet drags in the gas beside it, whose copy would then widen the jet without end."""
    flow, axis = point.flow, point.axis
    if point.scheme.dim == 1 or not conserves_a_vector(flow):
        return u
    normal, primitive = mirror_signs(flow, axis).index(-1.0), list(flow.to_primitive(u))
    excess = flow.to_primitive(point.beyond[: len(u)])[normal] - primitive[normal]
    haste = per_amount(point.outward * excess, flow.wave_speed(u, axis))
    primitive[normal] = primitive[normal] + np.minimum(2 * haste, 1.0) * excess
    return choose((point.openness.brakes > 0) & (haste > 0), flow.to_conserved(primitive), u)


def _drawn_mean(point: BoundaryPoint) -> Variables:
    """The scalars keep their fractions."""
    mean, count, pull = point.normal_mean, point.scheme.flow_variables, point.openness.pull
    drawn = [a + pull * (b - a) for a, b in zip(mean[:count], point.beyond, strict=False)]
    drawn = list(_braked(point, drawn))
    return [*drawn, *[per_amount(drawn[0], mean[0]) * amount for amount in mean[count:]]]


def _outer_state(point: BoundaryPoint) -> Variables:
    """The mean along the normal, drawn towards the surroundings, or else the cell's average.

    The trace would leave incoming waves without upwind data, and the average alone would bend
    a wave that runs along the side.
    """
    scheme, mean, average = point.scheme, _drawn_mean(point), point.average
    if scheme.is_solenoidal:
        mean = _with_inner_normal(point, mean)
    if scheme.has_maximum_principle:
        lower, upper = (parameter(scheme, point.work, "bounds", end) for end in (0, 1))
        tests = [mean[0] >= lower, mean[0] <= upper]
    else:
        values = bounded_values(scheme, mean), bounded_values(scheme, average)
        named = zip(scheme.bounded_names, *values, strict=True)
        tests = [value > _least_share(scheme, name) * whole for name, value, whole in named]
    is_admissible = reduce(np.logical_and, tests, as_mask(True))
    fallback = point.inner if scheme.has_relief else average
    outer = choose(is_admissible, mean[: scheme.flow_variables], fallback[: scheme.flow_variables])
    tests = [(mean[n] >= 0) & (mean[n] <= mean[0]) for n in scheme.fractions]
    is_admissible = reduce(np.logical_and, tests, is_admissible)
    even = [outer[0] * per_amount(average[n], average[0]) for n in scheme.fractions]
    return [*outer, *choose(is_admissible, mean[scheme.flow_variables :], even)]


OUTFLOW = Kind(_outer_state)
