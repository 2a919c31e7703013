"""The cells of a batch inside a routine: their polynomials, their places and the workspace."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pbp.equations.contract import Value, Variables, fields, per_amount
from pbp.equations.parameters import Entry
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import rounded, to_face, to_modes_alike
from pbp.simd import CACHE_LINE, WIDTH
from pbp.simd.control import Index, repeat
from pbp.simd.lanes import Lanes, Mask, as_lanes, lane_numbers, lanes_below, where
from pbp.simd.memory import Memory, Struct, variables
from pbp.solver.scheme import Scheme

Work = Any  # the Workspace, with Memory in place of each array
Routines = Any  # the Static bundle of one scheme's routines, as a kernel gets it

# A watched batch is computed, but its neighbours may still be asleep.
ASLEEP, WATCHED, ACTIVE = 0, 1, 2


def parameter(scheme: Scheme, work: Work, name: str, entry: int = 0) -> Lanes:
    return work.parameters.element(scheme.parameters.start(name) + entry)


def raise_peak(scheme: Scheme, work: Work, name: str, entry: int, value: Value, mask: Any) -> None:
    slot = scheme.peaks.start(name) + entry
    peak = work.tallies.lane_peaks[slot]
    work.tallies.lane_peaks[slot] = where(mask, np.maximum(value, peak), peak)


def raise_wave_speed(
    scheme: Scheme, work: Work, axis: int, speed: Value, lanes: Any, width: Value
) -> None:
    """`width` is that of the cells which it crosses."""
    raise_peak(scheme, work, "wave_speeds", axis, speed, lanes)
    if scheme.is_refined:
        raise_peak(scheme, work, "level_speeds", axis, speed * (1 / width), lanes)


def bounded_values(scheme: Scheme, u: Variables) -> list[Value]:
    named = fields(scheme.flow, u[: scheme.flow_variables])
    return [named[name] for name in scheme.bounded_names]


def slopes_in(scheme: Scheme, cell: Memory) -> list[Variables]:
    """The flow's linear modes, of values laid out [variable, mode], as [axis][variable]."""
    return [cell.read(1 + axis, scheme.flow_variables, scheme.modes) for axis in range(scheme.dim)]


def constrain(scheme: Scheme, work: Work, cells: Memory, **which: Any) -> bool:
    """After a change to modes that are laid out [variable, mode]. Returns whether it did anything.

    `lanes` confines it to some, and `average` stands in for the cells' own.
    """
    applied = [part.constrain(scheme, work, cells, **which) for part in scheme.components]
    return any(applied)


class Cells:
    """One per lane. Their series are the *stored* ones of the scheme's geometry."""

    def __init__(
        self, scheme: Scheme, coefficients: Memory, auxiliary: Memory, width: Any = 1.0
    ) -> None:
        self.scheme, self.coefficients, self._auxiliary = scheme, coefficients, auxiliary
        #: In cells of the finest level.
        self.width: Value = as_lanes(width) if scheme.is_refined else 1.0

    def per_width(self, value: Value) -> Value:
        return rounded(value * (1 / self.width)) if self.scheme.is_refined else value

    def times_width(self, value: Value, power: int) -> Value:
        return rounded(value * self.width**power) if self.scheme.is_refined else value

    def average(self) -> list[Lanes]:
        return self.coefficients.read(0, self.scheme.variables, stride=self.scheme.modes)

    def flow_average(self) -> list[Lanes]:
        return self.average()[: self.scheme.flow_variables]

    def ratio(self, variable: Index | int) -> Value:
        """The mean of a variable over that of the first: a fraction, or a velocity."""
        return per_amount(self.coefficients[variable * self.scheme.modes], self.coefficients[0])

    def series(self, variable: Index | int) -> list[Lanes]:
        return self.coefficients.read(variable * self.scheme.modes, self.scheme.modes)

    def auxiliary(self, name: str) -> Memory:
        return self._auxiliary.at(self.scheme.auxiliary.start(name))

    def leading_data(self) -> Memory:
        """The auxiliary entries that traces need."""
        return self._auxiliary

    def auxiliary_values(self, name: str) -> list[Lanes]:
        return self.auxiliary(name).read(0, self.scheme.auxiliary.sizes[name])

    def on_face(self, name: str, axis: int, end: int, row: int = 0) -> list[Lanes]:
        """Auxiliary data that are indexed [row, side, point]."""
        points = self.scheme.face_points
        return self.auxiliary(name).read(
            (2 * (row * self.scheme.dim + axis) + end) * points, points
        )

    def fluid(self, lanes: Mask) -> Mask:
        if "is_fluid" not in self.scheme.auxiliary:
            return lanes
        return lanes & (self.auxiliary("is_fluid")[0] > 0)

    def volume(self) -> Value:
        """As a share of the `Mesh.full_volume` of its level."""
        return self.auxiliary("volume")[0] if "volume" in self.scheme.auxiliary else 1.0

    def to_legendre(self, stored: Variables) -> list[Value]:
        return self.scheme.geometry.to_legendre(self, stored)

    def legendre(self, variable: Index | int) -> list[Value]:
        return self.to_legendre(self.series(variable))

    def project(self, at_points: Variables) -> list[Value]:
        """The stored series of values at the volume Gauss points."""
        scheme = self.scheme
        series = to_modes_alike(at_points, scheme.degree, scheme.dim, scheme.degree + 1)
        return scheme.geometry.to_stored(self, series)

    def projected_field(self, entry: Entry) -> list[Value]:
        first = list(self.scheme.fields).index(entry) * self.scheme.modes
        return list(self.auxiliary("field_modes").read(first, self.scheme.modes))

    def field_series(self, entry: Entry) -> Variables:
        series: Variables = self.projected_field(entry)
        for part in self.scheme.components:
            series = part.field_series(self, entry, series)
        return series

    def flow(self) -> Any:
        """The equation without passive scalars, with the fields' means."""
        return self.scheme.flow_at([self.field_series(entry)[0] for entry in self.scheme.fields])

    def trace(self, stored: Variables, axis: int, end: int) -> Iterable[Value]:
        return to_face(self.to_legendre(stored), self.scheme.degree, self.scheme.dim, axis, end)

    def trace_factors(self, axis: int, end: int) -> list[Lanes]:
        """By which the state's traces are scaled, if at all."""
        is_scaled = "trace_factors" in self.scheme.auxiliary
        return self.on_face("trace_factors", axis, end) if is_scaled else []

    def further_traces(self, axis: int, end: int) -> list[Value]:
        """The rows of a trace that follow the state, as [row, point]."""
        rows: dict[str, Variables] = {}
        for part in self.scheme.components:
            part.trace_rows(self, axis, end, rows)
        return [value for name in self.scheme.trace.sizes for value in rows.get(name, ())]

    def rest_shapes(self, average: Variables) -> list[list[Value]]:
        """Each variable's stored series, less its mean, if gas or water of this average rests.

        There are none where the state at rest is constant.
        """
        parts = self.scheme.components
        return [shape for part in parts for shape in part.rest_shapes(self, average)]


def scaled(trace: Iterable[Value], factors: Variables) -> Iterable[Value]:
    return map(np.multiply, trace, factors) if factors else trace


def shapes_at_rest(
    average: Variables, shapes: list[Variables], means: Variables
) -> list[list[Value]]:
    """For `rest_shapes`: each series is scaled from its own mean to the variable's."""
    return [
        [0.0, *[+(share * mode) for mode in shape[1:]]]
        for share, shape in zip(map(per_amount, average, means), shapes, strict=True)
    ]


class Batch(Cells):
    def __init__(self, scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
        self.scheme, self.work, self.number, self._state = scheme, work, number, state
        auxiliary = work.auxiliary.at(number * scheme.auxiliary.size)
        super().__init__(scheme, self.within(state), auxiliary, self.row.width)

    def other(self, number: Index) -> "Batch":
        """Of the same state."""
        return Batch(self.scheme, self.work, self._state, number)

    def within(self, state: Memory) -> Memory:
        return state.at(self.number * (self.scheme.variables * self.scheme.modes))

    def shift_above(self, axis: int) -> Index:
        """To the next batch along the axis, if it has a link to one."""
        link = self.row.links[2 * axis + 1]
        return link.is_negative().choose(0, link - self.number)

    def prefetch(self, shift: Index | int, part: Index | int, parts: int) -> None:
        """Part of the batch `shift` further on. Piecemeal, fetching hides behind arithmetic."""
        size = self.scheme.variables * self.scheme.modes
        if self.scheme.unrolled:  # the CPU keeps up with small cells by itself
            return
        start = self.coefficients.at(shift * size + part * -(-size // parts))
        for value in range(0, -(-size // parts), CACHE_LINE // WIDTH):
            start.prefetch(value)

    @property
    def row(self) -> Struct:
        """Its row of the batch table."""
        return self.work.batches[self.number]

    def filled(self) -> Mask:
        """The lanes that hold fluid cells. The others compute on, and may hold anything."""
        return self.fluid(lanes_below(self.row.filled_lanes))

    def position(self, offsets: Variables) -> list[Value]:
        """The offsets are shares of the cell's width, from its lower corner."""
        cells = [as_lanes(self.row.first_cell[axis]) for axis in range(self.scheme.dim)]
        cells[0] += lane_numbers()
        return [
            self.parameter("lower", axis) + (cell + offset) * self.parameter("spacing", axis)
            for axis, (cell, offset) in enumerate(zip(cells, offsets, strict=True))
        ]

    def point_positions(self) -> Callable[[Index | int], list[Value]]:
        """From the number of a volume Gauss point to its coordinates."""
        degree, dim = self.scheme.degree, self.scheme.dim
        offsets = variables(list((1 + tensor_gauss_rule(degree + 1, dim)[0].ravel()) / 2))
        return lambda point: self.position(offsets.read(point * dim, dim))

    def of_quantity(self, name: str, variable: Index | int) -> Lanes:
        """What `terms.scalars` knows of one of `Scheme.quantities` per mass, in the whole mesh."""
        first = self.scheme.parameters.start(f"quantity_{name}")
        return self.work.parameters.element(variable + (first - self.scheme.quantities.start))

    def magnitudes(self, u: Variables) -> list[Value]:
        """The equation's, but a carried quantity is small beside its size in the whole mesh."""
        sizes = list(self.scheme.equation.magnitudes(u))
        for n in self.scheme.quantities:
            sizes[n] = np.maximum(sizes[n], u[0] * self.of_quantity("size", n))
        return sizes

    def raise_peak(self, name: str, entry: int, value: Value, lanes: Mask | None = None) -> None:
        lanes = self.filled() if lanes is None else lanes
        raise_peak(self.scheme, self.work, name, entry, value, lanes)

    def raise_wave_speed(self, axis: int, speed: Value) -> None:
        raise_wave_speed(self.scheme, self.work, axis, speed, self.filled(), self.width)

    def count(self, name: str, lanes: Any) -> None:
        self.work.tallies.lane_sums[self.scheme.sums.start(name)] += lanes

    def enter(self, account: str, variable: Index | int, amount: Value) -> None:
        """Note in the ledger what was added to the means."""
        slot = variable + self.scheme.ledger.start(account)
        if "volume" in self.scheme.auxiliary:
            amount = where(self.filled(), amount * self.volume(), 0.0)
        self.work.tallies.lane_ledger[slot] += self.times_width(amount, self.scheme.dim)

    def add_exactly(self, name: str, entry: Index | int, amount: Value, largest: Value) -> None:
        """To one of `Scheme.sums`, in two parts, each rounded to a grid on which sums are exact.

        The sum then has the same bits in any order (pre-rounding, after Demmel and Nguyen).
        """
        amount = self.times_width(amount, self.scheme.dim)
        headroom, rest = 4 * self.parameter("cell_count"), where(self.filled(), amount, 0.0)
        sums = self.work.tallies.lane_sums.at(2 * entry + self.scheme.sums.start(name))
        for part in (0, 1):
            shift = rounded(headroom * largest)
            on_grid = (rest + shift) - shift
            sums[part] += on_grid
            rest, largest = rest - on_grid, shift * 2.0**-52

    def scale(self, theta: Value) -> None:
        """u ← ū + θ·(u − ū)."""
        for variable in repeat(self.scheme.variables, unrolled=False):
            shape = [theta * mode for mode in self.series(variable)[1:]]
            self.coefficients.write(variable * self.scheme.modes + 1, shape)

    def keep_only_slopes(self, slopes: list[Variables], lanes: Mask) -> None:
        """Make these lanes linear, with slopes that are indexed [axis][variable]."""
        scheme = self.scheme
        for variable in range(scheme.variables):
            linear = [slope[variable] for slope in slopes] + [0.0] * (scheme.modes - scheme.dim - 1)
            pairs = zip(linear, self.series(variable)[1:], strict=True)
            self.coefficients.write(variable * scheme.modes + 1, [where(lanes, *p) for p in pairs])

    def stored_average(self, variable: int, shift: Index | int = 0) -> Memory:
        """The batch's place, or one `shift` elements on, in the array of averages."""
        between_variables = self.work.averages.strides.integer_element(self.scheme.dim)
        offset = self.row.average_offset + variable * between_variables + shift
        return self.work.averages.values.from_element(offset)

    def store_averages(self) -> None:
        for variable, mean in enumerate(self.average()):
            self.stored_average(variable)[0] = mean
            self.stored_average(variable).prefetch(2)  # for the batch after next

    def charge(self, work: Value) -> None:
        """Tell the load balance of further work, in units of a plain stage of the batch."""
        self.work.activity.effort[self.number] += work

    def parameter(self, name: str, entry: int = 0) -> Lanes:
        """The spacing is that of its own level."""
        value = parameter(self.scheme, self.work, name, entry)
        if name == "inverse_spacing":
            return as_lanes(self.per_width(value))
        return as_lanes(self.times_width(value, 1)) if name == "spacing" else value
