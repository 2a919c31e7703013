"""How fast a source is in a batch's cells."""

from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Equation, Value, Variables, components, primitive_components
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import combine, unordered_sum
from pbp.simd.control import when
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.limiters.floors import is_admissible
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.sources.exponential import trace
from pbp.solver.terms.sources.points import (
    Linearised,
    Shares,
    any_of,
    driven_variables,
    source_at,
    volume_points,
)
from pbp.solver.terms.sources.runoff import braked_axes

# In (k + 1)²·|v|/Δx. The terms of a sphere reach 8 at the Gauss point beside its centre.
_FLOW_RATE = 12.0
# A stable step misses a decay by 3.5% at most, so from this close it errs by 10⁻⁴ of the state.
_NEAR_EQUILIBRIUM = 3e-3


class Survey(NamedTuple):
    sources: Memory  # [variable, point]
    mean: list[Value]
    rate: Lanes  # the fastest at any point
    growth: Lanes  # the largest trace of the Jacobian
    acts: Mask
    shares: Shares


def survey_source(
    batch: Batch, values: Memory, time: Lanes, sources: Memory, shares: Shares
) -> Survey:
    scheme, driven = batch.scheme, driven_variables(batch)
    rate, growth, acts = (variables([0.0]) for _ in range(3))
    for point in volume_points(batch, values, shares):
        local = Linearised(batch, point.place, time, point.state, driven)
        source = local.significant()
        sources.write(point.number, source, scheme.points)
        rate[0] = np.maximum(as_lanes(local.rate), rate[0])
        growth[0] = np.maximum(as_lanes(trace(local.jacobian)), growth[0])
        acts[0] = where(any_of([as_lanes(source[n]) != 0 for n in driven]), 1.0, acts[0])
    weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim)[1]
    mean: list[Value] = [0.0] * scheme.variables
    for n in driven:
        at_points = sources.read(n * scheme.points, scheme.points)
        mean[n] = batch.project(at_points)[0] if scheme.power else combine(weights, at_points)
    return Survey(sources, mean, rate[0], growth[0], acts[0] > 0, shares)


def _moved(u: Variables, source: Variables, span: Value) -> list[Value]:
    return [value + span * rate for value, rate in zip(u, source, strict=True)]


def drains(batch: Batch, average: Variables, mean: Variables, span: Value) -> Mask:
    """Whether an Euler step of the source alone would leave the average inadmissible."""
    moved = _moved(average, mean, span)
    return ~is_admissible(batch, moved) | any_of([~np.isfinite(value) for value in moved])


def _turns(batch: Batch, values: Memory, time: Lanes, survey: Survey, span: Value) -> Mask:
    """Whether an Euler step would carry a point far, and to where its source is quite another.

    The derivatives do not tell of a source that a threshold switches off.
    """
    scheme, turns = batch.scheme, variables([0.0])
    for point in volume_points(batch, values, survey.shares):
        source = survey.sources.read(point.number, scheme.variables, scheme.points)
        later = source_at(batch, point.place, time, _moved(point.state, source, span))
        sizes = scheme.equation.magnitudes(point.state)
        tests = [
            2 * span * abs(later[n] - source[n]) > sizes[n] + span * abs(source[n])
            for n in driven_variables(batch)
        ]
        turns[0] = where(any_of(tests), 1.0, turns[0])
    return turns[0] > 0


def _outruns(batch: Batch, average: Variables, survey: Survey, span: Value) -> Mask:
    return (survey.rate * span > 1) | drains(batch, average, survey.mean, span)


def _at_rest(equation: Equation, u: Variables) -> Variables:
    named = zip(primitive_components(equation), equation.to_primitive(u), strict=True)
    vectors = components(equation, equation.vectors)
    return equation.to_conserved([0.0 if name in vectors else value for name, value in named])


def _goes_with_the_flow(
    batch: Batch, values: Memory, time: Lanes, survey: Survey, span: Value
) -> Mask:
    """Whether motion alone makes the source fast, and no faster than it makes the flux.

    Such are the terms in v/r of a round geometry. They balance the flux, and must not be split.
    """
    scheme, equation, flow = batch.scheme, batch.scheme.equation, batch.flow()
    count = scheme.flow_variables
    still, crossings = scratch(scheme.variables * scheme.points), variables([0.0])
    for point in volume_points(batch, values, survey.shares):
        u = _at_rest(equation, point.state)
        still.write(point.number * scheme.variables, u)
        rates = [
            (flow.wave_speed(point.state[:count], axis) - flow.wave_speed(u[:count], axis))
            * batch.parameter("inverse_spacing", axis)
            for axis in range(scheme.dim)
        ]
        crossings[0] = np.maximum(as_lanes(unordered_sum(rates)), crossings[0])
    flow_span = np.minimum(1 / (_FLOW_RATE * (scheme.degree + 1) ** 2 * crossings[0]), span)
    at_rest = survey_source(
        batch, still, time, scratch(scheme.variables * scheme.points), survey.shares
    )
    is_fast_at_rest = _outruns(batch, _at_rest(equation, batch.average()), at_rest, span)
    is_fast = _outruns(batch, batch.average(), survey, flow_span)
    return (flow_span < span) & ~(is_fast_at_rest | is_fast)


def is_stiff(
    batch: Batch, values: Memory, time: Lanes, survey: Survey, span: Value, may_turn: Mask
) -> Mask:
    """Whether the source acts within the span. Its turns are looked for in some lanes only."""
    stiff = variables([batch.filled() & _outruns(batch, batch.average(), survey, span)])
    may_turn &= batch.filled() & survey.acts & ~(stiff[0] > 0)
    with when(may_turn.any()):
        stiff[0] += may_turn & _turns(batch, values, time, survey, span)
    if batch.scheme.equation.vectors and not braked_axes(batch):  # friction is split with its slope
        with when((stiff[0] > 0).any()):
            stiff[0] = where(_goes_with_the_flow(batch, values, time, survey, span), 0.0, stiff[0])
    return stiff[0] > 0


def can_be_parted(batch: Batch, values: Memory, survey: Survey, span: Value) -> Mask:
    """Whether the surveyed share of a source, and the rest that offsets it, each keep the bounds.

    They do not in cold, fast gas, where a force without its work would take all the heat.
    """
    scheme, fails = batch.scheme, variables([0.0])
    for point in volume_points(batch, values, survey.shares):
        source = survey.sources.read(point.number, scheme.variables, scheme.points)
        fails[0] += any_of([drains(batch, point.state, source, way * span) for way in (2, -2)])
    return fails[0] == 0


def is_near_equilibrium(batch: Batch, values: Memory, survey: Survey) -> Mask:
    scheme, is_far = batch.scheme, variables([survey.growth > 0])
    span = 1 / (_NEAR_EQUILIBRIUM * survey.rate)
    for point in volume_points(batch, values, survey.shares):
        source = survey.sources.read(point.number, scheme.variables, scheme.points)
        sizes = scheme.equation.magnitudes(point.state)
        tests = [~(span * abs(source[n]) <= sizes[n]) for n in driven_variables(batch)]
        tests += [drains(batch, point.state, source, sign * span) for sign in (1, -1)]
        is_far[0] += any_of(tests)
    return is_far[0] == 0
