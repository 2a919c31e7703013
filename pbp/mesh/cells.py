"""A uniform mesh in one, two or three dimensions, and functions with one value in each cell.

Those work on arrays, intervals and SIMD lanes alike.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.intervals import Interval, as_interval

AXIS_NAMES = ("x", "y", "z")
END_NAMES = ("lower", "upper")
SIDES = tuple(f"{axis}_{end}" for axis in AXIS_NAMES for end in END_NAMES)
GEOMETRIES = ("cartesian", "axisymmetric", "spherical")

# The largest prime below 2²⁵: every product in `_scrambled` is then exact in a double.
_PRIME = 33_554_393.0
_ROUNDS = 8


@dataclass(frozen=True)
class Mesh:
    """In a round geometry, the last axis is the radius."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    cells: tuple[int, ...]
    geometry: str = "cartesian"

    @property
    def power(self) -> int:
        """The n of rⁿ, to which the area of a shell is proportional."""
        return GEOMETRIES.index(self.geometry)

    @property
    def dim(self) -> int:
        return len(self.cells)

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        return tuple(
            (upper - lower) / count
            for lower, upper, count in zip(self.lower, self.upper, self.cells, strict=True)
        )

    @property
    def cell_count(self) -> int:
        return math.prod(self.cells)

    @cached_property
    def cell_volume(self) -> float:
        return math.prod(self.spacing)

    @cached_property
    def full_volume(self) -> float:
        """The true volume that a cell would have at the outer radius."""
        if not self.power:
            return self.cell_volume
        return 2 * self.power * math.pi * self.upper[-1] ** self.power * self.cell_volume

    def halved(self, times: int) -> "Mesh":
        """With cells that are halved so many times along every axis."""
        return Mesh(self.lower, self.upper, tuple(n << times for n in self.cells), self.geometry)

    def coordinate(self, axis: int, cell: ArrayLike, offset: ArrayLike = 0.0) -> NDArray:
        """The position of `offset` in [-1, 1] within the cell of that global index."""
        fraction = np.asarray(cell) + 0.5 * (1.0 + np.asarray(offset))
        return self.lower[axis] + fraction * self.spacing[axis]

    def centers(self) -> tuple[NDArray, ...]:
        return tuple(self.coordinate(axis, np.arange(n)) for axis, n in enumerate(self.cells))

    def describe_cell(self, cell: Iterable[Any]) -> str:
        """The place of its centre."""
        return describe_place([float(self.coordinate(*along)) for along in enumerate(cell)])


def describe_place(position: Sequence[float]) -> str:
    return ", ".join(f"{axis} = {x:.6g}" for axis, x in zip(AXIS_NAMES, position, strict=False))


def containing_cells(mesh: Mesh, coords: Sequence[Any]) -> list[Any]:
    """Per axis, the index as a float. A point beyond a side belongs to the cell inside."""
    axes = zip(coords, mesh.lower, mesh.spacing, mesh.cells, strict=True)
    return [
        np.minimum(np.maximum(np.floor((x - lower) / width), 0.0), count - 1.0)
        for x, lower, width, count in axes
    ]


def cellwise(
    mesh: Mesh,
    coords: Sequence[Any],
    value_in: Callable[[list[Any]], Any],
    span: tuple[float, float],
) -> Any:
    """`value_in` takes the cells' indices, and `span` encloses all that it can give."""
    if not any(isinstance(x, Interval) for x in coords):
        return value_in(containing_cells(mesh, coords))
    boxes = list(map(as_interval, coords))
    first = containing_cells(mesh, [box.low for box in boxes])
    last = containing_cells(mesh, [box.high for box in boxes])
    crosses = np.any(np.broadcast_arrays(*map(np.not_equal, first, last)), axis=0)
    value = value_in(first)
    return Interval(np.where(crosses, span[0], value), np.where(crosses, span[1], value), crosses)


def cell_noise(mesh: Mesh, coords: Sequence[Any], seed: float) -> Any:
    """Uniform in [0, 1). It depends on the seed and the cell's place in the whole mesh alone."""

    def value_in(cells: list[Any]) -> Any:
        number: Any = 0.0
        for index, count in zip(cells[::-1], mesh.cells[::-1], strict=True):
            number = number * count + index
        return _scrambled(number, seed)

    return cellwise(mesh, coords, value_in, (0.0, 1.0))


def _scrambled(number: Any, seed: float) -> Any:
    """A Feistel network on two residues, in floating point since lanes hold no integers."""
    digest = hashlib.sha256((float(seed) + 0.0).hex().encode()).digest()
    high = np.floor(number / _PRIME)
    low = number - _PRIME * high
    for key in np.frombuffer(digest, "<u4")[:_ROUNDS].tolist():
        shifted = low + key % _PRIME
        mixed = high + shifted * shifted
        high, low = low, mixed - _PRIME * np.floor(mixed / _PRIME)
    return (high * _PRIME + low) / (_PRIME * _PRIME)
