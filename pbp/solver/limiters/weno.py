"""Qiu and Shu's WENO limiter."""

import numpy as np

from pbp.equations.contract import Value
from pbp.method.reconstruction import reconstruct
from pbp.method.tensor import to_modes
from pbp.simd import WIDTH
from pbp.simd.control import Index, loop, repeat
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import Memory, Scattered, scratch
from pbp.solver.limiters.troubled import TroubledCells
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work, constrain

_COST = 3.0  # in plain stages of a batch, if all its lanes are troubled


def _gather_stencils(scheme: Scheme, work: Work, offsets: Memory) -> Memory:
    """The (2k+1)^d averages around each queued cell: [z, y, x, variable]."""
    width = 2 * scheme.degree + 1
    strides = [work.averages.strides.integer_element(axis) for axis in range(scheme.dim + 1)]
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

    gather_along(scheme.dim - 1, work.averages.values.per_lane(offsets), 0)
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


class Weno(TroubledCells):
    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.depth = scheme.degree

    def detect(self, batch: Batch, upcoming: Batch) -> Mask:
        troubled = self.find(batch, upcoming)
        batch.charge(where(troubled, _COST, 0.0))
        return troubled

    def rebuild(self, scheme: Scheme, work: Work, state: Memory) -> None:
        """The higher modes of the queued cells, from WENO point values."""
        in_state, in_averages = work.averages.queue, work.averages.queue.from_element(2 * WIDTH)
        values = _gather_stencils(scheme, work, in_averages)
        centre = (2 * scheme.degree + 1) ** scheme.dim // 2
        average = values.read(centre * scheme.variables, scheme.variables)
        for axis in range(scheme.dim):
            values = _reconstruct_along(scheme, axis, average, values)
        order = np.arange(scheme.points).reshape((scheme.degree + 1,) * scheme.dim).T.ravel()
        rebuilt = scratch(scheme.variables * scheme.modes)
        for variable in repeat(scheme.variables, unrolled=False):
            stored = values.read(variable, scheme.points, scheme.variables)
            series = to_modes(
                [stored[n] for n in order], scheme.degree, scheme.dim, scheme.degree + 1
            )
            rebuilt.write(variable * scheme.modes, series)
        constrain(scheme, work, rebuilt, average=average)
        for variable in repeat(scheme.variables, unrolled=False):
            cells = state.at(variable * scheme.modes).per_lane(in_state)
            for mode in range(1, scheme.modes):
                cells.from_element(mode * WIDTH).store(rebuilt[variable * scheme.modes + mode])
