"""Choosing new cuts from a map of the work, and judging whether they repay the move."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.partition import Partition
from pbp.simd import WIDTH
from pbp.simd.cache import cache_key, compile_kernels
from pbp.solver.balance import costs
from pbp.solver.balance.bisection import SPLITS, Blocks, WorkTable, bisect, block_costs
from pbp.solver.balance.work_map import Tiles, WakingFront
from pbp.solver.compilation import Calls
from pbp.solver.scheme import Scheme

_AIM = 0.8  # of the largest block allowed, as cuts overshoot
_TRIES = 4
_LARGE = 2  # equal shares
_FORESIGHT = 0.5  # the cuts suit the middle of the time for which they are to last
_SEARCH_SHARE = 0.007  # of the time for which the cuts are to last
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
    def __init__(self, scheme: Scheme, tiles: Tiles, most_batches: int) -> None:
        self._scheme, self._tiles, self._most_batches = scheme, tiles, most_batches
        self._rooms = np.zeros(1, dtype=int)  # each rank's largest block so far
        self._splits = np.empty((2 * SPLITS, 4))
        table, blocks = WorkTable.of(tiles, tiles.volumes), Blocks.empty(1)
        calls: Calls = {
            bisect: (table, blocks, blocks, self._splits, 0),
            block_costs: (table, blocks.boxes, blocks.costs),
        }
        self._bisect, self._block_costs = compile_kernels(cache_key("cuts"), calls)
        self._front = WakingFront(tiles)

    def plan(
        self, present: Partition, awake: NDArray, work: NDArray, step: int, run: RunLength
    ) -> Proposal:
        """From each tile's awake batches, and their work per stage."""
        self._front.observe(awake, step)
        ranks, old = len(present.lower), self._boxes(present)
        per_batch = float(work.sum() / max(awake.sum(), 1))
        work = work + costs.SLEEPING * self._tiles.volumes
        forecast = Forecast(growth=self._front.growth * per_batch / ranks)
        mean, slowest = float(work.sum()) / ranks, self._slowest(work, old)
        moving = costs.move_seconds(self._scheme, _sizes(old).max(), mean)
        steps = forecast.horizon(run, moving + costs.search_seconds(work.size))
        expected = work + per_batch * self._front.waking_within(_FORESIGHT * steps)
        later_mean = float(expected.sum()) / ranks
        search_seconds = _SEARCH_SHARE * steps * later_mean * run.step_seconds
        new = self._cut(expected, ranks, int(search_seconds / costs.cut_seconds(self._scheme)))

        if new is None:
            return Proposal(None, forecast._replace(unevenness=slowest / mean))
        forecast = forecast._replace(unevenness=self._slowest(expected, new) / later_mean)
        moving = max(moving, costs.move_seconds(self._scheme, _sizes(new).max(), mean))
        if slowest <= forecast.break_even(mean, run, steps, moving):
            return Proposal(None, forecast)
        self._rooms = np.maximum(self._rooms, _sizes(old))
        new = _dealt_out(new, self._rooms + _sizes(old))
        lower, upper = (new[:, first : first + self._scheme.dim] for first in (0, 3))
        return Proposal(Partition.of_batches(lower, upper, present.cells, WIDTH), forecast)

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
