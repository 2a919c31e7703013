"""The traces on a block's sides, and the states beyond the domain's boundary."""

from functools import reduce

import numpy as np

from pbp.equations.contract import State, mirror_signs
from pbp.method.basis import modes
from pbp.method.tensor import to_face, to_points
from pbp.simd import WIDTH
from pbp.simd.control import Index, cases, loop, repeat, when
from pbp.simd.lanes import as_mask, lanes_below, where
from pbp.simd.memory import Memory, scratch
from pbp.solver.cell.batch import Work, bounded_values, parameter, raise_peak
from pbp.solver.cell.scaling import floor_share
from pbp.solver.scheme import Scheme
from pbp.solver.workspace import (
    DESTINATION,
    FACE_COLUMNS,
    FILLED_FACES,
    IS_PHYSICAL,
    PATCH_KINDS,
    SIDE,
)


def _normal_means(scheme: Scheme, coefficients: Memory, axis: int) -> Memory:
    """The cell's mean along the axis, behind each point of a face: [variable, point]."""
    means = scratch(scheme.variables * scheme.face_points)
    across = [n for n, mode in enumerate(modes(scheme.degree, scheme.dim)) if not mode[axis]]
    for variable in repeat(scheme.variables, unrolled=False):
        series = [coefficients[variable * scheme.modes + n] for n in across]
        values = to_points(series, scheme.degree, scheme.dim - 1, scheme.degree + 1)
        means.write(variable * scheme.face_points, values)
    return means


def _outflow_state(scheme: Scheme, work: Work, mean: State, average: State) -> State:
    """The mean along the normal, or the cell's average where that is not admissible.

    The trace would leave incoming waves without upwind data, and the average alone would bend
    a wave that runs along the side.
    """
    if scheme.has_maximum_principle:
        lower, upper = (parameter(scheme, work, "bounds", end) for end in (0, 1))
        tests = [mean[0] >= lower, mean[0] <= upper]
    else:
        values = bounded_values(scheme, mean), bounded_values(scheme, average)
        named = zip(scheme.bounded_names, *values, strict=True)
        tests = [value > floor_share(scheme, name) * whole for name, value, whole in named]
    is_admissible = reduce(np.logical_and, tests, as_mask(True))
    return [where(is_admissible, *pair) for pair in zip(mean, average, strict=True)]


def _apply_patches(
    scheme: Scheme, work: Work, number: Index, axis: int, coefficients: Memory, traces: Memory
) -> None:
    """Turn inner traces into outer states, whose wave speeds count too."""
    variables, points = scheme.variables, scheme.face_points
    kinds, inflow = (
        work.patch_kinds.at(number * points),
        work.inflow.at(number * variables * points),
    )
    cells = lanes_below(work.face_batches.integer_element(number * FACE_COLUMNS + FILLED_FACES))
    average = coefficients.read(0, variables, scheme.modes)
    means = _normal_means(scheme, coefficients, axis)
    for point in repeat(points, unrolled=False):
        is_wall, is_inflow = (kinds[point] == PATCH_KINDS[kind] for kind in ("wall", "inflow"))
        columns = zip(
            mirror_signs(scheme.equation, axis),
            traces.read(point, variables, points),
            inflow.read(point, variables, points),
            _outflow_state(scheme, work, means.read(point, variables, points), average),
            strict=True,
        )
        outer = [
            where(is_wall, sign * inner, where(is_inflow, given, mean))
            for sign, inner, given, mean in columns
        ]
        traces.write(point, outer, points)
        speed = scheme.equation.wave_speed(outer, axis)
        raise_peak(scheme, work, "wave_speeds", axis, speed, cells)
        if scheme.damps:
            raise_peak(scheme, work, "fastest_average", 0, speed, is_inflow & cells)


def side_traces(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    """One face batch's traces for the neighbouring block, or its ghosts on the boundary."""
    row = work.face_batches.from_element(number * FACE_COLUMNS)
    traces = work.traces.from_element(row.integer_element(DESTINATION))
    gathered, cells = scratch(scheme.variables * scheme.modes), state.per_lane(row)
    with when((row.integer_element(SIDE) - 2).is_negative()):
        for n in loop(scheme.variables * scheme.modes):
            gathered[n] = cells.from_element(n * WIDTH).load()
    for side in cases(row.integer_element(SIDE), 2 * scheme.dim):
        axis, end = divmod(side, 2)
        coefficients = state.from_element(row.integer_element(0)) if axis else gathered
        for variable in repeat(scheme.variables, unrolled=False):
            series = coefficients.read(variable * scheme.modes, scheme.modes)
            values = to_face(series, scheme.degree, scheme.dim, axis, end)
            traces.write(variable * scheme.face_points, values)
        with when(row.integer_element(IS_PHYSICAL).equals(1)):
            _apply_patches(scheme, work, number, axis, coefficients, traces)
