"""Keeping a stiff cell near its equilibrium while the stages run without its source.

Plain splitting lets the flow push a fast variable away for a whole step, which makes it first
order. So the share of a stage's change that the source would undo at once is left out.
"""

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.simd.control import repeat, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import Memory
from pbp.solver.limiters.floors import is_admissible
from pbp.solver.storage.batch import Batch, bounded_values
from pbp.solver.terms.sources.cells import PARTLY_STIFF, STIFF, source_entry
from pbp.solver.terms.sources.exponential import (
    Matrix,
    identity,
    linear_flow,
    mixed,
    product,
    times,
    trace,
)
from pbp.solver.terms.sources.points import (
    Linearised,
    Shares,
    any_of,
    centre_of,
    driven_variables,
    is_zero,
    source_at,
)

_NEARLY_LINEAR = 0.25  # the correction fades between this error of the linearisation and twice it
_TINY = 2.0**-400


def _correction(jacobian: Matrix, size: int, half_step: Lanes) -> Matrix:
    """Φ − 1, with Φ close to tanh(z/2)/(z/2) for z = Δt·J, and free of its poles.

    With that Φ, a variable's mean over the stages is where a steady flow and the source balance.
    """
    change, gain = linear_flow(jacobian, size, half_step)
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
        per_size = 1 / (sizes[n] + abs(removed[n]) + _TINY)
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
