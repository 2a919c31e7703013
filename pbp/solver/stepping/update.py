"""The DG residual of a batch, and the Runge–Kutta combination that it enters."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value
from pbp.method.basis import modes
from pbp.method.integrators import Stage
from pbp.method.tensor import (
    moment_scale,
    rounded,
    to_modes_alike,
    unordered_sum,
)
from pbp.simd import WIDTH
from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import Lanes, where, window
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.block.batch import Batch, Work
from pbp.solver.limiters.shock_limiters import SHOCK_LIMITERS
from pbp.solver.residual.faces import face_jumps, flux_slot
from pbp.solver.residual.volume import flux_moments, volume_values
from pbp.solver.scheme import Scheme
from pbp.solver.sources.equilibrium import hold_equilibrium
from pbp.solver.sources.regimes import stage_sources

# A cell stays constant unless a stage changes it by more than this share of its own state.
# Otherwise underflowing tails of every wave would fill the mesh within a few hundred stages.
_NEGLIGIBLE_SHAPE = 2.0**-48
_NEGLIGIBLE_AVERAGE = 2.0**-52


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


def _flux_increment(
    batch: Batch, variable: Index | int, volume: Callable[..., Memory], ratios: list[Value]
) -> list[Value]:
    """step·L(u) without sources, for each mode of one variable; `ratios` are step/Δx_d.

    With F the flux's modes, ⟨f·P_n'⟩ is F_{n−1} + F_{n−3} + ..., so a constant gives exactly 0.
    """
    scheme = batch.scheme
    degree, dim = scheme.degree, scheme.dim
    terms: list[list[Value]] = [[] for _ in range(scheme.modes)]
    for axis in scheme.live_axes:
        inside = volume(axis, variable)
        faces = [flux_slot(batch, axis, end).at(variable * scheme.face_modes) for end in (0, 1)]
        for across, face_mode in enumerate(modes(degree, dim - 1)):
            lower, upper = (face[across] for face in faces)
            if axis == 0:
                lower = window(lower, upper, WIDTH - 1)
            changes = [lower - upper, -(lower + upper)]  # for even and for odd orders
            for order in range(degree + 1 - sum(face_mode)):
                n = modes(degree, dim).index((*face_mode[:axis], order, *face_mode[axis:]))
                factor = (2 * order + 1) * moment_scale(degree, face_mode)
                terms[n].append(factor * ratios[axis] * changes[order % 2])
                if order + sum(face_mode) < degree:
                    changes[1 - order % 2] += 2 * moment_scale(degree, [order]) * inside[n]
    return [unordered_sum(by_axis) for by_axis in terms]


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
        series = to_modes_alike(at_points, scheme.degree, scheme.dim, scheme.degree + 1)
        series = [where(takes, mode, 0.0) for mode in series]
        pairs = zip(of_flux(variable), series, strict=True)
        changes.write(variable * scheme.modes, [d + step * s for d, s in pairs])
        batch.work.tallies.lane_ledger[variable + scheme.ledger.start("sources")] += (
            duration * series[0]
        )
    hold_equilibrium(batch, changes, time, step_size, weights.step, weights.share)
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


def _keep_constant(batch: Batch, before: list[Lanes]) -> Index:
    """Undo changes to a constant that are below round-off. Returns the lanes that did change."""
    scheme, coefficients = batch.scheme, batch.coefficients
    sizes = scheme.equation.magnitudes(before)
    changed = variables([1.0])
    with when((abs(coefficients[1]) <= _NEGLIGIBLE_SHAPE * sizes[0]).any()):
        tests = []
        for variable, (average, size) in enumerate(zip(before, sizes, strict=True)):
            mean, *shape = batch.series(variable)
            tests.append(abs(mean - average) <= _NEGLIGIBLE_AVERAGE * size)
            tests.append(sum(map(abs, shape)) <= _NEGLIGIBLE_SHAPE * size)
        still = reduce(np.logical_and, tests)
        changed[0] = ~still
        with when(still.any()):
            for variable, average in enumerate(before):
                constant = [average] + [0.0] * (scheme.modes - 1)
                series = zip(constant, batch.series(variable), strict=True)
                coefficients.write(variable * scheme.modes, [where(still, *c) for c in series])
    return ((changed[0] > 0) & batch.filled()).bits()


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
    volume = flux_moments(source, values)
    step = rounded(weights.step * step_size)
    ratios = [rounded(step * source.parameter("inverse_spacing", d)) for d in range(scheme.dim)]

    increments: Increments = partial(_flux_increment, source, volume=volume, ratios=ratios)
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
    _mix(weights, base, target, stash)
    if limit := SHOCK_LIMITERS[scheme.shock_limiter].in_update:
        jumps = [face_jumps(source, axis) for axis in range(scheme.dim)]
        limit(target, before, jumps, rounded((1 - weights.base) * step))
    return _keep_constant(target, before)
