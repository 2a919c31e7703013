"""Bringing the nodes into the admissible set at the least cost to a cell's slopes.

Scaling a whole cell for the sake of one node flattens it, and in a strong shock that moves mass
ahead of the front. So the higher modes give way first, and scaling does only what is left.
"""

from functools import reduce

import numpy as np

from pbp.equations.contract import Frame, Gauge, Value, Variables
from pbp.method.basis import modes
from pbp.method.tensor import rounded, to_face_modes, unordered_sum
from pbp.simd.control import Index, loop, repeat, when
from pbp.simd.lanes import from_bits, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.balance import costs
from pbp.solver.dg.centre import touches_centre
from pbp.solver.limiters.divergence import remove_divergence
from pbp.solver.limiters.floors import floor_share
from pbp.solver.limiters.nodes import node_count, node_values
from pbp.solver.limiters.scaling import SPEED_LEEWAY
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work, slopes_in

# How far a face's mean and its slopes go towards the average, in units of what its worst node
# needs. Going beyond steepens a shock; going further still would let round-off grow.
_MEAN_GAIN, _SLOPE_GAIN = 1.5, 1 / 3
_OWN_LEEWAY = 3.0  # a node's sound speed over its cell's; a thinner node would rattle at a contact
_FULL_EVENING = 0.1  # the gauge's excess; a gradual onset keeps round-off small
_EVEN, _BEND, _CHECK = range(3)  # what follows each look at the nodes


def _write_relative(batch: Batch, frame: Frame, relative: Memory) -> None:
    """The cell's deviation from its average in the frame's terms: [variable, mode]."""
    scheme = batch.scheme
    for mode in repeat(scheme.modes - 1, scheme.unrolled):
        change = batch.coefficients.read(mode + 1, scheme.flow_variables, scheme.modes)
        relative.write(mode + 1, frame.relative(change), scheme.modes)


def _shape(scheme: Scheme, memory: Memory, variable: Index | int) -> Variables:
    return [0.0, *memory.read(variable * scheme.modes + 1, scheme.modes - 1)]


def _gauges(batch: Batch, relative: Memory, gauge: Gauge) -> list[Value]:
    """The largest gauge on each face, then at the other nodes; 1 where all are within bounds."""
    scheme, count = batch.scheme, node_count(batch.scheme)
    sides, points = 2 * scheme.dim, scheme.face_points
    nodes = scratch(scheme.flow_variables * count)
    for variable in repeat(scheme.flow_variables, scheme.unrolled):
        nodes.write(variable * count, node_values(batch, _shape(scheme, relative, variable)))
    largest = variables([1.0] * (sides + 1))

    def visit(node: Index | int, group: Index | int) -> None:
        value = gauge(nodes.read(node, scheme.flow_variables, count))
        largest[group] = np.maximum(largest[group], value)

    for point in repeat(points, scheme.unrolled):
        for side in range(sides):
            visit(point + side * points, side)
    for node in repeat(count - sides * points, scheme.unrolled):
        visit(node + sides * points, sides)
    return list(largest.read(0, sides + 1))


def _bent(scheme: Scheme, shape: Variables, excesses: list[Value]) -> dict[int, Value]:
    """The modes above the linear ones that take each face's mean and slopes towards the average.

    A cell that does not vary along an axis gains no mode that does.
    """
    degree, dim = scheme.degree, scheme.dim
    # Higher modes just shrink: quadratic ones that made up for them would feed their growth.
    quadratic, most = len(modes(2, dim)), reduce(np.maximum, excesses)
    changes = {n: [most * shape[n]] for n in range(quadratic, scheme.modes)}
    for axis in range(dim):
        traces = [to_face_modes(shape[:quadratic], 2, dim, axis, end) for end in (0, 1)]
        for across, *ends in zip(modes(1, dim - 1), *traces, strict=False):
            n = modes(degree, dim).index((*across[:axis], 2 - sum(across), *across[axis:]))
            lower, upper = (rounded(excesses[2 * axis + end] * ends[end]) for end in (0, 1))
            if any(across):
                changes.setdefault(n, []).append(_SLOPE_GAIN * (upper - lower))
            else:  # less curvature brings the internal nodes back
                changes[n] = [_MEAN_GAIN * (upper + lower) + excesses[-1] * shape[n]]
    return {n: shape[n] - unordered_sum(terms) for n, terms in changes.items()}


def _bend(batch: Batch, frame: Frame, relative: Memory, gauges: list[Value], broken: Value) -> None:
    scheme = batch.scheme
    excesses = [1 - 1 / value for value in gauges]
    if scheme.power:  # the centre has no volume, and bending for its sake would keep stirring it
        excesses[-3] = where(touches_centre(batch), 0.0, excesses[-3])

    def bend(memory: Memory, count: int) -> None:
        for variable in repeat(count, scheme.unrolled):
            shape = _shape(scheme, memory, variable)
            for n, value in _bent(scheme, shape, excesses).items():
                memory[variable * scheme.modes + n] = where(broken, value, shape[n])

    bend(batch.coefficients, scheme.variables)
    if scheme.is_solenoidal:
        remove_divergence(scheme, batch.work, batch.coefficients, broken)
        _write_relative(batch, frame, relative)
    else:
        bend(relative, scheme.flow_variables)


def _even_heat(batch: Batch, frame: Frame, relative: Memory, share: Value) -> None:
    """Move the energy's modes towards those of the slopes' kinetic energy plus an even heat.

    In cold gas the heat's shape is truncation error. To flatten the velocity for its sake would
    turn motion into heat, which leaves streaks.
    """
    scheme = batch.scheme
    slopes, start = slopes_in(scheme, relative), scheme.indicators[-1] * scheme.modes
    for n, mode in enumerate(modes(scheme.degree, scheme.dim)[1:], start + 1):
        factors = [slopes[axis] for axis, order in enumerate(mode) for _ in range(order)]
        aim = 0.0
        if len(factors) == 2:  # ξ² = 2/3·P2(ξ) + 1/3
            aim = rounded((2 / 3 if 2 in mode else 2) * frame.kinetic_product(*factors))
        change = rounded(share * (aim - relative[n]))
        for memory, step in ((relative, change), (batch.coefficients, frame.heat * change)):
            memory[n] = where(share > 0, memory[n] + step, memory[n])


def bend_and_scale(scheme: Scheme, work: Work, state: Memory, number: Index, rough: Index) -> Index:
    """Limit the rough lanes. Returns those with an inadmissible average or no finite modes."""
    batch = Batch(scheme, work, state, number)
    batch.charge(costs.BENDING)
    frame = scheme.flow.admissible_frame(batch.flow_average())
    floors = [2 * floor_share(scheme, name) for name in scheme.bounded_names]
    gauge = frame.gauge(floors, batch.parameter("fastest_average"), SPEED_LEEWAY, _OWN_LEEWAY)
    relative = scratch(scheme.flow_variables * scheme.modes)
    _write_relative(batch, frame, relative)
    applies = from_bits(rough) & frame.is_admissible & (batch.parameter("bound_limiter") > 0)
    first: Index | int = _CHECK
    if scheme.degree > 1:
        stirring = where(applies, frame.cold_motion(slopes_in(scheme, relative)), 0.0)
        first = (stirring > 0).any().choose(_EVEN, _BEND)
    worst = scratch(1)
    for attempt in loop(_CHECK + 1, first):
        gauges = _gauges(batch, relative, gauge)
        worst[0] = reduce(np.maximum, gauges)
        broken = applies & (worst[0] > 1)
        attempt.leave_if(~broken.any())
        with when(attempt.equals(first)):
            work.tallies.lane_sums[scheme.sums.start("scaled")] += broken
        if scheme.degree > 1:
            with when(attempt.equals(_EVEN), likely=False):
                urgency = np.minimum((worst[0] - 1) * (1 / _FULL_EVENING), 1.0)
                _even_heat(batch, frame, relative, where(broken, stirring * urgency, 0.0))
            with when(attempt.equals(_BEND)):
                _bend(batch, frame, relative, gauges, broken)
    broken = applies & (worst[0] > 1)
    with when(broken.any()):
        batch.scale(where(broken, 1 / worst[0], 1.0))
    return (batch.filled() & ~(frame.is_admissible & np.isfinite(worst[0]))).bits()
