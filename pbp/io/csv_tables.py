"""A CSV file that grows with the run, and that a restart can cut back to any saved state."""

import csv
import io
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.case.text import decode
from pbp.errors import InputError
from pbp.io.claim import require_claim
from pbp.io.folder import SUMMARY, replacing, writing
from pbp.names import quote

CHUNK_BYTES = 2**20
COUNTS = ("step", "scaled_cells", "troubled_cells")  # the columns of whole numbers
# Where a spreadsheet may start a cell, which in many countries is after any semicolon, and what
# would make that cell a formula. An apostrophe between the two keeps it text.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_FORMULA = r"(?=['\"\s]*[-+=@\t\r－＋＝＠])"


class Mark(NamedTuple):
    """What a table held when a state was saved.

    It counts the names as they were typed, so it holds for a file with or without apostrophes.
    """

    size: int
    crc: int


class Table:
    def __init__(self, path: Path, columns: Sequence[str], mark: Mark | None = None) -> None:
        """Go on at `mark`, which the file must hold, or else begin anew."""
        self.path = path
        heading = _harmless_heading(columns)
        self.mark = mark or self.first_mark(columns)
        self._added_bytes = len(heading) - len(_heading(columns))
        if mark is None:
            with writing(path):
                require_claim(path.parent)
                path.write_bytes(heading)
        elif not _starts_with(path, heading):
            copy_up_to(mark, columns, path, path)
        self._write(b"")

    @staticmethod
    def first_mark(columns: Sequence[str]) -> Mark:
        typed = _heading(columns)
        return Mark(len(typed), zlib.crc32(typed))

    def append(self, rows: Iterable[Sequence[float]]) -> None:
        self._write(rows_as_text(rows))

    def sync(self) -> Mark:
        """Put the rows on the disk, as must be done before a state that refers to them."""
        with writing(self.path), open(self.path, "ab") as file:
            os.fsync(file.fileno())
        return self.mark

    def _write(self, data: bytes) -> None:
        with writing(self.path):
            require_claim(self.path.parent)
            with open(self.path, "ab") as file:
                # This drops rows past a restart, or half a row.
                file.truncate(self.mark.size + self._added_bytes)
                file.write(data)
        self.mark = Mark(self.mark.size + len(data), zlib.crc32(data, self.mark.crc))


def rows_as_text(rows: Iterable[Sequence[float]]) -> bytes:
    """Numbers keep all their digits."""
    return "".join([",".join(map(str, row)) + "\n" for row in rows]).encode()


def holds(path: Path, columns: Sequence[str], mark: Mark) -> bool:
    """Whether the file has these columns, and begins with the rows up to the mark."""
    if not path.is_file():
        return False
    typed = _heading(columns)
    if not (_starts_with(path, typed) or _starts_with(path, _harmless_heading(columns))):
        return False
    found = Table.first_mark(columns)
    for chunk in _rows_up_to(mark, columns, path):
        found = Mark(found.size + len(chunk), zlib.crc32(chunk, found.crc))
    return found == mark


def copy_up_to(mark: Mark, columns: Sequence[str], source: Path, target: Path) -> None:
    with replacing(target) as partial, open(partial, "wb") as file:
        file.write(_harmless_heading(columns))
        file.writelines(_rows_up_to(mark, columns, source))


def name_as_typed(cell: str) -> str:
    """The name of a column, from its cell in a table's first line."""
    return re.sub(f"{_CELL_START}'{_FORMULA}", "", cell)


def _harmless_heading(columns: Sequence[str]) -> bytes:
    return _heading([re.sub(_CELL_START + _FORMULA, "'", name) for name in columns])


def _heading(columns: Sequence[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(columns)
    return text.getvalue().encode()


def _starts_with(path: Path, heading: bytes) -> bool:
    with open(path, "rb") as file:
        return file.read(len(heading)) == heading


def _rows_up_to(mark: Mark, columns: Sequence[str], path: Path) -> Iterator[bytes]:
    typed = _heading(columns)
    left = max(mark.size - len(typed), 0)
    with open(path, "rb") as file:
        file.seek(len(typed if _starts_with(path, typed) else _harmless_heading(columns)))
        while chunk := file.read(min(CHUNK_BYTES, left)):
            left -= len(chunk)
            yield chunk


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
