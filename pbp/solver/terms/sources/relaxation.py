"""The stiff cells' source: integrated at each volume Gauss point, and held near its equilibrium.

The points are projected back, so the new average is a convex combination of admissible states,
whatever the step. Plain splitting would let the flow push a fast variable away for a whole step,
which is first order. So the share of a stage's change that the source would undo at once is left
out.
"""

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.dg.volume import volume_values
from pbp.solver.limiters.admissible import any_of, crossing_rate, is_admissible
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work, bounded_values, constrain
from pbp.solver.terms.sources.exponential import (
    Matrix,
    identity,
    mixed,
    product,
    propagator,
    times,
    trace,
)
from pbp.solver.terms.sources.pointwise import (
    SMALLEST,
    Linearised,
    Runoff,
    Shares,
    centre_of,
    driven_variables,
    is_zero,
    source_at,
    volume_points,
)
from pbp.solver.terms.sources.reaction_fronts import LEAST_JUMP
from pbp.solver.terms.sources.source_cells import (
    PARTLY_STIFF,
    RUNAWAY,
    STIFF,
    UNRESOLVED,
    coarseness,
    note_trouble,
    raise_source_peak,
    source_entry,
)
from pbp.solver.terms.sources.substeps import integrate

_NEARLY_LINEAR = 0.25  # the correction fades between this error of the linearisation and twice it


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
    constrain(scheme, batch.work, batch.coefficients, lanes=lanes)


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
    crossings = crossing_rate(batch) * coarseness(batch)
    runs_away = (growth[0] > crossings) & (had_a_jump | _holds_a_jump(batch))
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
            kept = batch.within(work.own.unrelaxed)
            for n in repeat(scheme.variables * scheme.modes, scheme.unrolled):
                kept[n] = batch.coefficients[n]
        shares = [where(regime == PARTLY_STIFF, due / duration, 1.0) for due in (owed, half_step)]
        _relax(batch, time - duration * is_after, duration, Shares(*shares))
        batch.store_averages()


def _correction(jacobian: Matrix, size: int, half_step: Lanes) -> Matrix:
    """Φ − 1, with Φ close to tanh(z/2)/(z/2) for z = Δt·J, and free of its poles.

    With that Φ, a variable's mean over the stages is where a steady flow and the source balance.
    """
    change, gain = propagator(jacobian, size, half_step)
    overshoot = mixed((1.0, identity(size)), (-0.5, change), (-0.5, product(change, change)))
    whole = mixed((1 / half_step, product(gain, overshoot)), (-1.0, identity(size)))
    driven = {row for row, _ in jacobian}
    return {place: +entry for place, entry in whole.items() if place[0] in driven}


def _trust(batch: Batch, linear: Variables, actual: Variables, removed: Variables) -> Lanes:
    """From 1 to 0, how well the derivatives foretell the source's answer to a stage.

    They fail for a source that acts on one side only, such as cooling down to a floor.
    """
    sizes = batch.scheme.equation.magnitudes(batch.average())
    foretold: Value = 0.0
    missed: Value = 0.0
    for n in driven_variables(batch):
        per_size = 1 / (sizes[n] + abs(removed[n]) + SMALLEST)
        weight = abs(removed[n]) * per_size * per_size
        foretold += weight * abs(linear[n])
        missed += weight * abs(actual[n] - linear[n])
    trust = 2 - missed / (_NEARLY_LINEAR * as_lanes(foretold))
    return where(trust > 0, np.minimum(trust, 1.0), 0.0)


def _keeps_bounds(batch: Batch, proved: Variables, corrected: Variables) -> Mask:
    keeps = is_admissible(batch, corrected)
    if batch.scheme.has_maximum_principle:
        return keeps
    pairs = zip(*(bounded_values(batch.scheme, u) for u in (corrected, proved)), strict=True)
    return keeps & ~any_of([2 * new < old for new, old in pairs])


def hold_equilibrium(
    batch: Batch, changes: Memory, time: Lanes, step_size: Lanes, weight: Value, share: Value
) -> None:
    """Correct the `changes`, as [variable, mode], of an Euler step of `weight` times the step.

    Its residual has the weight `share` in the whole step.
    """
    scheme, average = batch.scheme, batch.average()
    regime = source_entry(batch, "regime")[0]
    is_stiff = batch.filled() & (regime >= PARTLY_STIFF)
    with when(is_stiff.any()):
        centre = centre_of(batch, Shares(mechanical=as_lanes(regime == STIFF)))
        local = Linearised(batch, centre, time, average, range(scheme.variables))
        if is_zero(trace(local.jacobian)):
            return
        correction = _correction(
            local.jacobian, scheme.variables, where(is_stiff, 0.5 * step_size, 0.0)
        )
        change = changes.read(0, scheme.variables, scheme.modes)
        proved = [u + d for u, d in zip(average, change, strict=True)]
        answer = source_at(batch, centre, time, proved)
        actual = [after - before for after, before in zip(answer, local.values, strict=True)]
        removed = times(correction, change)
        trust = _trust(batch, times(local.jacobian, change), actual, removed)
        corrected = [u + trust * d for u, d in zip(proved, removed, strict=True)]
        applies = is_stiff & (trust > 0) & (as_lanes(trace(local.jacobian)) < 0)
        applies &= _keeps_bounds(batch, proved, corrected)
        driven = sorted({row for row, _ in correction})
        for n in driven:
            added = where(applies, share / weight * (trust * removed[n]), 0.0)
            batch.enter("sources", n, added)
        for mode in repeat(scheme.modes, scheme.unrolled):
            change = changes.read(mode, scheme.variables, scheme.modes)
            removed = times(correction, change)
            for n in driven:
                held = where(applies, change[n] + trust * removed[n], change[n])
                changes[mode + n * scheme.modes] = held
