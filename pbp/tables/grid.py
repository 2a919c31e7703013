"""A table's numbers as its file has them, before any option of the case is applied."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pbp.digits import format_shape
from pbp.errors import InputError

MOST_VALUES = 2**30
#: A larger table is read only where it is needed.
READ_AT_ONCE = 2**20

Window = tuple[slice, ...]


@dataclass(frozen=True)
class Axis:
    """`count` values at the centres of equal cells, or else at the given `points`."""

    lower: float
    upper: float
    count: int
    points: NDArray | None = None

    @classmethod
    def through(cls, points: NDArray) -> "Axis":
        return cls(float(points[0]), float(points[-1]), len(points), np.array(points, dtype="<f8"))


class Grid:
    """`read` gives a window, indexed [x, y, z], with NaN for no data. It must be picklable."""

    def __init__(
        self, axes: Sequence[Axis], dtype: np.dtype, read: Callable[[Window], NDArray]
    ) -> None:
        self.axes, self._read = tuple(axes), read
        self.shape = tuple(axis.count for axis in axes)
        self.size = math.prod(self.shape)
        #: One that loses nothing.
        self.dtype = np.dtype("<f4" if np.can_cast(dtype, np.float32) else "<f8")
        self._digest = ""
        check_shape(self.shape)

    @classmethod
    def of(cls, axes: Sequence[Axis], values: NDArray) -> "Grid":
        return cls(axes, values.dtype, values.__getitem__)

    @property
    def is_large(self) -> bool:
        return self.size > READ_AT_ONCE

    def read(self, window: Window) -> NDArray:
        values = np.array(self._read(window), dtype=self.dtype, order="C")
        values[~np.isfinite(values)] = np.nan
        return values

    def whole(self) -> NDArray:
        return self.read(tuple(slice(0, count) for count in self.shape))

    def slabs(self) -> list[Window]:
        """Windows of a modest size that follow each other along the last axis, as rows do."""
        *others, count = self.shape
        step = max(READ_AT_ONCE // math.prod(others), 1)
        rest = [slice(0, n) for n in others]
        return [(*rest, slice(n, min(n + step, count))) for n in range(0, count, step)]

    def slab_digest(self, slab: Window) -> bytes:
        return hashlib.sha256(self.read(slab).astype("<f8").data).digest()

    def join_digests(self, of_slabs: Sequence[bytes]) -> None:
        """For ranks that have shared the reading."""
        axes = [
            (a.lower, a.upper, a.count, a.points is None or a.points.tolist()) for a in self.axes
        ]
        self._digest = hashlib.sha256(repr(axes).encode() + b"".join(of_slabs)).hexdigest()[:16]

    @property
    def has_digest(self) -> bool:
        return bool(self._digest)

    @property
    def digest(self) -> str:
        """The same for the same numbers, in whatever format."""
        if not self._digest:
            self.join_digests([self.slab_digest(slab) for slab in self.slabs()])
        return self._digest


def check_shape(shape: Sequence[int]) -> None:
    if not 1 <= len(shape) <= 3:
        raise InputError(f"a table has 1 to 3 axes, and this has {len(shape)}")
    if min(shape) < 2:
        raise InputError(
            f"a table needs at least 2 values along each axis, not {format_shape(tuple(shape))}"
        )
    if math.prod(shape) > MOST_VALUES:
        raise InputError(
            f"a table may have at most {MOST_VALUES:,} values, and this has "
            f"{format_shape(tuple(shape))}; crop or coarsen it"
        )
