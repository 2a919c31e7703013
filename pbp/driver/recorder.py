"""Everything that a run writes: states, tables, the summary and the picture."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pbp.case import Case
from pbp.case.trust import code_allowed
from pbp.driver.live_leaves import LiveLeaves
from pbp.driver.live_state import Neighbourhood
from pbp.driver.reports import aligned
from pbp.driver.rewind import clear_folder, is_in, rewind_folder
from pbp.driver.time_series import TimeSeries, table_columns
from pbp.equations import BUILT_IN
from pbp.equations.user.edits import SAMPLES, sample_law
from pbp.errors import PbpError, RunError
from pbp.io.console import Console
from pbp.io.datasets import Slab, light_types
from pbp.io.folder import (
    CHECKPOINT,
    PICTURE,
    SUMMARY,
    require_claim,
    snapshot_name,
    write_json,
    writing,
)
from pbp.io.own_pictures import RUN, free_path
from pbp.io.saved_file import hold_before_replacing
from pbp.io.snapshot import CODE, FIELDS, Header, VariableNames
from pbp.io.state import State
from pbp.io.stored_tables import TableCopies
from pbp.io.writer import extend_series, write_series, write_snapshot
from pbp.parallel.together import on_first_rank, together
from pbp.solver.solver import Solver
from pbp.tables.lookups import only_where


class Recorder:
    """Call `begin` or `resume` first. Every method is collective, unless it says otherwise."""

    def __init__(
        self,
        case: Case,
        solver: Solver,
        folder: Path,
        is_temporary: bool,
        console: Console,
        began: float,
        comm: MPI.Intracomm,
    ) -> None:
        self._case, self._solver, self._console, self._comm = case, solver, console, comm
        self._case_toml, self._folder, self._began = case.to_toml(), folder, began
        self._snapshots = 0
        self._copies = TableCopies(case.tables, folder, is_temporary, comm)
        #: Whether the folder goes when the run ends.
        self.is_temporary = is_temporary
        self.snapshot_time, self.loop_seconds = -math.inf, 0.0
        #: The step and the file of the newest state in the folder that can restart the run.
        self.saved: tuple[int, Path] | None = None

    def begin(self) -> None:
        on_first_rank(self._comm, lambda: clear_folder(self._folder, self._console))
        self.history = TimeSeries(self._folder, {}, self._solver, self._comm)
        self.history.note(self._solver.record)

    def resume(self, state: State) -> None:
        folder, comm, carry = self._folder, self._comm, state.header.carry
        is_saved = on_first_rank(comm, lambda: is_in(folder, state))
        columns = table_columns(self._solver.problem)
        marks = on_first_rank(comm, lambda: rewind_folder(folder, state, columns, self._console))
        self.history = TimeSeries(folder, marks, self._solver, comm)
        if "open_row" in carry:
            self.history.gather(carry["open_row"])
        self._snapshots, self.snapshot_time = carry["snapshots"], carry["snapshot_time"]
        self.loop_seconds = carry["loop_seconds"]
        self._began -= carry["wall_seconds"]
        if is_saved:
            self.saved = state.step, state.path
        else:  # so that a plain --restart finds the state from now on
            self.checkpoint()
        self.index_snapshots()

    def snapshot(self, is_light: bool) -> Path:
        path, now = self._folder / snapshot_name(self._snapshots), self._solver.time
        if is_light:
            self._write(path, {}, is_light=True)
        else:
            self._save(path, self._snapshots + 1, now)
        self._snapshots, self.snapshot_time = self._snapshots + 1, now
        on_first_rank(self._comm, lambda: extend_series(path, now))
        return path

    def index_snapshots(self) -> None:
        on_first_rank(self._comm, lambda: write_series(self._folder))

    def checkpoint(self) -> Path:
        return self._save(self._folder / CHECKPOINT, self._snapshots, self.snapshot_time)

    def drop_old_checkpoint(self) -> None:
        """Remove the checkpoint, if a snapshot with coefficients has overtaken it."""
        path = self._folder / CHECKPOINT
        if self.saved and self.saved[1].name != CHECKPOINT:
            on_first_rank(self._comm, lambda: require_claim(self._folder))
            hold_before_replacing(path)
            with writing(path):
                on_first_rank(self._comm, lambda: path.unlink(missing_ok=True))

    def _save(self, path: Path, snapshots: int, snapshot_time: float) -> Path:
        """A state that can restart the run."""
        carry = {
            "solver": self._solver.carry(),
            "snapshots": snapshots,
            "snapshot_time": snapshot_time,
            "tables": self.history.sync(),
            **self._timings(),
        }
        if self.history.open_row:
            carry["open_row"] = self.history.open_row
        self._write(path, carry)
        self.saved = self._solver.step, path
        return path

    def _write(self, path: Path, carry: dict[str, Any], is_light: bool = False) -> None:
        case, solver, problem = self._case, self._solver, self._solver.problem
        statistics = solver.statistics()
        minimum, maximum = statistics["minimum"], statistics["maximum"]
        if code := case.equation.code:
            carry[CODE] = asdict(code)
        if case.equation.system not in BUILT_IN:
            carry[SAMPLES] = sample_law(problem.equation)
        if names := list(case.output.fields):
            carry[FIELDS] = names
        header = Header(
            time=solver.time,
            step=solver.step,
            case_toml=self._case_toml,
            mesh=case.mesh.build(),
            degree=case.scheme.degree,
            variables=VariableNames.of(problem.equation),
            bounds={name: (minimum[name], maximum[name]) for name in minimum},
            carry=carry | self._copies.carry(),
            has_solid=case.solid is not None,
            levels=problem.levels,
            leaf_count=solver.cell_count,
        )
        slabs = self._slabs(header, names)
        if is_light:
            header = replace(header, light=light_types(problem.equation, slabs(), self._comm))
        attached = self._copies.attachments(is_light)
        write_snapshot(path, header, problem.equation, slabs(), self._comm, attached, solver.tree)

    def _slabs(self, header: Header, names: list[str]) -> Callable[[], Iterator[Slab]]:
        solver, neighbourhood = self._solver, Neighbourhood(self._solver)
        fields = neighbourhood.fields(names)
        if header.levels:
            return partial(LiveLeaves(solver, fields).slabs, header)
        if names:
            neighbourhood.fetch()

        def slabs() -> Iterator[Slab]:
            for region in solver.slabs():
                coefficients = solver.coefficients(region)
                # A state that has ended the run by leaving a table is saved too.
                with only_where(False):
                    derived = fields.of_averages(coefficients[..., 0], region) if names else {}
                yield Slab(region, coefficients, solver.problem.is_solid(np.ogrid[region]), derived)

        return slabs

    def draw_picture(self, state: Path) -> None:
        """It only warns of a failure: the results are worth more than their picture."""
        with together(self._comm):
            if self._comm.rank > 0:
                return
            try:
                from pbp.plotting import final_picture

                path = free_path(self._folder / PICTURE, RUN)
                with code_allowed(False, "a picture of the averages runs no code"):
                    final_picture(state, path)
                self._console.say(aligned({"picture": str(path)}))
            except Exception as error:
                self._console.warn(f"{PICTURE} could not be drawn: {error}")

    def summarize(self, status: str, reason: str | None) -> dict[str, Any]:
        measures = {**self._solver.sharing(), **self._solver.statistics()}
        if self._case.exact is not None and status != "failed":
            measures["errors"] = self._solver.errors()
        measures["warnings"] = [*self._case.warnings, *self._solver.warnings]
        summary = self._comm.bcast(self._outline(status, reason) | measures)
        on_first_rank(self._comm, lambda: write_json(self._folder / SUMMARY, summary))
        return summary

    def salvage(self, error: BaseException) -> None:
        """Write what can still be written. The disk may be the cause of the failure."""
        summarize = partial(self.summarize, "failed", _reason(error))
        for write in (self.checkpoint, self.history.finish, summarize):
            with suppress(RunError):
                write()

    def summarize_alone(self, error: BaseException) -> None:
        """Not collective. Records a failure, with as much of the summary as one rank knows."""
        with suppress(RunError):
            write_json(self._folder / SUMMARY, self._outline("failed", _reason(error)))

    def _outline(self, status: str, reason: str | None) -> dict[str, Any]:
        return {
            "status": status,
            "reason": reason,
            "title": self._case.title,
            "time": self._solver.time,
            "steps": self._solver.step,
            "ranks": self._comm.size,
            **self._timings(),
        }

    def _timings(self) -> dict[str, float]:
        return {"wall_seconds": time.monotonic() - self._began, "loop_seconds": self.loop_seconds}


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, PbpError) else repr(error)
