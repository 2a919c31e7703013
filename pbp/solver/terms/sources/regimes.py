"""Which cells take their source within the stages, and that source.

The others are stiff: `relaxation` integrates their source before and after the stages.
"""

from typing import NamedTuple

from pbp.equations.contract import Value, Variables
from pbp.simd.control import Index, loop, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.dg.volume import volume_values
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work
from pbp.solver.terms.sources.cells import (
    MILD,
    PARTLY_STIFF,
    RESTING,
    STIFF,
    raise_source_peak,
    source_entry,
)
from pbp.solver.terms.sources.points import Shares, any_of, driven_variables, source_of
from pbp.solver.terms.sources.stiffness import (
    Survey,
    can_be_parted,
    drains,
    is_near_equilibrium,
    is_stiff,
    survey_source,
)

_MOST_HALVINGS = 60


class Spans(NamedTuple):
    """Times with which that of a source is compared."""

    resolved: Value  # the stages follow a slower source accurately
    stable: Value  # and one that is slower than this, if it is near its equilibrium
    harmless: Value  # a source that keeps the bounds for so long is not looked at further


def drain_rate(batch: Batch, mean: Variables, longest: Lanes, lanes: Mask) -> Lanes:
    """One over `longest`, doubled until an Euler step keeps the average admissible."""
    span = variables([longest])
    for attempt in loop(_MOST_HALVINGS):
        too_long = lanes & drains(batch, batch.average()[: len(mean)], mean, span[0])
        attempt.leave_if(~too_long.any())
        span[0] = where(too_long, 0.5 * span[0], span[0])
    return as_lanes(1 / span[0])


def _is_mild(
    batch: Batch, values: Memory, time: Lanes, survey: Survey, spans: Spans, lanes: Mask
) -> Mask:
    stiff = variables([lanes & is_stiff(batch, values, time, survey, spans.resolved, lanes)])
    is_stable = (stiff[0] > 0) & (survey.rate * spans.stable <= 1)
    with when(is_stable.any()):
        stiff[0] -= is_stable & is_near_equilibrium(batch, values, survey)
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
        survey = survey_source(batch, values, time, sources, shares)
        is_astir = is_open & (~is_whole | survey.acts | any_of([mode != 0 for mode in shapes]))
        is_mild = is_astir & _is_mild(batch, values, time, survey, spans, is_astir)
        if source_of(batch).mechanical:
            parts = variables([is_mild])
            with when((is_mild & ~is_whole).any()):
                parts[0] = is_mild & can_be_parted(batch, values, survey, spans.resolved)
            is_mild = parts[0] > 0
        found = where(is_mild, where(is_whole, MILD, PARTLY_STIFF), where(is_astir, STIFF, RESTING))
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
        survey = survey_source(batch, values, time, sources, shares)
        sizes = scheme.equation.magnitudes(average)
        changes = [2 * step * abs(survey.mean[n]) > sizes[n] for n in driven_variables(batch)]
        owes = is_open & survey.acts & is_stiff(batch, values, time, survey, step, any_of(changes))
        source_entry(batch, "owed")[0] += where(owes, duration, 0.0)
        takes[0] = is_open & ~owes
    return sources, takes[0] > 0
