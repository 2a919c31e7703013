"""What `pbp.run` returns."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from pbp.case.display import html_table
from pbp.driver.reports import describe_outcome, summary_rows
from pbp.equations import Equation
from pbp.errors import InputError
from pbp.io.csv_tables import COUNTS, parse_table
from pbp.io.folder import HISTORY, PROBES
from pbp.io.saved_file import SavedTable, SnapshotList
from pbp.io.state import State, latest_in, states
from pbp.parallel.together import on_first_rank, together

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True, repr=False)
class Result:
    """A run that has finished or stopped cleanly. It is the same on all ranks."""

    summary: dict[str, Any]
    #: None after `output=False`.
    output: Path | None
    #: The name of a signal that any rank got, even if the run was finished by then.
    signal: str | None
    #: The last state as the run left it, or why it did not open.
    _last: State | str
    _tables: Mapping[str, SavedTable]
    #: The states themselves, if the run leaves no files.
    _snapshots: SnapshotList | list[State]

    def __repr__(self) -> str:
        place = f", in {self.output}" if self.output else ""
        return f"<Result of {self.summary['title']}: {describe_outcome(self.summary)}{place}>"

    def _repr_html_(self) -> str:
        summary = self.summary
        rows = {
            "status": describe_outcome(summary),
            **{k: text for k, text in summary_rows(summary).items() if not k.startswith("total ")},
            "warnings": "; ".join(summary["warnings"]),
            "output": str(self.output or "no files"),
        }
        return html_table(f"Result: {summary['title']}", rows)

    @property
    def state(self) -> State:
        """The solution at the end, whatever has been run in the folder since."""
        if isinstance(self._last, str):
            raise InputError(self._last)
        return self._last

    def states(self) -> list[State]:
        """The run's snapshots in order, ending with `state`."""
        snapshots = self._snapshots
        saved = map(State, snapshots.find()) if isinstance(snapshots, SnapshotList) else snapshots
        timeline = [*(each for each in saved if each.step < self.state.step), self.state]
        if "equation" in vars(self.state):
            for each in timeline:
                each.equation = self.state.equation
        return timeline

    @cached_property
    def history(self) -> dict[str, NDArray]:
        """The columns of history.csv by name."""
        return self._table(HISTORY)

    @cached_property
    def probes(self) -> dict[str, NDArray]:
        """The columns of probes.csv by name; none if the case has no probes."""
        return self._table(PROBES)

    def _table(self, name: str) -> dict[str, NDArray]:
        if name == HISTORY and name not in self._tables:
            raise InputError(f"{HISTORY} was not in {self.output} when this result was collected")
        columns = parse_table(table.read(), table.path) if (table := self._tables.get(name)) else {}
        return {key: each.astype(int) if key in COUNTS else each for key, each in columns.items()}


def collect(
    summary: dict[str, Any],
    folder: Path,
    is_temporary: bool,
    signal: str | None,
    equation: Equation,
    comm: MPI.Comm,
) -> Result:
    """Collective, while the folder is still ours."""
    tables = on_first_rank(comm, lambda: _saved_tables(folder, keeps_all=is_temporary))
    listed = on_first_rank(comm, lambda: SnapshotList(folder))
    kept = on_first_rank(comm, lambda: states(folder)) if is_temporary else []
    last = kept[-1] if kept else on_first_rank(comm, lambda: _last_state(folder))
    with together(comm):  # every rank holds the files before they are deleted or replaced
        for state in kept:
            state.file.detach(into_memory=comm.size == 1)
    for each in (*kept, last):
        if isinstance(each, State):
            each.equation = equation  # its file may be edited, or its class defined anew
    snapshots = kept if is_temporary else listed
    return Result(summary, None if is_temporary else folder, signal, last, tables, snapshots)


def _saved_tables(folder: Path, keeps_all: bool) -> dict[str, SavedTable]:
    tables = {}
    for name in (HISTORY, PROBES):
        with suppress(OSError):  # the case has no probes
            tables[name] = SavedTable(folder / name, keeps_all)
    return tables


def _last_state(folder: Path) -> State | str:
    """A run that has ended well does not fail because someone has taken its files."""
    try:
        return latest_in(folder)
    except InputError as error:
        return str(error)
