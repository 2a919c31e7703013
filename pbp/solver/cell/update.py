"""The DG residual of a batch, and the Runge–Kutta combination that it enters."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value
from pbp.method.basis import gauss_rule, legendre_values, modes
from pbp.method.integrators import Stage
from pbp.method.tensor import combine, moment_scale, rounded, to_modes_alike, to_moments, unordered_sum
from pbp.simd import WIDTH
from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import Lanes, where, window
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.cell.batch import Batch, Work
from pbp.solver.cell.damping import damp
from pbp.solver.cell.faces import face_jumps, flux_slot
from pbp.solver.cell.sources import source_values
from pbp.solver.cell.volume import volume_state, volume_values
from pbp.solver.scheme import Scheme

# A cell stays constant unless a stage changes it by more than this share of its own state.
# Otherwise underflowing tails of every wave would fill the mesh within a few hundred stages.
_NEGLIGIBLE_SHAPE = 2.0**-48
_NEGLIGIBLE_AVERAGE = 2.0**-52


class StageWeights(NamedTuple):
    """A Stage's weights, as the kernels take them."""

    base: Value
    step: Value
    stash: Value
    stash_increment: Value  # stash_step_weight / step_weight
    share: Value  # the weight of this stage's residual in the whole step

    @classmethod
    def of(cls, stage: Stage, share: float) -> "StageWeights":
        stash_increment = stage.stash_step_weight / stage.step_weight
        return cls(stage.base_weight, stage.step_weight, stage.stash_weight, stash_increment, share)


def _volume_fluxes(batch: Batch, values: Memory) -> Memory:
    """f_axis(u) at the volume Gauss points: [point, axis, variable]."""
    scheme = batch.scheme
    fluxes = scratch(scheme.dim * scheme.variables * scheme.points)
    average = batch.average()
    above = batch.work.batch_strides.integer_element(scheme.dim - 1)
    for point in repeat(scheme.points, scheme.unrolled):
        u = volume_state(scheme, values, point, average)
        for axis in range(scheme.dim):
            start = (point * scheme.dim + axis) * scheme.variables
            fluxes.write(start, scheme.equation.flux(u, axis))
        batch.prefetch(above + 1, point, scheme.points)
    return fluxes


def _weak_derivative(
    degree: int, order: int, inner: list[Value], lower: Value, upper: Value
) -> tuple[float, Value]:
    """∫ f P_order' dξ − [f̂ P_order] along one axis, as a constant and what it multiplies.

    It is built from differences that vanish exactly for constant f.
    """
    points, weights = gauss_rule(degree + 1)
    slopes = 2 * weights * legendre_values(degree, points, derivative=1)[:, order]
    if order % 2 == 0:
        return 1.0, combine(slopes, inner) + (lower - upper)
    # For an odd order the slopes sum to 2, which is the weight of the two faces.
    pairs = [inner[n] + inner[degree - n] - (lower + upper) for n in range((degree + 1) // 2)]
    if degree % 2 == 0:
        slopes[degree // 2] /= 2
        pairs.append(2 * inner[degree // 2] - (lower + upper))
    return slopes[0], combine(slopes / slopes[0], pairs)


def _flux_increment(
    batch: Batch, variable: Index | int, fluxes: Memory, step: Lanes
) -> list[Value]:
    """step·L(u) without sources, for each mode of one variable."""
    scheme = batch.scheme
    degree, dim = scheme.degree, scheme.dim
    numbers = np.arange(scheme.points).reshape((degree + 1,) * dim)
    terms: list[list[Value]] = [[] for _ in range(scheme.modes)]
    for axis in range(dim):
        values, stride = fluxes.at(variable + axis * scheme.variables), dim * scheme.variables
        planes = [
            to_moments([values[int(n) * stride] for n in plane.flat], degree, dim - 1)
            for plane in np.moveaxis(numbers, axis, 0)
        ]
        faces = [flux_slot(batch, axis, end).at(variable * scheme.face_modes) for end in (0, 1)]
        ratio = rounded(step * batch.parameter("inverse_spacing", axis))
        for across, face_mode in enumerate(modes(degree, dim - 1)):
            inner = [rounded(plane[across]) for plane in planes]
            lower, upper = (face[across] for face in faces)
            if axis == 0:
                lower = window(lower, upper, WIDTH - 1)
            for order in range(degree + 1 - sum(face_mode)):
                n = modes(degree, dim).index((*face_mode[:axis], order, *face_mode[axis:]))
                factor, change = _weak_derivative(degree, order, inner, lower, upper)
                factor *= (2 * order + 1) * moment_scale(degree, face_mode)
                terms[n].append(factor * ratio * change)
    return [unordered_sum(by_axis) for by_axis in terms]


def _write_stage(increments: list[Value], weights: StageWeights, series: list[Memory]) -> None:
    """Mode by mode, so that few values are live at once. The target may be the source."""
    u, base, target, stash = series
    stashes = (weights.stash > 0).any()
    is_plain = ~(stashes | (weights.base > 0).any())
    with when(is_plain):
        for n, increment in enumerate(increments):
            target[n] = u[n] + increment
    with when(~is_plain):
        for n, increment in enumerate(increments):
            result = u[n] + (increment + weights.base * (base[n] - u[n]))
            with when(stashes):
                stash[n] += weights.stash * (u[n] - stash[n]) + weights.stash_increment * increment
            target[n] = result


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
    source, _, target, _ = batches
    before = source.average()
    values = volume_values(source)
    fluxes = _volume_fluxes(source, values)
    sources = source_values(source, values, time) if scheme.source else None
    step = rounded(weights.step * step_size)

    for variable in repeat(scheme.variables, scheme.unrolled):
        increments = _flux_increment(source, variable, fluxes, step)
        if sources:
            at_points = sources.read(variable * scheme.points, scheme.points)
            series = to_modes_alike(at_points, scheme.degree, scheme.dim, scheme.degree + 1)
            increments = [d + step * s for d, s in zip(increments, series, strict=True)]
            added = weights.share * step_size * where(source.filled(), series[0], 0.0)
            work.lane_ledger[variable + scheme.ledger.start("sources")] += added
        start = variable * scheme.modes
        _write_stage(increments, weights, [batch.coefficients.at(start) for batch in batches])
    if scheme.damps:
        damp(target, before, [face_jumps(source, axis) for axis in range(scheme.dim)], step)
    return _keep_constant(target, before)
