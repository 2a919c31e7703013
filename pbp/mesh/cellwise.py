"""Functions of position that have one value in each cell, on arrays, intervals and SIMD lanes."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pbp.mesh.cells import Mesh
from pbp.method.intervals import Interval, as_interval

# The largest prime below 2²⁵: every product in `_scrambled` is then exact in a double.
_PRIME = 33_554_393.0
_ROUNDS = 8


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
