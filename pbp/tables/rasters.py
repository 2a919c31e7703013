"""Tables in ESRI ASCII grids and GeoTIFFs, through rasterio, and in NumPy's files."""

import codecs
import os
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.names import printable
from pbp.tables.esri_text import check_esri_grid
from pbp.tables.grid import Axis, Grid, Window
from pbp.tables.locating import SLACK

_CACHE_BYTES = 2**26  # of blocks that GDAL has decoded


class _File:
    """Read window by window, long after it was opened. It stays open, so it may be removed."""

    def __init__(self, path: Path) -> None:
        self.path, self._stamp = path, _stamp(path)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_opened"}

    def require_unchanged(self) -> None:
        if self.path.exists() and _stamp(self.path) != self._stamp:
            raise InputError(f"{printable(str(self.path))} has changed since the case was read")


def _stamp(path: Path) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


class NumpyFile(_File):
    @cached_property
    def _opened(self) -> Callable[[], NDArray]:
        try:
            array = np.lib.format.open_memmap(self.path, mode="r")
        except (ValueError, SyntaxError, OverflowError, EOFError, TokenError) as error:
            raise InputError(f"it is no whole .npy file of numbers ({error})") from None
        file = self.path.open("rb")
        weakref.finalize(self, file.close)
        order: Any = "F" if np.isfortran(array) else "C"
        return partial(np.memmap, file, array.dtype, "r", array.offset, array.shape, order)

    def mapped(self) -> NDArray:
        """Anew each time, so that the pages which have been read do not pile up."""
        self.require_unchanged()
        return self._opened()

    def __call__(self, window: Window) -> NDArray:
        return self.mapped()[window]


@contextmanager
def _gdal() -> Iterator[Any]:
    try:
        import rasterio
    except ImportError:
        raise InputError(
            "ESRI grids and GeoTIFFs are read by rasterio: `pip install rasterio`, or install pbp "
            "with its extra, as in `pip install '.[rasters]'`"
        ) from None
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), warnings.catch_warnings(action="ignore"):
            yield rasterio
    except rasterio.errors.RasterioError as error:
        cause = printable(str(error.__cause__ or error))
        raise InputError(f"GDAL cannot read the raster: {cause}") from None


class Raster(_File):
    def __init__(self, path: Path, is_text: bool) -> None:
        super().__init__(path)
        self._name, self._options = str(path.absolute()), {"driver": "GTiff"}
        self._implied_marker = check_esri_grid(path) if is_text else None
        if is_text:
            self._options = {"driver": "AAIGrid", "DATATYPE": "Float64"}
            with path.open("rb") as file:
                if file.read(3) == codecs.BOM_UTF8:
                    self._name = f"/vsisubfile/3_{path.stat().st_size - 3},{self._name}"

    @cached_property
    def _opened(self) -> Any:
        """With no other driver, since some would open further files or addresses."""
        with _gdal() as rasterio:
            return rasterio.open(self._name, **self._options)

    def grid(self, marker_of_case: Any) -> Grid:
        dataset = self._opened
        place = dataset.transform
        if place.is_identity:
            raise InputError("it does not say where it lies; place it with gdal_translate -a_ullr")
        skews = place.b * dataset.height, place.d * dataset.width
        if abs(skews[0]) > SLACK * abs(place.a) or abs(skews[1]) > SLACK * abs(place.e):
            raise InputError("it is rotated; align it with the axes, as gdalwarp does")
        if dataset.crs and dataset.crs.is_geographic:
            raise InputError(
                "its coordinates are degrees, not lengths; project it, as gdalwarp -t_srs does"
            )
        if dataset.crs and dataset.crs.to_dict().get("proj") in ("merc", "webmerc"):
            raise InputError(
                "its Mercator projection stretches lengths; give it a local one, such as UTM, as "
                "gdalwarp -t_srs does"
            )
        if dataset.count != 1 or "complex" in dataset.dtypes[0]:
            raise InputError(
                "it must have one band of real numbers; take one with gdal_translate -b"
            )
        if marker_of_case is not None and marker_of_case == dataset.nodata:
            raise InputError(
                f"it already marks no data by {dataset.nodata:g}; "
                "the key nodata says what to put there"
            )
        spans = (place.c, place.a, dataset.width), (place.f, place.e, dataset.height)
        axes = [Axis(min(x, x + n * dx), max(x, x + n * dx), n) for x, dx, n in spans]
        if not all(-np.inf < axis.lower < axis.upper < np.inf for axis in axes):
            raise InputError("its cells have no size")
        is_scaled = (dataset.scales[0], dataset.offsets[0]) != (1, 0)
        return Grid(axes, np.dtype(float if is_scaled else dataset.dtypes[0]), self)

    def __call__(self, window: Window) -> NDArray:
        self.require_unchanged()
        dataset = self._opened
        ways = [1 if step > 0 else -1 for step in (dataset.transform.a, dataset.transform.e)]
        columns, rows = (
            (span.start, span.stop) if way > 0 else (count - span.stop, count - span.start)
            for span, way, count in zip(window, ways, dataset.shape[::-1], strict=True)
        )
        with _gdal():
            cells = dataset.read(1, window=(rows, columns), masked=True)
        if self._implied_marker is not None:
            cells = np.ma.masked_equal(cells, self._implied_marker)
        values = cells.astype(float).filled(np.nan) * dataset.scales[0] + dataset.offsets[0]
        return np.asarray(values.T[:: ways[0], :: ways[1]])
