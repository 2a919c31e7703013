"""The source at a batch's volume Gauss points, with its derivatives."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import State, Value
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import unordered_sum
from pbp.simd.control import Index, Symbol, loop
from pbp.simd.dual import Dual, slopes_of, value_of
from pbp.simd.lanes import Mask, as_lanes, as_mask, lane_numbers, where
from pbp.simd.memory import Memory, variables
from pbp.solver.block.batch import Batch
from pbp.solver.residual.volume import off_zero
from pbp.solver.scheme import Scheme
from pbp.solver.sources.exponential import Matrix, fastest_rate, times

_ROUND_OFF = 2.0**-50  # of the variables that a source reads


class Point(NamedTuple):
    number: Index
    position: list[Value]
    state: State


def position_in(batch: Batch, offsets: Sequence[Value]) -> list[Value]:
    """The offsets are shares of the cell's width, from its lower corner."""
    cells = [as_lanes(batch.row.first_cell[axis]) for axis in range(batch.scheme.dim)]
    cells[0] += lane_numbers()
    return [
        batch.parameter("lower", axis) + (cell + offset) * batch.parameter("spacing", axis)
        for axis, (cell, offset) in enumerate(zip(cells, offsets, strict=True))
    ]


def volume_points(batch: Batch, values: Memory) -> Iterator[Point]:
    """A loop over the points, whose states `volume_values` has given."""
    scheme, average = batch.scheme, batch.average()
    offsets = variables(list((1 + tensor_gauss_rule(scheme.degree + 1, scheme.dim)[0].ravel()) / 2))
    for index in loop(scheme.points):
        position = position_in(batch, offsets.read(index * scheme.dim, scheme.dim))
        u = values.read(index * scheme.variables, scheme.variables)
        yield Point(index, position, off_zero(scheme, u, average))


def crossing_rate(batch: Batch) -> Value:
    """One over the time in which the waves of a cell's average cross it."""
    speed, average = batch.flow().wave_speed, batch.flow_average()
    axes = batch.scheme.live_axes
    return unordered_sum([speed(average, d) * batch.parameter("inverse_spacing", d) for d in axes])


def is_zero(value: Value) -> bool:
    """Whether it is zero already when the kernel is compiled."""
    return not isinstance(value, Symbol) and value == 0


def source_at(scheme: Scheme, position: State, time: Value, u: State) -> list[Value]:
    assert scheme.source is not None
    return list(scheme.source(position, time, u))


def driven_variables(batch: Batch) -> list[int]:
    """Those that have a source at all."""
    anything = batch.average()
    source = source_at(batch.scheme, anything[:1] * batch.scheme.dim, anything[0], anything)
    return [variable for variable, value in enumerate(source) if not is_zero(value)]


def any_of(masks: Sequence[Value]) -> Mask:
    return reduce(np.logical_or, masks, as_mask(False))


class Linearised:
    """The source at a state, and its derivatives by the listed variables.

    The time counts as the variable after the last.
    """

    def __init__(
        self, scheme: Scheme, position: State, time: Value, u: State, by: Sequence[int]
    ) -> None:
        self._inputs = [*u, time]
        *state, moment = (Dual(x, {n: 1.0}) if n in by else x for n, x in enumerate(self._inputs))
        source = source_at(scheme, position, moment, state)
        self.jacobian: Matrix = {
            (row, column): +slope
            for row, value in enumerate(source)
            for column, slope in slopes_of(value).items()
            if not is_zero(slope)
        }
        self.rate = fastest_rate(self.jacobian)
        self.values = [value_of(value) for value in source]

    def significant(self) -> list[Value]:
        """The source, but zero where it is only its own round-off: at a fast equilibrium."""
        if is_zero(self.rate):
            return self.values
        sizes = {place: abs(entry) for place, entry in self.jacobian.items()}
        noise = times(sizes, [_ROUND_OFF * abs(x) for x in self._inputs])
        return [
            value if is_zero(level) else where(abs(value) <= level, 0.0, value)
            for value, level in zip(self.values, noise, strict=False)
        ]
