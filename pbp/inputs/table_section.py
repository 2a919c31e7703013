"""The section [tables]."""

import os
import re
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np

from pbp import shipped
from pbp.errors import InputError
from pbp.inputs.expression import DERIVATIVES, FUNCTIONS
from pbp.inputs.formula import Scope, read_name
from pbp.inputs.keys import CaseError, as_table, known_keys, under
from pbp.inputs.values import as_list, check_length, choose
from pbp.names import fold, match, printable, quote, shorten
from pbp.tables.grid import Axis, Grid, check_shape
from pbp.tables.rasters import NumpyFile, Raster
from pbp.tables.table import NEAREST, Options, Table
from pbp.tables.text_files import read_text

MOST_TABLES = 100
#: The keys that say which numbers a table has, and then those that say how to use them.
DATA_KEYS = ("file", "columns", "values", "points", "lower", "upper")
KEYS = (*DATA_KEYS, "scale", "outside", "nodata")
_LONGEST_PATH = 400  # in a message
_MARK = r"<array [0-9a-f]+>"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

Entry = dict[str, Any]


class SavedGrid(NamedTuple):
    """What was read for an entry before: by a case, or by the run that left a snapshot."""

    entry: Entry
    grid: Grid
    #: If not, it stands in only for a file that has gone.
    comes_first: bool


class TableSection:
    def __init__(
        self, section: Any, scope: Scope, folder: Path, saved: Mapping[str, SavedGrid]
    ) -> None:
        if len(as_table(section)) > MOST_TABLES:
            raise InputError(f"there may be at most {MOST_TABLES} tables, not {len(section)}")
        self.tables: dict[str, Table] = {}
        self._entries: dict[str, Entry] = {}
        for typed, given in section.items():
            with under(typed):
                name = read_name(typed, self.tables, "table")
                if match(name, [*FUNCTIONS, "random", *DERIVATIVES]):
                    raise InputError("formulas already have this function; choose another name")
                entry = self._entries[name] = _read_entry(given, scope)
                grid = _find_grid(entry, folder, saved.get(name))
                table = self.tables[name] = Table(name, grid, _options(entry, len(grid.axes)))
                if name not in saved:  # whose values may lie in a file that is not needed
                    table.check_values()

    def grids(self) -> dict[str, SavedGrid]:
        """For a changed copy of the case, which then reads no file again."""
        return {
            name: SavedGrid(entry, self.tables[name].grid, comes_first=True)
            for name, entry in self._entries.items()
        }

    def resolved(self) -> dict[str, Entry]:
        """An array leaves only a mark."""
        entries = {}
        for name, entry in self._entries.items():
            entries[name] = {key: entry[key] for key in KEYS if key in entry}
            if "values" in entry and _has_array([entry["values"], entry.get("points")]):
                entries[name] |= {
                    "values": f"<array {self.tables[name].grid.digest}>",
                    "points": None,
                }
        return entries


def _has_array(value: Any) -> bool:
    return any(map(_has_array, value)) if isinstance(value, list) else isinstance(value, np.ndarray)


def _read_entry(given: Any, scope: Scope) -> Entry:
    entry = known_keys({"file": given} if isinstance(given, str | os.PathLike) else given, KEYS)
    if ("file" in entry) == ("values" in entry):
        raise InputError('needs either a file or values, as in { file = "cooling.csv" }')
    for key, value in entry.items():
        with under(key):
            if key == "file":
                if not isinstance(value, str | os.PathLike) or "\0" in str(value):
                    raise InputError(f"expected a path in quotes, not {quote(value)}")
                entry[key] = os.fspath(value)
            elif key in ("lower", "upper"):
                entry[key] = [scope.number(each) for each in as_list(value)]
            elif key == "scale":
                scales = [choose(each, ("linear", "log")) for each in as_list(value)]
                entry[key] = scales if isinstance(value, list) else scales[0]
            elif key in ("outside", "nodata"):
                entry[key] = _read_stand_in(value, scope)
            elif key == "columns" and not _are_columns(value):
                raise InputError(
                    "expected the names or numbers of 2 to 4 columns, with that of the values "
                    f"last, not {quote(value)}"
                )
    return entry


def _are_columns(value: Any) -> bool:
    is_list = isinstance(value, list) and 2 <= len(value) <= 4
    return is_list and all(type(each) in (int, str) for each in value)


def _read_stand_in(value: Any, scope: Scope) -> float | str:
    if isinstance(value, str) and fold(value) == NEAREST:
        return NEAREST
    try:
        return scope.number(value)
    except InputError:
        raise InputError(f'expected "nearest" or a finite number, not {quote(value)}') from None


def _logs(entry: Entry) -> list[bool]:
    return [scale == "log" for scale in as_list(entry.get("scale", "linear"))]


def _options(entry: Entry, dim: int) -> Options:
    logs = _logs(entry)
    if not isinstance(entry.get("scale"), list):
        logs *= dim + 1
    if len(logs) != dim + 1:
        raise CaseError(("scale",), f"needs {dim + 1} entries: each argument's, then the values'")
    return Options(tuple(logs), entry.get("outside"), entry.get("nodata"))


def _is_same_data(entry: Entry, saved: SavedGrid) -> bool:
    if _has_array([saved.entry.get(key) for key in DATA_KEYS] + [entry.get("points")]):
        return False
    # A project may have moved to another folder since its snapshot.
    files = [PurePath(each.get("file", "")) for each in (entry, saved.entry)]
    is_same_file = files[0] == files[1] if saved.comes_first else files[0].name == files[1].name
    return is_same_file and all(entry.get(key) == saved.entry.get(key) for key in DATA_KEYS[1:])


def _find_grid(entry: Entry, folder: Path, saved: SavedGrid | None) -> Grid:
    values = entry.get("values")
    is_mark = isinstance(values, str) and re.fullmatch(_MARK, values)
    if values is not None and not is_mark:
        _refuse_keys(entry, ["columns"], "values")
        return _of_values(entry)
    path = folder / os.path.expanduser(entry.get("file", ""))
    if (
        saved
        and _is_same_data(entry, saved)
        and (is_mark or saved.comes_first or not os.path.exists(path))
    ):
        return saved.grid
    if is_mark:
        raise InputError("was an array: run this case from its script")
    if not os.path.exists(path):  # a printed copy of a shipped case runs as it is
        path = shipped.data().get(entry["file"], path)
    shown = printable(shorten(str(path), _LONGEST_PATH))
    try:
        grid = _of_file(path, entry)
        return grid if grid.is_large else Grid.of(grid.axes, grid.whole())
    except OSError as error:
        raise InputError(f"cannot read {shown}: {error.strerror}") from None
    except CaseError:
        raise
    except InputError as error:
        raise InputError(f"{shown}: {error}") from None


def _refuse_keys(entry: Entry, keys: list[str], kind: str) -> None:
    for key in filter(entry.__contains__, keys):
        raise CaseError((key,), f"has no meaning for {kind}")


def _of_file(path: Path, entry: Entry) -> Grid:
    if path.exists() and not path.is_file():
        raise InputError("is not a plain file")
    with path.open("rb") as file:
        start = file.read(256)
    if start.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        _refuse_keys(entry, ["columns"], "a .npy file")
        source = NumpyFile(path)
        values = source.mapped()
        return Grid(_axes(entry, values), values.dtype, source)
    if start.startswith(b"PK\3\4"):
        raise InputError("it is a zip archive, as .npz and .xlsx are; save it as .npy or CSV")
    is_esri = re.search(rb"(?im)^\W*(ncols|nrows)[ \t]+\d", start) is not None
    if is_esri or start.startswith(_TIFF) or path.suffix.lower() in (".tif", ".tiff"):
        _refuse_keys(entry, ["columns", "points", "lower", "upper"], "a raster")
        if any(_options(entry, 2).logs[:2]):
            raise CaseError(("scale",), 'a raster has even cells; give ["linear", "linear", "log"]')
        return Raster(path, is_text=is_esri).grid(entry.get("nodata"))
    _refuse_keys(entry, ["points", "lower", "upper"], "text, whose columns give the arguments")
    return read_text(path, entry.get("columns", ()), _logs(entry))


def _real_array(value: Any) -> Any:
    try:
        array = np.asanyarray(value)
    except ValueError:
        array = None
    if array is None or array.dtype.kind not in "biuf":
        what = f"the type {shorten(str(value.dtype))}" if hasattr(value, "dtype") else quote(value)
        raise InputError(f"expected an array of real numbers, not {what}")
    return array


def _of_values(entry: Entry) -> Grid:
    with under("values"):
        values = _real_array(entry["values"])
    return Grid.of(_axes(entry, values), values)


def _axes(entry: Entry, values: Any) -> list[Axis]:
    check_shape(shape := _real_array(values).shape)
    if "points" in entry:
        _refuse_keys(entry, ["lower", "upper"], "a table with points")
        with under("points"):
            return _through_points(entry["points"], shape)
    for key in ("lower", "upper"):
        with under(key):
            if key not in entry:
                raise InputError(
                    "is missing; lower and upper are the corners of the array's cells. An array "
                    "holds only values: save columns of arguments and values as text"
                )
            check_length(entry[key], len(shape))
    axes = list(map(Axis, entry["lower"], entry["upper"], shape))
    if not all(0 < axis.upper - axis.lower < np.inf for axis in axes):
        raise CaseError(("upper",), "must be above lower along each axis")
    return axes


def _through_points(given: Any, shape: tuple[int, ...]) -> list[Axis]:
    is_bare = len(shape) == 1 and len(as_list(given)) != 1
    lines = [given] if is_bare else as_list(given)
    check_length(lines, len(shape))
    for points, count in zip(map(_real_array, lines), shape, strict=True):
        if points.shape != (count,):
            raise InputError(f"the values have the shape {shape}, so an axis needs {count} points")
        if not (np.isfinite(points).all() and (points[1:] > points[:-1]).all()):
            raise InputError("they must be finite, and rise along each axis")
    return [Axis.through(np.asarray(points)) for points in lines]
