"""Replacing the Gauss projection in under-resolved cells, and telling where that failed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.method.basis import gauss_rule, modes
from pbp.parallel.together import together
from pbp.quadrature.adaptive import Projection, project_adaptively
from pbp.quadrature.columns import concatenate, finite, runs, take
from pbp.quadrature.integrand import TOLERANCE, Integrand
from pbp.quadrature.iterated import Task
from pbp.quadrature.kinks import project_with_kinks
from pbp.quadrature.screening import Flagged, raise_order, screen, suits_more_points
from pbp.simd import WIDTH
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout
from pbp.solver.storage.sampling import admissible_state, fluid_cells, with_local_initial

# Evaluations that the flagged cells share in a round: so many by dimension, and more per cell.
_BUDGET = {1: 1 << 24, 2: 1 << 27, 3: 1 << 28}
_BUDGET_PER_CELL = 1 << 9
_MOST_PER_CELL = 1 << 25
_ROUNDS = 3
_WORK_AT_ONCE = 1 << 27  # bounds the number of boxes, and so the memory
_FEWEST_CELLS_AT_ONCE, _MOST_CELLS_AT_ONCE = 64, 1 << 12
_SURELY_BETTER = 0.25  # an unfinished result is taken if its error is this share of what it moves
_OF_A_CUT_TABLE = 0.02  # of a cell's range: the most that cutting off smooth data moves its average
_WORTH_A_WARNING, _WORTH_A_REFUSAL = 1e-3, 1e-2  # of a total's size
_Index = tuple[int, ...]


class _Cells(NamedTuple):
    indices: NDArray  # [axis, cell] in the whole mesh
    base: NDArray
    scale: NDArray


class _InitialData(Integrand):
    def __init__(self, problem: Problem, typical: NDArray) -> None:
        self._local = with_local_initial(problem)
        as_written, fast = (partial(_conserved, each) for each in (problem, self._local))
        super().__init__(problem.mesh, as_written, typical, fast)

    def _checked(self, coords: Sequence[NDArray]) -> tuple[Sequence[Any], NDArray]:
        return admissible_state(self._local, coords)


def _conserved(problem: Problem, coords: Sequence[Any]) -> Sequence[Any]:
    return problem.equation.to_conserved(problem.initial(coords, problem.start))


class Correction:
    """Holds the better coefficients back until all ranks have theirs."""

    def __init__(
        self, problem: Problem, layout: Layout, state: NDArray, typical: NDArray, comm: MPI.Comm
    ) -> None:
        self._problem, self._layout, self._state, self._comm = problem, layout, state, comm
        with together(comm), np.errstate(all="ignore"):
            self._data = data = _InitialData(problem, typical)
        every_mode = modes(layout.scheme.degree, problem.mesh.dim)
        self._rows = [
            number
            for number, mode in enumerate(every_mode)
            if sum(mode[axis] for axis in data.axes) == sum(mode)
        ]
        self._begin()

    def _begin(self) -> None:
        self._better: list[tuple[NDArray, NDArray]] = []
        self._failures = _Failures(self._problem, self._data.variables)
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
            cells = self._screen()
        total = _BUDGET[self._data.dim] + _BUDGET_PER_CELL * self._problem.mesh.cell_count
        count = self._comm.allreduce(0 if cells is None else cells.indices.shape[1])
        for rounds_left in reversed(range(_ROUNDS)):
            if not count:
                break
            budget = min(total // count, _MOST_PER_CELL)
            unfinished: list[tuple[_Cells, Projection]] = []
            with self._evaluating():
                if cells is not None and not self._refusal:
                    unfinished = self._refine(cells, budget)
            count = self._comm.allreduce(sum(part.indices.shape[1] for part, _ in unfinished))
            if rounds_left and min(total // max(count, 1), _MOST_PER_CELL) >= 2 * budget:
                cells = concatenate([part for part, _ in unfinished]) if unfinished else None
                continue
            with self._evaluating():
                for part, found in unfinished:
                    self._settle(part, found)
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
        return self._layout.batch_and_lane(list(index))

    def _own_cells(self) -> Iterator[tuple[NDArray, NDArray]]:
        """Runs of the block's cells, without spare lanes: indices and averages."""
        for batches, lanes, cells in fluid_cells(self._problem, self._layout, 3):
            yield cells, self._state[batches, :, 0].swapaxes(0, 1)[:, lanes]

    def _screen(self) -> _Cells | None:
        """The cells that need bisection. Smooth ones are settled on the way."""
        data, degree, parts = self._data, self._layout.scheme.degree, []
        for index, averages in self._own_cells():
            flagged = screen(data, data.whole_cells(index), averages[data.variables], degree + 2)
            if isinstance(initial := self._problem.initial, StateField) and initial.calls_tables:
                flagged = self._without_tabulated(flagged, index[:, flagged.number])
            cells = _Cells(index[:, flagged.number], flagged.base, flagged.scale)
            self._failures.add_noise(cells.indices, flagged.noise / 2)
            is_open = np.asarray(~flagged.noise.any(axis=0))
            smooth = np.flatnonzero(suits_more_points(data, flagged.phase))
            if len(smooth):
                some, plain = (
                    take(cells, smooth),
                    averages[data.variables][:, flagged.number[smooth]],
                )
                boxes, phase = data.whole_cells(some.indices), flagged.phase[smooth]
                found, is_settled = raise_order(data, boxes, plain, some.scale, phase, degree)
                self._settle(take(some, is_settled), take(found, is_settled))
                is_open[smooth[is_settled]] = False
            parts.append(take(cells, is_open))
        return concatenate(parts) if parts else None

    def _without_tabulated(self, flagged: Flagged, indices: NDArray) -> Flagged:
        """Settles the cells that have only the kinks of a table."""
        data, cells = self._data, _Cells(indices, flagged.base, flagged.scale)
        boxes, degree = data.whole_cells(indices), self._layout.scheme.degree
        found, is_settled = project_with_kinks(data, boxes, cells.scale, flagged.phase, degree)
        self._settle(take(cells, is_settled), take(found, is_settled))
        return take(flagged, ~is_settled)

    def _refine(self, cells: _Cells, budget: int) -> list[tuple[_Cells, Projection]]:
        """Settles the cells, except those that it returns, which a larger budget may help."""
        unfinished, length = [], _WORK_AT_ONCE // budget
        length = min(max(length, _FEWEST_CELLS_AT_ONCE), _MOST_CELLS_AT_ONCE)
        for part in (take(cells, run) for run in runs(cells.indices.shape[1], length)):
            boxes = self._data.whole_cells(part.indices)
            task = Task(boxes, part.base, part.scale, np.full(boxes.number, float(budget)))
            found = project_adaptively(self._data, task, self._layout.scheme.degree)
            done, rest = (
                (take(part, which), take(found, which))
                for which in (~found.is_over_budget, found.is_over_budget)
            )
            self._settle(*done)
            unfinished.append(rest)
        return unfinished

    def _settle(self, cells: _Cells, found: Projection) -> None:
        data, (batch, lane) = self._data, self._places(cells.indices)
        coefficients = self._state[batch, :, :, lane]  # [cell, variable, mode]
        plain = coefficients[:, data.variables][:, :, self._rows].T
        change = abs(found.coefficients - plain)
        scale = np.maximum(cells.scale, found.size)
        matters = change[0] > TOLERANCE * data.error_scale(scale)
        if data.has_intervals:  # a jump is placed even if it is small, or leaves the average right
            bounds = data.range_of(data.whole_cells(cells.indices))
            jumps = change.max(axis=0) > TOLERANCE * np.clip(bounds.span, 1e-9 * scale, scale)
            matters |= jumps & bounds.switches & (found.high > found.low)
        if data.hull is not None:
            counts = np.array(self._problem.mesh.cells)[:, None]
            is_inner = ((cells.indices > 0) & (cells.indices < counts - 1)).all(axis=0)
            matters &= is_inner | (change[0] > _OF_A_CUT_TABLE * (found.high - found.low))
        is_better = found.error <= np.maximum(_SURELY_BETTER * change[0], TOLERANCE * scale)
        is_taken = matters.any(axis=0) & is_better.all(axis=0) & ~found.is_singular

        for row, variable in enumerate(data.variables):
            coefficients[:, variable] = 0.0
            coefficients[:, variable, self._rows] = found.coefficients[:, row].T
        is_taken &= ~found.is_inadmissible & self._is_admissible(coefficients)
        self._better.append((cells.indices[:, is_taken], coefficients[is_taken]))
        self.low = found.low[0, is_taken].min(initial=self.low)
        self.high = found.high[0, is_taken].max(initial=self.high)
        error = found.error + np.where(is_taken, 0.0, finite(change[0]) * matters)
        self._failures.add_errors(cells.indices, error * ~found.is_inadmissible)
        self._failures.add_faults(cells.indices[:, found.is_inadmissible])

    def _is_admissible(self, coefficients: NDArray) -> NDArray:
        """Positive weights see to that, but round-off may lose the pressure of a cold gas."""
        equation = self._problem.equation
        fields = contract.fields(equation, list(coefficients[:, :, 0].T))
        is_finite = np.isfinite(coefficients).all(axis=(1, 2))
        tests = [fields[name] > 0 for name in equation.positive]
        tests += [fields[name] >= 0 for name in contract.non_negative_names(equation)]
        tests += [
            abs(fields[each.name] - 0.5) <= 0.5 + 1e-14
            if each.is_fraction
            else fields[each.name] >= each.lower
            for each in contract.carried_by(equation)
        ]
        return np.all([is_finite, *tests], axis=0)

    def _repeat_last_cells(self) -> None:
        """Spare lanes hold copies of their row's last cell."""
        for lane in range(1, WIDTH):
            ends = np.flatnonzero(self._layout.filled <= lane)
            self._state[ends, :, :, lane] = self._state[ends, :, :, lane - 1]

    def _total_sizes(self) -> NDArray:
        sizes = np.zeros(self._state.shape[1])
        with together(self._comm), np.errstate(all="ignore"):
            for _, averages in self._own_cells():
                magnitudes = self._problem.equation.magnitudes(list(averages))
                sizes += [np.broadcast_to(m, averages.shape[1:]).sum() for m in magnitudes]
        return self._comm.allreduce(sizes)


class _Failures:
    """Cells come as global indices [axis, cell]. Ties go to the last cell, on any ranks."""

    def __init__(self, problem: Problem, variables: list[int]) -> None:
        self._problem, self._variables = problem, variables
        self._errors, self._noise = np.zeros((2, len(variables)))
        self._worst: list[tuple[float, _Index]] = [(0.0, ())] * len(variables)
        self._faulty: _Index = ()
        self._fault_count = 0

    def add_errors(self, cells: NDArray, errors: NDArray) -> None:
        """How wrong the averages [variable, cell] may be."""
        self._errors += errors.sum(axis=1)
        for row, values in enumerate(errors):
            if values.any():
                worst = float(values.max()), _last(cells[:, values == values.max()])
                self._worst[row] = max(self._worst[row], worst)

    def add_noise(self, cells: NDArray, errors: NDArray) -> None:
        """Data that wiggle all over a cell are sampled, which is all that the mesh can do."""
        self.add_errors(cells, errors)
        self._noise += errors.sum(axis=1)

    def add_faults(self, cells: NDArray) -> None:
        if staircase := self._problem.staircase:  # the data need have no value inside a solid
            near = cells
            for axis in range(len(cells)):
                near = np.stack([staircase.beside(near, axis, sign) for sign in (-1, 0, 1)], 1)
            cells = cells[:, ~staircase.is_solid(list(near)).any(tuple(range(len(cells))))]
        if cells.size:
            self._fault_count += cells.shape[1]
            self._faulty = max(self._faulty, _last(cells))

    def warnings(self, sizes: NDArray, comm: MPI.Comm) -> list[str]:
        """Collective. `sizes` are the sums of each variable's magnitude over the whole mesh.

        Raises InputError on all ranks, for data that are inadmissible or leave a total in doubt.
        """
        mesh = self._problem.mesh
        if count := comm.allreduce(self._fault_count):
            cell = max(comm.allgather(self._faulty))
            others = f" and {count - 1:,} more" * (count > 1)
            raise InputError(
                "initial: the data are not finite or not admissible between the Gauss points of "
                f"the cell at {mesh.describe_cell(cell)}{others}, as a "
                "negative pressure or a value outside equation.bounds is; correct them there"
            )
        errors, noise = map(comm.allreduce, (self._errors, self._noise))
        sizes = sizes[self._variables]
        if not (errors > _WORTH_A_WARNING * sizes).any():
            return []
        is_refused = errors - noise > np.maximum(_WORTH_A_REFUSAL * sizes, noise)
        with np.errstate(all="ignore"):
            row = int(np.nanargmax(errors * (is_refused | ~is_refused.any()) / sizes))
        _, cell = max(comm.allgather(self._worst[row]))
        name = contract.conserved_components(self._problem.equation)[self._variables[row]]
        volume = mesh.cell_volume
        text = (
            "the initial data are too fine or too singular to integrate, most of all in the "
            f"cell at {mesh.describe_cell(cell)}: the total of {name} may be off by "
            f"{errors[row] * volume:.2g}, where its size is {sizes[row] * volume:.2g}; "
            "widen the feature, or refine the mesh"
        )
        if is_refused.any():
            raise InputError(text)
        return [text]


def _last(cells: NDArray) -> _Index:
    return tuple(cells[:, np.lexsort(cells[::-1])[-1]].tolist())
