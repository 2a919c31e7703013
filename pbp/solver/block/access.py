"""Copying coefficients between a block's SIMD layout and [x, y, z, variable, mode]."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pbp.method.mesh import Mesh
from pbp.solver.block.layout import Layout

Region = tuple[slice, ...]  # of the whole mesh

_SLAB_BYTES = 1 << 22


def slabs(mesh: Mesh, layout: Layout) -> Iterator[Region]:
    """Parts of the block, cut along the last axis. Every rank gets the same number."""
    block, scheme = layout.block, layout.scheme
    *across, length = (math.ceil(n / r) for n, r in zip(mesh.cells, block.ranks, strict=True))
    layers = max(1, _SLAB_BYTES // (8 * scheme.variables * scheme.modes * math.prod(across)))
    *whole, last = block.slices
    for first in range(last.start, last.start + length, layers):
        yield (*whole, slice(min(first, last.stop), min(first + layers, last.stop)))


def _places(layout: Layout, region: Region) -> tuple[NDArray, slice, slice, NDArray]:
    parts = zip(region, layout.block.start, strict=True)
    cells = np.ix_(*(np.arange(part.start, part.stop) - start for part, start in parts))
    batch, lane = layout.batch_and_lane(list(cells))
    return batch, slice(None), slice(None), lane


def read_region(layout: Layout, state: NDArray, region: Region) -> NDArray:
    return state[_places(layout, region)]


def write_region(layout: Layout, state: NDArray, region: Region, coefficients: NDArray) -> None:
    state[_places(layout, region)] = coefficients
