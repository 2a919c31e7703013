"""A run's CSV tables: growing, cut back at a restart, and read as a spreadsheet has saved them."""

import csv
import io
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.io.folder import SUMMARY, replacing, require_claim, writing
from pbp.names import quote
from pbp.plain_text import decode

COUNTS = ("step", "scaled_cells", "troubled_cells")  # the columns of whole numbers
_CHUNK_BYTES = 2**20
# Where a spreadsheet may start a cell, which in many countries is after any semicolon, and what
# would make that cell a formula. An apostrophe between the two keeps it text.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_FORMULA = r"(?=['\"\s]*[-+=@\t\r－＋＝＠])"
_HEADING = re.compile(r"""(?:^|[,;\t])[ "]*step[ "]*(?=[,;\t]|$)""", re.IGNORECASE)
_CELL = re.compile(r"""[^\s,;"]""")

Columns = dict[str, NDArray]


class Mark(NamedTuple):
    """What a table held when a state was saved.

    It counts the names as they were typed, so it holds for a file with or without apostrophes.
    """

    size: int
    crc: int

    def after(self, data: bytes) -> "Mark":
        return Mark(self.size + len(data), zlib.crc32(data, self.crc))


class CsvTable:
    """Call `start` before writing to it."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.path, self.columns = path, columns
        self._typed_heading = _heading(columns)
        self._heading = _heading([re.sub(_CELL_START + _FORMULA, "'", name) for name in columns])
        self._first_mark = self._mark = Mark(0, 0).after(self._typed_heading)

    def start(self, mark: Mark | None = None) -> None:
        """Go on at a mark that the file holds, or else begin anew."""
        if mark is None:
            with writing(self.path):
                require_claim(self.path.parent)
                self.path.write_bytes(self._heading)
        elif self._heading_in_file() != self._heading:
            self.copy_to(self.path.parent, mark)
        self._mark = mark or self._first_mark
        self.append([])

    def append(self, rows: Iterable[Sequence[float]]) -> None:
        data = _as_text(rows)
        with writing(self.path):
            require_claim(self.path.parent)
            with open(self.path, "ab") as file:
                # This drops rows past a restart, or half a row.
                file.truncate(len(self._heading) + self._mark.size - self._first_mark.size)
                file.write(data)
        self._mark = self._mark.after(data)

    def sync(self) -> Mark:
        """Put the rows on the disk, as must be done before a state that refers to them."""
        with writing(self.path), open(self.path, "ab") as file:
            os.fsync(file.fileno())
        return self._mark

    def mark_of(self, rows: Iterable[Sequence[float]]) -> Mark:
        return self._first_mark.after(_as_text(rows))

    def holds(self, mark: Mark) -> bool:
        """Whether the file has these columns, and begins with the rows up to the mark."""
        if not (self.path.is_file() and self._heading_in_file()):
            return False
        return reduce(Mark.after, self._rows_up_to(mark), self._first_mark) == mark

    def copy_to(self, folder: Path, mark: Mark) -> None:
        with replacing(folder / self.path.name) as partial, open(partial, "wb") as file:
            file.write(self._heading)
            file.writelines(self._rows_up_to(mark))

    def _heading_in_file(self) -> bytes:
        """Version 0.1 wrote no apostrophes. Empty if the file has other columns."""
        with open(self.path, "rb") as file:
            start = file.read(len(self._heading))
        return next(filter(start.startswith, (self._heading, self._typed_heading)), b"")

    def _rows_up_to(self, mark: Mark) -> Iterator[bytes]:
        left = max(mark.size - self._first_mark.size, 0)
        with open(self.path, "rb") as file:
            file.seek(len(self._heading_in_file()))
            while chunk := file.read(min(_CHUNK_BYTES, left)):
                left -= len(chunk)
                yield chunk


def _heading(columns: Sequence[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(columns)
    return text.getvalue().encode()


def _as_text(rows: Iterable[Sequence[float]]) -> bytes:
    """Numbers keep all their digits."""
    return "".join([",".join(map(str, row)) + "\n" for row in rows]).encode()


def name_as_typed(cell: str) -> str:
    """The name of a column, from its cell in a table's first line."""
    return re.sub(f"{_CELL_START}'{_FORMULA}", "", cell)


def read_table(path: Path, wanted: Sequence[str] | None = None) -> Columns:
    """The columns by name: all of them, or those that are wanted."""
    try:
        return parse_table(path.read_bytes(), path, wanted)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def parse_table(contents: bytes, path: Path, wanted: Sequence[str] | None = None) -> Columns:
    heading, rows = _heading_and_rows(contents, path)
    # A name may hold any of the delimiters, and a number only a decimal comma.
    delimiter = next((each for each in ";\t" if each in rows[min(rows)]), ",")
    names = list(map(name_as_typed, _cells(heading, delimiter)))
    if not {"step", "time"} <= set(names):  # otherwise a space belongs to a user's name
        names = [name.strip() for name in names]
    wanted = wanted or [name for name in names if name.strip()]
    require_columns(path, names, ["step", "time", *wanted])
    if repeated := [name for name in wanted if names.count(name) > 1]:
        raise InputError(f"{path} has two columns named {quote(repeated[0])}; rename one")
    # Where both marks occur, one of them groups thousands, and the commas are left to fail.
    if delimiter != "," and not any("." in row for row in rows.values()):
        rows = {line: row.replace(",", ".") for line, row in rows.items()}
    places = list(map(names.index, wanted))
    try:
        lines = list(rows.values())
        values = np.loadtxt(lines, float, None, delimiter, quotechar='"', usecols=places, ndmin=2)
    except ValueError as error:
        faults = (_fault(line, _cells(row, delimiter), names, places) for line, row in rows.items())
        cause = next(filter(None, faults), error)
        raise InputError(f"{path} is not a table as pbp writes it: {cause}") from None
    order = np.argsort(values[:, list(wanted).index("step")], kind="stable")
    return dict(zip(wanted, values[order].T, strict=True))


def require_columns(path: Path, names: Sequence[str], needed: Sequence[str]) -> None:
    if missing := [name for name in dict.fromkeys(needed) if name not in names]:
        raise InputError(
            f"{path} has no column {', '.join(map(quote, missing))}; "
            "if it was edited, put back the table that the run wrote"
        )


def _heading_and_rows(contents: bytes, path: Path) -> tuple[str, dict[int, str]]:
    """The rows go by their lines' numbers. A title and empty rows are left out."""
    try:
        text = decode(contents).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError:
        raise InputError(f"{path} is not a text file; save it as CSV in UTF-8") from None
    lines = re.split(r"\r+\n?|\n", text)
    if "\r" not in text and not path.with_name(SUMMARY).exists():
        lines.pop()  # a run that is still writing, or was killed, may have left part of a line
    first = next((n for n, line in enumerate(lines) if _HEADING.search(line)), 0)
    rows = {n + 1: line for n, line in enumerate(lines) if n > first and _CELL.search(line)}
    if not rows:
        raise InputError(f"{path} has no rows yet")
    if not _HEADING.search(lines[first]):
        raise InputError(f"{path} is not a table as pbp writes it: no line names the column step")
    return lines[first], rows


def _cells(line: str, delimiter: str) -> list[str]:
    """Unlike the csv module, NumPy reads a cell of any length."""
    return list(np.loadtxt([line], object, None, delimiter, quotechar='"', ndmin=1))


def _fault(line: int, cells: list[str], names: list[str], places: list[int]) -> str | None:
    for place in places:
        if place >= len(cells):
            return f"line {line} ends before the column {quote(names[place])}"
        try:
            float(cells[place])
        except ValueError:
            cell, name = quote(cells[place]), quote(names[place])
            return f"line {line} has {cell} for {name}, which is no plain number"
    return None
