"""The damping limiter: a cell's modes decay at a rate that follows the jumps on its faces.

The jumps come from the traces that the flux has read, so it needs no stencil and no message.
"""

from functools import reduce

import numpy as np

from pbp.equations.contract import State, Value
from pbp.method.basis import modes, tensor_gauss_rule
from pbp.method.tensor import combine, dot, rounded, unordered_sum
from pbp.simd.control import repeat, when
from pbp.simd.lanes import Lanes, Mask, where
from pbp.simd.memory import Memory
from pbp.solver.cell.batch import Batch
from pbp.solver.scheme import Scheme

Jumps = list[list[list[Lanes]]]  # [axis][end][indicator]


def mean_jumps(scheme: Scheme, left: Memory, right: Memory) -> list[Value]:
    """The mean magnitude of each indicator's jump across a face."""
    points = scheme.face_points
    weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim - 1)[1]
    return [
        combine(weights, [abs(right[n] - left[n]) for n in range(v * points, (v + 1) * points)])
        for v in scheme.indicators
    ]


def _variation(batch: Batch, variable: int) -> Value:
    """The sum of the modes' magnitudes, in an order that treats the axes alike."""
    series = batch.series(variable)
    return sum(unordered_sum([abs(series[n]) for n in kind]) for kind in batch.scheme.mode_kinds)


def _strengths(batch: Batch, sizes: list[Value], jumps: Jumps) -> list[Value]:
    """Per axis, the sum over its two faces of how far the jumps exceed the tolerance."""
    T = lambda n: batch.parameter("tune", n)
    pairs = zip(batch.scheme.indicators, sizes, strict=True)
    scales = [1 / (size + T(5) * _variation(batch, variable)) for variable, size in pairs]

    def strength(face: list[Lanes]) -> Value:
        relative = [jump * scale - T(3) for jump, scale in zip(face, scales, strict=True)]
        return np.minimum(reduce(lambda most, x: np.maximum(x, most), relative, 0.0), T(15))

    return [strength(lower) + strength(upper) for lower, upper in jumps]


def _straighten(batch, exposure, size):
    T = lambda n: batch.parameter("tune", n)
    scheme, dim = batch.scheme, batch.scheme.dim
    M = modes(scheme.degree, dim)
    g = batch.series(scheme.indicators[-1])[1 : 1 + dim]
    g2 = dot(g, g)
    per = 1 / (g2 + (T(33) * size) ** 2)
    P = [[rounded((unordered_sum([g[k] * g[k] for k in range(dim) if k != d]) if d == e else -(g[min(d, e)] * g[max(d, e)])) * per) for e in range(dim)] for d in range(dim)]
    sp = [scheme.equation.wave_speed(batch.average(), d) for d in range(dim)]
    head = dot([x * x for x in g], sp) * per / reduce(np.maximum, sp)
    head = head ** 8
    s1, s2 = (1 - 1 / (1 + T(n) * exposure * h) for n, h in ((32, head), (6, where(T(14) > 1.5, head, 1.0))))
    idx = lambda d, e: M.index(tuple((k == d) + (k == e) for k in range(dim)))
    for variable in repeat(scheme.variables, scheme.unrolled):
        c = batch.series(variable)
        out = batch.coefficients.at(variable * scheme.modes)
        for d in range(dim):
            out[1 + d] = c[1 + d] - s1 * dot(P[d], c[1 : 1 + dim])
        if scheme.degree > 1:
            H = [[c[idx(d, e)] * (3.0 if d == e else 1.0) for e in range(dim)] for d in range(dim)]
            tr = s2 * unordered_sum([dot(P[d], H[d]) for d in range(dim)]) / (dim - 1)
            for d in range(dim):
                for e in range(d, dim):
                    out[idx(d, e)] = c[idx(d, e)] - tr * P[d][e] * (1 / 3 if d == e else 1.0)


def _decay(batch: Batch, average: State, strengths: list[Value], step: Lanes) -> None:
    scheme = batch.scheme
    T = lambda n: batch.parameter("tune", n)
    along = [
        rounded(T(4) * strength * scheme.equation.wave_speed(average, axis))
        * (step * batch.parameter("inverse_spacing", axis))
        for axis, strength in enumerate(strengths)
    ]
    factors = {}
    shapes = [tuple(map(bool, mode)) for mode in modes(scheme.degree, scheme.dim)[1:]]
    for varies in dict.fromkeys(shapes):
        rates = [a if v else a * T(16) for v, a in zip(varies, along, strict=True)]
        factors[varies] = 1 / (1 + unordered_sum([rounded(rate) for rate in rates]))
    for variable in repeat(scheme.variables, scheme.unrolled):
        pairs = zip(shapes, batch.series(variable)[1:], strict=True)
        batch.coefficients.write(variable * scheme.modes + 1, [factors[v] * c for v, c in pairs])
    if scheme.dim > 1:
        _straighten(batch, unordered_sum(along), batch.indicator_sizes(average)[-1])


def _cool_fronts(batch: Batch, troubled: Mask) -> None:
    """Where a gas thins into vacuum, keep only slopes that let it cool as it does."""
    scheme, average = batch.scheme, batch.average()
    slopes = [batch.coefficients.read(1 + d, scheme.variables, scheme.modes) for d in range(scheme.dim)]
    thins, cooled = scheme.equation.frame(average).thinning_slopes(slopes)
    thins &= troubled
    with when(thins.any(), likely=False):
        for variable in range(scheme.variables):
            linear = [slope[variable] for slope in cooled] + [0.0] * (scheme.modes - scheme.dim - 1)
            pairs = zip(linear, batch.series(variable)[1:], strict=True)
            batch.coefficients.write(variable * scheme.modes + 1, [where(thins, *p) for p in pairs])


def damp(batch: Batch, average: State, jumps: Jumps, step: Lanes) -> None:
    """Damp a stage's result, from the average and the jumps of the state that it began with."""
    scheme, sizes = batch.scheme, batch.indicator_sizes(average)
    T = lambda n: batch.parameter("tune", n)
    faces = [face for ends in jumps for face in ends]
    largest = [reduce(np.maximum, column) for column in zip(*faces, strict=True)]
    tests = [jump > 0.999 * T(3) * size for jump, size in zip(largest, sizes, strict=True)]
    with when((reduce(np.logical_or, tests) & batch.filled()).any()):
        strengths = _strengths(batch, sizes, jumps)
        troubled = (sum(strengths) > 0) & batch.filled()
        batch.work.lane_sums[scheme.sums.start("troubled")] += troubled
        _decay(batch, average, strengths, step)
        if scheme.has_frame:
            thin = troubled & (average[0] < T(17) * batch.parameter("densest"))
            with when(thin.any(), likely=False):
                _cool_fronts(batch, thin)
