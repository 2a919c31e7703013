"""Choosing new cuts from a map of the work, and judging whether they repay the move."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.partition import Partition
from pbp.simd.cache import cache_key, compile_kernels
from pbp.solver.balance import costs
from pbp.solver.balance.bisection import SPLITS, Blocks, WorkTable, bisect, block_costs
from pbp.solver.balance.work_map import Tiles, WakingFront
from pbp.solver.compilation import Calls
from pbp.solver.scheme import Scheme

_AIM = 0.85  # of the largest block allowed, as cuts overshoot
_TRIES = 4
_FORESIGHT = 0.5  # the cuts suit the middle of the time for which they are to last
_SEARCH_SHARE = 0.003  # of the time for which the cuts are to last
_FIRST_BUDGET = 16  # boxes cut for each rank
_LEAST_GAIN = 1.01  # below this, the count of the work cannot be trusted


class RunLength(NamedTuple):
    """How far the run has come, which bounds the time that a move has to pay off."""

    steps_taken: int  # by this job
    steps_left: float
    step_seconds: float  # of one unit of work


class Forecast(NamedTuple):
    """What new cuts would bring, by the last search for them."""

    unevenness: float = 1.0  # the slowest block's cost over the mean work
    growth: float = 0.0  # of the mean work, per step

    def horizon(self, run: RunLength, move_seconds: float) -> float:
        """In steps. Blocks at a front start short of work: that loss is weighed against moves.

        A job that has just begun has seen too little to plan far ahead.
        """
        steps = min(run.steps_left, 2 * run.steps_taken)
        if self.growth:
            steps = min(steps, math.sqrt(2 * move_seconds / (self.growth * run.step_seconds)))
        return max(steps, 1.0)

    def break_even(self, mean: float, run: RunLength, steps: float, move_seconds: float) -> float:
        """The cost of the slowest block above which it pays to move, for so many steps."""
        with_new_cuts = self.unevenness * (mean + self.growth * steps / 2)
        return _LEAST_GAIN * with_new_cuts + move_seconds / (steps * run.step_seconds)

    def accepting(self, slowest: float, mean: float, steps: float) -> "Forecast":
        """Once a search has found nothing that is better than this slowest block."""
        unevenness = slowest / (mean + self.growth * steps / 2)
        return self._replace(unevenness=max(unevenness, self.unevenness))


class Proposal(NamedTuple):
    partition: Partition | None  # None to stay
    forecast: Forecast


class Planner:
    def __init__(self, scheme: Scheme, tiles: Tiles, largest_share: float) -> None:
        """No block is to have more than `largest_share` times the mean number of batches."""
        self._scheme, self._tiles, self._largest_share = scheme, tiles, largest_share
        self._rooms = np.zeros(1)  # each rank's largest block so far
        self._splits = np.empty((2 * SPLITS, 4))
        self.count_on(tiles.volumes)
        blocks = Blocks.empty(1)
        calls: Calls = {
            bisect: (self._batch_table, blocks, blocks, self._splits, 0),
            block_costs: (self._batch_table, blocks.boxes, blocks.costs),
        }
        self._bisect, self._block_costs = compile_kernels(cache_key("cuts"), calls)
        self._front = WakingFront(tiles)

    def count_on(self, batches: NDArray) -> None:
        """Those in each tile, for all plans from now on. At first the mesh is uniform."""
        tiles, dim = self._tiles, self._scheme.dim
        self._batches, self._batch_table = batches, WorkTable.of(tiles, batches)
        self._total = float(batches.sum())
        self._faces = (self._total / math.prod(tiles.batches)) ** (1 - 1 / dim)

    def share_batches(self, ranks: int) -> Partition:
        """Evenly, as befits a mesh whose work is not yet known."""
        return self._tiles.partition(self._bisected(self._batches, ranks, _FIRST_BUDGET * ranks))

    def plan(
        self,
        present: Partition,
        awake: NDArray,
        work: NDArray,
        step: int,
        run: RunLength,
        is_rebuilt: bool = False,
    ) -> Proposal:
        """From each tile's awake batches, and their work per stage.

        A block that `is_rebuilt` in any case, for a new mesh, moves for little more.
        """
        self._front.observe(awake, step)
        ranks, old = len(present.lower), self._tiles.boxes(present)
        per_batch = float(work.sum() / max(awake.sum(), 1))
        work = work + costs.SLEEPING * self._batches
        forecast = Forecast(growth=self._front.growth * per_batch / ranks)
        mean, slowest = float(work.sum()) / ranks, self._slowest(work, old)
        old_sizes = self._sizes(old)
        moving = costs.move_seconds(self._scheme, old_sizes.max(), mean, is_rebuilt)
        steps = forecast.horizon(run, moving + costs.search_seconds(work.size))
        expected = work + per_batch * self._front.waking_within(_FORESIGHT * steps)
        later_mean = float(expected.sum()) / ranks
        search_seconds = _SEARCH_SHARE * steps * later_mean * run.step_seconds
        new = self._cut(expected, ranks, int(search_seconds / costs.cut_seconds(self._scheme)))

        if new is None:
            return Proposal(None, forecast._replace(unevenness=slowest / mean))
        forecast = forecast._replace(unevenness=self._slowest(expected, new) / later_mean)
        sizes = self._sizes(new)
        moving = max(moving, costs.move_seconds(self._scheme, sizes.max(), mean, is_rebuilt))
        is_too_large = old_sizes.max() > self._largest_share * self._total / ranks + 0.5
        if slowest <= forecast.break_even(mean, run, steps, moving) and not is_too_large:
            return Proposal(None, forecast)
        self._rooms = np.maximum(self._rooms, old_sizes)
        new = new[_dealt_out(sizes, self._rooms + old_sizes)]
        return Proposal(self._tiles.partition(new), forecast)

    def _cut(self, work: NDArray, ranks: int, budget: int) -> NDArray | None:
        """Sleeping batches get just so much weight that no block of them grows too large."""
        room = (_AIM * self._largest_share - 1) * self._total
        if room <= 0:
            return None
        floor = work.sum() / room if self._largest_share < ranks else 0.0
        for _ in range(_TRIES):
            boxes = self._bisected(np.maximum(work, floor * self._batches), ranks, budget)
            if self._sizes(boxes).max() <= self._largest_share * self._total / ranks + 0.5:
                return boxes
            floor *= 2
        return None

    def _bisected(self, work: NDArray, ranks: int, budget: int) -> NDArray:
        table, blocks = WorkTable.of(self._tiles, work, self._faces), Blocks.empty(ranks)
        self._bisect(table, blocks, Blocks.empty(ranks), self._splits, budget)
        return blocks.boxes

    def _costs(self, table: WorkTable, boxes: NDArray) -> NDArray:
        result = np.empty(len(boxes))
        self._block_costs(table, boxes, result)
        return result

    def _slowest(self, work: NDArray, boxes: NDArray) -> float:
        return float(self._costs(WorkTable.of(self._tiles, work, self._faces), boxes).max())

    def _sizes(self, boxes: NDArray) -> NDArray:
        return np.asarray(self._costs(self._batch_table, boxes).round())


def _dealt_out(sizes: NDArray, rooms: NDArray) -> NDArray:
    """Each rank's box. Large ones go to ranks that have the room. The rest keep their order."""
    count = np.count_nonzero(sizes > sizes.mean())
    boxes, ranks = (np.argsort(-each, kind="stable") for each in (sizes, rooms))
    boxes[count:].sort()
    ranks[count:].sort()
    return np.asarray(boxes[ranks.argsort()])
