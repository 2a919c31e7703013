"""An open side, beyond which the flow goes on as it is inside.

`surroundings` keeps what lies beyond each face, which `continuation` finds from the first state.
"""

from functools import reduce

import numpy as np

from pbp.equations import contract
from pbp.equations.contract import Value, Variables, choose, per_amount
from pbp.equations.extensions import Layer, Solenoidal, has_bed, vector_variables
from pbp.solver.boundaries.kinds.base import BoundaryKind, BoundaryPoint

_LEAST_DEPTH = 0.5  # of the average, or a discharge could mean any velocity


def _with_inner_normal(point: BoundaryPoint, flow: Solenoidal, u: Variables) -> Variables:
    """A jump of a solenoidal vector's normal component would be a divergence that never leaves."""
    vector, count = vector_variables(flow), point.scheme.flow_variables
    normal = vector[point.axis]
    gain, midway = point.inner[normal] - u[normal], list(u[:count])
    midway[normal] = u[normal] + 0.5 * gain
    of_vector = [gain if variable == normal else 0.0 for variable in vector]
    change = flow.whole_change(midway, of_vector)
    changed = [*map(np.add, u[:count], change), *u[count:]]
    changed[normal] = point.inner[normal]
    return changed


def _braked(point: BoundaryPoint, u: Variables) -> Variables:
    """A jet drags in the gas beside it, whose copy would then widen the jet without end."""
    flow, axis = point.flow, point.axis
    if point.scheme.dim == 1 or not contract.conserves_a_vector(flow):
        return u
    normal, primitive = contract.mirror_signs(flow, axis).index(-1.0), list(flow.to_primitive(u))
    excess = flow.to_primitive(point.beyond[: len(u)])[normal] - primitive[normal]
    mach = per_amount(point.outward * excess, flow.wave_speed(u, axis))
    primitive[normal] = primitive[normal] + np.minimum(2 * mach, 1.0) * excess
    return choose((point.openness.brakes > 0) & (mach > 0), flow.to_conserved(primitive), u)


def _drawn_mean(point: BoundaryPoint) -> Variables:
    """The scalars keep their fractions."""
    mean, count, pull = point.normal_mean, point.scheme.flow_variables, point.openness.pull
    drawn = [a + pull * (b - a) for a, b in zip(mean[:count], point.beyond, strict=False)]
    drawn = list(_braked(point, drawn))
    return [*drawn, *[per_amount(drawn[0], mean[0]) * amount for amount in mean[count:]]]


def _within_bounds(point: BoundaryPoint, u: Variables) -> list[Value]:
    """The tests of the flow's variables."""
    scheme = point.scheme
    if scheme.has_maximum_principle:
        return [u[0] >= point.bounds[0], u[0] <= point.bounds[1]]
    count = scheme.flow_variables
    values, averages = (contract.fields(scheme.flow, v[:count]) for v in (u, point.average))
    return [
        values[name] > (_LEAST_DEPTH if isinstance(scheme.flow, Layer) else floor) * averages[name]
        for name, floor in zip(scheme.bounded_names, point.floors, strict=True)
    ]


class Outflow(BoundaryKind):
    name = "outflow"
    extrapolates = reads_surroundings = is_always_compiled = True

    @staticmethod
    def outer_state(point: BoundaryPoint) -> Variables:
        """The mean along the normal, drawn towards the surroundings, or else the cell's average.

        The trace would leave incoming waves without upwind data, and the average alone would bend
        a wave that runs along the side.
        """
        scheme, mean, average = point.scheme, _drawn_mean(point), point.average
        count = scheme.flow_variables
        if isinstance(scheme.flow, Solenoidal):
            mean = _with_inner_normal(point, scheme.flow, mean)
        is_admissible = reduce(np.logical_and, _within_bounds(point, mean), True)
        fallback = point.inner if has_bed(scheme.flow) else average
        outer = choose(is_admissible, mean[:count], fallback[:count])
        tests = [
            (mean[n] >= 0) & (mean[n] <= mean[0]) if each.is_fraction else mean[n] >= 0
            for n, each in scheme.carried.items()
            if each.lower == 0
        ]
        is_admissible = reduce(np.logical_and, tests, is_admissible)
        even = [outer[0] * per_amount(average[n], average[0]) for n in scheme.fractions]
        return [*outer, *choose(is_admissible, mean[count:], even)]
