"""history.csv and probes.csv: a row for every step, with the same bytes on any ranks."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pbp.case.problem import Problem
from pbp.equations import contract
from pbp.errors import RunError
from pbp.method.mesh import AXIS_NAMES
from pbp.output.names import HISTORY, PROBES
from pbp.output.points import locate, values_at
from pbp.output.table import Mark, Table
from pbp.parallel.together import together

if TYPE_CHECKING:
    from mpi4py import MPI

    from pbp.solver.diagnostics.records import StepRecord
    from pbp.solver.solver import Solver


def table_columns(problem: Problem) -> dict[str, list[str]]:
    """The tables that a run of this problem writes, by file name."""
    equation = problem.equation
    history = [
        "step",
        "time",
        "step_size",
        *(f"wave_speed_{axis}" for axis in AXIS_NAMES[: equation.dim]),
        *(f"{end}_{name}" for name in contract.bounded_names(equation) for end in ("min", "max")),
        *(f"total_{name}" for name in contract.conserved_components(equation)),
        "scaled_cells",
        "troubled_cells",
    ]
    fields = contract.primitive_components(equation)
    probes = [f"{probe}.{field}" for probe in problem.probes for field in fields]
    return {HISTORY: history, **({PROBES: ["step", "time", *probes]} if probes else {})}


class History:
    """Steps are noted without any message or file access, and written in batches."""

    def __init__(
        self, folder: Path, marks: dict[str, Mark], problem: Problem, solver: Solver, comm: MPI.Comm
    ) -> None:
        """Collective. The tables named in `marks` go on from there."""
        self._problem, self._solver, self._comm = problem, solver, comm
        self._bounded = contract.bounded_names(problem.equation)
        self._conserved = contract.conserved_components(problem.equation)
        self._records: list[StepRecord] = []
        self._probes = _own_probes(problem, solver.block.slices)
        self._samples: list[NDArray] = []
        self._has_gap = False
        with together(comm):
            self._tables = {
                name: Table(folder / name, columns, marks.get(name))
                for name, columns in table_columns(problem).items()
                if comm.rank == 0
            }

    def note(self, record: StepRecord) -> None:
        self._records.append(record)
        for _, cell, _ in self._probes:
            self._samples.append(self._solver.coefficients(cell))

    def flush(self) -> None:
        """Collective."""
        if self._has_gap:
            raise RunError(f"rows of {HISTORY} were lost, so no later state can be saved")
        records, self._records = self._records, []
        if not records:
            return
        self._has_gap = True  # until the rows are written
        shares = self._comm.gather(self._probe_values()) if self._problem.probes else None
        with together(self._comm):
            if self._tables:
                self._tables[HISTORY].append(map(self._row, records))
            if shares:
                values = {index: series for share in shares for index, series in share.items()}
                rows = np.hstack([values[index] for index in sorted(values)]).tolist()
                self._tables[PROBES].append(
                    [record.step, record.time, *row]
                    for record, row in zip(records, rows, strict=True)
                )
        self._has_gap = False

    def sync(self) -> dict[str, Mark]:
        """Collective. Puts every row on the disk, and returns the marks on rank 0."""
        self.flush()
        with together(self._comm):
            return {name: table.sync() for name, table in self._tables.items()}

    def _row(self, record: StepRecord) -> list[float]:
        row = [record.step, record.time, record.step_size, *record.wave_speeds]
        for name in self._bounded:
            row += record.minimum[name], record.maximum[name]
        row += [record.totals[name] for name in self._conserved]
        return [*row, record.scaled_cells, record.troubled_cells]

    def _probe_values(self) -> dict[int, NDArray]:
        """For each of this rank's probes, the primitive variables, indexed [step, component]."""
        samples, self._samples = self._samples, []
        values = {}
        for position, (index, _, offset) in enumerate(self._probes):
            series = np.array(samples[position :: len(self._probes)])
            series = series.reshape(len(series), *series.shape[-2:])
            u = values_at(series, self._problem.case.scheme.degree, offset[None])
            with np.errstate(all="ignore"):
                primitive = self._problem.equation.to_primitive(list(u.T))
            values[index] = np.stack(np.broadcast_arrays(*primitive), axis=1)
        return values


def _own_probes(
    problem: Problem, block: tuple[slice, ...]
) -> list[tuple[int, tuple[slice, ...], NDArray]]:
    """The number, the cell and the offset of each probe that lies in the block."""
    points = np.reshape(list(problem.probes.values()), (-1, problem.mesh.dim))
    cells, offsets = locate(problem.mesh, points)
    return [
        (index, tuple(slice(i, i + 1) for i in cell), offsets[index])
        for index, cell in enumerate(cells.tolist())
        if all(span.start <= i < span.stop for span, i in zip(block, cell, strict=True))
    ]
