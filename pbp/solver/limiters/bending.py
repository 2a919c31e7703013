"""Bringing the nodes into the admissible set at the least cost to a cell's slopes.

Scaling a whole cell for the sake of one node flattens it, and in a strong shock that moves mass
ahead of the front. So the higher modes give way first, and scaling does only what is left.
"""

from functools import reduce

import numpy as np

from pbp.equations.contract import Frame, Gauge, Transform, Value, Variables
from pbp.method.basis import modes
from pbp.method.tensor import rounded, to_face_modes, unordered_sum
from pbp.simd.control import Index, loop, repeat, when
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.dg.volume import FluxTable
from pbp.solver.limiters.admissible import floor_share, gas_of
from pbp.solver.limiters.positivity import SPEED_LEEWAY, KnowsFastestAverage
from pbp.solver.limiters.scaling import node_count, node_values
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, constrain, slopes_in

# How far a face's mean and its slopes go towards the average, in units of what its worst node
# needs. Going beyond steepens a shock; going further still would let round-off grow.
_MEAN_GAIN, _SLOPE_GAIN = 1.5, 1 / 3
_OWN_LEEWAY = 3.0  # a node's sound speed over its cell's; a thinner node would rattle at a contact
_FULL_EVENING = 0.1  # the gauge's excess; a gradual onset keeps round-off small
_THINNEST = 0.5  # of the average's density
_COST = 0.7  # in plain stages of a batch
_EVEN, _BEND, _CHECK = range(3)  # what follows each look at the nodes


def write_relative(batch: Batch, to_frame: Transform, relative: Memory) -> None:
    """The cell's deviation from its average in the frame's terms: [variable, mode]."""
    scheme = batch.scheme
    for mode in repeat(scheme.modes - 1, scheme.unrolled):
        change = batch.coefficients.read(mode + 1, scheme.flow_variables, scheme.modes)
        relative.write(mode + 1, to_frame(change), scheme.modes)


def _shape(scheme: Scheme, memory: Memory, variable: Index | int) -> Variables:
    return [0.0, *memory.read(variable * scheme.modes + 1, scheme.modes - 1)]


def node_gauges(batch: Batch, relative: Memory, gauge: Gauge) -> list[Value]:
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


def bend(
    batch: Batch, to_frame: Transform, relative: Memory, gauges: list[Value], broken: Value
) -> None:
    scheme = batch.scheme
    excesses = [1 - 1 / value for value in gauges]
    # Bending for the sake of a face without area would keep stirring the cell.
    for side, lanes in scheme.geometry.without_area(batch).items():
        excesses[side] = where(lanes, 0.0, excesses[side])

    def apply(memory: Memory, count: int) -> None:
        for variable in repeat(count, scheme.unrolled):
            shape = _shape(scheme, memory, variable)
            for n, value in _bent(scheme, shape, excesses).items():
                memory[variable * scheme.modes + n] = where(broken, value, shape[n])

    apply(batch.coefficients, scheme.variables)
    if constrain(scheme, batch.work, batch.coefficients, lanes=broken):
        write_relative(batch, to_frame, relative)
    else:
        apply(relative, scheme.flow_variables)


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


def _least_densities(batch: Batch, axis: int, of_cell: Value) -> Memory:
    """By point. Along an axis on which nothing varies, the flux must stay that of the faces."""
    scheme = batch.scheme
    ends = (batch.trace(batch.series(0), axis, end) for end in (0, 1))
    of_lines = [np.minimum(np.maximum(*pair), of_cell) for pair in zip(*ends, strict=True)]
    lines = np.arange(scheme.face_points).reshape([scheme.degree + 1] * (scheme.dim - 1))
    least = scratch(scheme.points)
    least.write(0, [of_lines[n] for n in np.stack([lines] * (scheme.degree + 1), axis).flat])
    return least


class Bending(KnowsFastestAverage):
    """For a gas, whose `admissible_frame` tells how far a node is out of bounds."""

    limits_apart = True

    def limit(self, batch: Batch, lanes: Mask) -> Mask:
        scheme = batch.scheme
        batch.charge(_COST)
        frame = scheme.flow.admissible_frame(batch.flow_average())
        floors = [2 * floor_share(scheme, name) for name in scheme.bounded_names]
        gauge = frame.gauge(floors, batch.parameter("fastest_average"), SPEED_LEEWAY, _OWN_LEEWAY)
        relative = scratch(scheme.flow_variables * scheme.modes)
        write_relative(batch, frame.relative, relative)
        applies = lanes & frame.is_admissible & (batch.parameter("bound_limiter") > 0)
        first: Index | int = _CHECK
        if scheme.degree > 1:
            cold_motion = where(applies, frame.cold_motion(slopes_in(scheme, relative)), 0.0)
            first = (cold_motion > 0).any().choose(_EVEN, _BEND)
        worst = scratch(1)
        for attempt in loop(_CHECK + 1, first):
            gauges = node_gauges(batch, relative, gauge)
            worst[0] = reduce(np.maximum, gauges)
            broken = applies & (worst[0] > 1)
            attempt.leave_if(~broken.any())
            with when(attempt.equals(first)):
                batch.count("scaled", broken)
            if scheme.degree > 1:
                with when(attempt.equals(_EVEN), likely=False):
                    urgency = np.minimum((worst[0] - 1) * (1 / _FULL_EVENING), 1.0)
                    _even_heat(batch, frame, relative, where(broken, cold_motion * urgency, 0.0))
                with when(attempt.equals(_BEND)):
                    bend(batch, frame.relative, relative, gauges, broken)
        broken = applies & (worst[0] > 1)
        with when(broken.any()):
            batch.scale(where(broken, 1 / worst[0], 1.0))
        return batch.filled() & ~(frame.is_admissible & np.isfinite(worst[0]))

    def volume_state(self, scheme: Scheme, u: Variables, average: Variables) -> Variables:
        return u

    def mend_volume_fluxes(self, batch: Batch, table: FluxTable) -> None:
        """Where the gas is much thinner than its average, the velocity is mere truncation error.

        The flux there would be faster than the step allows for. So such points borrow cold gas that
        moves with the average, and that gas's own flux is taken off again. This is the same in any
        frame, and a contact's flux stays exact.
        """
        values, fluxes_of, fluxes, stride, rows = table
        scheme, count = batch.scheme, batch.scheme.flow_variables
        of_cell = +(_THINNEST * batch.coefficients[0])
        thinnest = reduce(np.minimum, values.read(0, scheme.points, scheme.variables))
        with when((thinnest < of_cell).any(), likely=False):
            cold = [
                *gas_of(scheme).cold_mass(batch.flow_average()),
                *map(batch.ratio, scheme.fractions),
            ]
            least = {axis: _least_densities(batch, axis, of_cell) for axis in scheme.live_axes}
            for point in loop(scheme.points):
                u, here = (
                    values.read(point * scheme.variables, scheme.variables),
                    fluxes.at(point * stride),
                )
                lacks: dict[int, Value] = {}  # by row
                for axis, densities in least.items():
                    lack = np.maximum(densities[point] - u[0], 0.0)
                    filled = [a + lack * b for a, b in zip(u[:count], cold, strict=False)]
                    flux = fluxes_of(point, [*filled, *u[count:]])[axis]
                    borrowed = +(lack * cold[1 + axis])
                    for variable, mended in enumerate(flux):
                        if (row := rows.get((axis, variable))) is None:
                            continue
                        if variable < scheme.variables:
                            mended = +mended - borrowed * cold[variable]
                        # Of two axes that share a stress, the one that borrows less has its way.
                        takes = (u[0] < of_cell) & (lack <= lacks.setdefault(row, lack))
                        here[row] = where(takes, mended, here[row])
