"""Tables in text: columns of numbers, as people and spreadsheets save them."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.digits import format_shape
from pbp.errors import InputError
from pbp.names import match, printable, quote, shorten, suggest
from pbp.plain_text import as_text
from pbp.tables.grid import Axis, Grid

MOST_BYTES = 2**25
_LONGEST_LINE = 100_000
_LINES_JUDGED = 200  # for the delimiter
_FAILED_CELL = re.compile(r"#(N/A|NV|[A-Z][A-Z/0]+(?=[!?]))[!?]?")  # of a spreadsheet
_COMMENT_LINE = re.compile(r'[\s"]*(?:[#%!]|//)')
_COMMENT = re.compile(r"(?:[#!]|//).*")
_NUMBER = re.compile(r"[-+]?(?:\d++[.,]?+\d*+|[.,]\d++)(?:[eEdD][-+]?\d++|[-+]\d{3})?", re.ASCII)
_GROUPED = re.compile(r"[-+]?\d{1,3}(?: \d{3})++(?:[.,]\d++)?")  # which must not pass for columns
_NO_DATA = re.compile(r"(?i)[-+]?nan|n/?a|")
_LIKE_NUMBER = re.compile(r"(?i)[-+<>~]?(?:[.,]?\d|(?:nan|inf|infinity|n/?a)\b)")
_TITLE = re.compile(r"[A-Z][a-z]+ \d+")  # such as "Table 3"
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_IN_PYTHON = str.maketrans(",dD", ".ee")
_AS_COMMENT = "; if the line is no data, begin it with #"

Columns = Sequence[int | str]


class _Row(NamedTuple):
    line: int
    #: Up to the last one that is not empty.
    cells: list[str]
    #: With the empty ones at the end.
    full_width: int

    @classmethod
    def of(cls, line: int, text: str, delimiter: str) -> "_Row":
        text = " ".join(text.split()) if delimiter == " " else text
        found = next(csv.reader([text], skipinitialspace=True, delimiter=delimiter), [])
        cells = [cell.strip() for cell in found]
        while cells and not cells[-1]:
            cells.pop()
        return cls(line, cells, len(found))

    def numeric(self) -> frozenset[int]:
        return frozenset(n for n, cell in enumerate(self.cells) if _NUMBER.fullmatch(cell))


def _delimiter_of(line: str, share: float) -> str:
    """If that share of the cells are numbers. A comma may be a decimal one, so it is tried last."""
    for delimiter in ";\t ,":
        cells = list(filter(None, _Row.of(0, line, delimiter).cells))
        count = sum(1 for cell in cells if _NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))
        if count >= max(2, share * len(cells)) and not any(cell.endswith(",") for cell in cells):
            return delimiter
    return ""


def _without_comment(line: str) -> str:
    line = _FAILED_CELL.sub(r"\1", line.replace("−", "-"))
    return "" if _COMMENT_LINE.match(line) else _COMMENT.sub("", line)


def _sample(code: Sequence[str]) -> tuple[list[_Row], str]:
    """Some rows of data, and their delimiter."""
    lines = list(filter(str.strip, code))
    lines = lines[:: -1 - len(lines) // _LINES_JUDGED]
    for share in (0.5, 0):
        if some := [(line, found) for line in lines if (found := _delimiter_of(line, share))]:
            break
    else:
        raise InputError(
            "its lines do not have two numbers, parted by commas, semicolons, tabs or spaces; "
            "a table in text has a column for each argument and one for the values"
        )
    delimiter = mode(found for _, found in some)
    is_ragged = len({len(_Row.of(0, line, delimiter).cells) for line, _ in some}) > 1
    if delimiter == "\t" and is_ragged and len({len(line.split()) for line, _ in some}) == 1:
        delimiter = " "  # tabs that only align the columns
    return [_Row.of(0, line, delimiter) for line, _ in some], delimiter


def _first_of_data(rows: Sequence[_Row], usual: _Row, delimiter: str, columns: Columns) -> int:
    """A first row with a slip must not pass for a title, so it is left in to be refused."""
    numeric, width = usual.numeric(), len(usual.cells)
    picked = {column - 1 for column in columns if isinstance(column, int)}
    needed = picked if columns and len(picked) == len(columns) and picked <= numeric else numeric
    first = next(n for n, row in enumerate(rows) if needed <= row.numeric())
    headings = (n for n in range(first) if len(rows[n].cells) == width and not rows[n].numeric())
    heading = next(headings, first)
    while first:
        cells, has_numbers = rows[first - 1].cells, bool(rows[first - 1].numeric())
        is_count = cells == [str(len(rows) - first)]
        lead = cells[min(*needed, width, len(cells) - 1)]
        begins_alike = _LIKE_NUMBER.match(lead) if lead else has_numbers
        is_title = _TITLE.fullmatch(delimiter.join(cells))
        is_headed = heading < first and len(cells) == width and has_numbers
        if is_count or not (begins_alike or (is_headed and not is_title)):
            break
        first -= 1
    return first


def _places(columns: Columns, above: Sequence[_Row], usual: _Row) -> list[int]:
    """`above` are the lines above the data, from the nearest upwards."""
    names = [column for column in columns if isinstance(column, str)]
    width = len(usual.cells)
    headings = [row.cells for row in above if len(row.cells) in (width, usual.full_width)]
    heading = next((h for h in headings if all(match(name, h) for name in names)), None)
    if names and heading is None:
        if not headings:
            raise InputError(f"no line names its {width} columns; give their numbers, from 1")
        name = next(name for name in names if not match(name, headings[0]))
        raise InputError(
            f"there is no column {quote(name)}; {printable(suggest(name, headings[0]))}"
        )
    places = []
    for column in columns:
        if isinstance(column, str):
            assert heading
            if heading.count(name := str(match(column, heading))) > 1:
                raise InputError(f"several columns are called {quote(name)}; give a number")
            column = heading.index(name) + 1
        if not 1 <= column <= width:
            raise InputError(f"its data fill columns 1 to {width}, and not {quote(column)}")
        if column - 1 in places:
            raise InputError(f"columns names column {column} twice")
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
            raise InputError(f"line {row.line} has {what}{_AS_COMMENT}")
        # Fortran leaves out the E of an exponent with three digits.
        numbers.append(float(re.sub(r"(?<=[\d.])(?=[-+])", "e", cell.translate(_IN_PYTHON))))
        if math.isinf(numbers[-1]):
            raise InputError(f"line {row.line} has {quote(cell)}, which is too large")
    return numbers


def _curve(table: NDArray, lines: Sequence[int]) -> Grid:
    steps = (table[1:, 0] > table[:-1, 0]).astype(int) - (table[1:, 0] < table[:-1, 0])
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
        lines = as_text(path.read_bytes()).split("\n")
    except UnicodeError:
        raise InputError("it is neither text, nor a .npy file, nor a GeoTIFF") from None
    for number, line in enumerate(lines, start=1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"line {number} has over {_LONGEST_LINE:,} characters")
    return lines


def _check_widths(rows: Sequence[_Row], usual: _Row, delimiter: str, places: list[int]) -> None:
    """A cell too many or too few may have shifted the others."""
    width, reach = len(usual.cells), max(places) + 1
    for row in rows:
        is_parted_alike = delimiter != " " and row.full_width == usual.full_width
        has_own_tail = delimiter == "\t" and reach < min(width, len(row.cells)) and all(row.cells)
        lacks_value = len(places) > 2 and delimiter != " " and len(row.cells) == width - 1
        has_note = is_parted_alike and (
            len(row.cells) < width or not row.numeric() - usual.numeric()
        )
        if not (len(row.cells) == width or has_note or has_own_tail or lacks_value):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cell(s), and most have {width}: "
                f"{quote(delimiter.join(row.cells))}{_AS_COMMENT}"
            )
    first, count = rows[0], len(rows) - 1
    if (
        count > 2
        and first.cells == [str(count), str(width)]
        and not "".join(rows[1].cells).isdigit()
    ):
        raise InputError(
            f"line {first.line} may give the table's size; if so, begin it with #, and if not, "
            f"write {count}.0"
        )


def read_text(path: Path, columns: Columns, positive: Sequence[bool]) -> Grid:
    """`columns` are those of the arguments and the values, if not all. `positive` repeats."""
    text = _lines(path)
    code = list(map(_without_comment, text))
    sample, delimiter = _sample(code)
    kinds = [(len(row.cells), row.numeric()) for row in sample]
    width = mode(count for count, _ in kinds)
    usual = sample[kinds.index(mode(kind for kind in kinds if kind[0] == width))]
    rows = [_Row.of(n, line, delimiter) for n, line in enumerate(code, start=1) if line]
    rows = [row for row in rows if row.cells]
    rows = rows[_first_of_data(rows, usual, delimiter, columns) :]
    if columns:
        above = [re.sub(r"^\s*[#%!/]+\s*", "", line) for line in reversed(text[: rows[0].line - 1])]
        places = _places(columns, [_Row.of(0, line, delimiter) for line in above], usual)
    else:  # a spreadsheet's table need not begin in its first column
        margin = min(next(n for n, cell in enumerate(row.cells) if cell) for row in sample)
        places = list(range(margin, width))
    if len(places) > 4:
        raise InputError(f"it has {width} columns; pick some, as in columns = [1, {width}]")
    _check_widths(rows, usual, delimiter, places)
    padding = [""] * width
    rows = [_Row(line, [[*cells, *padding][n] for n in places], 0) for line, cells, _ in rows]
    _check_marks(rows, delimiter)
    is_grid = len(places) > 2  # which may have cells with no data
    table, lines = np.array([_numbers(row, is_grid) for row in rows]), [row.line for row in rows]
    if (wrong := np.argwhere((table <= 0) & np.resize(positive, table.shape[1]))).size:
        row, column = wrong[0]
        raise InputError(
            f"line {lines[row]} has {shorten(rows[row].cells[column])}, "
            'but a log scale needs positive numbers; give its column "linear", as in '
            'scale = ["log", "linear"]. Columns of logarithms need no scale: call 10^f(log10(x))'
        )
    return (_full_grid if is_grid else _curve)(table, lines)
