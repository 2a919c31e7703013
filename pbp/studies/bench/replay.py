"""A whole run on simulated ranks, with steps of one real rank in between to compare with."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.case.problem import Problem
from pbp.simd import WIDTH
from pbp.solver.balance.balancer import Balancer
from pbp.solver.block.access import Region
from pbp.solver.solver import Solver
from pbp.studies.bench.simulated import Cluster, Network, Rank

_COMPARISONS, _COMPARED_STEPS = 24, 2


class StepTimes(NamedTuple):
    """Seconds. Only `elapsed` and `balancing` count the checks of the balance, and the moves."""

    elapsed: float
    balancing: float
    slowest_block: float
    mean_block: float
    network: float


class Replay(NamedTuple):
    seconds: StepTimes  # summed over the run
    serial_seconds: float
    steps: int
    stages: int
    moves: int
    largest_block: tuple[int, ...]
    #: Rows for one block in one step: awake cells, troubled cells, awake faces, seconds per stage.
    blocks: NDArray


class _ClockedSolver(Solver):
    def __init__(self, problem: Problem, rank: Any) -> None:
        super().__init__(problem, rank)
        self._rank: Rank = rank
        self.start()
        self._reduce_sums = self.records.reduce_sums
        vars(self.records)["reduce_sums"] = self._count_troubled
        self.troubled = 0.0
        self._balancing = np.zeros(3)

    def _count_troubled(self) -> list[float]:
        self.troubled = self.subdomain.tallies.lane_sums[self.scheme.sums.start("troubled")].copy()
        return self._reduce_sums()

    def _readings(self) -> NDArray:
        return np.array([self._rank.read_clock(), self._rank.computing, self._rank.in_network])

    def balance(self, balancer: Balancer) -> None:
        before = self._readings()
        super().balance(balancer)
        self._balancing = self._readings() - before

    def awake_cells(self) -> int:
        return WIDTH * int(np.count_nonzero(self.subdomain.work.activity.levels))

    def take_balancing(self) -> NDArray:
        """Since the last call: the seconds that passed, of computing, and in the network."""
        spent, self._balancing = self._balancing, np.zeros(3)
        return spent


class _Job:
    def __init__(self, problem: Problem, ranks: int, network: Network) -> None:
        self._problem, self._cluster = problem, Cluster(ranks, network)
        self.solvers: list[_ClockedSolver] = self._cluster.run(
            lambda rank: _ClockedSolver(problem, rank)
        )
        self.block_seconds = np.zeros(ranks)

    def _spent(self) -> NDArray:
        return np.array([(rank.computing, rank.in_network) for rank in self._cluster.ranks])

    def advance(self) -> StepTimes:
        began, before, end = self._cluster.time, self._spent(), self._problem.case.time.end
        self._cluster.run(lambda rank: self.solvers[rank.rank].advance(end))
        balancing = np.array([solver.take_balancing() for solver in self.solvers])
        self.block_seconds, network = (self._spent() - before - balancing[:, 1:]).T
        blocks = self.block_seconds.max(), self.block_seconds.mean()
        return StepTimes(self._cluster.time - began, balancing[:, 0].max(), *blocks, network.mean())

    def on_one_rank(self) -> Solver:
        """A real solver in the same state."""
        (carry, *_) = self._cluster.run(lambda rank: self.solvers[rank.rank].carry())
        solver = Solver(self._problem, MPI.COMM_SELF)
        solver.resume(self._read, carry)
        return solver

    def _read(self, region: Region) -> NDArray:
        scheme, partition = self.solvers[0].scheme, self.solvers[0].subdomain.layout.partition
        lower, upper = np.array([(span.start, span.stop) for span in region]).T
        values = np.empty((*(upper - lower), scheme.variables, scheme.modes))
        for rank, part in partition.overlaps(lower, upper):
            place = tuple(map(slice, part.start - lower, part.stop - lower))
            values[place] = self.solvers[rank].coefficients(part.slices)
        return values

    def block_rows(self) -> list[list[float]]:
        """Of the last step."""
        stages = len(self.solvers[0].integrator.stages)
        return [
            [
                solver.awake_cells(),
                np.sum(solver.troubled) / stages,
                solver.subdomain.awake_side_batches(),
                seconds / stages,
            ]
            for solver, seconds in zip(self.solvers, self.block_seconds, strict=True)
        ]


@contextmanager
def _without_collections() -> Iterator[None]:
    """One would go through the objects of all ranks, on the clock of one."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def replay(problem: Problem, ranks: int, network: Network) -> Replay:
    """The machine's speed drifts, so one rank is timed relative to the blocks at that moment."""
    job, end = _Job(problem, ranks, network), problem.case.time.end
    first, largest = job.solvers[0], (0,)
    times: list[StepTimes] = []
    ratios: dict[int, float] = {}
    rows = []
    with _without_collections():
        while first.time < end:
            largest = max(largest, *(solver.block.shape for solver in job.solvers), key=np.prod)
            if first.time < end * len(ratios) / _COMPARISONS:
                times.append(job.advance())
                continue
            gc.collect()
            serial, alone, shared = job.on_one_rank(), 0.0, 0.0
            last_step = first.step + _COMPARED_STEPS
            while first.time < end and first.step < last_step:
                began = time.perf_counter()
                serial.advance(end)
                alone += time.perf_counter() - began
                times.append(job.advance())
                shared += times[-1].mean_block
                rows += job.block_rows()
            ratios[first.step] = alone / shared
    by_step = np.interp(np.arange(len(times)), list(ratios), list(ratios.values()))
    return Replay(
        seconds=StepTimes(*np.sum(times, axis=0).tolist()),
        serial_seconds=float(by_step @ [each.mean_block for each in times]),
        steps=first.step,
        stages=first.stages.count,
        moves=first.moves,
        largest_block=largest,
        blocks=np.array(rows),
    )
