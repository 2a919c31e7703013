"""Finding troubled cells, and the two limiters that rebuild them: TVB minmod and WENO."""

from functools import reduce

import numpy as np

from pbp.equations.contract import Value
from pbp.method.basis import modes
from pbp.method.tensor import to_modes
from pbp.method.weno import reconstruct
from pbp.simd import WIDTH
from pbp.simd.control import Index, loop, repeat, when
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import Memory, Scattered, scratch, variables
from pbp.solver.cell.batch import Batch, Work
from pbp.solver.scheme import Scheme

_TOLERANCE = 0.01  # an overshoot below this share of a variable's size is left alone
_SMOOTH_MISFIT = 0.25  # and so is a cell that predicts its neighbours' averages this well


def _indicators(batch: Batch) -> list[tuple[int, Value]]:
    """The variables that the detector reads, each with the overshoot that it tolerates."""
    sizes = batch.indicator_sizes(batch.average())
    return [(v, _TOLERANCE * size) for v, size in zip(batch.scheme.indicators, sizes, strict=True)]


def _axial_series(batch: Batch, variable: int, axis: int) -> list[Value]:
    """The modes of degree 1 to k that vary along this axis alone."""
    pairs = zip(modes(batch.scheme.degree, batch.scheme.dim), batch.series(variable), strict=True)
    return [value for mode, value in pairs if 0 < mode[axis] == sum(mode)]


def _differences(batch: Batch, variable: int, axis: int) -> tuple[Value, Value]:
    """The backward and the forward difference of the cell averages."""
    stride = batch.work.average_strides.integer_element(axis)
    below, mean, above = (batch.stored_average(variable, stride * n)[0] for n in (-1, 0, 1))
    return mean - below, above - mean


def _minmod(*values: Value) -> Value:
    return np.maximum(reduce(np.minimum, values), 0.0) + np.minimum(reduce(np.maximum, values), 0.0)


def _is_steep(series: list[Value], tolerance: Value) -> Mask:
    return sum(map(abs, series)) > tolerance


def steep_lanes(scheme: Scheme, work: Work, state: Memory, number: Index) -> Index:
    """The lanes that vary enough to be troubled. This test needs no neighbours."""
    batch = Batch(scheme, work, state, number)
    tests = [
        _is_steep(_axial_series(batch, variable, axis), tolerance)
        for variable, tolerance in _indicators(batch)
        for axis in range(scheme.dim)
    ]
    return (reduce(np.logical_or, tests) & batch.filled()).bits()


def _overshoots(series: list[Value], backward: Value, forward: Value, tolerance: Value) -> Mask:
    """Minmod would change a face mean by more than the tolerance."""
    odd, even = sum(series[0::2]), sum(series[1::2])
    limit, spread = _minmod(backward, forward), abs(even)
    above, below = odd + spread - np.maximum(limit, 0.0), np.minimum(limit, 0.0) - (odd - spread)
    return np.maximum(above, below) > tolerance


def _is_rough(series: list[Value], backward: Value, forward: Value) -> Mask:
    """Unlike a smooth extremum, the cell does not predict its neighbours' averages."""
    # Continued into the next cells, P_1 has the averages ∓2 there, and P_2 has 6.
    slope, curve = 2 * series[0], 6 * sum(series[1:2])
    misfit = abs(slope - curve - backward) + abs(slope + curve - forward)
    return misfit > _SMOOTH_MISFIT * (abs(backward) + abs(forward))


def _troubled_lanes(batch: Batch) -> Mask:
    found = variables([0.0])
    for variable, tolerance in _indicators(batch):
        for axis in range(batch.scheme.dim):
            series = _axial_series(batch, variable, axis)
            differences = _differences(batch, variable, axis)
            suspect = _overshoots(series, *differences, tolerance)
            with when(suspect.any()):
                suspect &= _is_steep(series, tolerance) & _is_rough(series, *differences)
                found[0] = where(suspect, 1.0, found[0])
    return (found[0] > 0) & batch.filled()


def _limit_slopes(batch: Batch, troubled: Mask) -> None:
    """Cockburn and Shu's limiter: minmod slopes in characteristic variables, no higher modes."""
    scheme, every_variable = batch.scheme, range(batch.scheme.variables)
    slopes = []
    for axis in range(scheme.dim):
        to_waves, from_waves = scheme.equation.characteristics(batch.average(), axis)
        own = [_axial_series(batch, variable, axis)[0] for variable in every_variable]
        differences = zip(*(_differences(batch, v, axis) for v in every_variable), strict=True)
        waves = zip(to_waves(own), *map(to_waves, differences), strict=True)
        slopes.append(from_waves([_minmod(*wave) for wave in waves]))
    batch.keep_only_slopes(slopes, troubled)


def _prefetch_with_stencil(batch: Batch) -> None:
    """Of the stencil, only the topmost layer is new: earlier batches have read the others."""
    scheme = batch.scheme
    batch.prefetch(0, part=0, parts=1)
    above = batch.work.average_strides.integer_element(scheme.dim - 1)
    for variable in range(scheme.variables):
        batch.stored_average(variable, above * scheme.depth).prefetch(1)


def detect(scheme: Scheme, work: Work, state: Memory, number: Index, upcoming: Index) -> Index:
    """Find a batch's troubled lanes. TVB limits them at once; WENO's are returned, to be queued."""
    batch = Batch(scheme, work, state, number)
    _prefetch_with_stencil(Batch(scheme, work, state, upcoming))
    troubled = _troubled_lanes(batch)
    work.lane_sums[scheme.sums.start("troubled")] += troubled
    if scheme.shock_limiter == "weno":
        return troubled.bits()
    with when(troubled.any()):
        _limit_slopes(batch, troubled)
    return (troubled & False).bits()


def _gather_stencils(scheme: Scheme, work: Work, offsets: Memory) -> Memory:
    """The (2k+1)^d averages around each queued cell: [z, y, x, variable]."""
    width = 2 * scheme.degree + 1
    strides = [work.average_strides.integer_element(axis) for axis in range(scheme.dim + 1)]
    stencils = scratch(width**scheme.dim * scheme.variables)

    def gather_along(axis: int, origin: Scattered, position: Index | int) -> None:
        if axis == 0:
            for variable in loop(scheme.variables):
                row = origin.from_element(strides[-1] * variable - scheme.degree)
                start = variable + position * width * scheme.variables
                stencils.write(start, row.load_consecutive(width), scheme.variables)
            return
        for n in loop(width):
            moved = origin.from_element(strides[axis] * (n - scheme.degree))
            gather_along(axis - 1, moved, n + position * width)

    gather_along(scheme.dim - 1, work.averages.per_lane(offsets), 0)
    return stencils


def _reconstruct_along(scheme: Scheme, axis: int, average: list[Value], cells: Memory) -> Memory:
    """From [line, stencil cell, variable] to [Gauss point, line, variable]."""
    degree, count = scheme.degree, scheme.variables
    width, points = 2 * degree + 1, degree + 1
    lines = points**axis * width ** (scheme.dim - 1 - axis)
    to_waves, from_waves = scheme.equation.characteristics(average, axis)
    waves, at_points = scratch(width * count), scratch(points * count)
    values = scratch(points * lines * count)
    for line in repeat(lines, unrolled=False):
        stencil = [cells.read((line * width + n) * count, count) for n in range(width)]
        middle = stencil[degree]
        for n in set(range(width)) - {degree}:
            waves.write(
                n * count, to_waves([u - m for u, m in zip(stencil[n], middle, strict=True)])
            )
        for wave in repeat(count, scheme.unrolled):
            differences: list[Value] = waves.read(wave, width, count)
            differences[degree] = 0.0
            at_points.write(wave, reconstruct(differences, degree), count)
        for point in range(points):
            changes = zip(middle, from_waves(at_points.read(point * count, count)), strict=True)
            values.write((line + point * lines) * count, [m + change for m, change in changes])
    return values


def rebuild(scheme: Scheme, work: Work, state: Memory) -> None:
    """Qiu and Shu's limiter on the queued cells: the higher modes, from WENO point values."""
    in_state, in_averages = work.troubled, work.troubled.from_element(2 * WIDTH)
    values = _gather_stencils(scheme, work, in_averages)
    centre = (2 * scheme.degree + 1) ** scheme.dim // 2
    average = values.read(centre * scheme.variables, scheme.variables)
    for axis in range(scheme.dim):
        values = _reconstruct_along(scheme, axis, average, values)
    order = np.arange(scheme.points).reshape((scheme.degree + 1,) * scheme.dim).T.ravel()
    for variable in repeat(scheme.variables, unrolled=False):
        stored = values.read(variable, scheme.points, scheme.variables)
        series = to_modes([stored[n] for n in order], scheme.degree, scheme.dim, scheme.degree + 1)
        cells = state.at(variable * scheme.modes).per_lane(in_state)
        for mode in range(1, scheme.modes):
            cells.from_element(mode * WIDTH).store(series[mode])
