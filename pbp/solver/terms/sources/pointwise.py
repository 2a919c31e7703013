"""The source at a batch's volume Gauss points, with its derivatives.

On running water, a stiff friction balances the pull of the bed's slope. Split from each other, the
stages would let the water fall freely, and the source then stop it. So the pull leaves the stages,
and counts as a part of the source.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.equations.extensions import BED, has_bed
from pbp.equations.parameters import field_slopes
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import combine, derivative
from pbp.simd.control import Index, Symbol, loop
from pbp.simd.dual import Dual, slopes_of, value_of
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import Memory, variables
from pbp.solver.dg.volume import at_points
from pbp.solver.limiters.admissible import off_zero
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.sources.exponential import Matrix, fastest_rate, times
from pbp.solver.terms.sources.source_cells import STIFF, source_entry, source_of
from pbp.solver.terms.water.bed import water_in
from pbp.solver.terms.water.depth import is_film

_ROUND_OFF = 2.0**-50  # of the variables that a source reads
SMALLEST = 2.0**-400  # keeps a size that vanishes from dividing by zero


class Shares(NamedTuple):
    """Of the source that act: for the `mechanical` variables, and for the others."""

    mechanical: Value = 1.0
    other: Value = 1.0


class Location(NamedTuple):
    """All that the source reads besides the time and the state."""

    position: list[Value]
    profiles: Variables
    shares: Shares
    is_at_bound: Mask | None = None  # where a rate that is undefined counts as zero


class SourcePoint(NamedTuple):
    number: Index
    place: Location
    state: Variables


class _Pulled(Batch):
    """A batch whose source has further rates, by variable."""

    def __init__(self, batch: Batch, pull: Callable[[Variables], dict[int, Value]]) -> None:
        vars(self).update(vars(batch))
        self.pull = pull


def centre_of(batch: Batch, shares: Shares) -> Location:
    """With the profiles' means."""
    scheme, stored = batch.scheme, batch.auxiliary("profiles")
    weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim)[1]
    means = [
        combine(weights, stored.read(n * scheme.points, scheme.points))
        for n, _ in enumerate(source_of(batch).profiles)
    ]
    return Location(batch.position([0.5] * scheme.dim), means, shares)


def volume_points(batch: Batch, values: Memory, shares: Shares) -> Iterator[SourcePoint]:
    """A loop over the points, whose states `volume_values` has given."""
    scheme, average = batch.scheme, batch.average()
    position_of = batch.point_positions()
    for index in loop(scheme.points):
        position = position_of(index)
        profiles = batch.auxiliary("profiles").read(
            index, len(source_of(batch).profiles), scheme.points
        )
        u = values.read(index * scheme.variables, scheme.variables)
        yield SourcePoint(index, Location(position, profiles, shares), off_zero(scheme, u, average))


def is_zero(value: Value) -> bool:
    """Whether it is zero already when the kernel is compiled."""
    return not isinstance(value, Symbol) and value == 0


def source_at(batch: Batch, place: Location, time: Value, u: Variables) -> list[Value]:
    source = source_of(batch)
    rates = source(partial(batch.parameter, "source"), place.position, place.profiles, time, u)
    for n, pull in batch.pull(u).items() if isinstance(batch, _Pulled) else ():
        rates[n] = rates[n] + pull
    for n, rate in enumerate(rates):
        if source.mechanical and not is_zero(rate):
            rates[n] = rate * place.shares[n not in source.mechanical]
        if place.is_at_bound is not None and not is_zero(rate):
            rates[n] = np.where(place.is_at_bound & ~np.isfinite(rate), 0.0, rates[n])
    return rates


def driven_variables(batch: Batch) -> list[int]:
    return source_of(batch).driven


class Linearised:
    """The source at a state, and its derivatives by the listed variables.

    The time counts as the variable after the last.
    """

    def __init__(
        self, batch: Batch, place: Location, time: Value, u: Variables, by: Sequence[int]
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


def braked_axes(batch: Batch) -> list[int]:
    """Those along which a source acts on the discharge over a bed."""
    if not has_bed(batch.scheme.flow):
        return []
    return [axis for axis in batch.scheme.live_axes if 1 + axis in driven_variables(batch)]


def relaxed_share(batch: Batch) -> Value:
    """Of the bed's slope. In a lake, the pressure balances it, and it stays in the stages."""
    is_stiff = source_entry(batch, "regime")[0] == STIFF
    return where(is_stiff & ~is_film(batch), water_in(batch).driving_share(), 0.0)


def _slope(batch: Batch, axis: int) -> list[Value]:
    """The series of its relaxed share."""
    scheme, bed = batch.scheme, batch.field_series(BED)
    factor = 2 * batch.parameter("inverse_spacing", axis) * relaxed_share(batch)
    return [factor * mode for mode in derivative(bed, scheme.degree, scheme.dim, axis)]


def _pulled(batch: Batch, slopes: dict[int, Value]) -> Batch:
    if not slopes:
        return batch
    flow = batch.flow()

    def pull(u: Variables) -> dict[int, Value]:
        rates, uniform = {}, [0.0] * len(u)
        for axis, slope in slopes.items():
            of_fields = field_slopes(flow, {BED: slope})
            rates[1 + axis] = -flow.volume_terms(u, uniform, of_fields, axis)[1 + axis]
        return rates

    return _Pulled(batch, pull)


def with_mean_pull(batch: Batch) -> Batch:
    """The batch, with a source that includes the pull of its cells' mean slopes."""
    return _pulled(batch, {axis: _slope(batch, axis)[0] for axis in braked_axes(batch)})


class Runoff:
    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._slopes = {
            axis: variables(list(at_points(batch.scheme, _slope(batch, axis))))
            for axis in braked_axes(batch)
        }

    def at(self, point: Index) -> Batch:
        """The batch, with a source that includes the pull at this volume point."""
        return _pulled(self._batch, {axis: slopes[point] for axis, slopes in self._slopes.items()})
