"""Choosing new cuts from a map of the work, and judging whether they repay the move."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.partition import Partition
from pbp.simd import WIDTH
from pbp.simd.cache import cache_key, compile_kernels
from pbp.solver.balance import costs
from pbp.solver.balance.bisection import SPLITS, Blocks, bisect
from pbp.solver.balance.work_map import Front, Tiles, spread_distances
from pbp.solver.balance.work_table import WorkTable, block_costs
from pbp.solver.loading import Calls
from pbp.solver.scheme import Scheme

_AIM = 0.9  # of the largest block allowed, as whole layers of batches overshoot
_TRIES = 4
_SEARCH_SHARE = 0.015  # of the time for which the cuts are to last


class Outlook(NamedTuple):
    step: int
    steps_since_move: int
    steps_left: float
    stages_per_step: int


class Verdict(NamedTuple):
    partition: Partition | None  # None to stay
    attainable: float  # the slowest block's work over the mean, with the best cuts found


class Planner:
    def __init__(self, scheme: Scheme, tiles: Tiles, most_batches: int) -> None:
        self._scheme, self._tiles, self._most_batches = scheme, tiles, most_batches
        self._splits = np.empty((2 * SPLITS, 4))
        table, blocks = WorkTable.of(tiles, tiles.volumes), Blocks.empty(1)
        calls: Calls = {
            bisect: (table, blocks, blocks, self._splits, 0),
            block_costs: (table, blocks.boxes, blocks.costs),
            spread_distances: (tiles.volumes, tiles.cells_across),
        }
        self._bisect, self._block_costs, spread = compile_kernels(cache_key("cuts"), calls)
        self._front = Front(tiles, spread)

    def plan(self, present: Partition, awake: NDArray, work: NDArray, outlook: Outlook) -> Verdict:
        """From each tile's awake batches, and their work per stage."""
        self._front.observe(awake, outlook.step)
        ranks, old = len(present.lower), self._boxes(present)
        per_batch = float(work.sum() / max(awake.sum(), 1))
        step_seconds = costs.batch_seconds(self._scheme) * outlook.stages_per_step  # of one batch
        move_seconds = costs.move_seconds(self._scheme, _largest(old))
        steps = min(outlook.steps_left, 2 * outlook.steps_since_move)
        if growth := self._front.growth * per_batch * step_seconds / ranks:
            # Blocks at the front start short of work. This weighs that loss against more moves.
            steps = min(steps, math.sqrt(2 * move_seconds / growth))
        expected = work + per_batch * self._front.waking_within(steps)
        expected += costs.SLEEPING * self._tiles.volumes
        horizon = float(expected.sum()) / ranks * step_seconds * steps
        new = self._cut(
            expected, ranks, int(_SEARCH_SHARE * horizon / costs.cut_seconds(self._scheme))
        )
        table = WorkTable.of(self._tiles, expected)
        before = self._costs(table, old)
        after = before if new is None else self._costs(table, new)
        gain = (before.max() - after.max()) * step_seconds * steps
        attainable = float(min(before.max(), after.max()) * ranks / expected.sum())
        if new is None or gain <= max(
            move_seconds, costs.move_seconds(self._scheme, _largest(new))
        ):
            return Verdict(None, attainable)
        dim = self._scheme.dim
        partition = Partition.of_batches(new[:, :dim], new[:, 3 : 3 + dim], present.cells, WIDTH)
        return Verdict(partition, attainable)

    def _cut(self, work: NDArray, ranks: int, budget: int) -> NDArray | None:
        """Sleeping batches get just so much weight that no block of them grows too large."""
        volumes, blocks = self._tiles.volumes, Blocks.empty(ranks)
        room = _AIM * self._most_batches * ranks - volumes.sum()
        floor = work.sum() / room if self._most_batches < volumes.sum() and room > 0 else 0.0
        for _ in range(_TRIES):
            table = WorkTable.of(self._tiles, np.maximum(work, floor * volumes))
            self._bisect(table, blocks, Blocks.empty(ranks), self._splits, budget)
            if _largest(blocks.boxes) <= self._most_batches:
                return blocks.boxes
            floor *= 2
        return None

    def _boxes(self, partition: Partition) -> NDArray:
        boxes, dim = np.tile([0, 0, 0, 1, 1, 1], (len(partition.lower), 1)), self._scheme.dim
        boxes[:, :dim], boxes[:, 3 : 3 + dim] = partition.in_batches(WIDTH)
        return boxes

    def _costs(self, table: WorkTable, boxes: NDArray) -> NDArray:
        result = np.empty(len(boxes))
        self._block_costs(table, boxes, result)
        return result


def _largest(boxes: NDArray) -> int:
    return int((boxes[:, 3:] - boxes[:, :3]).prod(axis=1).max())
