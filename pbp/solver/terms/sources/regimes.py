"""Which cells take their source within the stages, and that source.

The others are stiff: `relaxation` integrates their source before and after the stages.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Equation, Value, Variables, components, primitive_components
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import combine, unordered_sum
from pbp.simd.control import Index, loop, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.dg.volume import volume_values
from pbp.solver.limiters.admissible import any_of, drain_rate, drains, moved_by
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work
from pbp.solver.terms.sources.exponential import trace
from pbp.solver.terms.sources.pointwise import (
    Linearised,
    Shares,
    SourcePoint,
    braked_axes,
    driven_variables,
    source_at,
    volume_points,
)
from pbp.solver.terms.sources.source_cells import (
    MILD,
    PARTLY_STIFF,
    RESTING,
    STIFF,
    raise_source_peak,
    source_entry,
    source_of,
)

# In (k + 1)²·|v|/Δx. The terms of a sphere reach 8 at the Gauss point beside its centre.
_FLOW_RATE = 12.0
# A stable step misses a decay by 3.5% at most, so from this close it errs by 10⁻⁴ of the state.
_NEAR_EQUILIBRIUM = 3e-3


class _Survey(NamedTuple):
    sources: Memory  # [variable, point]
    mean: list[Value]
    rate: Lanes  # the fastest at any point
    growth: Lanes  # the largest trace of the Jacobian
    acts: Mask
    shares: Shares

    def points(self, batch: Batch, values: Memory) -> Iterator[tuple[SourcePoint, list[Lanes]]]:
        """A loop over the volume points, each with its source."""
        scheme = batch.scheme
        for point in volume_points(batch, values, self.shares):
            yield point, self.sources.read(point.number, scheme.variables, scheme.points)


def _survey_source(
    batch: Batch, values: Memory, time: Lanes, sources: Memory, shares: Shares
) -> _Survey:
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
        mean[n] = (
            batch.project(at_points)[0]
            if "volume" in scheme.auxiliary
            else combine(weights, at_points)
        )
    return _Survey(sources, mean, rate[0], growth[0], acts[0] > 0, shares)


def _turns(batch: Batch, values: Memory, time: Lanes, survey: _Survey, span: Value) -> Mask:
    """Whether an Euler step would carry a point far, and to where its source is quite another.

    The derivatives do not tell of a source that a threshold switches off.
    """
    scheme, turns = batch.scheme, variables([0.0])
    for point, source in survey.points(batch, values):
        later = source_at(batch, point.place, time, moved_by(point.state, source, span))
        sizes = scheme.equation.magnitudes(point.state)
        tests = [
            2 * span * abs(later[n] - source[n]) > sizes[n] + span * abs(source[n])
            for n in driven_variables(batch)
        ]
        turns[0] = where(any_of(tests), 1.0, turns[0])
    return turns[0] > 0


def _outruns(batch: Batch, average: Variables, survey: _Survey, span: Value) -> Mask:
    return (survey.rate * span > 1) | drains(batch, average, survey.mean, span)


def _at_rest(equation: Equation, u: Variables) -> Variables:
    named = zip(primitive_components(equation), equation.to_primitive(u), strict=True)
    vectors = components(equation, equation.vectors)
    return equation.to_conserved([0.0 if name in vectors else value for name, value in named])


def _goes_with_the_flow(
    batch: Batch, values: Memory, time: Lanes, survey: _Survey, span: Value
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
    at_rest = _survey_source(
        batch, still, time, scratch(scheme.variables * scheme.points), survey.shares
    )
    is_fast_at_rest = _outruns(batch, _at_rest(equation, batch.average()), at_rest, span)
    is_fast = _outruns(batch, batch.average(), survey, flow_span)
    return (flow_span < span) & ~(is_fast_at_rest | is_fast)


def _is_stiff(
    batch: Batch, values: Memory, time: Lanes, survey: _Survey, span: Value, may_turn: Mask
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


def _can_be_parted(batch: Batch, values: Memory, survey: _Survey, span: Value) -> Mask:
    """Whether the surveyed share of a source, and the rest that offsets it, each keep the bounds.

    They do not in cold, fast gas, where a force without its work would take all the heat.
    """
    fails = variables([0.0])
    for point, source in survey.points(batch, values):
        fails[0] += any_of([drains(batch, point.state, source, way * span) for way in (2, -2)])
    return fails[0] == 0


def _is_near_equilibrium(batch: Batch, values: Memory, survey: _Survey) -> Mask:
    scheme, is_far = batch.scheme, variables([survey.growth > 0])
    span = 1 / (_NEAR_EQUILIBRIUM * survey.rate)
    for point, source in survey.points(batch, values):
        sizes = scheme.equation.magnitudes(point.state)
        tests = [~(span * abs(source[n]) <= sizes[n]) for n in driven_variables(batch)]
        tests += [drains(batch, point.state, source, sign * span) for sign in (1, -1)]
        is_far[0] += any_of(tests)
    return is_far[0] == 0


class Spans(NamedTuple):
    """Times with which that of a source is compared."""

    resolved: Value  # the stages follow a slower source accurately
    stable: Value  # and one that is slower than this, if it is near its equilibrium
    harmless: Value  # a source that keeps the bounds for so long is not looked at further


def _is_mild(
    batch: Batch, values: Memory, time: Lanes, survey: _Survey, spans: Spans, lanes: Mask
) -> Mask:
    stiff = variables([lanes & _is_stiff(batch, values, time, survey, spans.resolved, lanes)])
    is_stable = (stiff[0] > 0) & (survey.rate * spans.stable <= 1)
    with when(is_stable.any()):
        stiff[0] -= is_stable & _is_near_equilibrium(batch, values, survey)
    return stiff[0] == 0


def classify(
    scheme: Scheme,
    work: Work,
    state: Memory,
    number: Index,
    time: Lanes,
    spans: Spans,
) -> None:
    batch = Batch(scheme, work, state, number)
    values, regime = volume_values(batch), source_entry(batch, "regime")
    regime[0], source_entry(batch, "owed")[0], source_entry(batch, "trouble")[0] = STIFF, 0.0, 0.0
    shapes = [mode for n in range(scheme.variables) for mode in batch.series(n)[1:]]
    # The whole source is tried first, and where that is stiff, the mechanical variables' alone.
    for attempt in loop(2 if source_of(batch).mechanical else 1):
        is_whole, is_open = as_lanes(attempt) == 0, batch.filled() & (regime[0] == STIFF)
        attempt.leave_if(~is_open.any())
        sources, shares = (
            scratch(scheme.variables * scheme.points),
            Shares(other=as_lanes(is_whole)),
        )
        survey = _survey_source(batch, values, time, sources, shares)
        is_active = is_open & (~is_whole | survey.acts | any_of([mode != 0 for mode in shapes]))
        is_mild = is_active & _is_mild(batch, values, time, survey, spans, is_active)
        if source_of(batch).mechanical:
            parts = variables([is_mild])
            with when((is_mild & ~is_whole).any()):
                parts[0] = is_mild & _can_be_parted(batch, values, survey, spans.resolved)
            is_mild = parts[0] > 0
        found = where(
            is_mild, where(is_whole, MILD, PARTLY_STIFF), where(is_active, STIFF, RESTING)
        )
        regime[0] = where(is_open, found, regime[0])
        drain = drain_rate(batch, survey.mean, spans.harmless, is_mild)
        raise_source_peak(batch, "drain_rate", drain, is_mild)
        raise_source_peak(batch, "decay_rate", survey.rate, is_mild)
    regime[0] = where(batch.filled(), regime[0], RESTING)
    raise_source_peak(batch, "regime", regime[0], batch.filled())


def stage_sources(
    batch: Batch, values: Memory, time: Lanes, step: Lanes, duration: Lanes
) -> tuple[Memory, Mask]:
    """The source, as [variable, point], and the lanes that take it in this Euler step.

    A source may turn stiff within a step, as when a shock arrives. The cell then owes the
    stage's `duration` to the relaxation that follows the step.
    """
    scheme, average = batch.scheme, batch.average()
    sources, takes = scratch(scheme.variables * scheme.points), variables([0.0])
    regime = source_entry(batch, "regime")[0]
    is_open = batch.filled() & (regime != STIFF)
    with when(is_open.any()):
        shares = Shares(other=as_lanes(regime != PARTLY_STIFF))
        survey = _survey_source(batch, values, time, sources, shares)
        sizes = scheme.equation.magnitudes(average)
        changes = [2 * step * abs(survey.mean[n]) > sizes[n] for n in driven_variables(batch)]
        owes = is_open & survey.acts & _is_stiff(batch, values, time, survey, step, any_of(changes))
        source_entry(batch, "owed")[0] += where(owes, duration, 0.0)
        takes[0] = is_open & ~owes
    return sources, takes[0] > 0
