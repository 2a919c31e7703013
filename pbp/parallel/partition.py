"""Which rank holds which box of the mesh, at first and later, and where boxes meet. No MPI."""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.errors import InputError
from pbp.simd import WIDTH

# SIMD lanes run along x, so a cut across x also costs partly filled lanes.
_FACE_COSTS = (2.5, 1.0, 1.0)
LARGEST_SHARE = 16  # of a block, over an equal one
_LEAST_USEFUL_SHARE = 2


class Block(NamedTuple):
    """A box of cells."""

    start: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def stop(self) -> tuple[int, ...]:
        return tuple(map(operator.add, self.start, self.shape))

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.start, self.stop))

    def holds(self, cell: Sequence[int]) -> bool:
        return all(a <= i < b for a, i, b in zip(self.start, cell, self.stop, strict=True))

    def holds_each(self, cells: Sequence[NDArray]) -> NDArray:
        """For an array of indices per axis."""
        tests = [(a <= i) & (i < b) for a, i, b in zip(self.start, cells, self.stop, strict=True)]
        return np.asarray(np.logical_and.reduce(tests))

    def layer(self, axis: int, index: int) -> "Block":
        """One cell thick at this index, and as wide as the block along the other axes."""
        start, shape = list(self.start), list(self.shape)
        start[axis], shape[axis] = index, 1
        return Block(tuple(start), tuple(shape))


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
        """Equal blocks, which differ by at most one cell along an axis."""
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

    def holders(self, cells: Sequence[NDArray]) -> NDArray:
        """The rank of each cell, for an array of indices per axis."""
        ranks = np.zeros(len(cells[0]), dtype=np.int64)
        if len(ranks):
            hull = [index.min() for index in cells], [index.max() + 1 for index in cells]
            for rank, part in self.overlaps(*hull):
                ranks[part.holds_each(cells)] = rank
        return ranks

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


def in_batches(cells: tuple[int, ...]) -> tuple[int, ...]:
    return (math.ceil(cells[0] / WIDTH), *cells[1:])


class MeshKeys(Protocol):
    """Of a case's [mesh]."""

    cells: tuple[int, ...]
    ranks: tuple[int, ...] | None
    balance: bool | None


class FirstCuts(NamedTuple):
    """The blocks that a run starts with, and whether they may move."""

    cells: tuple[int, ...]
    ranks: tuple[int, ...]
    may_move: bool
    most_batches: int  # that a move may give to one rank
    is_wanted: bool = False  # whether they would, if each could have whole batches

    @classmethod
    def of(cls, mesh: MeshKeys, rank_count: int) -> Self:
        ranks = choose_ranks(mesh.cells, rank_count, mesh.ranks)
        is_wanted = mesh.ranks is None if mesh.balance is None else mesh.balance
        batches = in_batches(mesh.cells)  # which move as a whole
        if is_wanted and mesh.ranks is None and ranks[0] > batches[0]:
            with suppress(InputError):
                ranks = choose_ranks(batches, rank_count)
        has_room = ranks[0] <= batches[0]
        may_move = is_wanted and has_room and rank_count > 1
        share = math.ceil(math.prod(batches) / rank_count)
        return cls(tuple(mesh.cells), ranks, may_move, LARGEST_SHARE * share, is_wanted)

    @property
    def largest_share(self) -> float:
        """`most_batches` over an equal share."""
        return self.most_batches * math.prod(self.ranks) / math.prod(in_batches(self.cells))

    @property
    def is_cramped(self) -> bool:
        """Whether cuts that may move have almost no room to."""
        return self.may_move and self.largest_share < _LEAST_USEFUL_SHARE

    def may_follow(self, levels: int) -> bool:
        """Whether they may move on a mesh with so many levels, where cuts can be finer."""
        if not levels:
            return self.may_move
        families = in_batches(tuple(n << (levels - 1) for n in self.cells))
        return self.is_wanted and 1 < math.prod(self.ranks) <= math.prod(families)

    def largest_shape(self) -> tuple[int, ...]:
        return self.partition().block(0).shape

    def partition(self) -> Partition:
        if not self.may_move:
            return Partition.grid(self.cells, self.ranks)
        grid = Partition.grid(in_batches(self.cells), self.ranks)
        return Partition.of_batches(grid.lower, grid.upper, self.cells, WIDTH)
