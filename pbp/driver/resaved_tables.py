"""Going on with a table that a spreadsheet has saved again."""

import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pbp.errors import InputError
from pbp.io.csv_tables import COUNTS, Mark, Table, read_table, rows_as_text
from pbp.io.state import State

_SPREADSHEET_DIGITS = 15
_ROUNDED_TIME = 0.01  # a spreadsheet may keep as few as three digits


class Rows(NamedTuple):
    values: list[list[float]]
    #: Whether they are the run's own numbers, with all their digits.
    are_exact: bool


def rows_up_to(state: State, path: Path, columns: Sequence[str], mark: Mark) -> Rows:
    """Raises InputError, with the cause, unless the table leads up to the state."""
    table = read_table(path, columns)
    steps, times = table["step"], table["time"]
    if (steps % 1).any() or (steps[1:] == steps[:-1]).any():
        raise InputError(f"{path} has steps that are repeated, or are not whole numbers")
    # A state between two rows carries its own row, which the table has only if the run ended there.
    has_own_row = "open_row" not in state.header.carry
    count = int((steps < state.step + has_own_row).sum())
    series = (table[name][:count].tolist() for name in columns)
    typed = [
        [int(value) if name in COUNTS and value.is_integer() else value for value in values]
        for name, values in zip(columns, series, strict=True)
    ]
    rows = list(map(list, zip(*typed, strict=True)))
    start, text = Table.first_mark(columns), rows_as_text(rows)
    if mark == (start.size + len(text), zlib.crc32(text, start.crc)):
        return Rows(rows, are_exact=True)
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
    return Rows(rows, are_exact=False)
