"""The damping limiter: a cell's modes decay at a rate that follows the jumps on its faces.

The jumps come from the traces that the flux has read, so it needs no stencil and no message.
Every factor varies smoothly with the state: a switch would make round-off grow along a shock.
"""

import itertools
from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables, choose
from pbp.method.basis import modes
from pbp.method.tensor import dot, rounded, unordered_sum
from pbp.simd.control import repeat, when
from pbp.simd.lanes import Lanes, as_mask, where
from pbp.solver.balance import costs
from pbp.solver.dg.faces import on_own_faces
from pbp.solver.limiters.divergence import remove_divergence
from pbp.solver.limiters.jumps import JUMP_TOLERANCE, FaceSide
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch

# Jumps are shares of a variable's size plus twice its variation in the cell, which spares steep
# flow that is smooth.
_VARIATION_WEIGHT = 2.0
_SCALAR_GAINS = 3.0, 100.0  # with a non-convex flux, a front that is too sharp is the wrong one
_SLOPE_SHARE_IN_FIELD, _CURVATURE_WEIGHT_IN_FIELD = 0.5, 4.0
RATE = 6.0  # per unit of jump, in the time that the fastest wave takes to cross the cell

# In a gas these jumps only stop the ringing, and tell where the waves may set a higher rate.
_FULL_JUMP_IN_GAS = 0.01
_WAVE_RATES = 1.0, 8.0, 64.0  # of the linear, the quadratic and the higher modes
_SLOW_SHOCK_RATE = 12.0  # what a slow shock adds to the first

_ALONG_FRONT = 225.0  # how much faster a variation along a front decays than one across it
_FRONT_SLOPE = 0.2  # a share of the size: gentler slopes mark no front
_TINY = 2.0**-1000


def _per_scale(batch: Batch, variable: int, size: Value) -> Value:
    series = batch.series(variable)
    kinds = [unordered_sum([abs(series[n]) for n in kind]) for kind in batch.scheme.mode_kinds]
    return 1 / np.maximum(size + _VARIATION_WEIGHT * sum(kinds), _TINY)


def _strength(scheme: Scheme, face: list[Lanes], per_scales: list[Value]) -> Value:
    excesses = [jump * per - JUMP_TOLERANCE for jump, per in zip(face, per_scales, strict=True)]
    excess = reduce(lambda most, x: np.maximum(x, most), excesses, 0.0)
    excess = np.minimum(excess, _FULL_JUMP_IN_GAS if scheme.bends else 1.0)
    if scheme.has_maximum_principle:
        return excess * (_SCALAR_GAINS[0] + _SCALAR_GAINS[1] * excess)
    return excess


def _slow_shock(batch: Batch, axis: int, below: FaceSide, above: FaceSide) -> Value:
    """From 0 to 1: gas that comes in faster than sound goes on denser, and slower than sound."""
    rises = batch.coefficients[1 + axis] > 0
    entering, leaving = choose(rises, [below.mach, above.mach], [-above.mach, -below.mach])
    is_slow = np.clip(entering - 1, 0.0, 1.0) * np.clip(1 - leaving, 0.0, 1.0)
    # Bending steadies a shock as far as the gas ahead has motion in place of heat.
    return is_slow / (1 + 0.5 * (batch.scheme.gas.gamma - 1) * abs(entering))


def _wave_rates(batch: Batch, average: Variables, axis: int, strengths: list[Value]) -> list[Value]:
    """Of the linear, the quadratic and the higher modes, as speeds.

    Each face's `wave_jump` counts times the face's temperature over the cell's. A hotter face has
    too little mass for its pressure, and rattles. A colder one is the foot of a shock, which
    flattening would send ahead.
    """
    lower, upper = on_own_faces(batch, axis, "waves", 0, 4)
    below, own_lower = FaceSide(*lower[:2]), FaceSide(*lower[2:])
    own_upper, above = FaceSide(*upper[:2]), FaceSide(*upper[2:])
    waves = rounded(strengths[0] * own_lower.wave) + rounded(strengths[1] * own_upper.wave)
    squared_sound = batch.scheme.gas.wave_speed_terms(average, axis)[1]
    speed = waves / (_FULL_JUMP_IN_GAS * squared_sound)
    # A shock that creeps through the cells sheds ripples, unless its slopes are flattened.
    slowness = _slow_shock(batch, axis, below, above) * np.minimum(*strengths)
    of_slopes = _WAVE_RATES[0] + _SLOW_SHOCK_RATE / _FULL_JUMP_IN_GAS * slowness
    return [rounded(rate * speed) for rate in (of_slopes, *_WAVE_RATES[1:])]


def _mode_weight(degree: int, order: int) -> float:
    """Higher degrees ring more, and their top modes hold little of a shock but that."""
    return 2.0 ** (order + 1) if order > 2 else 1.0 if degree <= 2 else 2.0


def _mode_weights(scheme: Scheme, average: Variables) -> dict[int, Value]:
    """By the modes' degree. A field makes slow shocks, whose curvature rings as they creep on."""
    weights: dict[int, Value] = {
        order: _mode_weight(scheme.degree, order) for order in range(1, scheme.degree + 1)
    }
    if scheme.is_solenoidal and scheme.degree > 1:
        share = scheme.solenoidal.vector_share(average)
        weights[1] = rounded(weights[1] * (1 + share * (_SLOPE_SHARE_IN_FIELD - 1)))
        weights[2] = rounded(weights[2] + share * (_CURVATURE_WEIGHT_IN_FIELD - weights[2]))
    return weights


def _decay(batch: Batch, exposures: dict[int, list[Value]]) -> None:
    """Given by degree and axis. A mode decays with those of the axes along which it varies."""
    scheme = batch.scheme
    shapes = [(sum(mode), tuple(map(bool, mode))) for mode in modes(scheme.degree, scheme.dim)[1:]]
    factors = {
        (order, varies): 1 / (1 + sum(itertools.compress(exposures[order], varies)))
        for order, varies in dict.fromkeys(shapes)
    }
    for variable in repeat(scheme.variables, scheme.unrolled):
        pairs = zip(shapes, batch.series(variable)[1:], strict=True)
        batch.coefficients.write(variable * scheme.modes + 1, [factors[v] * c for v, c in pairs])


def _along_front(
    tangent: list[Variables], hessian: list[Variables]
) -> list[tuple[int, int, Value]]:
    """The upper triangle of P·H·P, for the projection P onto a front."""
    pairs = list(itertools.combinations_with_replacement(range(len(tangent)), 2))
    if len(tangent) == 2:  # P has rank 1, and this form treats x and y alike
        trace = unordered_sum(list(map(dot, tangent, hessian)))
        return [(d, e, trace * tangent[d][e]) for d, e in pairs]
    product = [[dot(row, column) for column in hessian] for row in tangent]
    return [(d, e, dot(product[d], tangent[e])) for d, e in pairs]


def _straighten(
    batch: Batch, size: Value, per_scale: Value, speeds: list[Value], exposure: Value
) -> None:
    """Damp what a carbuncle grows from: slopes and curvature along a front, and higher modes.

    Gas that runs along a front sweeps such ripples away, so an oblique shock is left alone.
    """
    scheme, axes = batch.scheme, range(batch.scheme.dim)
    slopes = batch.series(scheme.indicators[-1])[1 : 1 + scheme.dim]
    normal = [rounded(slope * per_scale) for slope in slopes]
    squares = [rounded(n * n) for n in normal]
    per_norm = 1 / (sum(squares) + np.maximum((_FRONT_SLOPE * size * per_scale) ** 2, _TINY))
    head_on = (dot(squares, speeds) * per_norm / reduce(np.maximum, speeds)) ** 8
    share = 1 - 1 / (1 + _ALONG_FRONT * exposure * head_on)
    applies = share > 0

    def projection(d: int, e: int) -> Value:
        others = [squares[axis] for axis in axes if axis != d]
        return rounded((sum(others) if d == e else -rounded(normal[d] * normal[e])) * per_norm)

    def quadratic(d: int, e: int) -> tuple[int, float]:
        """The mode behind an entry of the Hessian, and their ratio."""
        mode = tuple((axis == d) + (axis == e) for axis in axes)
        return modes(scheme.degree, scheme.dim).index(mode), 3.0 if d == e else 1.0

    with when(applies.any()):
        tangent: list[Variables] = [[projection(min(d, e), max(d, e)) for e in axes] for d in axes]
        for variable in repeat(scheme.variables, scheme.unrolled):
            series = batch.series(variable)
            changes = {1 + d: share * dot(tangent[d], series[1 : 1 + scheme.dim]) for d in axes}
            if scheme.degree > 1:
                entries = [[quadratic(d, e) for e in axes] for d in axes]
                hessian: list[Variables] = [
                    [rounded(ratio * series[n]) for n, ratio in row] for row in entries
                ]
                for d, e, curvature in _along_front(tangent, hessian):
                    n, ratio = entries[d][e]
                    changes[n] = share * curvature * (1 / ratio)
                changes |= {n: share * series[n] for n in range(len(changes) + 1, scheme.modes)}
            for n, change in changes.items():
                straight = where(applies, series[n] - change, series[n])
                batch.coefficients[variable * scheme.modes + n] = straight


def damp(batch: Batch, average: Variables, step: Lanes) -> None:
    """Damp a stage's result, from the average and the jumps of the state that it began with."""
    scheme, sizes, axes = batch.scheme, batch.indicator_sizes(average), range(batch.scheme.dim)
    jumps = [on_own_faces(batch, axis, "jumps", 0, len(scheme.indicators)) for axis in axes]
    columns = zip(*(face for ends in jumps for face in ends), strict=True)
    suspects = [
        reduce(np.maximum, column) > 0.999 * JUMP_TOLERANCE * size  # no round-off may hide one
        for column, size in zip(columns, sizes, strict=True)
    ]
    with when((reduce(np.logical_or, suspects) & batch.filled()).any()):
        batch.charge(costs.DAMPING)
        per_scales = list(map(_per_scale, itertools.repeat(batch), scheme.indicators, sizes))
        strengths = [[_strength(scheme, face, per_scales) for face in ends] for ends in jumps]
        troubled = as_mask(sum(map(sum, strengths)) > 0) & batch.filled()
        batch.work.tallies.lane_sums[scheme.sums.start("troubled")] += troubled
        flow, own = batch.flow(), average[: scheme.flow_variables]
        speeds = [flow.wave_speed(own, axis) for axis in axes]
        crossings = [rounded(step * batch.parameter("inverse_spacing", axis)) for axis in axes]
        to_jumps = [rounded(RATE * sum(strengths[d]) * speeds[d] * crossings[d]) for d in axes]
        exposures = {
            order: [rounded(weight * exposure) for exposure in to_jumps]
            for order, weight in _mode_weights(scheme, own).items()
        }
        for axis in scheme.live_axes if scheme.bends else ():
            rates = _wave_rates(batch, own, axis, strengths[axis])
            for order, by_axis in exposures.items():
                by_axis[axis] += rates[min(order, len(rates)) - 1] * crossings[axis]
        _decay(batch, exposures)
        if scheme.dim > 1 and scheme.equation.vectors:
            _straighten(batch, sizes[-1], per_scales[-1], speeds, sum(to_jumps))
        remove_divergence(scheme, batch.work, batch.coefficients, troubled)
