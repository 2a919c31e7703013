"""The source at a batch's volume Gauss points, with its derivatives."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import combine, unordered_sum
from pbp.simd.control import Index, Symbol, loop
from pbp.simd.dual import Dual, slopes_of, value_of
from pbp.simd.lanes import Mask, as_lanes, as_mask, lane_numbers, where
from pbp.simd.memory import Memory, variables
from pbp.solver.dg.volume import off_zero
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.sources.exponential import Matrix, fastest_rate, times
from pbp.solver.terms.sources.traced import TracedSource

_ROUND_OFF = 2.0**-50  # of the variables that a source reads


class Shares(NamedTuple):
    """Of the source that act: for the `mechanical` variables, and for the others."""

    mechanical: Value = 1.0
    other: Value = 1.0


class Place(NamedTuple):
    """All that the source reads besides the time and the state."""

    position: list[Value]
    profiles: Variables
    shares: Shares
    is_at_bound: Mask | None = None  # where a rate that is undefined counts as zero


class Point(NamedTuple):
    number: Index
    place: Place
    state: Variables


def source_of(batch: Batch) -> TracedSource:
    assert batch.scheme.source is not None
    return batch.scheme.source


def position_in(batch: Batch, offsets: Sequence[Value]) -> list[Value]:
    """The offsets are shares of the cell's width, from its lower corner."""
    cells = [as_lanes(batch.row.first_cell[axis]) for axis in range(batch.scheme.dim)]
    cells[0] += lane_numbers()
    return [
        batch.parameter("lower", axis) + (cell + offset) * batch.parameter("spacing", axis)
        for axis, (cell, offset) in enumerate(zip(cells, offsets, strict=True))
    ]


def centre_of(batch: Batch, shares: Shares) -> Place:
    """With the profiles' means."""
    scheme, stored = batch.scheme, batch.site("profiles")
    weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim)[1]
    means = [
        combine(weights, stored.read(n * scheme.points, scheme.points))
        for n, _ in enumerate(source_of(batch).profiles)
    ]
    return Place(position_in(batch, [0.5] * scheme.dim), means, shares)


def volume_points(batch: Batch, values: Memory, shares: Shares) -> Iterator[Point]:
    """A loop over the points, whose states `volume_values` has given."""
    scheme, average = batch.scheme, batch.average()
    offsets = variables(list((1 + tensor_gauss_rule(scheme.degree + 1, scheme.dim)[0].ravel()) / 2))
    for index in loop(scheme.points):
        position = position_in(batch, offsets.read(index * scheme.dim, scheme.dim))
        profiles = batch.site("profiles").read(index, len(source_of(batch).profiles), scheme.points)
        u = values.read(index * scheme.variables, scheme.variables)
        yield Point(index, Place(position, profiles, shares), off_zero(scheme, u, average))


def crossing_rate(batch: Batch) -> Value:
    """One over the time in which the waves of a cell's average cross it."""
    speed, average = batch.flow().wave_speed, batch.flow_average()
    axes = batch.scheme.live_axes
    return unordered_sum([speed(average, d) * batch.parameter("inverse_spacing", d) for d in axes])


def is_zero(value: Value) -> bool:
    """Whether it is zero already when the kernel is compiled."""
    return not isinstance(value, Symbol) and value == 0


def source_at(batch: Batch, place: Place, time: Value, u: Variables) -> list[Value]:
    source = source_of(batch)
    rates = source(partial(batch.parameter, "source"), place.position, place.profiles, time, u)
    for n, rate in enumerate(rates):
        if source.mechanical and not is_zero(rate):
            rates[n] = rate * place.shares[n not in source.mechanical]
        if place.is_at_bound is not None and not is_zero(rate):
            rates[n] = np.where(place.is_at_bound & ~np.isfinite(rate), 0.0, rates[n])
    return rates


def driven_variables(batch: Batch) -> list[int]:
    return source_of(batch).driven


def any_of(masks: Sequence[Value]) -> Mask:
    return reduce(np.logical_or, masks, as_mask(False))


class Linearised:
    """The source at a state, and its derivatives by the listed variables.

    The time counts as the variable after the last.
    """

    def __init__(
        self, batch: Batch, place: Place, time: Value, u: Variables, by: Sequence[int]
    ) -> None:
        self._inputs = [*u, time]
        *state, moment = (Dual(x, {n: 1.0}) if n in by else x for n, x in enumerate(self._inputs))
        source = source_at(batch, place, moment, state)
        self.jacobian: Matrix = {
            (row, column): +slope
            for row, value in enumerate(source)
            for column, slope in slopes_of(value).items()
            if not is_zero(slope)
        }
        self.values = [value_of(value) for value in source]

    @property
    def rate(self) -> Value:
        return fastest_rate(self.jacobian)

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
