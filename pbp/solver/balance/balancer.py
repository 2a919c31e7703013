"""Watching the ranks' work, and asking for new cuts when the slowest block has too much."""

import math
import sys

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.parallel.partition import Partition
from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.solver.balance import costs
from pbp.solver.balance.planner import Forecast, Planner, Proposal, RunLength
from pbp.solver.balance.work_map import Tiles
from pbp.solver.subdomain import Subdomain

_CHECKING_SHARE = 0.01  # of the time
_FEWEST_STAGES = 48  # between checks, each of which costs a batch about a fifth of a stage


class Balancer:
    """Every method is collective."""

    def __init__(self, subdomain: Subdomain, most_batches: int, step: int, stages: int) -> None:
        """No block will have more than `most_batches`. The counts are the run's so far."""
        self._subdomain, self._comm = subdomain, subdomain.comm
        self._scheme = subdomain.scheme
        self._tiles = Tiles(subdomain.problem.mesh.cells, self._comm.size)
        with together(self._comm):
            is_first = self._comm.rank == 0
            self._planner = Planner(self._scheme, self._tiles, most_batches) if is_first else None
        self.next_check = step + 1
        self._checked_step = self._first_step = step
        self._checked_stages = stages
        self._forecast = Forecast()
        self._seconds_lost = 0.0  # since the last search
        #: Once any rank sets this, the blocks stay as they are.
        self.is_pinned = False

    def check(self, step: int, stages: int, steps_left: float) -> Partition | None:
        """Better cuts, if they repay the move."""
        steps, stages_taken = step - self._checked_step, stages - self._checked_stages
        self._checked_step, self._checked_stages = step, stages
        awake, work = self._collect_work(stages_taken)
        slowest, mean, largest = self._compare(float(work.sum()))
        if self.is_pinned:
            self.next_check = sys.maxsize
            return None
        stages_per_step, unit = stages_taken / steps, costs.batch_seconds(self._scheme)
        step_seconds = (slowest * unit + costs.STAGE_SECONDS) * stages_per_step
        pause = costs.CHECK_SECONDS / (_CHECKING_SHARE * step_seconds)
        shortest = min(_FEWEST_STAGES / stages_per_step, step - self._first_step)
        self.next_check = step + math.ceil(max(pause, shortest))

        run = RunLength(step - self._first_step, steps_left, unit * stages_per_step)
        cost = costs.move_seconds(self._scheme, largest, mean)
        cost += costs.search_seconds(self._tiles.volumes.size)
        horizon = self._forecast.horizon(run, cost)
        avoidable = slowest - self._forecast.break_even(mean, run, horizon, move_seconds=0.0)
        self._seconds_lost += max(avoidable, 0.0) * steps * run.step_seconds
        # Forecasts fail, so a move must also wait until as much time has been lost as it costs.
        if min(avoidable * horizon * run.step_seconds, self._seconds_lost) <= cost:
            return None
        self._seconds_lost = 0.0
        partition, self._forecast = self._consult_planner(awake, work, step, run)
        if partition is None:  # the map is coarse, and would be asked again at every check
            self._forecast = self._forecast.accepting(slowest, mean, horizon)
        return partition

    def _collect_work(self, stages: int) -> tuple[NDArray, NDArray]:
        """The awake batches, and the work of each per stage since the last check."""
        activity = self._subdomain.work.activity
        awake = np.flatnonzero(activity.levels)
        work = 1 + np.einsum("bl->b", activity.effort.take(awake, axis=0)) / (WIDTH * stages)
        activity.effort[awake] = 0.0
        return awake, work

    def _compare(self, work: float) -> tuple[float, float, int]:
        """The most work of any rank, the mean, and the most batches."""
        subdomain = self._subdomain
        batches = subdomain.layout.batch_count
        work += costs.SLEEPING * batches
        sides = costs.SIDE * subdomain.awake_side_batches()
        sides += costs.FACE * len(subdomain.links.faces)
        table = np.zeros((4, self._comm.size))  # each sum has one term, so all ranks get its bits
        table[:, self._comm.rank] = work, work + sides, batches, self.is_pinned
        subdomain.team.reduce(table, MPI.SUM)
        works, with_sides, sizes, pins = table.tolist()
        self.is_pinned = any(pins)
        return max(with_sides), sum(works) / len(works), int(max(sizes))

    def _consult_planner(
        self, awake: NDArray, work: NDArray, step: int, run: RunLength
    ) -> Proposal:
        subdomain, shape = self._subdomain, self._tiles.shape
        tiles = self._tiles.holding(subdomain.work.batches["first_cell"][awake])
        sums = [np.bincount(tiles, each, math.prod(shape)) for each in (None, work)]
        maps = np.array(sums, dtype=float).reshape(2, *shape)
        subdomain.team.reduce(maps, MPI.SUM)
        present = subdomain.layout.partition
        proposal = self._planner and self._planner.plan(present, maps[0], maps[1], step, run)
        return subdomain.team.broadcast(proposal)
