"""Named tuples of arrays whose last axis counts the items: the work lists of a search."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Columns = TypeVar("Columns", bound=Any)


def take(columns: Columns, which: Any) -> Columns:
    """The items [..., which] of an array, or of each array in a named tuple."""
    if isinstance(columns, tuple):
        return type(columns)(*(take(column, which) for column in columns))
    if isinstance(which, slice):
        return columns[..., which]
    # Several times as fast as indexing.
    return columns.compress(which, -1) if which.dtype == bool else columns.take(which, -1)


def concatenate(parts: Sequence[Columns]) -> Columns:
    return type(parts[0])(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def runs(stop: int, length: float, start: int = 0) -> Iterator[slice]:
    """Slices of so many items, and of one at least, that bound the size of temporaries."""
    step = max(int(length), 1)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def finite(values: NDArray) -> NDArray:
    return np.where(np.isfinite(values), values, 0.0)
