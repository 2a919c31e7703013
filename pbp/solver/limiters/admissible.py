"""The admissible set of a cell's average, its nodes' floors, and how soon a force leaves it."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables, defines, non_negative_names, vector_length
from pbp.equations.extensions import Layer
from pbp.equations.ideal_gas import Gas
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.method.tensor import dot, unordered_sum
from pbp.simd.control import loop
from pbp.simd.lanes import Lanes, Mask, as_lanes, as_mask, where
from pbp.simd.memory import variables
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, bounded_values

# Floors, as shares of the value that the cell average has. A conserved variable such as density
# is divided by, so a lower floor would let one node's wave speed throttle every cell's step.
_CONSERVED_FLOOR = 1e-3
_DERIVED_FLOOR = 1e-8
DEPTH_FLOOR = 2.0**-40  # of a variable that may vanish
# How far accumulated round-off may take an average beyond its bounds.
_SCALAR_SLACK, FRACTION_SLACK = 2.0**-42, 2.0**-36
_MOST_HALVINGS = 60
_HORIZON = 64  # in crossing times: a force that is harmless for so long costs the step little


def gas_of(scheme: Scheme) -> Gas:
    assert isinstance(scheme.flow, Gas)
    return scheme.flow


def indicator_sizes(batch: Batch, average: Variables) -> list[Value]:
    """Against what a change is small, in each variable that the shock limiters watch."""
    if batch.scheme.has_maximum_principle:
        return [batch.parameter("data_range")]
    sizes = batch.scheme.equation.magnitudes(average)
    return [sizes[variable] for variable in batch.scheme.indicators]


def floor_share(scheme: Scheme, name: str) -> float:
    if name in non_negative_names(scheme.equation):
        return DEPTH_FLOOR
    usual = _CONSERVED_FLOOR if name in scheme.names else _DERIVED_FLOOR
    return scheme.flow.floor_shares.get(name, usual)


def floor_share_at(scheme: Scheme, name: str, average: Variables) -> Value:
    """At Mach numbers of thousands, the usual share of the pressure is lost in the energy."""
    if name in scheme.names or not defines(scheme.flow, "admissible_frame"):
        return floor_share(scheme, name)
    frame = scheme.flow.admissible_frame(average[: scheme.flow_variables])
    return np.clip(frame.resolution(), floor_share(scheme, name), 0.25)


def is_above(scheme: Scheme, name: str, value: Value, floor: Value = 0.0) -> Mask:
    return as_mask(value >= floor if name in non_negative_names(scheme.equation) else value > floor)


def holds_fractions(batch: Batch, average: Variables) -> Mask:
    scheme = batch.scheme
    slack = FRACTION_SLACK * average[0]
    if isinstance(
        scheme.flow, Layer
    ):  # a film's fractions are round-off; until a step, any may be a film
        slack += where(batch.parameter("dry_depth") > 0, batch.parameter("dry_depth"), math.inf)
    tests = [
        (average[n] >= -slack) & (average[n] <= average[0] + slack)
        if each.is_fraction
        else average[n] >= average[0] * batch.of_quantity("least", n)
        for n, each in scheme.carried.items()
        if each.lower == 0
    ]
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


def off_zero(scheme: Scheme, u: Variables, average: Variables) -> Variables:
    """Volume points are not the limiter's, so what a flux may divide by is kept off zero there."""
    return [
        np.maximum(floor_share(scheme, name) * mean, value)
        if name in scheme.bounded_names and not scheme.has_maximum_principle
        else value
        for name, value, mean in zip(scheme.names, u, average, strict=True)
    ]


def any_of(masks: Sequence[Value]) -> Mask:
    return reduce(np.logical_or, masks, as_mask(False))


def crossing_rate(batch: Batch) -> Value:
    """One over the time in which the waves of a cell's average cross it."""
    speed, average = batch.flow().wave_speed, batch.flow_average()
    axes = batch.scheme.live_axes
    return unordered_sum([speed(average, d) * batch.parameter("inverse_spacing", d) for d in axes])


def moved_by(u: Variables, source: Variables, span: Value) -> list[Value]:
    return [value + span * rate for value, rate in zip(u, source, strict=True)]


def drains(batch: Batch, average: Variables, mean: Variables, span: Value) -> Mask:
    """Whether an Euler step of the source alone would leave the average inadmissible."""
    moved = moved_by(average, mean, span)
    return ~is_admissible(batch, moved) | any_of([~np.isfinite(value) for value in moved])


def drain_rate(batch: Batch, mean: Variables, longest: Lanes, lanes: Mask) -> Lanes:
    """One over `longest`, doubled until an Euler step keeps the average admissible."""
    span = variables([longest])
    for attempt in loop(_MOST_HALVINGS):
        too_long = lanes & drains(batch, batch.average()[: len(mean)], mean, span[0])
        attempt.leave_if(~too_long.any())
        span[0] = where(too_long, 0.5 * span[0], span[0])
    return as_lanes(1 / span[0])


def force_drain_rate(batch: Batch, mean_force: Variables) -> Value:
    """One over an Euler step of the force alone that keeps the average admissible."""
    scheme, force = batch.scheme, list(map(as_lanes, mean_force))
    if isinstance(scheme.flow, FixedSound):  # any would, so this one just doubles its speed
        average, rows = batch.flow_average(), slice(1, 1 + vector_length(scheme.flow))
        own = np.sqrt(dot(average[rows], average[rows]))
        return np.sqrt(dot(force[rows], force[rows])) / (own + scheme.flow.sound_speed * average[0])
    if not defines(scheme.flow, "admissible_frame"):
        return drain_rate(batch, force, as_lanes(_HORIZON / crossing_rate(batch)), batch.filled())
    frame = scheme.flow.admissible_frame(batch.flow_average())
    return frame.gauge([0.0] * len(scheme.bounded_names), float("inf"), 2.0)(frame.relative(force))
