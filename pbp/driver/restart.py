"""Finding the state to go on from, and putting the output folder back to that moment."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from pbp.driver.resaved_tables import Rows, rows_up_to
from pbp.errors import InputError
from pbp.io import csv_tables as table
from pbp.io.claim import require_claim
from pbp.io.console import Console
from pbp.io.csv_tables import Mark
from pbp.io.folder import (
    CHECKPOINT,
    HISTORY,
    PICTURE,
    PROBES,
    SUMMARY,
    is_result_name,
    results_in,
    set_aside,
    snapshot_number,
    snapshot_paths,
    writing,
)
from pbp.io.own_pictures import RUN, is_replaceable
from pbp.io.snapshot import DamagedFileError
from pbp.io.state import State, newest_first, require_coefficients
from pbp.io.verify import verify
from pbp.parallel.together import on_first_rank

if TYPE_CHECKING:
    from mpi4py import MPI


def find_state(
    restart: bool | str | os.PathLike[str], folder: Path, comm: MPI.Comm, console: Console
) -> State | None:
    """Collective. The named state, or a folder's newest that can restart; None if none can."""
    if not restart:
        return None
    place = folder if restart is True else Path(restart).expanduser()
    if not on_first_rank(comm, place.is_dir):
        return _verified(on_first_rank(comm, lambda: _named_state(place)), comm)
    candidates = _without_light(place)
    damaged = 0
    while candidate := on_first_rank(comm, lambda: next(candidates, None)):
        try:
            if isinstance(candidate, DamagedFileError):
                raise candidate
            return _verified(candidate, comm)
        except DamagedFileError as error:
            console.warn(f"{error}; passing over it")
            damaged += 1
    if damaged:
        raise InputError(
            f"every state in {place} is damaged or holds only cell averages; "
            "run without --restart to begin anew"
        )
    has_light = on_first_rank(comm, lambda: bool(snapshot_paths(place)))
    only_light = (
        f"{place} holds no checkpoint, and its snapshots hold only cell averages, "
        'since their run had output.coefficients = "last"'
    )
    if restart is not True:
        lack = only_light if has_light else f"{place} holds no snapshot or checkpoint"
        raise InputError(f"--restart: {lack}")
    if has_light:
        console.warn(f"{only_light}; the run begins anew")
    return None


def _named_state(path: Path) -> State:
    state = State(path)
    require_coefficients(state)
    return state


def _without_light(folder: Path) -> Iterator[State | DamagedFileError]:
    for state in newest_first(folder):
        if isinstance(state, DamagedFileError) or state.has_coefficients:
            yield state


def _verified(state: State, comm: MPI.Comm) -> State:
    verify(state.path, state.header, comm)
    return state


def is_in(folder: Path, state: State) -> bool:
    """Whether a plain --restart on the folder would consider this state."""
    return is_result_name(state.path.name) and state.path.parent.samefile(folder)


def clear_folder(folder: Path, console: Console) -> None:
    if results := results_in(folder):
        console.say(f"Moved the earlier results to {set_aside(folder, results)}")


def rewind_folder(
    folder: Path, state: State, columns: dict[str, list[str]], console: Console
) -> dict[str, Mark]:
    """Leave in the folder only what led up to the state. Returns where the tables go on."""
    marks = {name: Mark(*mark) for name, mark in state.header.carry["tables"].items()}

    def intact_in(place: Path) -> dict[str, Mark]:
        return {
            name: mark
            for name, mark in marks.items()
            if name in columns and table.holds(place / name, columns[name], mark)
        }

    require_claim(folder)
    intact = intact_in(folder)
    is_same_run = is_in(folder, state) or HISTORY in intact
    source = folder if is_same_run else state.path.parent
    intact = intact if is_same_run else intact_in(source)
    resaved: dict[str, Rows] = {}
    for name in sorted(columns.keys() - intact.keys()):
        try:
            if name not in marks:
                raise InputError("the saved run had none")
            resaved[name] = rows_up_to(state, source / name, columns[name], marks[name])
        except InputError as error:
            console.warn(f"{name} begins at the restart: {error}")
    if is_same_run:
        _set_aside_later_results(folder, state, intact, console)
    else:
        clear_folder(folder, console)
        for name, mark in intact.items():
            table.copy_up_to(mark, columns[name], source / name, folder / name)
    for name, rows in resaved.items():
        if not rows.are_exact:
            console.warn(f"{name} goes on from rows that were rounded since the run")
        rewritten = table.Table(folder / name, columns[name])
        rewritten.append(rows.values)
        intact[name] = rewritten.sync()
    return intact


def _set_aside_later_results(
    folder: Path, state: State, intact: dict[str, Mark], console: Console
) -> None:
    def is_to_keep(path: Path) -> bool:
        if (number := snapshot_number(path.name)) is not None:
            return number >= state.header.carry["snapshots"]
        if path.name == PICTURE:
            return not is_replaceable(path, RUN)
        if path.name != CHECKPOINT:
            return path.name in (HISTORY, PROBES) and path.name not in intact
        try:
            return State(path).step > state.step
        except DamagedFileError:
            return True

    results = results_in(folder)
    outdated = [path for path in results if path.name in (SUMMARY, PICTURE)]
    if later := list(filter(is_to_keep, results)):
        previous = set_aside(folder, list(dict.fromkeys(outdated + later)))
        with writing(previous):
            for name in intact:
                shutil.copy(folder / name, previous)
        console.say(f"Moved the results that do not lead up to this state to {previous}")
    else:
        for path in outdated:
            path.unlink()
