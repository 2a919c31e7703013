"""A CSV file that grows with the run, and that a restart can cut back to any saved state."""

import csv
import io
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pbp.io.claim import require_claim
from pbp.io.safe_files import replacing, writing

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
