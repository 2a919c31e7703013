"""A study's runs: each in a folder of its own, so that an interrupted study can go on."""

import json
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pbp.case import Case
from pbp.digits import format_count, format_duration, format_shape
from pbp.driver.result import Result, collect
from pbp.driver.run import run
from pbp.driver.saved_start import open_origin
from pbp.equations.user.edits import SAMPLES, changed_methods, describe_edit
from pbp.errors import InputError, RunError
from pbp.inputs.keys import under
from pbp.inputs.values import choose
from pbp.io.console import Console
from pbp.io.folder import SUMMARY, claimed, set_aside, write_json
from pbp.io.snapshot import TABLE_DIGESTS, saved_tables
from pbp.io.state import State, newest_first
from pbp.parallel.together import on_first_rank
from pbp.studies import Findings, Table


class _Stopped(Exception):
    """A run stopped cleanly before its end, and so the study does."""


@dataclass(frozen=True)
class Study:
    """Its methods are collective."""

    folder: Path
    comm: MPI.Intracomm
    console: Console
    resumes: bool

    def run(self, name: str, case: Case) -> Result:
        """The finished run of the case in the subfolder `name`."""
        folder = self.folder / name
        _, origin = open_origin(case, self.comm)
        if origin:  # by its contents, which tells whether a saved run began with the same
            case = case.replace({"initial": origin.state})
        begun, summary = on_first_rank(
            self.comm, lambda: _progress(case, folder) if self.resumes else (False, None)
        )
        if summary is not None:
            self.console.say(f"{name}: already finished")
            return collect(summary, folder, False, None, case.equation.instance, self.comm)
        cells = format_shape(case.mesh.cells)
        self.console.say(f"{name}: {'going on' if begun else 'running'}, on {cells} cells")
        try:
            result = run(case, folder, self.comm, restart=begun, quiet=True)
        except RunError as error:
            raise RunError(f"{name}: {error}") from error.__cause__
        summary = result.summary
        if summary["status"] != "finished":
            raise _Stopped(f"{name}: stopped by {summary['reason']} at t = {summary['time']:g}")
        steps, seconds = format_count(summary["steps"], "step"), summary["loop_seconds"]
        self.console.say(f"{name}: {steps} in {format_duration(seconds)}")
        if result.signal:
            raise _Stopped(f"stopped by {result.signal} after {name}")
        return result

    def show(self, tables: Iterable[Table]) -> None:
        for table in tables:
            if table.rows:
                self.console.say(f"\n{table.markdown()}")

    def report(self, file: str, findings: Findings) -> None:
        """Show the tables, and write the data and figures. Earlier ones move aside."""
        self.show(findings.tables)
        paths = [self.folder / name for name in (file, *findings.figures)]

        def write() -> None:
            if earlier := [each for each in paths if each.exists()]:
                set_aside(self.folder, earlier)
            write_json(self.folder / file, findings.data)
            for name, draw in findings.figures.items():
                from pbp.plotting.canvas import save_picture  # Matplotlib is slow to load

                save_picture(draw(), self.folder / name)

        on_first_rank(self.comm, write)
        self.console.say(f"\nWrote {' and '.join(map(str, paths))}")


@contextmanager
def open_study(folder: str, comm: MPI.Intracomm, resumes: bool) -> Iterator[Study]:
    """Collective. Holds the folder, and ends the block quietly if a run is told to stop."""
    path = comm.bcast(Path(folder).expanduser().absolute())
    console = Console(speaks=comm.rank == 0, quiet=False)
    with ExitStack() as stack:
        on_first_rank(comm, lambda: stack.enter_context(claimed(path)))
        try:
            yield Study(path, comm, console, resumes)
        except _Stopped as stop:
            how = "the same command" if resumes else "the same command with --restart"
            console.say(f"{stop}; {how} goes on from there")


def chosen_parts(names: Iterable[str], parts: Collection[str]) -> list[str]:
    """The parts that these names mean, each once."""
    with under("PART"):
        return list(dict.fromkeys(choose(name, parts) for name in names))


def require_full_runs(case: Case) -> None:
    if case.time.max_steps is not None:
        raise InputError(
            "time.max_steps: runs are compared at the same time, so shorten time.end instead"
        )


def _progress(case: Case, folder: Path) -> tuple[bool, dict[str, Any] | None]:
    """Whether the folder holds a state of this very case, and the summary if it is the last."""
    states = newest_first(folder) if folder.is_dir() else ()
    state = next((state for state in states if isinstance(state, State)), None)
    if state is None or _without_schedule(state.case_toml) != _without_schedule(case.to_toml()):
        return False, None
    digests = {name: table.grid.digest for name, table in case.tables.items()}
    if digests != state.header.carry.get(TABLE_DIGESTS, {}):
        return False, None
    samples = state.header.carry.get(SAMPLES)
    is_edited = describe_edit(state.header.code, case.equation.code, folder)
    if is_edited or changed_methods(samples, case.equation.instance):
        return False, None
    with suppress(OSError, ValueError, KeyError):
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        if summary["status"] == "finished" and summary["steps"] == state.step:
            return True, summary
    return True, None


def _without_schedule(case_toml: str) -> dict[str, Any]:
    """When a run pauses has no bearing on its result."""
    tables = saved_tables(case_toml)
    tables["time"].pop("max_steps", None)
    tables["time"].pop("max_wall_seconds", None)
    tables["output"].pop("checkpoint_minutes", None)
    return tables
