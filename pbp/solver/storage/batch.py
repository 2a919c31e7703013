"""One batch's view of the workspace."""

from typing import Any

import numpy as np

from pbp.equations.contract import Value, Variables, fields
from pbp.method.tensor import rounded
from pbp.simd import CACHE_LINE, WIDTH
from pbp.simd.control import Index, repeat
from pbp.simd.lanes import Lanes, Mask, lanes_below, where
from pbp.simd.memory import Memory
from pbp.simd.records import Record
from pbp.solver.scheme import Scheme
from pbp.solver.storage.cells import Cells

Work = Any  # the Workspace, with Memory in place of each array
Routines = Any  # the Static bundle of one scheme's routines, as a kernel gets it


def nothing(*_: Any) -> None:
    """Stands for a routine that the scheme has no use for."""


def parameter(scheme: Scheme, work: Work, name: str, entry: int = 0) -> Lanes:
    return work.parameters.element(scheme.parameters.start(name) + entry)


def raise_peak(scheme: Scheme, work: Work, name: str, entry: int, value: Value, mask: Any) -> None:
    slot = scheme.peaks.start(name) + entry
    peak = work.tallies.lane_peaks[slot]
    work.tallies.lane_peaks[slot] = where(mask, np.maximum(value, peak), peak)


def bounded_values(scheme: Scheme, u: Variables) -> list[Value]:
    named = fields(scheme.flow, u[: scheme.flow_variables])
    return [named[name] for name in scheme.bounded_names]


def slopes_in(scheme: Scheme, cell: Memory) -> list[Variables]:
    """The flow's linear modes, of values laid out [variable, mode], as [axis][variable]."""
    return [cell.read(1 + axis, scheme.flow_variables, scheme.modes) for axis in range(scheme.dim)]


class Batch(Cells):
    def __init__(self, scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
        self.scheme, self.work, self.number = scheme, work, number
        super().__init__(scheme, self.within(state), work.sites.at(number * scheme.sites.size))

    def within(self, state: Memory) -> Memory:
        return state.at(self.number * (self.scheme.variables * self.scheme.modes))

    def prefetch(self, shift: Index | int, part: Index | int, parts: int) -> None:
        """Part of the batch `shift` further on. Piecemeal, fetching hides behind arithmetic."""
        size = self.scheme.variables * self.scheme.modes
        if self.scheme.unrolled:  # the CPU keeps up with small cells by itself
            return
        start = self.coefficients.at(shift * size + part * -(-size // parts))
        for value in range(0, -(-size // parts), CACHE_LINE // WIDTH):
            start.prefetch(value)

    @property
    def row(self) -> Record:
        """Its row of the batch table."""
        return self.work.batches[self.number]

    def filled(self) -> Mask:
        """The lanes that hold fluid cells. The others compute on, and may hold anything."""
        cells = lanes_below(self.row.filled_lanes)
        return cells & (self.site("is_fluid")[0] > 0) if self.scheme.has_solid else cells

    def enter(self, account: str, variable: Index | int, amount: Value) -> None:
        """Note in the ledger what was added to the means."""
        slot = variable + self.scheme.ledger.start(account)
        if self.scheme.power:
            amount = where(self.filled(), amount * self.volume(), 0.0)
        self.work.tallies.lane_ledger[slot] += amount

    def add_exactly(self, name: str, entry: Index | int, amount: Value, largest: Value) -> None:
        """To one of `Scheme.sums`, in two parts, each rounded to a grid on which sums are exact.

        The sum then has the same bits in any order (pre-rounding, after Demmel and Nguyen).
        """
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

    def charge(self, work: Value) -> None:
        """Tell the load balance of work beyond that of a plain stage."""
        self.work.activity.effort[self.number] += work

    def indicator_sizes(self, average: Variables) -> list[Value]:
        """Against what a change is small, in each variable that the shock limiters watch."""
        if self.scheme.follows_range:
            return [np.maximum(self.parameter("data_range"), self.parameter("range_of_averages"))]
        if self.scheme.has_maximum_principle:
            return [self.parameter("data_range")]
        sizes = self.scheme.equation.magnitudes(average)
        return [sizes[variable] for variable in self.scheme.indicators]

    def parameter(self, name: str, entry: int = 0) -> Lanes:
        return parameter(self.scheme, self.work, name, entry)
