"""A run's table as pbp writes it, or as a spreadsheet has saved it again."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pbp.case.text import decode
from pbp.errors import InputError
from pbp.io.names import SUMMARY
from pbp.io.table import name_as_typed
from pbp.names import quote

_HEADING = re.compile(r"""(?:^|[,;\t])[ "]*step[ "]*(?=[,;\t]|$)""", re.IGNORECASE)
_EMPTY_ROW = re.compile(r"""[\s,;"]*""")

Columns = dict[str, NDArray]


def read_table(path: Path, wanted: Sequence[str] | None = None) -> Columns:
    """The columns by name: all of them, or those that are wanted."""
    try:
        contents = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return parse_table(contents, path, wanted)


def parse_table(contents: bytes, path: Path, wanted: Sequence[str] | None = None) -> Columns:
    lines = _lines(contents, path)
    heading = next((n for n, line in enumerate(lines) if _HEADING.search(line)), None)
    numbers = [
        n for n in range((heading or 0) + 1, len(lines)) if not _EMPTY_ROW.fullmatch(lines[n])
    ]
    if not numbers:
        raise InputError(f"{path} has no rows yet")
    if heading is None:
        raise InputError(f"{path} is not a table as pbp writes it: no line names the column step")
    # A name may hold any of the delimiters, and a number only a decimal comma.
    delimiter = next((each for each in ";\t" if each in lines[numbers[0]]), ",")
    names = [name_as_typed(cell) for cell in _cells(lines[heading], delimiter)]
    if not {"step", "time"} <= set(names):  # otherwise a space belongs to a user's name
        names = [name.strip() for name in names]
    wanted = wanted or [name for name in names if name.strip()]
    require_columns(path, names, ["step", "time", *wanted])
    if repeated := [name for name in wanted if names.count(name) > 1]:
        raise InputError(f"{path} has two columns named {quote(repeated[0])}; rename one")
    rows = [lines[number] for number in numbers]
    # Where both marks occur, one of them groups thousands, and the commas are left to fail.
    if delimiter != "," and not any("." in row for row in rows):
        rows = [row.replace(",", ".") for row in rows]
    places = list(map(names.index, wanted))
    try:
        values = np.loadtxt(rows, float, None, delimiter, quotechar='"', usecols=places, ndmin=2)
    except ValueError as error:
        faults = (_fault(row, delimiter, names, places) for row in rows)
        causes = (
            f"line {n + 1} {fault}" for n, fault in zip(numbers, faults, strict=True) if fault
        )
        raise InputError(f"{path} is not a table as pbp writes it: {next(causes, error)}") from None
    order = np.argsort(values[:, list(wanted).index("step")], kind="stable")
    return dict(zip(wanted, values[order].T, strict=True))


def require_columns(path: Path, names: Sequence[str], needed: Sequence[str]) -> None:
    if missing := [name for name in dict.fromkeys(needed) if name not in names]:
        raise InputError(
            f"{path} has no column {', '.join(map(quote, missing))}; "
            "if it was edited, put back the table that the run wrote"
        )


def _lines(contents: bytes, path: Path) -> list[str]:
    try:
        text = decode(contents).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError:
        raise InputError(f"{path} is not a text file; save it as CSV in UTF-8") from None
    lines = re.split(r"\r+\n?|\n", text)
    # A run that is still writing, or was killed, may have left part of a last line.
    is_whole = "\r" in text or path.with_name(SUMMARY).exists()
    return lines if is_whole else lines[:-1]


def _cells(line: str, delimiter: str) -> list[str]:
    """Unlike the csv module, NumPy reads a cell of any length."""
    return list(np.loadtxt([line], object, None, delimiter, quotechar='"', ndmin=1))


def _fault(row: str, delimiter: str, names: list[str], places: list[int]) -> str | None:
    cells = _cells(row, delimiter)
    for place in places:
        if place >= len(cells):
            return f"ends before the column {quote(names[place])}"
        try:
            float(cells[place])
        except ValueError:
            return f"has {quote(cells[place])} for {quote(names[place])}, which is no plain number"
    return None
