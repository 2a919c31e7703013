"""The stiff cells' source, integrated at each volume Gauss point and projected back.

The new average is a convex combination of the points' admissible states, whatever the step.
"""

import numpy as np

from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import Lanes, Mask, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.dg.volume import volume_values
from pbp.solver.limiters.divergence import remove_divergence
from pbp.solver.scheme import Scheme
from pbp.solver.storage.averages import store_averages
from pbp.solver.storage.batch import Batch, Work
from pbp.solver.terms.sources.cells import (
    PARTLY_STIFF,
    RUNAWAY,
    UNRESOLVED,
    note_trouble,
    raise_source_peak,
    source_entry,
)
from pbp.solver.terms.sources.jumps import LEAST_JUMP
from pbp.solver.terms.sources.points import (
    Shares,
    any_of,
    crossing_rate,
    driven_variables,
    volume_points,
)
from pbp.solver.terms.sources.runoff import Runoff
from pbp.solver.terms.sources.substeps import integrate


def _project(batch: Batch, results: Memory, lanes: Mask) -> None:
    scheme = batch.scheme
    for variable in driven_variables(batch):
        at_points = results.read(variable * scheme.points, scheme.points)
        series = batch.project(at_points)
        before = batch.series(variable)
        is_even = ~any_of([value != at_points[0] for value in at_points[1:]])
        even = [at_points[0]] + [0.0] * (scheme.modes - 1)
        after = [
            where(lanes, where(is_even, flat, new), old)
            for flat, new, old in zip(even, series, before, strict=True)
        ]
        batch.coefficients.write(variable * scheme.modes, after)
        added = where(lanes, after[0] - before[0], 0.0)
        batch.enter("sources", variable, added)
    remove_divergence(scheme, batch.work, batch.coefficients, lanes)


def _holds_a_jump(batch: Batch) -> Mask:
    sizes = batch.scheme.equation.magnitudes(batch.average())
    shapes = {n: sum(map(abs, batch.series(n)[1:])) for n in driven_variables(batch)}
    return any_of([shape > LEAST_JUMP * sizes[n] for n, shape in shapes.items()])


def _relax(batch: Batch, start: Lanes, duration: Lanes, shares: Shares) -> None:
    scheme = batch.scheme
    results, moved = scratch(scheme.variables * scheme.points), variables([0.0])
    stopped, worst, growth = (variables([0.0]) for _ in range(3))
    had_a_jump, runoff = _holds_a_jump(batch), Runoff(batch)
    for point in volume_points(batch, volume_values(batch), shares):
        outcome = integrate(runoff.at(point.number), point, start, duration)
        results.write(point.number, outcome.state, scheme.points)
        moved[0] += any_of([outcome.state[n] != point.state[n] for n in driven_variables(batch)])
        stopped[0] += outcome.trouble > 0
        worst[0] = np.maximum(outcome.trouble, worst[0])
        growth[0] = np.maximum(outcome.growth, growth[0])
    has_moved = (duration > 0) & (moved[0] > 0)
    _project(batch, results, has_moved)
    # A single point may be at a bound only because the limiter has put it there.
    counts = (worst[0] == UNRESOLVED) | (2 * stopped[0] > scheme.points)
    runs_away = (growth[0] > crossing_rate(batch)) & (had_a_jump | _holds_a_jump(batch))
    trouble = where(counts, worst[0], where(runs_away, RUNAWAY, 0.0))
    note_trouble(batch, trouble, duration > 0)
    raise_source_peak(batch, "moved", 1.0, has_moved)


def relax(
    scheme: Scheme,
    work: Work,
    state: Memory,
    number: Index,
    time: Lanes,
    half_step: Lanes,
    is_after: Index,
) -> None:
    """From the step's start `time` on, or after its stages and up to its end `time`."""
    batch = Batch(scheme, work, state, number)
    regime, owed = source_entry(batch, "regime")[0], source_entry(batch, "owed")[0]
    duration = where(batch.filled(), where(regime >= PARTLY_STIFF, half_step, 0.0) + owed, 0.0)
    with when((duration > 0).any()):
        with when(is_after.equals(0)):
            kept = batch.within(work.sources.unrelaxed)
            for n in repeat(scheme.variables * scheme.modes, scheme.unrolled):
                kept[n] = batch.coefficients[n]
        shares = [where(regime == PARTLY_STIFF, due / duration, 1.0) for due in (owed, half_step)]
        _relax(batch, time - duration * is_after, duration, Shares(*shares))
        store_averages(scheme, work, state, number)
