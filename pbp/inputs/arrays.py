"""Initial data that are given as arrays of cell averages."""

import hashlib
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value
from pbp.errors import InputError
from pbp.inputs.keys import CaseError, Key
from pbp.mesh.cells import AXIS_NAMES, Mesh, cellwise

_LONGEST_VECTOR = 3
_MARK = r"<array [0-9a-f]+>"
_VALUES_AT_ONCE = 1 << 20


class _Copy(np.ndarray):
    """An array that only cases hold."""


def _in_order(value: Any) -> Any:
    """An xarray DataArray goes by the names and the coordinates of its axes."""
    axes = [axis for axis in AXIS_NAMES if axis in getattr(value, "dims", ())]
    if not axes or not hasattr(value, "sortby"):
        return value
    return value.sortby([axis for axis in axes if axis in value.coords]).transpose(*axes, ...)


def frozen_array(value: Any) -> NDArray | None:
    """A copy that cannot change, if the value is an array of numbers and no mere vector.

    An array that is mapped from a file for reading is not copied, so a rank holds only its part.
    """
    if not hasattr(value, "__array__") or isinstance(value, type | Mapping):
        return None
    array = np.asanyarray(_in_order(value))
    if array.dtype.kind not in "biuf" or (array.ndim < 2 and array.size <= _LONGEST_VECTOR):
        return None
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(float), np.nan)
    if not array.flags.writeable and isinstance(array, _Copy | np.memmap):
        return array
    array = np.array(array, dtype=float).view(_Copy)
    array.flags.writeable = False
    return array


def _shape(value: Any) -> tuple[int, ...] | None:
    """That of an array, or of nested lists of numbers."""
    try:
        array = np.asarray(value) if isinstance(value, list | np.ndarray) else None
    except ValueError:
        return None
    return array.shape if array is not None and array.dtype.kind in "biuf" else None


def is_array(value: Any, mesh: Mesh) -> bool:
    if isinstance(value, str):
        return re.fullmatch(_MARK, value) is not None
    return isinstance(value, np.ndarray) or _shape(value) == mesh.cells


def split_vector(value: Any, mesh: Mesh, length: int) -> Any:
    """The components, if the value is one array for them all. They are its last or first axis."""
    shape = _shape(value)
    if shape == (*mesh.cells, length):
        return list(np.moveaxis(np.asanyarray(value), -1, 0))
    if shape == (length, *mesh.cells):
        return list(value)
    if length == 1 and shape == mesh.cells != (1,):
        return [value]
    if isinstance(value, np.ndarray):
        raise InputError(
            f"the array has the shape {value.shape}, but this vector needs "
            f"{(*mesh.cells, length)}, or a list with an entry for each component"
        )
    return value


class CellArray:
    """Constant in each cell. TOML can only note its checksum."""

    def __init__(self, values: Any, mesh: Mesh, key: Key) -> None:
        self._values = values if isinstance(values, str) else np.asanyarray(values)
        self._mesh, self._key = mesh, key
        self._axes = AXIS_NAMES[: mesh.dim]
        self.variables = frozenset(self._axes)
        if not isinstance(self._values, str) and (shape := self._values.shape) != mesh.cells:
            order = f", indexed [{', '.join(self._axes)}]" * (mesh.dim > 1)
            hint = ": transpose it" * (shape[::-1] == mesh.cells)
            raise InputError(
                f"the array has the shape {shape}, but mesh.cells needs {mesh.cells}{order}{hint}"
            )

    @cached_property
    def given(self) -> str:
        if isinstance(self._values, str):
            return self._values
        digest, rows = hashlib.sha256(), max(1, _VALUES_AT_ONCE // self._values[0].size)
        for first in range(0, len(self._values), rows):
            digest.update(np.ascontiguousarray(self._values[first : first + rows], "<f8").data)
        return f"<array {digest.hexdigest()[:16]}>"

    def __call__(self, variables: Mapping[str, Value]) -> Value:
        values = self._values
        if isinstance(values, str):
            raise CaseError(self._key, "was an array: run this case from its script")

        def value_in(cells: list[NDArray]) -> NDArray:
            return np.asarray(values[tuple(np.asarray(i, int) for i in cells)], dtype=float)

        coords = [variables[axis] for axis in self._axes]
        return cellwise(self._mesh, coords, value_in, (-np.inf, np.inf))
