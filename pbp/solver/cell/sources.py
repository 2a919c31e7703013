"""Which cells take their source within the stages, and that source.

The others are stiff: `relaxation` integrates their source before and after the stages.
"""

from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Equation, State, Value, components, primitive_components
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import combine, unordered_sum
from pbp.simd.control import Index, loop, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.cell.batch import Batch, Work
from pbp.solver.cell.scaling import is_admissible
from pbp.solver.cell.source_points import (
    Linearised,
    any_of,
    driven_variables,
    source_at,
    volume_points,
)
from pbp.solver.cell.volume import volume_values
from pbp.solver.scheme import Scheme
from pbp.solver.workspace import MILD, RESTING, STIFF

_MOST_HALVINGS = 60
# In (k + 1)²·|v|/Δx. The terms of a sphere reach 8 at the Gauss point beside its centre.
_FLOW_RATE = 12.0


class _Survey(NamedTuple):
    sources: Memory  # [variable, point]
    mean: list[Value]
    rate: Lanes  # the fastest at any point
    acts: Mask


def _survey(batch: Batch, values: Memory, time: Lanes, sources: Memory) -> _Survey:
    scheme, driven = batch.scheme, driven_variables(batch)
    rate, acts = variables([0.0]), variables([0.0])
    for point in volume_points(batch, values):
        local = Linearised(scheme, point.position, time, point.state, driven)
        source = local.significant()
        sources.write(point.number, source, scheme.points)
        rate[0] = np.maximum(as_lanes(local.rate), rate[0])
        acts[0] = where(any_of([as_lanes(source[n]) != 0 for n in driven]), 1.0, acts[0])
    weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim)[1]
    mean = [
        combine(weights, sources.read(n * scheme.points, scheme.points)) if n in driven else 0.0
        for n in range(scheme.variables)
    ]
    return _Survey(sources, mean, rate[0], acts[0] > 0)


def _moved(u: State, source: State, span: Value) -> list[Value]:
    return [value + span * rate for value, rate in zip(u, source, strict=True)]


def _drains(batch: Batch, average: State, mean: State, span: Value) -> Mask:
    """Whether an Euler step of the source alone would leave the average inadmissible."""
    moved = _moved(average, mean, span)
    return ~is_admissible(batch, moved) | any_of([~np.isfinite(value) for value in moved])


def _turns(batch: Batch, values: Memory, time: Lanes, sources: Memory, span: Value) -> Mask:
    """Whether an Euler step would carry a point far, and to where its source is quite another.

    The derivatives do not tell of a source that a threshold switches off.
    """
    scheme, turns = batch.scheme, variables([0.0])
    for point in volume_points(batch, values):
        source = sources.read(point.number, scheme.variables, scheme.points)
        later = source_at(scheme, point.position, time, _moved(point.state, source, span))
        sizes = scheme.equation.magnitudes(point.state)
        tests = [
            2 * span * abs(later[n] - source[n]) > sizes[n] + span * abs(source[n])
            for n in driven_variables(batch)
        ]
        turns[0] = where(any_of(tests), 1.0, turns[0])
    return turns[0] > 0


def _outruns(batch: Batch, average: State, survey: _Survey, span: Value) -> Mask:
    return (survey.rate * span > 1) | _drains(batch, average, survey.mean, span)


def _at_rest(equation: Equation, u: State) -> State:
    named = zip(primitive_components(equation), equation.to_primitive(u), strict=True)
    vectors = components(equation, equation.vectors)
    return equation.to_conserved([0.0 if name in vectors else value for name, value in named])


def _goes_with_the_flow(
    batch: Batch, values: Memory, time: Lanes, survey: _Survey, span: Value
) -> Mask:
    """Whether motion alone makes the source fast, and no faster than it makes the flux.

    Such are the terms in v/r of a round geometry. They balance the flux, and must not be split.
    """
    scheme, equation = batch.scheme, batch.scheme.equation
    still, crossings = scratch(scheme.variables * scheme.points), variables([0.0])
    for point in volume_points(batch, values):
        u = _at_rest(equation, point.state)
        still.write(point.number * scheme.variables, u)
        rates = [
            (equation.wave_speed(point.state, axis) - equation.wave_speed(u, axis))
            * batch.parameter("inverse_spacing", axis)
            for axis in range(scheme.dim)
        ]
        crossings[0] = np.maximum(as_lanes(unordered_sum(rates)), crossings[0])
    flow_span = np.minimum(1 / (_FLOW_RATE * (scheme.degree + 1) ** 2 * crossings[0]), span)
    at_rest = _survey(batch, still, time, scratch(scheme.variables * scheme.points))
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
        stiff[0] += may_turn & _turns(batch, values, time, survey.sources, span)
    if batch.scheme.equation.vectors:
        with when((stiff[0] > 0).any()):
            stiff[0] = where(_goes_with_the_flow(batch, values, time, survey, span), 0.0, stiff[0])
    return stiff[0] > 0


def _drain_rate(batch: Batch, mean: State, longest: Lanes, lanes: Mask) -> Lanes:
    """One over `longest`, doubled until an Euler step keeps the average admissible."""
    span = variables([longest])
    for attempt in loop(_MOST_HALVINGS):
        too_long = lanes & _drains(batch, batch.average(), mean, span[0])
        attempt.leave_if(~too_long.any())
        span[0] = where(too_long, 0.5 * span[0], span[0])
    return as_lanes(1 / span[0])


def classify(
    scheme: Scheme,
    work: Work,
    state: Memory,
    number: Index,
    time: Lanes,
    mild_span: Lanes,
    longest: Lanes,
) -> None:
    """A source is mild if it takes longer than `mild_span` to act."""
    batch = Batch(scheme, work, state, number)
    values = volume_values(batch)
    survey = _survey(batch, values, time, scratch(scheme.variables * scheme.points))
    shapes = [mode for n in range(scheme.variables) for mode in batch.series(n)[1:]]
    is_astir = batch.filled() & (survey.acts | any_of([mode != 0 for mode in shapes]))
    is_mild = is_astir & ~_is_stiff(batch, values, time, survey, mild_span, is_astir)
    batch.source_entry("regime")[0] = where(is_mild, MILD, where(is_astir, STIFF, RESTING))
    batch.source_entry("owed")[0] = 0.0
    batch.source_entry("trouble")[0] = 0.0
    batch.raise_source_peak("regime", batch.source_entry("regime")[0], batch.filled())
    batch.raise_source_peak(
        "drain_rate", _drain_rate(batch, survey.mean, longest, is_mild), is_mild
    )
    batch.raise_source_peak("decay_rate", survey.rate, is_mild)


def stage_sources(
    batch: Batch, values: Memory, time: Lanes, step: Lanes, duration: Lanes
) -> tuple[Memory, Mask]:
    """The source, as [variable, point], and the lanes that take it in this Euler step.

    A source may turn stiff within a step, as when a shock arrives. The cell then owes the
    stage's `duration` to the relaxation that follows the step.
    """
    scheme, average = batch.scheme, batch.average()
    sources, takes = scratch(scheme.variables * scheme.points), variables([0.0])
    is_open = batch.filled() & (batch.source_entry("regime")[0] != STIFF)
    with when(is_open.any()):
        survey, sizes = _survey(batch, values, time, sources), scheme.equation.magnitudes(average)
        changes = [2 * step * abs(survey.mean[n]) > sizes[n] for n in driven_variables(batch)]
        owes = is_open & survey.acts & _is_stiff(batch, values, time, survey, step, any_of(changes))
        batch.source_entry("owed")[0] += where(owes, duration, 0.0)
        takes[0] = is_open & ~owes
    return sources, takes[0] > 0
