"""Whether a refined mesh fits the memory, found out before the solution is taken to it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from pbp.digits import format_bytes, format_count
from pbp.mesh.tree import TILE, Tree
from pbp.parallel.partition import Partition, in_batches
from pbp.simd import WIDTH
from pbp.solver.storage.layout import Layout

if TYPE_CHECKING:
    from mpi4py import MPI

_TREE_BYTES = 120  # for a split tile on every rank, while the next tree is found
_CHEAP_CELLS = 1 << 17  # for each rank: such a first mesh is tried, whatever the forecast
# Cells that are sure for each that is wished for: in a smooth region, and with a front's buffer.
_IN_BULK, _AT_FRONT = 0.5, 4.0


class Room(NamedTuple):
    """A rank's view of the memory that was free when the run began."""

    batch_bytes: float
    node: Sequence[int]  # the ranks that share it
    node_bytes: float
    rank_bytes: float  # under a `ulimit`
    least_bytes: float  # the least that any rank can count on

    def _bytes(self, tree: Tree, batches: int) -> float:
        return self.batch_bytes * batches + _TREE_BYTES * len(tree.splits)

    def shortage(self, present: Layout, tree: Tree, partition: Partition, comm: MPI.Comm) -> str:
        """Collective. In words, if there is any."""
        gain = (2**tree.dim - 1) * (TILE // WIDTH) * len(tree.splits)
        if self._bytes(tree, math.prod(in_batches(tree.cells)) + gain) <= self.least_bytes:
            return ""
        own = Layout(present.scheme, partition, present.rank, tree).batch_count
        by_rank, text = comm.allgather(self._bytes(tree, own)), ""
        if (needed := by_rank[comm.rank]) > self.rank_bytes:
            text = f"a rank, and `ulimit` leaves {format_bytes(self.rank_bytes)}"
        elif (needed := sum(by_rank[rank] for rank in self.node)) > self.node_bytes:
            ranks = format_count(len(self.node), "rank")
            text = f"a node with {ranks}, and {format_bytes(self.node_bytes)} are available"
        text = (
            text and f"{tree.cell_count():,} cells need {format_bytes(needed)} of memory on {text}"
        )
        return str(next(filter(None, comm.allgather(text)), ""))


def forecast_cells(wished: Sequence[float], tree: Tree, ranks: int) -> float:
    """Cells that the first mesh will surely have, or 0 while its next is too cheap to forgo.

    `wished` has, for each first mesh so far, the cells that the estimate wants on the finest level.
    A level leaves that number for smooth data, and halves it for a surface.
    """
    ratios = [new / old for old, new in itertools.pairwise(wished[-3:]) if old and new]
    if not ratios or tree.cell_count() < _CHEAP_CELLS * ranks:
        return 0.0
    halvings = max(math.ceil(-math.log2(min(ratios)) - 0.25), 0)
    shrinking = 0.5 ** (halvings * max(tree.levels + 1 - len(wished), 0))
    is_thin = _AT_FRONT * shrinking <= _IN_BULK  # so that the buffers of fronts have parted
    return wished[-1] * shrinking * (_AT_FRONT if is_thin else _IN_BULK)
