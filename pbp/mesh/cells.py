"""A uniform mesh in one, two or three dimensions, whose last axis may be a radius."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

AXIS_NAMES = ("x", "y", "z")
END_NAMES = ("lower", "upper")
GEOMETRIES = ("cartesian", "axisymmetric", "spherical")


@dataclass(frozen=True)
class Mesh:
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

    def coordinate(self, axis: int, cell: ArrayLike, offset: ArrayLike = 0.0) -> NDArray:
        """The position of `offset` in [-1, 1] within the cell of that global index."""
        fraction = np.asarray(cell) + 0.5 * (1.0 + np.asarray(offset))
        return self.lower[axis] + fraction * self.spacing[axis]

    def centers(self) -> tuple[NDArray, ...]:
        return tuple(self.coordinate(axis, np.arange(n)) for axis, n in enumerate(self.cells))
