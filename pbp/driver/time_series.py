"""history.csv and probes.csv: a row every so many steps, with the same bytes on any ranks."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError, RunError
from pbp.inputs.derived import drifting_totals, history_columns
from pbp.inputs.keys import under
from pbp.io.csv_tables import CsvTable, Mark
from pbp.io.evaluation import locate_in_fluid, values_at
from pbp.io.folder import HISTORY, PROBES
from pbp.mesh.geometry import legendre_coefficients
from pbp.parallel.together import together
from pbp.solver.problem import Problem

if TYPE_CHECKING:
    from mpi4py import MPI

    from pbp.solver.diagnostics.integrals import Share
    from pbp.solver.solver import Solver
    from pbp.solver.stepping.records import StepRecord
    from pbp.solver.storage.layout import Layout

Row = list[float]  # of history.csv, so the step and the time come first


def table_columns(problem: Problem) -> dict[str, list[str]]:
    """The tables that a run of this problem writes, by file name."""
    equation = problem.equation
    history = [*history_columns(equation), *problem.case.output.integrals]
    fields = contract.primitive_components(equation)
    probes = [f"{probe}.{field}" for probe in problem.probes for field in fields]
    return {HISTORY: history, **({PROBES: ["step", "time", *probes]} if probes else {})}


def locate_probes(problem: Problem) -> tuple[NDArray, NDArray]:
    """Each probe's cell and its offset there. Raises InputError for one inside a solid."""

    def is_solid(cells: NDArray) -> NDArray:
        return problem.is_solid(list(cells.T)) if len(cells) else np.zeros(0, dtype=bool)

    points = np.reshape(list(problem.probes.values()), (-1, problem.mesh.dim))
    cells, offsets, inside = locate_in_fluid(problem.mesh, points, is_solid)
    for name, point in itertools.compress(problem.probes.items(), inside):
        with under("output", "probes", name):
            raise InputError(
                f"{list(point)} lies in a solid cell, one of the staircase of mesh.solid; "
                "move the probe into the fluid"
            )
    return cells, offsets


def _merger(column: str) -> Callable[[float, float], float]:
    """How a column's value for some steps and that for the next make the value for them all."""
    if column.startswith("min_"):
        return min
    if column.startswith(("max_", "wave_speed_", "divergence_error")):
        return max
    if column in ("scaled_cells", "troubled_cells"):
        return operator.add
    return lambda _, latest: latest


class _Probes:
    """A probe's cell may move to another rank or level between two rows."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._problem = solver, solver.problem
        self._cells, self._offsets = locate_probes(self._problem)
        self._layout: Layout | None = None
        #: By probe and level, and then by row, the coefficients that this rank held.
        self._samples: dict[tuple[int, int], dict[int, NDArray]] = {}

    def sample(self, row: int) -> None:
        layout = self._solver.subdomain.layout
        if layout is not self._layout:
            levels, keys, is_own = layout.leaves_at(list(self._cells.T))
            self._layout, self._keys = layout, keys[is_own]
            self._held = [(n, int(levels[n])) for n in np.flatnonzero(is_own).tolist()]
        for held, series in zip(
            self._held, self._solver.leaf_coefficients(self._keys), strict=True
        ):
            self._samples.setdefault(held, {})[row] = series

    def take_values(self) -> list[tuple[int, list[int], NDArray]]:
        """For each probe that this rank held: in which rows, and their primitive variables."""
        samples, self._samples = self._samples, {}
        problem, degree, values = self._problem, self._problem.case.scheme.degree, []
        for (probe, level), by_row in samples.items():
            width = 1 << (problem.levels - level)
            cell, part = np.divmod(self._cells[probe], width)
            offsets = (2 * part + 1 - width + self._offsets[probe]) / width
            mesh, series = problem.on_level(level).mesh, np.array(list(by_row.values()))
            series = legendre_coefficients(mesh, degree, series, int(cell[-1]))
            u = values_at(series, degree, offsets[None])
            with np.errstate(all="ignore"):
                primitive = problem.equation.to_primitive(list(u.T))
            values.append((probe, list(by_row), np.stack(np.broadcast_arrays(*primitive), axis=1)))
        return values


class TimeSeries:
    """Steps are noted without any message or file access, and written in batches."""

    def __init__(
        self, folder: Path, marks: dict[str, Mark], solver: Solver, comm: MPI.Comm
    ) -> None:
        """Collective. The tables named in `marks` go on from there."""
        problem = solver.problem
        self._problem, self._solver, self._comm = problem, solver, comm
        self._reported = contract.reported_names(problem.equation)
        self._conserved = contract.conserved_components(problem.equation)
        self._drifting = list(map(self._conserved.index, drifting_totals(problem.equation)))
        self._every = problem.case.output.history_every
        self._mergers = [_merger(column) for column in history_columns(problem.equation)]
        self._rows: list[Row] = []
        #: The steps since the last row, as a row. A state that can restart carries it.
        self.open_row: Row | None = None
        self._probes = _Probes(solver)
        #: By row, this rank's share of each integral.
        self._shares: list[list[Share]] = []
        self._has_gap = False
        columns = table_columns(problem) if comm.rank == 0 else {}
        self._tables = {name: CsvTable(folder / name, columns[name]) for name in columns}
        with together(comm):
            for name, table in self._tables.items():
                table.start(marks.get(name))

    def note(self, record: StepRecord) -> None:
        self.gather(self._row(record))

    def gather(self, row: Row) -> None:
        """Take in steps that end at the solver's present state."""
        if self.open_row:
            columns = zip(self._mergers, self.open_row, row, strict=True)
            row = [merge(earlier, later) for merge, earlier, later in columns]
        self.open_row = row
        if row[0] % self._every == 0:
            self._close_row()

    def finish(self) -> None:
        """Collective. Gives the last state a row, if it has none.

        It comes after the last mark, so a restart takes it back and goes on gathering.
        """
        self._close_row()
        self.sync()

    def _close_row(self) -> None:
        if not self.open_row:
            return
        self._rows.append(self.open_row)
        self.open_row = None
        if self._solver.integrals:
            self._shares.append(self._solver.integrals.shares(self._solver.time))
        if self._problem.probes:
            self._probes.sample(len(self._rows) - 1)

    def flush(self) -> None:
        """Collective."""
        if self._has_gap:
            raise RunError(f"rows of {HISTORY} were lost, so no later state can be saved")
        rows, self._rows = self._rows, []
        if not rows:
            return
        self._has_gap = True  # until the rows are written
        shares = self._comm.gather(self._probes.take_values()) if self._problem.probes else None
        integrals = self._integrals(len(rows))
        with together(self._comm):
            if self._tables:
                self._tables[HISTORY].append(list(map(operator.add, rows, integrals)))
            if shares:
                width = len(contract.primitive_components(self._problem.equation))
                values = np.empty((len(rows), len(self._problem.probes), width))
                for probe, numbers, series in itertools.chain(*shares):
                    values[numbers, probe] = series
                probed = values.reshape(len(rows), -1).tolist()
                self._tables[PROBES].append(
                    [*row[:2], *fields] for row, fields in zip(rows, probed, strict=True)
                )
        self._has_gap = False

    def _integrals(self, row_count: int) -> list[Row]:
        """Collective. On rank 0, those of each row."""
        own, self._shares = self._shares, []
        integrals = self._solver.integrals
        by_rank = self._comm.gather(own) if integrals else None
        if not (integrals and by_rank):
            return [[]] * row_count
        by_row = (zip(*row, strict=True) for row in zip(*by_rank, strict=True))
        return [list(map(integrals.total, row)) for row in by_row]

    def sync(self) -> dict[str, Mark]:
        """Collective. Puts every row on the disk, and returns the marks on rank 0."""
        self.flush()
        with together(self._comm):
            return {name: table.sync() for name, table in self._tables.items()}

    def _row(self, record: StepRecord) -> Row:
        row = [record.step, record.time, record.step_size, *record.wave_speeds]
        for name in self._reported:
            row += record.minimum[name], record.maximum[name]
        row += [record.totals[name] for name in self._conserved]
        row += record.scaled_cells, record.troubled_cells
        if record.divergence_error is not None:
            row += record.divergence_error, *(record.drift[n] for n in self._drifting)
        return row
