"""Copying coefficients between a block's SIMD layout and [x, y, z, variable, mode]."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pbp.solver.storage.layout import Layout

Region = tuple[slice, ...]  # of the whole mesh

_SLAB_BYTES = 1 << 22


def slabs(layout: Layout) -> Iterator[Region]:
    """Parts of the block, cut along the last axis. Every rank gets the same number."""
    scheme, shapes = layout.scheme, layout.partition.upper - layout.partition.lower
    layer_bytes = 8 * scheme.variables * scheme.modes * shapes[:, :-1].prod(axis=1)
    layers = np.maximum(_SLAB_BYTES // layer_bytes, 1)
    count, own = math.ceil((shapes[:, -1] / layers).max()), int(layers[layout.rank])
    *whole, last = layout.block.slices
    for first in range(last.start, last.start + count * own, own):
        yield (*whole, slice(min(first, last.stop), min(first + own, last.stop)))


def _places(layout: Layout, region: Region) -> tuple[NDArray, slice, slice, NDArray]:
    parts = zip(region, layout.block.start, strict=True)
    cells = np.ix_(*(np.arange(part.start, part.stop) - start for part, start in parts))
    batch, lane = layout.batch_and_lane(list(cells))
    return batch, slice(None), slice(None), lane


def read_region(layout: Layout, state: NDArray, region: Region) -> NDArray:
    return state[_places(layout, region)]


def write_region(layout: Layout, state: NDArray, region: Region, coefficients: NDArray) -> None:
    state[_places(layout, region)] = coefficients
