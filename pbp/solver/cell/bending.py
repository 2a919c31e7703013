"""Bringing the nodes into the admissible set at the least cost to a cell's slopes.

Scaling a whole cell for the sake of one node flattens it, and in a strong shock that moves mass
ahead of the front. So the quadratic modes give way first, and scaling does only what is left.
"""

from functools import reduce

import numpy as np

from pbp.equations.contract import Frame, Gauge, State, Value
from pbp.method.basis import modes
from pbp.method.tensor import rounded, to_face_modes, unordered_sum
from pbp.simd.control import Index, loop, repeat, when
from pbp.simd.lanes import as_lanes, from_bits, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.cell.batch import Batch, Work
from pbp.solver.cell.nodes import node_count, node_values
from pbp.solver.cell.scaling import floor_share
from pbp.solver.scheme import Scheme


def _relative_modes(batch: Batch, frame: Frame) -> Memory:
    """The cell's deviation from its average in the frame's terms: [variable, mode]."""
    scheme = batch.scheme
    relative = scratch(scheme.variables * scheme.modes)
    for mode in repeat(scheme.modes - 1, scheme.unrolled):
        change = batch.coefficients.read(mode + 1, scheme.variables, scheme.modes)
        relative.write(mode + 1, frame.relative(change), scheme.modes)
    return relative


def _gauges(batch: Batch, relative: Memory, gauge: Gauge) -> list[Value]:
    """The largest gauge on each face, then at the other nodes; 1 where all are within bounds."""
    scheme, count = batch.scheme, node_count(batch.scheme)
    nodes = scratch(scheme.variables * count)
    for variable in repeat(scheme.variables, scheme.unrolled):
        series = [0.0, *relative.read(variable * scheme.modes + 1, scheme.modes - 1)]
        nodes.write(variable * count, node_values(batch, series))

    def largest(first: Index | int, size: int) -> Value:
        values = [gauge(nodes.read(first + n, scheme.variables, count)) for n in range(size)]
        return reduce(lambda most, value: np.maximum(most, value), values, 1.0)

    faces, points = scratch(2 * scheme.dim), scheme.face_points
    for side in repeat(2 * scheme.dim, scheme.unrolled):
        faces[side] = largest(side * points, points)
    inner = variables([1.0])
    for node in repeat(count - 2 * scheme.dim * points, scheme.unrolled):
        inner[0] = np.maximum(inner[0], largest(node + 2 * scheme.dim * points, 1))
    return [*faces.read(0, 2 * scheme.dim), inner[0]]


def _bent(batch: Batch, series: State, excesses: list[Value]) -> dict[int, Value]:
    """The quadratic modes that take each face's mean and slopes towards the average."""
    T = lambda n: batch.parameter("tune", n)
    degree, dim = batch.scheme.degree, batch.scheme.dim
    shapes, terms = modes(degree, dim), dict[int, list[Value]]()
    for axis in range(dim):
        traces = [to_face_modes([0.0, *series[1:]], degree, dim, axis, end) for end in (0, 1)]
        for across, lower, upper in zip(modes(1, dim - 1), *traces, strict=False):
            n = shapes.index((*across[:axis], 2 - sum(across), *across[axis:]))
            lower, upper = rounded(excesses[2 * axis] * lower), rounded(excesses[2 * axis + 1] * upper)
            if any(across):
                terms.setdefault(n, []).append(T(21) * (upper - lower))
            else:
                terms[n] = [T(18) * (upper + lower) + np.minimum(T(20) * excesses[-1], 1.0) * series[n]]
    return {n: series[n] - unordered_sum(changes) for n, changes in terms.items()}


def bend_and_scale(scheme: Scheme, work: Work, state: Memory, number: Index, rough: Index) -> Index:
    """Returns the lanes whose average is not admissible, or whose modes are not finite."""
    batch = Batch(scheme, work, state, number)
    T = lambda n: batch.parameter("tune", n)
    frame = scheme.equation.frame(batch.average())
    floors = [2 * floor_share(scheme, name) for name in scheme.bounded_names]
    gauge = frame.gauge(floors, T(11) * batch.parameter("fastest_average"))
    relative, is_on = _relative_modes(batch, frame), batch.parameter("bound_limiter") > 0
    applies = from_bits(rough) & frame.is_admissible & is_on
    for attempt in loop(9):
        gauges = _gauges(batch, relative, gauge)
        worst = reduce(np.maximum, gauges)
        broken = applies & (worst > 1)
        attempt.leave_if(~broken.any())
        work.lane_sums[scheme.sums.start("scaled")] += broken & (as_lanes(attempt) < 1)
        last = (as_lanes(attempt) >= (T(19) if scheme.degree > 1 else 0)).any()
        with when(last):
            theta = where(broken, 1 / worst, 1.0)
            for variable in repeat(scheme.variables, scheme.unrolled):
                shape = [theta * mode for mode in batch.series(variable)[1:]]
                batch.coefficients.write(variable * scheme.modes + 1, shape)
        attempt.leave_if(last)
        if scheme.degree == 1:
            continue
        excesses = [1 - 1 / value for value in gauges]
        for variable in repeat(scheme.variables, scheme.unrolled):
            for memory in (batch.coefficients, relative):
                series = memory.at(variable * scheme.modes)
                for n, value in _bent(batch, series.read(0, scheme.modes), excesses).items():
                    series[n] = where(broken, value, series[n])
    return (batch.filled() & ~(frame.is_admissible & np.isfinite(worst))).bits()
