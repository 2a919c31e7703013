"""Which rank holds which box of the mesh, and where boxes meet."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.parallel.blocks import Block


class Contact(NamedTuple):
    """A part of a block's side, with one rank beyond it or else the domain's boundary."""

    side: int  # 2·axis + end
    rank: int | None
    cells: Block  # the layer behind it


class Partition:
    """Boxes that tile the mesh. Their corners are indexed [rank, axis]."""

    def __init__(self, lower: NDArray, upper: NDArray) -> None:
        self.lower, self.upper = lower, upper
        self.cells = tuple(upper.max(axis=0).tolist())

    @classmethod
    def grid(cls, cells: Sequence[int], ranks: Sequence[int]) -> Self:
        """The blocks of `Block.of`."""
        sizes, larger = np.divmod(cells, ranks)
        positions = np.indices(ranks).reshape(len(ranks), -1).T
        lower, upper = (n * sizes + np.minimum(n, larger) for n in (positions, positions + 1))
        return cls(lower, upper)

    @classmethod
    def of_batches(cls, lower: NDArray, upper: NDArray, cells: Sequence[int], width: int) -> Self:
        """From corners that count `width` cells as one along x."""
        scale = [width] + [1] * (len(cells) - 1)
        return cls(lower * scale, np.minimum(upper * scale, cells))

    def in_batches(self, width: int) -> tuple[NDArray, NDArray]:
        scale = [width] + [1] * (len(self.cells) - 1)
        return self.lower // scale, -(-self.upper // scale)

    def block(self, rank: int) -> Block:
        shape = self.upper[rank] - self.lower[rank]
        return Block(tuple(self.lower[rank].tolist()), tuple(shape.tolist()))

    def overlaps(self, lower: ArrayLike, upper: ArrayLike) -> list[tuple[int, Block]]:
        """Each rank that holds a part of a box, and that part."""
        starts = np.maximum(self.lower, lower)
        shapes = np.minimum(self.upper, upper) - starts
        (ranks,) = (shapes > 0).all(axis=1).nonzero()
        parts = zip(ranks.tolist(), starts[ranks].tolist(), shapes[ranks].tolist(), strict=True)
        return [(rank, Block(tuple(start), tuple(shape))) for rank, start, shape in parts]

    def contacts(self, rank: int, periodic: Sequence[bool]) -> list[Contact]:
        """In the order of the sides."""
        block, contacts = self.block(rank), []
        for axis, end in itertools.product(range(len(self.cells)), (0, 1)):
            side, inner = 2 * axis + end, block.stop[axis] - 1 if end else block.start[axis]
            outer = inner + 2 * end - 1
            if not (periodic[axis] or 0 <= outer < self.cells[axis]):
                contacts.append(Contact(side, None, block.layer(axis, inner)))
                continue
            beyond = block.layer(axis, outer % self.cells[axis])
            for other, part in self.overlaps(beyond.start, beyond.stop):
                contacts.append(Contact(side, other, part.layer(axis, inner)))
        return contacts
