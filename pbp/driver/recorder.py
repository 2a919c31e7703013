"""Everything that a run writes: states, tables, the summary and the picture."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from pbp.case import Case
from pbp.case.trust import code_allowed
from pbp.driver.neighbours import Neighbours, solid_in
from pbp.driver.reports import write_summary
from pbp.driver.time_series import History
from pbp.equations import BUILT_IN
from pbp.equations.user.edits import SAMPLES, sample_law
from pbp.io.claim import require_claim
from pbp.io.console import Console
from pbp.io.derived_fields import DerivedFields, derived_parts
from pbp.io.folder import CHECKPOINT, PICTURE, SERIES, snapshot_name, writing
from pbp.io.held_files import hold_before_replacing
from pbp.io.light import choose_types, types_for
from pbp.io.own_pictures import RUN, free_path
from pbp.io.series import extend_series, write_series
from pbp.io.snapshot import CELL_DATA, CODE, FIELDS, Header, Region, VariableNames, blanked
from pbp.io.state import State
from pbp.io.writer import write_snapshot
from pbp.parallel.together import on_first_rank

if TYPE_CHECKING:
    from mpi4py import MPI

    from pbp.solver.solver import Solver


class Recorder:
    """Every method is collective, unless it says otherwise."""

    def __init__(
        self,
        folder: Path,
        case: Case,
        solver: Solver,
        history: History,
        comm: MPI.Intracomm,
        began: float,
        resumed: State | None,
        is_temporary: bool = False,
    ) -> None:
        #: Whether the folder goes when the run ends.
        self.is_temporary = is_temporary
        self.folder, self.history = folder, history
        self._problem, self._solver, self._comm = solver.problem, solver, comm
        self._case = case
        self._case_toml = case.to_toml()
        self._is_indexed = False
        carry = resumed.header.carry if resumed else {}
        self.snapshots: int = carry.get("snapshots", 0)
        self.snapshot_time: float = carry.get("snapshot_time", -math.inf)
        self.loop_seconds: float = carry.get("loop_seconds", 0.0)
        self._began = began - carry.get("wall_seconds", 0.0)
        if "open_row" in carry:
            history.gather(carry["open_row"])
        #: The step and the file of the newest state in the folder that can restart the run.
        self.saved: tuple[int, Path] | None = None

    def snapshot(self) -> Path:
        path = self._save(snapshot_name(self.snapshots), self.snapshots + 1, self._solver.time)
        self._count_snapshot(path)
        return path

    def light_snapshot(self) -> Path:
        path = self.folder / snapshot_name(self.snapshots)
        slabs, fields = (values for _, values in self._fluid_slabs()), self._fields()
        types = choose_types(self._problem.equation, slabs, self._comm)
        if fields.names:
            parts = (derived_parts(fields, values, where) for where, values in self._fluid_slabs())
            types |= types_for([f"{CELL_DATA}/{name}" for name in fields.names], parts, self._comm)
        self._write(path, replace(self._header({}), light=types), fields)
        self._count_snapshot(path)
        return path

    def _fluid_slabs(self) -> Iterator[tuple[Region, NDArray]]:
        for region in self._solver.slabs():
            solid = solid_in(self._problem, region)
            yield region, blanked(self._solver.coefficients(region), solid)

    def _count_snapshot(self, path: Path) -> None:
        self.snapshots += 1
        self.snapshot_time = self._solver.time
        if self._is_indexed:
            on_first_rank(self._comm, lambda: extend_series(path, self.snapshot_time))
        else:
            self.index_snapshots()

    def index_snapshots(self) -> None:
        with writing(self.folder / SERIES):
            on_first_rank(self._comm, lambda: write_series(self.folder))
        self._is_indexed = True

    def checkpoint(self) -> Path:
        return self._save(CHECKPOINT, self.snapshots, self.snapshot_time)

    def drop_old_checkpoint(self) -> None:
        """Remove the checkpoint, if a snapshot with coefficients has overtaken it."""
        path = self.folder / CHECKPOINT
        if self.saved and self.saved[1].name != CHECKPOINT:
            on_first_rank(self._comm, lambda: require_claim(self.folder))
            hold_before_replacing(path)
            with writing(path):
                on_first_rank(self._comm, lambda: path.unlink(missing_ok=True))

    def _save(self, name: str, snapshots: int, snapshot_time: float) -> Path:
        carry = {
            "solver": self._solver.carry(),
            "snapshots": snapshots,
            "snapshot_time": snapshot_time,
            "tables": self.history.sync(),
            **self._timings(),
        }
        if self.history.open_row:
            carry["open_row"] = self.history.open_row
        path = self.folder / name
        self._write(path, self._header(carry), self._fields())
        self.saved = self._solver.step, path
        return path

    def _header(self, carry: dict[str, Any]) -> Header:
        problem, solver = self._problem, self._solver
        statistics = solver.statistics()
        minimum, maximum = statistics["minimum"], statistics["maximum"]
        if code := self._case.equation.code:
            carry = {**carry, CODE: asdict(code)}
        if self._case.equation.system not in BUILT_IN:
            carry = {**carry, SAMPLES: sample_law(problem.equation)}
        if fields := list(self._case.output.fields):
            carry = {**carry, FIELDS: fields}
        return Header(
            time=solver.time,
            step=solver.step,
            case_toml=self._case_toml,
            mesh=problem.mesh,
            degree=self._case.scheme.degree,
            variables=VariableNames.of(problem.equation),
            bounds={name: (minimum[name], maximum[name]) for name in minimum},
            carry=carry,
            has_solid=problem.has_solid,
        )

    def _fields(self) -> DerivedFields:
        neighbours, names = Neighbours(self._solver), list(self._case.output.fields)
        if names:
            neighbours.fetch()
        return neighbours.fields(names)

    def _write(self, path: Path, header: Header, fields: DerivedFields) -> None:
        solver = self._solver
        slabs = ((region, solver.coefficients(region)) for region in solver.slabs())
        masks = partial(solid_in, self._problem)
        equation = self._problem.equation
        write_snapshot(path, header, equation, slabs, self._comm, masks, fields)

    def picture(self, state: Path, console: Console) -> Path | None:
        """None if it could not be drawn. The results are worth more than their picture."""

        def draw() -> Path | None:
            try:
                from pbp.plotting import final_picture

                path = free_path(self.folder / PICTURE, RUN)
                with code_allowed(False, "a picture of the averages runs no code"):
                    final_picture(state, path)
            except Exception as error:
                console.warn(f"{PICTURE} could not be drawn: {error}")
                return None
            return path

        return on_first_rank(self._comm, draw)

    def outline(self, status: str, reason: str | None) -> dict[str, Any]:
        """The part of the summary that one rank can give alone."""
        return {
            "status": status,
            "reason": reason,
            "title": self._case.title,
            "time": self._solver.time,
            "steps": self._solver.step,
            "ranks": self._comm.size,
            **self._timings(),
        }

    def summarize(self, status: str, reason: str | None) -> dict[str, Any]:
        measures = {**self._solver.sharing(), **self._solver.statistics()}
        if self._problem.exact is not None and status != "failed":
            measures = {**measures, "errors": self._solver.errors()}
        warnings = [*self._case.warnings, *self._solver.warnings]
        summary = self._comm.bcast(
            {**self.outline(status, reason), **measures, "warnings": warnings}
        )
        on_first_rank(self._comm, lambda: write_summary(self.folder, summary))
        return summary

    def _timings(self) -> dict[str, float]:
        return {"wall_seconds": time.monotonic() - self._began, "loop_seconds": self.loop_seconds}
