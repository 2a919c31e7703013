"""The recipe of a Runge–Kutta stage for one batch. The components' hooks fill it in."""

from pbp.equations.contract import Value
from pbp.method.tensor import rounded
from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import Lanes, Mask
from pbp.simd.memory import Memory
from pbp.solver.component import Increments
from pbp.solver.dg.constancy import keep_constant
from pbp.solver.dg.residual import EulerStep, StageWeights, flux_increments
from pbp.solver.dg.volume import volume_values
from pbp.solver.limiters.admissible import any_of
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work


def update(
    scheme: Scheme,
    work: Work,
    registers: list[Memory],
    number: Index,
    weights: StageWeights,
    step_size: Lanes,
    time: Lanes,
) -> Index:
    """For a batch whose face slots are filled. Returns the lanes that changed."""
    source, base, target, stash = (Batch(scheme, work, state, number) for state in registers)
    before, values = source.average(), volume_values(source)
    step, duration = rounded(weights.step * step_size), rounded(weights.share * step_size)
    euler = EulerStep(source, target, before, values, weights, step_size, time, step, duration)
    at_rest = source.rest_shapes(before)

    increments = flux_increments(euler)
    for part in scheme.components:
        increments = part.add_increments(euler, increments)
    _take_euler_step(source, increments, target)
    for part in scheme.components:
        part.after_euler_step(euler)
    _mix(weights, base, target, stash)

    span = rounded((1 - weights.base) * step)
    _add_shapes(target, at_rest, -1.0)  # what follows flattens a cell towards its state of rest
    scheme.shocks.after_stage(target, before, span)
    changed = keep_constant(target, before)
    _add_shapes(target, at_rest, 1.0)
    scheme.shocks.finish_stage(target, span)
    return changed


def limit_and_measure(batch: Batch) -> Mask:
    """Enforce all bounds, and raise the peaks that the next step needs.

    Returns the lanes that cannot be made admissible.
    """
    scheme = batch.scheme
    for part in scheme.components:
        part.on_averages(batch)
    for variable, mean in enumerate(batch.average()):
        batch.raise_peak("averages", variable, abs(mean))
    faulty = scheme.bounds.limit_and_measure(batch) | bound_last(batch, measures=True)
    if "drain_rate" in scheme.peaks:
        rate: Value = 0.0
        values = volume_values(batch)
        for part in scheme.components:
            rate = part.add_drain_rate(batch, values, rate)
        batch.raise_peak("drain_rate", 0, rate)
    return faulty


def bound_last(batch: Batch, measures: bool = False) -> Mask:
    faulty = [part.bound_last(batch, measures) for part in batch.scheme.components]
    for part in batch.scheme.components:
        part.after_bounds(batch, measures)
    return any_of([lanes for lanes in faulty if lanes is not None])


def add_to_sums(batch: Batch) -> None:
    """Of an accepted step."""
    scheme = batch.scheme
    for variable in range(scheme.variables):
        largest = batch.work.tallies.peaks.element(scheme.peaks.start("averages") + variable)
        amount = batch.volume() * batch.stored_average(variable)[0]
        batch.add_exactly("totals", variable, amount, largest)
    for part in scheme.components:
        part.add_to_sums(batch)


def _take_euler_step(source: Batch, increments: Increments, target: Batch) -> None:
    scheme = source.scheme
    for variable in repeat(scheme.variables, scheme.unrolled):
        terms = zip(source.series(variable), increments(variable), scheme.live_modes, strict=True)
        stepped = [u + d if lives else 0.0 for u, d, lives in terms]
        target.coefficients.write(variable * scheme.modes, stepped)


def _mix(weights: StageWeights, base: Batch, target: Batch, stash: Batch) -> None:
    """Turn the Euler step in the target into the stage's result. The stash may be the base."""
    scheme = target.scheme

    def for_each_value(stashes: bool) -> None:
        for variable in repeat(scheme.variables, scheme.unrolled):
            old, new, kept = (
                b.coefficients.at(variable * scheme.modes) for b in (base, target, stash)
            )
            for n in range(scheme.modes):
                stepped = new[n]
                new[n] = stepped + weights.base * (old[n] - stepped)
                if stashes:
                    kept[n] += weights.stash * (stepped - kept[n])

    stashes = (weights.stash > 0).any()
    with when(stashes):
        for_each_value(stashes=True)
    with when(~(stashes | ~(weights.base > 0).any())):
        for_each_value(stashes=False)


def _add_shapes(batch: Batch, shapes: list[list[Value]], sign: float) -> None:
    for variable, shape in enumerate(shapes):
        pairs = zip(batch.series(variable)[1:], shape[1:], strict=True)
        batch.coefficients.write(
            variable * batch.scheme.modes + 1, [a + sign * b for a, b in pairs]
        )
