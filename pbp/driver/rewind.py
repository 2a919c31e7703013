"""Putting an output folder back to the moment from which a run starts, and losing nothing."""

import math
import shutil
from collections.abc import Collection
from pathlib import Path

from pbp.errors import InputError
from pbp.io.console import Console
from pbp.io.csv_tables import COUNTS, CsvTable, Mark, read_table
from pbp.io.folder import (
    CHECKPOINT,
    HISTORY,
    PICTURE,
    PROBES,
    SUMMARY,
    is_result_name,
    require_claim,
    results_in,
    set_aside,
    snapshot_number,
    writing,
)
from pbp.io.own_pictures import RUN, is_replaceable
from pbp.io.snapshot import DamagedFileError
from pbp.io.state import State

_SPREADSHEET_DIGITS = 15
_ROUNDED_TIME = 0.01  # a spreadsheet may keep as few as three digits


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
        names = [name for name in marks if name in columns]
        return {n: marks[n] for n in names if CsvTable(place / n, columns[n]).holds(marks[n])}

    require_claim(folder)
    intact = intact_in(folder)
    is_same_run = is_in(folder, state) or HISTORY in intact
    source = folder if is_same_run else state.path.parent
    intact = intact if is_same_run else intact_in(source)
    resaved = {}
    for name in sorted(columns.keys() - intact.keys()):
        try:
            if name not in marks:
                raise InputError("the saved run had none")
            table = CsvTable(source / name, columns[name])
            resaved[name] = _resaved_rows(table, marks[name], state, console)
        except InputError as error:
            console.warn(f"{name} begins at the restart: {error}")
    if is_same_run:
        _set_aside_later_results(folder, state, intact, console)
    else:
        clear_folder(folder, console)
        for name, mark in intact.items():
            CsvTable(source / name, columns[name]).copy_to(folder, mark)
    for name, rows in resaved.items():
        table = CsvTable(folder / name, columns[name])
        table.start()
        table.append(rows)
        intact[name] = table.sync()
    return intact


def _set_aside_later_results(
    folder: Path, state: State, intact: Collection[str], console: Console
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


def _resaved_rows(table: CsvTable, mark: Mark, state: State, console: Console) -> list[list[float]]:
    """Those up to the state, as a spreadsheet has saved them. Raises InputError otherwise."""
    path, found = table.path, read_table(table.path, table.columns)
    steps, times = found["step"], found["time"]
    if (steps % 1).any() or (steps[1:] == steps[:-1]).any():
        raise InputError(f"{path} has steps that are repeated, or are not whole numbers")
    # A state between two rows carries its own row, which the table has only if the run ended there.
    has_own_row = "open_row" not in state.header.carry
    count = int((steps < state.step + has_own_row).sum())
    columns = [
        [int(x) if name in COUNTS and x.is_integer() else x for x in values[:count].tolist()]
        for name, values in found.items()
    ]
    rows = list(map(list, zip(*columns, strict=True)))
    if table.mark_of(rows) == mark:
        return rows
    if not count or (has_own_row and steps[count - 1] != state.step):
        raise InputError(f"{path} has no row for step {state.step}")
    numbers = (value for row in rows for value in row if math.isfinite(value))
    if any(value != float(f"{value:.{_SPREADSHEET_DIGITS}g}") for value in numbers):
        raise InputError(f"{path} has other numbers than the run wrote, and not by rounding")
    last = times[count - 1]
    if not (
        math.isclose(last, state.time, rel_tol=_ROUNDED_TIME)
        or (last < state.time and not has_own_row)
    ):
        raise InputError(f"{path} has t = {last:g} at step {steps[count - 1]:g}, unlike this run")
    console.warn(f"{path.name} goes on from rows that were rounded since the run")
    return rows
