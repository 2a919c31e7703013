"""The damping limiter: a cell's modes decay at a rate that follows the jumps on its faces.

The jumps come from the traces that the flux has read, so it needs no stencil and no message.
Every factor varies smoothly with the state: a switch would make round-off grow along a shock.
"""

import itertools
from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables, per_amount
from pbp.equations.extensions import Solenoidal
from pbp.method.basis import modes
from pbp.method.tensor import dot, moment_scale, rounded, unordered_sum
from pbp.simd.control import repeat, when
from pbp.simd.lanes import Lanes, as_mask, where
from pbp.solver.component import Peaks
from pbp.solver.dg.boundary_faces import share_of_jumps
from pbp.solver.dg.traces import Face, on_own_faces
from pbp.solver.limiters.admissible import indicator_sizes
from pbp.solver.limiters.ratios import shrink
from pbp.solver.problem import Problem
from pbp.solver.roles import ShockLimiter
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch, constrain

#: A smaller jump, as a share of the variable's size, is taken for that of resolved flow.
JUMP_TOLERANCE = 0.003

# Jumps are shares of a variable's size plus twice its variation in the cell, which spares steep
# flow that is smooth.
_VARIATION_WEIGHT = 2.0
_SCALAR_GAINS = 3.0, 100.0  # with a non-convex flux, a front that is too sharp is the wrong one
_SLOPE_SHARE_IN_FIELD, _CURVATURE_WEIGHT_IN_FIELD = 0.5, 4.0
_RATE = 6.0  # per unit of jump, in the time that the fastest wave takes to cross the cell
_SHOCK_FROM_WAVES = 20.0  # times their rate: the part of the jumps' rate that is no contact's
_COST = 0.35  # in plain stages of a batch

_ALONG_FRONT = 225.0  # how much faster a variation along a front decays than one across it
_FRONT_SLOPE = 0.2  # a share of the size: gentler slopes mark no front
_TINY = 2.0**-1000


def _per_scale(batch: Batch, variable: int, size: Value) -> Value:
    series = batch.series(variable)
    kinds = [unordered_sum([abs(series[n]) for n in kind]) for kind in batch.scheme.mode_kinds]
    return 1 / np.maximum(size + _VARIATION_WEIGHT * sum(kinds), _TINY)


def _mode_weight(degree: int, order: int) -> float:
    """Higher degrees ring more, and their top modes hold little of a shock but that."""
    return 2.0 ** (order + 1) if order > 2 else 1.0 if degree <= 2 else 2.0


def _mode_weights(scheme: Scheme, average: Variables) -> dict[int, Value]:
    """By the modes' degree. A field makes slow shocks, whose curvature rings as they creep on."""
    weights: dict[int, Value] = {
        order: _mode_weight(scheme.degree, order) for order in range(1, scheme.degree + 1)
    }
    if isinstance(scheme.flow, Solenoidal) and scheme.degree > 1:
        share = scheme.flow.vector_share(average)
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
    batch: Batch,
    size: Value,
    per_scale: Value,
    speeds: Variables,
    slopes: Variables,
    exposure: Value,
) -> None:
    """Damp what a carbuncle grows from: slopes and curvature along a front, and higher modes.

    Gas that runs along a front sweeps such ripples away, so an oblique shock is left alone.
    """
    scheme, axes = batch.scheme, range(batch.scheme.dim)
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


def _smoothing_speeds(batch: Batch, variable: int, axis: int) -> list[Value]:
    """What diffusion does to a contact, the damping need not do as well."""
    speeds = [term.smoothing_speed(batch, variable, axis) for term in batch.scheme.terms]
    return [speed for speed in speeds if speed is not None]


def _damp_fractions(batch: Batch, step: Lanes) -> None:
    """Their variation decays with their jumps, at the pace at which mass crosses those faces."""
    scheme, terms = batch.scheme, []
    scale = _RATE * moment_scale(scheme.degree, [0] * (scheme.dim - 1))
    for axis in scheme.live_axes:
        jumps, masses = (
            on_own_faces(batch, axis, name, 0, 1) for name in ("fraction_jump", "flux")
        )
        ends = [
            +(np.maximum(jump - JUMP_TOLERANCE, 0.0) * abs(mass))
            for (jump,), (mass,) in zip(jumps, masses, strict=True)
        ]
        per_width = batch.parameter("inverse_spacing", axis)
        terms.append(scale * per_width * sum(ends))
        for speed in _smoothing_speeds(batch, scheme.fractions[0], axis):
            terms[-1] = np.maximum(terms[-1] - speed * per_width * batch.coefficients[0], 0.0)
    exposure = step * per_amount(unordered_sum(terms), batch.coefficients[0])
    applies = batch.filled() & (exposure > 0)
    with when(applies.any()):
        shrink(batch, scheme.fractions, 1 / (1 + exposure), applies)


class Damping(ShockLimiter):
    is_gentle = True
    #: The excess of a jump beyond which the damping grows no further.
    full_jump = 1.0

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        scheme.face.add(jumps=len(scheme.indicators), fraction_jump=bool(scheme.fractions))
        #: Whether jumps are measured against the range that a scalar has reached.
        self.follows_range = scheme.has_maximum_principle and any(
            term.leaves_range for term in scheme.terms
        )
        if self.follows_range:
            scheme.parameters.add(range_of_averages=1)
            scheme.peaks.add(negated_least_averages=1, greatest_averages=1)

    def on_averages(self, batch: Batch) -> None:
        if self.follows_range:
            raise_range(batch, batch.average())

    def start_step(self, scheme: Scheme, parameters: Parameters, peaks: Peaks) -> None:
        if self.follows_range:
            spread = peaks("greatest_averages")[0] + peaks("negated_least_averages")[0]
            parameters["range_of_averages"] = spread

    def note_jumps(self, face: Face, jumps: Variables) -> None:
        share = share_of_jumps(face.batch, face.axis, face.end)
        self._note_shares(face, [rounded(share * jump) for jump in jumps])

    def _note_shares(self, face: Face, jumps: Variables) -> None:
        scheme = face.scheme
        face.slot("jumps").write(0, [jumps[v] for v in scheme.indicators])
        if scheme.fractions:
            shares = list(jumps)
            for n in scheme.quantities:
                shares[n] = np.minimum(jumps[n] / face.batch.of_quantity("spread", n), 1.0)
            face.slot("fraction_jump")[0] = reduce(np.maximum, shares[scheme.flow_variables :])

    def _strength(self, scheme: Scheme, face: list[Lanes], per_scales: list[Value]) -> Value:
        excesses = [jump * per - JUMP_TOLERANCE for jump, per in zip(face, per_scales, strict=True)]
        excess = reduce(lambda most, x: np.maximum(x, most), excesses, 0.0)
        excess = np.minimum(excess, self.full_jump)
        if scheme.has_maximum_principle:
            return excess * (_SCALAR_GAINS[0] + _SCALAR_GAINS[1] * excess)
        return excess

    def wave_rates(
        self, batch: Batch, average: Variables, axis: int, strengths: list[Value]
    ) -> list[Value]:
        """Any further rates, as speeds: of the linear, the quadratic and the higher modes."""
        return []

    def front(self, batch: Batch, average: Variables, exposure: Value) -> tuple[Variables, Value]:
        """The slopes that point across a front, and the exposure with which it is straightened."""
        return batch.series(batch.scheme.indicators[-1])[1 : 1 + batch.scheme.dim], exposure

    def after_stage(self, batch: Batch, before: Variables, span: Lanes) -> None:
        """By the jumps of the state that the stage began with."""
        scheme, sizes, axes = batch.scheme, indicator_sizes(batch, before), range(batch.scheme.dim)
        if self.follows_range:
            sizes = [np.maximum(sizes[0], batch.parameter("range_of_averages"))]
        jumps = [on_own_faces(batch, axis, "jumps", 0, len(scheme.indicators)) for axis in axes]
        columns = zip(*(face for ends in jumps for face in ends), strict=True)
        suspects = [
            reduce(np.maximum, column) > 0.999 * JUMP_TOLERANCE * size  # no round-off may hide one
            for column, size in zip(columns, sizes, strict=True)
        ]
        with when((reduce(np.logical_or, suspects) & batch.filled()).any()):
            batch.charge(_COST)
            per_scales = list(map(_per_scale, itertools.repeat(batch), scheme.indicators, sizes))
            strengths = [
                [self._strength(scheme, face, per_scales) for face in ends] for ends in jumps
            ]
            troubled = as_mask(sum(map(sum, strengths)) > 0) & batch.filled()
            batch.count("troubled", troubled)
            flow, own = batch.flow(), before[: scheme.flow_variables]
            speeds: Variables = [flow.wave_speed(own, axis) for axis in axes]
            for term in scheme.terms:
                speeds = term.front_speeds(batch, own, speeds)
            crossings = [rounded(span * batch.parameter("inverse_spacing", axis)) for axis in axes]
            to_jumps = [rounded(_RATE * sum(strengths[d]) * speeds[d] * crossings[d]) for d in axes]
            of_waves = {d: self.wave_rates(batch, own, d, strengths[d]) for d in scheme.live_axes}
            for axis, rates in of_waves.items():
                for speed in _smoothing_speeds(batch, scheme.indicators[-1], axis) if rates else ():
                    left = np.maximum(to_jumps[axis] - speed * crossings[axis], 0.0)
                    of_shocks = _SHOCK_FROM_WAVES * rates[0] * crossings[axis]
                    to_jumps[axis] = rounded(np.clip(of_shocks, left, to_jumps[axis]))
            exposures = {
                order: [rounded(weight * exposure) for exposure in to_jumps]
                for order, weight in _mode_weights(scheme, own).items()
            }
            for axis, rates in of_waves.items():
                for order, by_axis in exposures.items() if rates else ():
                    by_axis[axis] += rates[min(order, len(rates)) - 1] * crossings[axis]
            _decay(batch, exposures)
            if scheme.dim > 1 and scheme.equation.vectors:
                front = self.front(batch, own, sum(to_jumps))
                _straighten(batch, sizes[-1], per_scales[-1], speeds, *front)
            constrain(scheme, batch.work, batch.coefficients, lanes=troubled)

    def finish_stage(self, batch: Batch, span: Lanes) -> None:
        if batch.scheme.fractions:
            _damp_fractions(batch, span)


def raise_range(batch: Batch, values: Variables) -> None:
    for n, value in enumerate(values):
        batch.raise_peak("negated_least_averages", n, -value)
        batch.raise_peak("greatest_averages", n, value)
