"""Tables in text: columns of numbers, as people and spreadsheets save them."""

import csv
import math
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.digits import format_shape
from pbp.errors import InputError
from pbp.names import match, quote, suggest
from pbp.plain_text import as_text
from pbp.tables.grid import Axis, Grid

MOST_BYTES = 2**25
_LONGEST_LINE = 100_000
_LINES_JUDGED = 200  # for the delimiter
_FAILED_CELL = re.compile(r"#(N/A|NV|[A-Z][A-Z/0]+(?=[!?]))[!?]?")  # of a spreadsheet
_COMMENT_LINE = re.compile(r'[\s"]*(?:[#%!]|//)')
_COMMENT = re.compile(r"(?:[#!]|//).*")
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+]?\d+|[-+]\d{3})?", re.ASCII)
_NO_DATA = re.compile(r"(?i)[-+]?nan|n/?a|")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_IN_PYTHON = str.maketrans(",dD", ".ee")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    cells = [
        cell.strip()
        for cell in next(csv.reader([line], skipinitialspace=True, delimiter=delimiter), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: Sequence[str]) -> bool:
    cells = [cell for cell in cells if cell]
    return sum(1 for cell in cells if _NUMBER.fullmatch(cell)) >= max(2, len(cells) / 2)


def _delimiter_of(line: str) -> str:
    """If this is a row of data. A comma may be a decimal one, so it is tried last."""
    for delimiter in ";\t ,":
        cells = _cells(line, delimiter)
        if _is_data(cells) and not any(cell.endswith(",") for cell in cells):
            return delimiter
    return ""


def _without_comment(line: str) -> str:
    line = _FAILED_CELL.sub(r"\1", line.replace("−", "-"))
    return "" if _COMMENT_LINE.match(line) else _COMMENT.sub("", line)


def _begins_data(line: str, cells: list[str], delimiter: str, width: int) -> bool:
    """A first row with a slip must not pass for a title."""
    numbers = list(filter(_NUMBER.fullmatch, cells))
    is_title = (
        delimiter == " " and len(numbers) == 1 and numbers[0].isdigit() and cells[0].istitle()
    )
    if len(cells) == width and numbers and not is_title:  # such as "Table 3"
        return True
    is_whole = len(cells) > 1 or line.rstrip(" ").endswith(delimiter)
    return bool(cells) and is_whole and all(re.match(r"[-+]?[.,]?\d|$", cell) for cell in cells)


def _rows(lines: Sequence[str]) -> tuple[list[list[str]], list[_Row], str]:
    """The lines above the data, from the nearest upwards, then the data and their delimiter."""
    for number, line in enumerate(lines, start=1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"line {number} has over {_LONGEST_LINE:,} characters")
    code = list(map(_without_comment, lines))
    some = list(islice(filter(_delimiter_of, reversed(code)), _LINES_JUDGED))
    if not some:
        raise InputError(
            "no line has two numbers, parted by commas, semicolons, tabs or spaces; a table in "
            "text has a column for each argument and one for the values"
        )
    delimiter = mode(map(_delimiter_of, some))
    is_ragged = len({len(_cells(line, delimiter)) for line in some}) > 1
    if delimiter == "\t" and is_ragged and len({len(line.split()) for line in some}) == 1:
        delimiter = " "  # tabs that only align the columns
    rows = [_Row(n, _cells(line, delimiter)) for n, line in enumerate(code, start=1)]
    width = mode(len(_cells(line, delimiter)) for line in some)
    pairs = enumerate(zip(code, rows, strict=True))
    first = next(n for n, (line, row) in pairs if _begins_data(line, row.cells, delimiter, width))
    above = [_cells(line.lstrip("#%!/ \t"), delimiter) for line in reversed(lines[:first])]
    return above, [row for row in rows[first:] if row.cells], delimiter


def _places(columns: Sequence[int | str], above: list[list[str]], width: int) -> list[int]:
    names = [column for column in columns if isinstance(column, str)]
    headings = [cells for cells in above if len(cells) == width]
    heading = next((h for h in headings if all(match(name, h) for name in names)), None)
    if names and heading is None:
        if not headings:
            raise InputError(f"no line names its {width} columns; give their numbers, from 1")
        name = next(name for name in names if not match(name, headings[0]))
        raise InputError(f"there is no column {quote(name)}; {suggest(name, headings[0])}")
    places = []
    for column in columns:
        if isinstance(column, str):
            assert heading
            if heading.count(name := str(match(column, heading))) > 1:
                raise InputError(f"several columns are called {quote(name)}; give a number")
            column = heading.index(name) + 1
        if not 1 <= column <= width:
            raise InputError(f"its columns count from 1 to {width}, so there is none at {column}")
        places.append(column - 1)
    return places


def _check_marks(rows: Sequence[_Row], delimiter: str) -> None:
    """A comma in a number is a decimal one, unless it may part thousands."""
    commas = [(row.line, cell) for row in rows for cell in row.cells if "," in cell]
    has_points = any("." in cell for row in rows for cell in row.cells)
    is_sure = delimiter == ";" or not all(_THOUSANDS.fullmatch(cell) for _, cell in commas)
    if commas and (has_points or not is_sure):
        raise InputError(
            f"line {commas[0][0]} has {quote(commas[0][1])}, whose comma may part thousands; save "
            "the numbers with one kind of decimal mark, and no other"
        )


def _numbers(row: _Row, may_lack_value: bool) -> list[float]:
    numbers: list[float] = []
    for place, cell in enumerate(row.cells, start=1):
        if may_lack_value and place == len(row.cells) and _NO_DATA.fullmatch(cell):
            return [*numbers, math.nan]
        if not _NUMBER.fullmatch(cell):
            what = f"{quote(cell)}, which is no number" if cell else "an empty cell"
            raise InputError(f"line {row.line} has {what}")
        # Fortran leaves out the E of an exponent with three digits.
        numbers.append(float(re.sub(r"(?<=[\d.])(?=[-+])", "e", cell.translate(_IN_PYTHON))))
        if math.isinf(numbers[-1]):
            raise InputError(f"line {row.line} has {quote(cell)}, which is too large")
    return numbers


def _curve(table: NDArray, lines: Sequence[int]) -> Grid:
    steps = np.sign(np.diff(table[:, 0]))
    direction = 1 if steps.sum() >= 0 else -1
    if (wrong := np.flatnonzero(steps != direction)).size:
        n = wrong[0]
        raise InputError(
            f"line {lines[n + 1]} has {table[n + 1, 0]:.15g} after {table[n, 0]:.15g}, but the "
            "arguments must all rise or all fall, and none may repeat"
        )
    points, values = table[::direction].T
    return Grid.of([Axis.through(points)], values)


def _full_grid(table: NDArray, lines: Sequence[int]) -> Grid:
    """From a row for each point of the grid, in any order."""
    points, indices = zip(*(np.unique(x, return_inverse=True) for x in table.T[:-1]), strict=True)
    shape = tuple(map(len, points))
    if math.prod(shape) > max(2 * len(table), len(table) + 1) or all(
        n == len(table) for n in shape
    ):
        raise InputError(
            f"its {table.shape[1]} columns are no full grid of {len(shape)} arguments with their "
            "values; for a curve, pick two, as in columns = [1, 2]"
        )
    numbers = np.ravel_multi_index(indices, shape)
    counts = np.bincount(numbers, minlength=math.prod(shape))
    if counts.max() > 1:
        first, second = np.flatnonzero(numbers == counts.argmax())[:2]
        raise InputError(f"line {lines[second]} repeats the arguments of line {lines[first]}")
    if not counts.min():
        lacking = zip(points, np.unravel_index(counts.argmin(), shape), strict=True)
        raise InputError(
            f"no line has the point ({', '.join(f'{x[n]:.15g}' for x, n in lacking)}) of its "
            f"{format_shape(shape)} grid; for a curve, pick two columns, as in columns = [1, 2]"
        )
    return Grid.of(list(map(Axis.through, points)), table[numbers.argsort(), -1].reshape(shape))


def _lines(path: Path) -> list[str]:
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"text may have at most {MOST_BYTES:,} bytes; save it as .npy or GeoTIFF")
    try:
        return as_text(path.read_bytes()).split("\n")
    except UnicodeError:
        raise InputError("it is neither text, nor a .npy file, nor a GeoTIFF") from None


def read_text(path: Path, columns: Sequence[int | str], positive: Sequence[bool]) -> Grid:
    """`columns` are those of the arguments and the values, if not all. `positive` repeats."""
    above, rows, delimiter = _rows(_lines(path))
    width = mode(len(row.cells) for row in reversed(rows))
    places = _places(columns, above, width) if columns else list(range(width))
    if len(places) > 4:
        raise InputError(f"it has {width} columns; pick some, as in columns = [1, {width}]")
    is_grid = len(places) > 2  # which may have cells with no data
    for row in rows:
        if len(row.cells) != width and not (
            is_grid and delimiter != " " and len(row.cells) == width - 1
        ):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cell(s), and most have {width}: "
                f"{quote(delimiter.join(row.cells))}"
            )
    rows = [_Row(line, [[*cells, ""][n] for n in places]) for line, cells in rows]
    _check_marks(rows, delimiter)
    table, lines = np.array([_numbers(row, is_grid) for row in rows]), [row.line for row in rows]
    if (wrong := np.argwhere((table <= 0) & np.resize(positive, table.shape[1]))).size:
        row, column = wrong[0]
        raise InputError(
            f"line {lines[row]} has {rows[row].cells[column]}, "
            "but a log scale needs positive numbers"
        )
    return (_full_grid if is_grid else _curve)(table, lines)
