"""The DG residual of a batch, and the Runge–Kutta combination that it enters."""

from collections.abc import Callable
from typing import NamedTuple

from pbp.equations.contract import Value
from pbp.method.basis import modes
from pbp.method.integrators import Stage
from pbp.method.tensor import rounded
from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import Lanes, where
from pbp.simd.memory import Memory, scratch
from pbp.solver.dg.centre import centre_drag
from pbp.solver.dg.divergence import enter_face_terms, enter_solid_fluxes, flux_increments
from pbp.solver.dg.forces import force_modes
from pbp.solver.dg.powell import add_source_to_shapes
from pbp.solver.dg.volume import volume_values
from pbp.solver.limiters.divergence import remove_divergence
from pbp.solver.limiters.films import hold_films
from pbp.solver.limiters.fractions import damp_fractions
from pbp.solver.limiters.fronts import cool_fronts
from pbp.solver.limiters.heating import restore_heat
from pbp.solver.limiters.shock_limiters import SHOCK_LIMITERS
from pbp.solver.scheme import Scheme
from pbp.solver.stepping.constants import keep_constant
from pbp.solver.storage.batch import Batch, Work
from pbp.solver.terms.sources.pointwise import with_mean_pull
from pbp.solver.terms.sources.regimes import stage_sources
from pbp.solver.terms.sources.relaxation import hold_equilibrium

Increments = Callable[[Index | int], list[Value]]  # from a variable to the change of its modes


class StageWeights(NamedTuple):
    """A Stage's weights, as the kernels take them."""

    step: Value
    base: Value
    stash: Value
    share: Value  # the weight of this stage's residual in the whole step

    @classmethod
    def of(cls, stage: Stage, share: float) -> "StageWeights":
        return cls(stage.step_weight, stage.base_weight, stage.stash_weight, share)


def _with_forces(
    batch: Batch, values: Memory, of_flux: Increments, step: Lanes, duration: Lanes
) -> Increments:
    scheme, rates = batch.scheme, force_modes(batch, values)
    for variable in range(scheme.flow_variables):
        added = where(batch.filled(), duration * rates[variable * scheme.modes], 0.0)
        batch.enter("sources", variable, added)

    def of(variable: Index | int) -> list[Value]:
        pairs = zip(
            of_flux(variable), rates.read(variable * scheme.modes, scheme.modes), strict=True
        )
        return [change + step * rate for change, rate in pairs]

    return of


def _with_source(
    batch: Batch,
    values: Memory,
    of_flux: Increments,
    weights: StageWeights,
    step_size: Lanes,
    time: Lanes,
) -> Increments:
    scheme, step = batch.scheme, rounded(weights.step * step_size)
    duration = weights.share * step_size
    sources, takes = stage_sources(batch, values, time, step, duration)
    changes = scratch(scheme.variables * scheme.modes)
    for variable in repeat(scheme.variables, scheme.unrolled):
        at_points = sources.read(variable * scheme.points, scheme.points)
        series = [where(takes, mode, 0.0) for mode in batch.project(at_points)]
        pairs = zip(of_flux(variable), series, strict=True)
        changes.write(variable * scheme.modes, [d + step * s for d, s in pairs])
        batch.enter("sources", variable, duration * series[0])
    hold_equilibrium(with_mean_pull(batch), changes, time, step_size, weights.step, weights.share)
    return lambda variable: list(changes.read(variable * scheme.modes, scheme.modes))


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


def update(
    scheme: Scheme,
    work: Work,
    registers: list[Memory],
    number: Index,
    weights: StageWeights,
    step_size: Lanes,
    time: Lanes,
) -> Index:
    """One Stage for one batch, whose face fluxes are ready. Returns the lanes that changed."""
    batches = [Batch(scheme, work, state, number) for state in registers]
    source, base, target, stash = batches
    before = source.average()
    values = volume_values(source)
    step, duration = rounded(weights.step * step_size), rounded(weights.share * step_size)
    at_rest = source.rest_shapes(before)

    increments = flux_increments(source, values, step)
    if scheme.has_solid:
        enter_solid_fluxes(source, duration)
    if scheme.is_two_sided:
        enter_face_terms(source, duration)
    if scheme.is_two_sided or scheme.has_gravity:
        increments = _with_forces(source, values, increments, step, duration)
    if scheme.source:
        increments = _with_source(source, values, increments, weights, step_size, time)

    # Round-off must not start a variation along an idle axis, where the step is not stable.
    is_live = [
        sum(mode) == sum(mode[d] for d in scheme.live_axes)
        for mode in modes(scheme.degree, scheme.dim)
    ]
    for variable in repeat(scheme.variables, scheme.unrolled):
        terms = zip(source.series(variable), increments(variable), is_live, strict=True)
        stepped = [u + d if lives else 0.0 for u, d, lives in terms]
        target.coefficients.write(variable * scheme.modes, stepped)
    if scheme.is_solenoidal and scheme.live_axes:
        add_source_to_shapes(target, step)
    remove_divergence(scheme, work, target.coefficients, average=before)
    if scheme.has_centre_drag and scheme.radial_component:
        target.coefficients[scheme.radial_component * scheme.modes] += step * centre_drag(source)[0]
    if scheme.has_relief:
        hold_films(target, weights.share / weights.step)
    if scheme.is_solenoidal and scheme.live_axes:
        restore_heat(target, step, weights.share / weights.step)
    _mix(weights, base, target, stash)
    _add_shapes(target, at_rest, -1.0)  # what follows flattens a cell towards its state of rest
    if limit := SHOCK_LIMITERS[scheme.shock_limiter].in_update:
        span = rounded((1 - weights.base) * step)
        limit(target, before, span)
    changed = keep_constant(target, before)
    _add_shapes(target, at_rest, 1.0)
    if scheme.bends:
        cool_fronts(target)
    if scheme.damps and scheme.fractions:
        damp_fractions(target, span)
    return changed
