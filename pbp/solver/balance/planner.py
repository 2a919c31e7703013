"""Choosing new cuts from a map of the work, and judging whether they repay the move."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.partition import Partition
from pbp.simd import WIDTH
from pbp.simd.cache import cache_key, compile_kernels
from pbp.solver.balance import costs
from pbp.solver.balance.bisection import SPLITS, Blocks, bisect
from pbp.solver.balance.economy import Prospect, Timeline
from pbp.solver.balance.work_map import Front, Tiles, spread_distances
from pbp.solver.balance.work_table import WorkTable, block_costs
from pbp.solver.loading import Calls
from pbp.solver.scheme import Scheme

_AIM = 0.8  # of the largest block allowed, as cuts overshoot
_TRIES = 4
_LARGE = 2  # equal shares
_FORESIGHT = 0.5  # the cuts suit the middle of the time for which they are to last
_SEARCH_SHARE = 0.007  # of the time for which the cuts are to last


class Verdict(NamedTuple):
    partition: Partition | None  # None to stay
    prospect: Prospect


class Planner:
    def __init__(self, scheme: Scheme, tiles: Tiles, most_batches: int) -> None:
        self._scheme, self._tiles, self._most_batches = scheme, tiles, most_batches
        self._rooms = np.zeros(1, dtype=int)  # each rank's largest block so far
        self._splits = np.empty((2 * SPLITS, 4))
        table, blocks = WorkTable.of(tiles, tiles.volumes), Blocks.empty(1)
        calls: Calls = {
            bisect: (table, blocks, blocks, self._splits, 0),
            block_costs: (table, blocks.boxes, blocks.costs),
            spread_distances: (tiles.volumes, tiles.cells_across),
        }
        self._bisect, self._block_costs, spread = compile_kernels(cache_key("cuts"), calls)
        self._front = Front(tiles, spread)

    def plan(
        self, present: Partition, awake: NDArray, work: NDArray, step: int, timeline: Timeline
    ) -> Verdict:
        """From each tile's awake batches, and their work per stage."""
        self._front.observe(awake, step)
        ranks, old = len(present.lower), self._boxes(present)
        per_batch = float(work.sum() / max(awake.sum(), 1))
        work = work + costs.SLEEPING * self._tiles.volumes
        prospect = Prospect(growth=self._front.growth * per_batch / ranks)
        mean, slowest = float(work.sum()) / ranks, self._slowest(work, old)
        moving = costs.move_seconds(self._scheme, _sizes(old).max(), mean)
        steps = prospect.horizon(timeline, moving + costs.search_seconds(work.size))
        expected = work + per_batch * self._front.waking_within(_FORESIGHT * steps)
        later_mean = float(expected.sum()) / ranks
        search_seconds = _SEARCH_SHARE * steps * later_mean * timeline.step_seconds
        new = self._cut(expected, ranks, int(search_seconds / costs.cut_seconds(self._scheme)))

        if new is None:
            return Verdict(None, prospect._replace(unevenness=slowest / mean))
        prospect = prospect._replace(unevenness=self._slowest(expected, new) / later_mean)
        moving = max(moving, costs.move_seconds(self._scheme, _sizes(new).max(), mean))
        if slowest <= prospect.break_even(mean, timeline, steps, moving):
            return Verdict(None, prospect)
        self._rooms = np.maximum(self._rooms, _sizes(old))
        new = _dealt_out(new, self._rooms + _sizes(old))
        lower, upper = (new[:, first : first + self._scheme.dim] for first in (0, 3))
        return Verdict(Partition.of_batches(lower, upper, present.cells, WIDTH), prospect)

    def _cut(self, work: NDArray, ranks: int, budget: int) -> NDArray | None:
        """Sleeping batches get just so much weight that no block of them grows too large."""
        volumes, blocks = self._tiles.volumes, Blocks.empty(ranks)
        room = _AIM * self._most_batches * ranks - volumes.sum()
        if room <= 0:
            return None
        floor = work.sum() / room if self._most_batches < volumes.sum() else 0.0
        for _ in range(_TRIES):
            table = WorkTable.of(self._tiles, np.maximum(work, floor * volumes))
            self._bisect(table, blocks, Blocks.empty(ranks), self._splits, budget)
            if _sizes(blocks.boxes).max() <= self._most_batches:
                return blocks.boxes
            floor *= 2
        return None

    def _boxes(self, partition: Partition) -> NDArray:
        boxes, dim = np.tile([0, 0, 0, 1, 1, 1], (len(partition.lower), 1)), self._scheme.dim
        boxes[:, :dim], boxes[:, 3 : 3 + dim] = partition.in_batches(WIDTH)
        return boxes

    def _slowest(self, work: NDArray, boxes: NDArray) -> float:
        result = np.empty(len(boxes))
        self._block_costs(WorkTable.of(self._tiles, work), boxes, result)
        return float(result.max())


def _sizes(boxes: NDArray) -> NDArray:
    return np.asarray((boxes[:, 3:] - boxes[:, :3]).prod(axis=1))


def _dealt_out(new: NDArray, rooms: NDArray) -> NDArray:
    """Large boxes go to the ranks that have the room already. The others keep their order."""
    count = np.count_nonzero(_sizes(new) > _LARGE * _sizes(new).mean())
    boxes, ranks = (np.argsort(-each, kind="stable") for each in (_sizes(new), rooms))
    boxes[count:].sort()
    ranks[count:].sort()
    return np.asarray(new[boxes[ranks.argsort()]])
