"""The admissible set of a cell's average, and how near its edge a node may come."""

import math
from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables, non_negative_names
from pbp.simd.lanes import Mask, as_mask, where
from pbp.solver.physics.shores import DEPTH_FLOOR
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, bounded_values

# Floors, as shares of the value that the cell average has. A conserved variable such as density
# is divided by, so a lower floor would let one node's wave speed throttle every cell's step.
_CONSERVED_FLOOR = 1e-3
_DERIVED_FLOOR = 1e-8
# How far accumulated round-off may take an average beyond its bounds.
_SCALAR_SLACK, FRACTION_SLACK = 2.0**-42, 2.0**-36


def floor_share(scheme: Scheme, name: str) -> float:
    if name in non_negative_names(scheme.equation):
        return DEPTH_FLOOR
    return _CONSERVED_FLOOR if name in scheme.names else _DERIVED_FLOOR


def floor_share_at(scheme: Scheme, name: str, average: Variables) -> Value:
    """At Mach numbers of thousands, the usual share of the pressure is lost in the energy."""
    if name in scheme.names or not scheme.has_frame:
        return floor_share(scheme, name)
    frame = scheme.flow.admissible_frame(average[: scheme.flow_variables])
    return np.clip(frame.resolution(), _DERIVED_FLOOR, 0.25)


def is_above(scheme: Scheme, name: str, value: Value, floor: Value = 0.0) -> Mask:
    return as_mask(value >= floor if name in non_negative_names(scheme.equation) else value > floor)


def holds_fractions(batch: Batch, average: Variables) -> Mask:
    scheme = batch.scheme
    slack = FRACTION_SLACK * average[0]
    if scheme.is_layer:  # a film's fractions are round-off; until a step, any may be a film
        slack += where(batch.parameter("dry_depth") > 0, batch.parameter("dry_depth"), math.inf)
    tests = [(average[n] >= -slack) & (average[n] <= average[0] + slack) for n in scheme.fractions]
    return reduce(np.logical_and, tests, as_mask(True))


def is_admissible(batch: Batch, average: Variables) -> Mask:
    """Passive scalars count if the average has them."""
    scheme = batch.scheme
    if scheme.has_maximum_principle:
        lower, upper = batch.parameter("bounds", 0), batch.parameter("bounds", 1)
        spread = batch.parameter("data_range")
        return (average[0] >= lower - _SCALAR_SLACK * (abs(lower) + spread)) & (
            average[0] <= upper + _SCALAR_SLACK * (abs(upper) + spread)
        )
    named = zip(scheme.bounded_names, bounded_values(scheme, average), strict=True)
    tests = [is_above(scheme, name, value) for name, value in named]
    if len(average) > scheme.flow_variables:
        tests.append(holds_fractions(batch, average))
    return reduce(np.logical_and, tests, as_mask(True))
