"""Replacing the Gauss projection in the cells that need it, and telling where that failed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError
from pbp.method.basis import gauss_rule, modes
from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.solver.initial.rough.boxes import Refined, refine
from pbp.solver.initial.rough.data import TOLERANCE, InitialData, finite, runs
from pbp.solver.initial.rough.iterated import Task
from pbp.solver.initial.rough.report import Failures
from pbp.solver.initial.rough.screening import screen
from pbp.solver.initial.rough.waves import climb, is_wavy
from pbp.solver.problem import Problem
from pbp.solver.sampling import chunks
from pbp.solver.storage.layout import Layout

# Evaluations that the rough cells share in a round: so many by dimension, and more per cell.
_BUDGET = {1: 1 << 24, 2: 1 << 27, 3: 1 << 28}
_BUDGET_PER_CELL = 1 << 9
_MOST_PER_CELL = 1 << 25
_ROUNDS = 3
_WORK_AT_ONCE = 1 << 27  # bounds the number of boxes, and so the memory
_FEWEST_CELLS_AT_ONCE, _MOST_CELLS_AT_ONCE = 64, 1 << 12
_SURELY_BETTER = 0.25  # an unfinished result is taken if its doubt is this share of what it moves
_OF_A_CUT_TABLE = 0.02  # of a cell's range: the most that cutting off smooth data moves its average


class _Cells(NamedTuple):
    indices: NDArray  # [axis, cell] in the whole mesh
    base: NDArray
    scale: NDArray

    def take(self, which: Any) -> "_Cells":
        return _Cells(*(part[:, which] for part in self))


def _joined(parts: list[_Cells]) -> _Cells:
    return _Cells(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))


class Correction:
    """Holds the better coefficients back until all ranks have theirs."""

    def __init__(
        self, problem: Problem, layout: Layout, state: NDArray, typical: NDArray, comm: MPI.Comm
    ) -> None:
        self._problem, self._layout, self._state, self._comm = problem, layout, state, comm
        with together(comm), np.errstate(all="ignore"):
            self._data = data = InitialData(problem, typical)
        every_mode = modes(layout.scheme.degree, problem.mesh.dim)
        self._rows = [
            number
            for number, mode in enumerate(every_mode)
            if sum(mode[axis] for axis in data.axes) == sum(mode)
        ]
        self._begin()

    def _begin(self) -> None:
        self._better: list[tuple[NDArray, NDArray]] = []
        self._failures = Failures(self._problem, self._data.variables)
        self._refusal = ""
        #: On this rank, of the first variable at the finer points of the corrected cells.
        self.low, self.high = np.inf, -np.inf

    def apply(self) -> list[str]:
        """Collective. Returns warnings, or raises InputError, the same on all ranks."""
        if not self._data.dim:
            return []
        if (refusal := self._integrate()) and not self._data.has_intervals:
            # A table may end at the outermost Gauss points.
            mesh, reach = self._problem.mesh, gauss_rule(self._layout.scheme.degree + 2)[0].max()
            axes = enumerate(mesh.cells)
            self._data.hull = np.transpose(
                [mesh.coordinate(axis, [0, count - 1], [-reach, reach]) for axis, count in axes]
            )
            self._begin()
            refusal = self._integrate()
        if refusal:
            raise InputError(
                f"{refusal}\nThe initial data are needed between the cells' Gauss points too"
            )
        for index, coefficients in self._better:
            batch, lane = self._places(index)
            self._state[batch, :, :, lane] = coefficients
        self._repeat_last_cells()
        return self._failures.warnings(self._total_sizes(), self._comm)

    def _integrate(self) -> str:
        """Collective. Returns what a Python function has raised, if anything."""
        cells = None
        with self._evaluating():
            cells = self._suspects()
        budget = _BUDGET[self._data.dim] + _BUDGET_PER_CELL * self._problem.mesh.cell_count
        count = self._comm.allreduce(0 if cells is None else cells.indices.shape[1])
        for rounds_left in reversed(range(_ROUNDS)):
            if not count:
                break
            allowance = min(budget // count, _MOST_PER_CELL)
            starved: list[tuple[_Cells, Refined]] = []
            with self._evaluating():
                if cells is not None and not self._refusal:
                    starved = self._refine(cells, allowance)
            count = self._comm.allreduce(sum(part.indices.shape[1] for part, _ in starved))
            if rounds_left and min(budget // max(count, 1), _MOST_PER_CELL) >= 2 * allowance:
                cells = _joined([part for part, _ in starved]) if starved else None
                continue
            with self._evaluating():
                for part, refined in starved:
                    self._settle(part, refined)
            break
        return str(max(self._comm.allgather(self._refusal)))

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """A Python function, such as a table's interpolator, may refuse the finer points."""
        with together(self._comm), np.errstate(all="ignore"):
            try:
                yield
            except InputError as error:
                self._refusal = str(error)

    def _places(self, index: NDArray) -> tuple[NDArray, NDArray]:
        local = index - np.array(self._layout.block.start)[:, None]
        return self._layout.batch_and_lane(list(local))

    def _own_cells(self) -> Iterator[tuple[NDArray, NDArray]]:
        """Runs of the block's cells, without spare lanes: indices and averages."""
        for batches, cells in chunks(self._layout, 3**self._problem.mesh.dim):
            is_own = (np.diff(cells[0], axis=1, prepend=-1) > 0) & ~self._problem.is_solid(cells)
            averages = self._state[batches, :, 0].swapaxes(0, 1)
            yield np.array([index[is_own] for index in cells]), averages[:, is_own]

    def _suspects(self) -> _Cells:
        """The cells that need bisection. Those with mere waves are settled on the way."""
        data, degree, parts = self._data, self._layout.scheme.degree, []
        for index, averages in self._own_cells():
            found = screen(data, data.whole_cells(index), averages[data.variables], degree + 2)
            cells = _Cells(index[:, found.number], found.base, found.scale)
            self._failures.add_noise(cells.indices, found.noise / 2)
            is_open = np.asarray(~found.noise.any(axis=0))
            wavy = np.flatnonzero(is_wavy(data, found.phase))
            if len(wavy):
                some, plain = cells.take(wavy), averages[data.variables][:, found.number[wavy]]
                boxes, phase = data.whole_cells(some.indices), found.phase[wavy]
                refined, is_settled = climb(data, boxes, plain, some.scale, phase, degree)
                self._settle(some.take(is_settled), refined.take(is_settled))
                is_open[wavy[is_settled]] = False
            parts.append(cells.take(is_open))
        return _joined(parts)

    def _refine(self, cells: _Cells, allowance: int) -> list[tuple[_Cells, Refined]]:
        """Settles the cells, except those that it returns, which a larger allowance may help."""
        starved, length = [], _WORK_AT_ONCE // allowance
        length = min(max(length, _FEWEST_CELLS_AT_ONCE), _MOST_CELLS_AT_ONCE)
        for part in map(cells.take, runs(cells.indices.shape[1], length)):
            boxes = self._data.whole_cells(part.indices)
            task = Task(boxes, part.base, part.scale, np.full(boxes.number, float(allowance)))
            refined = refine(self._data, task, self._layout.scheme.degree)
            done, rest = (
                (part.take(which), refined.take(which))
                for which in (~refined.is_starved, refined.is_starved)
            )
            self._settle(*done)
            starved.append(rest)
        return starved

    def _settle(self, cells: _Cells, refined: Refined) -> None:
        data, (batch, lane) = self._data, self._places(cells.indices)
        coefficients = self._state[batch, :, :, lane]  # [cell, variable, mode]
        plain = coefficients[:, data.variables][:, :, self._rows].T
        change = abs(refined.coefficients - plain)
        scale = np.maximum(cells.scale, refined.size)
        matters = change[0] > TOLERANCE * data.yardstick(scale)
        if data.has_intervals:  # a jump is placed even if it is small, or leaves the average right
            bounds = data.range_of(data.whole_cells(cells.indices))
            jumps = change.max(axis=0) > TOLERANCE * np.clip(bounds.span, 1e-9 * scale, scale)
            matters |= jumps & bounds.switches & (refined.high > refined.low)
        if data.hull is not None:
            counts = np.array(self._problem.mesh.cells)[:, None]
            is_inner = ((cells.indices > 0) & (cells.indices < counts - 1)).all(axis=0)
            matters &= is_inner | (change[0] > _OF_A_CUT_TABLE * (refined.high - refined.low))
        is_better = refined.doubt <= np.maximum(_SURELY_BETTER * change[0], TOLERANCE * scale)
        is_taken = matters.any(axis=0) & is_better.all(axis=0) & ~refined.is_singular

        for row, variable in enumerate(data.variables):
            coefficients[:, variable] = 0.0
            coefficients[:, variable, self._rows] = refined.coefficients[:, row].T
        is_taken &= ~refined.is_inadmissible & self._is_admissible(coefficients)
        self._better.append((cells.indices[:, is_taken], coefficients[is_taken]))
        self.low = refined.low[0, is_taken].min(initial=self.low)
        self.high = refined.high[0, is_taken].max(initial=self.high)
        doubt = refined.doubt + np.where(is_taken, 0.0, finite(change[0]) * matters)
        self._failures.add_doubts(cells.indices, doubt * ~refined.is_inadmissible)
        self._failures.add_faults(cells.indices[:, refined.is_inadmissible])

    def _is_admissible(self, coefficients: NDArray) -> NDArray:
        """Positive weights see to that, but round-off may lose the pressure of a cold gas."""
        equation = self._problem.equation
        fields = contract.fields(equation, list(coefficients[:, :, 0].T))
        is_finite = np.isfinite(coefficients).all(axis=(1, 2))
        tests = [fields[name] > 0 for name in equation.positive]
        tests += [fields[name] >= 0 for name in contract.non_negative_names(equation)]
        tests += [
            abs(fields[name] - 0.5) <= 0.5 + 1e-14 for name in contract.scalar_names(equation)
        ]
        return np.all([is_finite, *tests], axis=0)

    def _repeat_last_cells(self) -> None:
        """Spare lanes hold copies of their row's last cell."""
        columns, last = self._layout.batch_shape[0], (self._layout.block.shape[0] - 1) % WIDTH
        ends = self._state[columns - 1 :: columns]
        for lane in range(last + 1, WIDTH):
            ends[..., lane] = ends[..., last]

    def _total_sizes(self) -> NDArray:
        sizes = np.zeros(self._state.shape[1])
        with together(self._comm), np.errstate(all="ignore"):
            for _, averages in self._own_cells():
                magnitudes = self._problem.equation.magnitudes(list(averages))
                sizes += [np.broadcast_to(m, averages.shape[1:]).sum() for m in magnitudes]
        return self._comm.allreduce(sizes)
