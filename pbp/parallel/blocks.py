"""Cutting the mesh into a grid of equal blocks, one per rank."""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from pbp.errors import InputError

# SIMD lanes run along x, so a cut across x also costs partly filled lanes.
_FACE_COSTS = (2.5, 1.0, 1.0)


def _layouts(rank_count: int, dim: int) -> Iterator[tuple[int, ...]]:
    divisors = [n for n in range(1, rank_count + 1) if rank_count % n == 0]
    for leading in itertools.product(divisors, repeat=dim - 1):
        if rank_count % math.prod(leading) == 0:
            yield (*leading, rank_count // math.prod(leading))


def choose_ranks(
    cells: Sequence[int], rank_count: int, requested: Sequence[int] | None = None
) -> tuple[int, ...]:
    """Ranks per axis: those requested, or the layout with the smallest blocks and halos."""

    def fits(ranks: Sequence[int]) -> bool:
        return all(count <= n for count, n in zip(ranks, cells, strict=True))

    def cost(ranks: Sequence[int]) -> float:
        shape = [math.ceil(n / count) for n, count in zip(cells, ranks, strict=True)]
        halo = sum(weight / n for weight, n in zip(_FACE_COSTS, shape, strict=False))
        return math.prod(shape) * (1 + halo)

    mesh = " x ".join(map(str, cells))
    if requested is not None:
        if math.prod(requested) != rank_count:
            raise InputError(
                f"mesh.ranks: {list(requested)} makes {math.prod(requested)} blocks, "
                f"but the job has {rank_count} rank{'s' * (rank_count > 1)}"
            )
        if not fits(requested):
            raise InputError(f"mesh.ranks: {list(requested)} is more than {mesh} cells can hold")
        return tuple(requested)
    candidates = list(filter(fits, _layouts(rank_count, len(cells))))
    if not candidates:
        raise InputError(
            f"mesh.cells: a mesh of {mesh} cells cannot be cut into blocks for {rank_count} ranks; "
            "use fewer ranks or more cells"
        )
    return min(candidates, key=cost)


class Block(NamedTuple):
    """A box of cells."""

    start: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, cells: Sequence[int], ranks: Sequence[int], rank: int) -> Self:
        """A rank's among equal blocks, which differ by at most one cell along an axis."""
        start, shape = [], []
        position = map(int, np.unravel_index(rank, ranks))
        for n, count, index in zip(cells, ranks, position, strict=True):
            size, larger = divmod(n, count)
            start.append(index * size + min(index, larger))
            shape.append(size + (index < larger))
        return cls(tuple(start), tuple(shape))

    @property
    def stop(self) -> tuple[int, ...]:
        return tuple(map(operator.add, self.start, self.shape))

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.start, self.stop))

    def holds(self, cell: Sequence[int]) -> bool:
        return all(a <= i < b for a, i, b in zip(self.start, cell, self.stop, strict=True))

    def layer(self, axis: int, index: int) -> "Block":
        """One cell thick at this index, and as wide as the block along the other axes."""
        start, shape = list(self.start), list(self.shape)
        start[axis], shape[axis] = index, 1
        return Block(tuple(start), tuple(shape))
