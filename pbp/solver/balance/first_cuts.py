"""The blocks that a run starts with, and whether they may move. Needs no MPI."""

import math
from contextlib import suppress
from typing import NamedTuple

from pbp.errors import InputError
from pbp.parallel.blocks import Block, choose_ranks
from pbp.parallel.partition import Partition
from pbp.simd import WIDTH
from pbp.solver.problem import Sections

LARGEST_SHARE = 16  # of a block, over an equal one
_LEAST_USEFUL_SHARE = 2


def in_batches(cells: tuple[int, ...]) -> tuple[int, ...]:
    return (math.ceil(cells[0] / WIDTH), *cells[1:])


class FirstCuts(NamedTuple):
    cells: tuple[int, ...]
    ranks: tuple[int, ...]
    may_move: bool
    most_batches: int  # that a move may give to one rank

    @classmethod
    def of(cls, case: Sections, rank_count: int) -> "FirstCuts":
        mesh = case.mesh
        ranks = choose_ranks(mesh.cells, rank_count, mesh.ranks)
        is_wanted = mesh.ranks is None if mesh.balance is None else mesh.balance
        batches = in_batches(mesh.cells)  # which move as a whole
        if is_wanted and mesh.ranks is None and ranks[0] > batches[0]:
            with suppress(InputError):
                ranks = choose_ranks(batches, rank_count)
        has_room = ranks[0] <= batches[0]
        may_move = is_wanted and has_room and rank_count > 1
        share = math.ceil(math.prod(batches) / rank_count)
        return cls(tuple(mesh.cells), ranks, may_move, LARGEST_SHARE * share)

    @property
    def is_cramped(self) -> bool:
        """Whether cuts that may move have almost no room to."""
        share = math.prod(in_batches(self.cells)) / math.prod(self.ranks)
        return self.may_move and self.most_batches < _LEAST_USEFUL_SHARE * share

    def largest_shape(self) -> tuple[int, ...]:
        shape = Block.of(self.cells, self.ranks, 0).shape
        if not self.may_move:
            return shape
        along_x = WIDTH * math.ceil(in_batches(self.cells)[0] / self.ranks[0])
        return (min(along_x, self.cells[0]), *shape[1:])

    def partition(self) -> Partition:
        if not self.may_move:
            return Partition.grid(self.cells, self.ranks)
        grid = Partition.grid(in_batches(self.cells), self.ranks)
        return Partition.of_batches(grid.lower, grid.upper, self.cells, WIDTH)
