"""Watching the ranks' work, and asking for new cuts when the slowest block has too much."""

import math
import sys

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.mesh.tree import Tree
from pbp.parallel.partition import Partition
from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.solver.balance import costs
from pbp.solver.balance.planner import Forecast, Planner, Proposal, RunLength
from pbp.solver.balance.work_map import Tiles
from pbp.solver.storage.layout import Layout
from pbp.solver.subdomain import Subdomain

_CHECKING_SHARE = 0.01  # of the time
_FEWEST_STAGES = 48  # between checks, each of which costs a batch about a fifth of a stage
_MOST_STEPS_PUT_OFF = 12


class Balancer:
    """`may_move`, `even_cuts` and `check` are collective."""

    def __init__(self, subdomain: Subdomain, largest_share: float) -> None:
        """No block will have more than `largest_share` times the mean number of batches."""
        self._subdomain, self._comm = subdomain, subdomain.comm
        self._scheme, self._largest_share = subdomain.scheme, largest_share
        self._tiles = Tiles(subdomain.problem.mesh.cells, self._comm.size, self._scheme.is_refined)
        with together(self._comm):
            is_first = self._comm.rank == 0
            self._planner = Planner(self._scheme, self._tiles, largest_share) if is_first else None
        self.begin(0, 0)
        self._forecast = Forecast()
        self._seconds_lost = 0.0  # since the last search
        #: Once any rank sets this, the blocks stay as they are.
        self.is_pinned = False

    def begin(self, step: int, stages: int) -> None:
        """The counts are the run's so far."""
        self.next_check = step + 1
        self._checked_step = self._first_step = step
        self._checked_stages = self._counted_from = stages
        self._patience = 0

    def note_new_mesh(self, stages: int) -> None:
        """Its batches' efforts count from now on."""
        self._counted_from, self._patience = stages, _MOST_STEPS_PUT_OFF

    def is_due(self, step: int, is_rebuilt: bool) -> bool:
        """While the mesh keeps changing, a check waits for a change, when a move costs least."""
        return step >= self.next_check + (0 if is_rebuilt else self._patience)

    def may_move(self) -> bool:
        return not self._comm.allreduce(self.is_pinned, MPI.LOR)

    def even_cuts(self, tree: Tree) -> Partition:
        """With as many batches on each rank: for a first mesh, or one that is short of memory."""
        subdomain = self._subdomain
        self._count_batches(Layout(self._scheme, subdomain.layout.partition, self._comm.rank, tree))
        cuts = self._planner and self._planner.share_batches(self._comm.size)
        return subdomain.team.broadcast(cuts)

    def check(
        self, step: int, stages: int, steps_left: float, is_rebuilt: bool = False
    ) -> Partition | None:
        """Better cuts, if they repay the move. The blocks may be about to be rebuilt anyway."""
        steps, stages_taken = step - self._checked_step, stages - self._checked_stages
        awake, work = self._collect_work(max(stages - self._counted_from, 1))
        self._checked_step, self._checked_stages, self._counted_from = step, stages, stages
        self._patience = 0
        slowest, mean, sizes = self._compare(float(work.sum()))
        if self.is_pinned:
            self.next_check = sys.maxsize
            return None
        stages_per_step, unit = stages_taken / steps, costs.batch_seconds(self._scheme)
        step_seconds = (slowest * unit + costs.STAGE_SECONDS) * stages_per_step
        pause = costs.CHECK_SECONDS / (_CHECKING_SHARE * step_seconds)
        shortest = min(_FEWEST_STAGES / stages_per_step, step - self._first_step)
        self.next_check = step + math.ceil(max(pause, shortest))

        run = RunLength(step - self._first_step, steps_left, unit * stages_per_step)
        cost = costs.move_seconds(self._scheme, max(sizes), mean, is_rebuilt)
        cost += costs.search_seconds(self._tiles.volumes.size)
        horizon = self._forecast.horizon(run, cost)
        avoidable = slowest - self._forecast.break_even(mean, run, horizon, move_seconds=0.0)
        self._seconds_lost += max(avoidable, 0.0) * steps * run.step_seconds
        # Forecasts fail, so a move must also wait until as much time has been lost as it costs.
        pays = min(avoidable * horizon * run.step_seconds, self._seconds_lost) > cost
        has_outgrown = max(sizes) * len(sizes) > self._largest_share * sum(sizes)
        if not (pays or (has_outgrown and self._scheme.is_refined)):
            return None
        self._seconds_lost = 0.0
        partition, self._forecast = self._consult_planner(awake, work, step, run, is_rebuilt)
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

    def _compare(self, work: float) -> tuple[float, float, list[float]]:
        """The most work of any rank, the mean, and each rank's batches."""
        subdomain = self._subdomain
        batches = subdomain.layout.batch_count
        work += costs.SLEEPING * batches
        resting = subdomain.work.activity.resting
        sides = costs.SIDE * subdomain.awake_side_batches() + costs.FACE * len(resting)
        sides += costs.SENT * (len(resting) - np.count_nonzero(resting))
        table = np.zeros((4, self._comm.size))  # each sum has one term, so all ranks get its bits
        table[:, self._comm.rank] = work, work + sides, batches, self.is_pinned
        subdomain.team.reduce(table, MPI.SUM)
        works, with_sides, sizes, pins = table.tolist()
        self.is_pinned = any(pins)
        return max(with_sides), sum(works) / len(works), sizes

    def _count_batches(self, layout: Layout) -> None:
        (batches,) = self._tiles.count(layout, slice(None), None)
        self._subdomain.team.reduce(batches, MPI.SUM)
        if self._planner:
            self._planner.count_on(batches)

    def _consult_planner(
        self, awake: NDArray, work: NDArray, step: int, run: RunLength, is_rebuilt: bool
    ) -> Proposal:
        layout, team = self._subdomain.layout, self._subdomain.team
        if self._scheme.is_refined:
            self._count_batches(layout)
        maps = self._tiles.count(layout, awake, None, work)
        team.reduce(maps, MPI.SUM)
        planner, present = self._planner, layout.partition
        proposal = planner and planner.plan(present, maps[0], maps[1], step, run, is_rebuilt)
        return team.broadcast(proposal)
