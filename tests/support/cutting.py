"""Solvers on simulated ranks, which run in this process, and random ways to cut a mesh."""

import hashlib
import math

import numpy as np

from pbp.parallel.partition import Partition
from pbp.simd import WIDTH
from pbp.studies.bench.simulated import Cluster, Network
from support import on_ranks, solving


def random_partition(chance, cells, ranks, width=WIDTH):
    """By cutting random boxes in two, between batches. Ranks are numbered in a random order."""
    boxes = [np.array([[0] * len(cells), [math.ceil(cells[0] / width), *cells[1:]]])]
    while len(boxes) < ranks:
        box, axis = boxes[chance.integers(len(boxes))], chance.integers(len(cells))
        if box[1, axis] - box[0, axis] > 1:
            boxes.append(box.copy())
            box[1, axis] = boxes[-1][0, axis] = chance.integers(box[0, axis] + 1, box[1, axis])
    lower, upper = chance.permutation(boxes).swapaxes(0, 1)
    return Partition.of_batches(lower, upper, cells, width)


def owners(partition):
    """The rank of each cell. Fails unless each has exactly one."""
    ranks = np.full(partition.cells, -1)
    for rank in range(len(partition.lower)):
        cells = ranks[partition.block(rank).slices]
        assert cells.size and (cells == -1).all()
        cells[...] = rank
    assert (ranks >= 0).all()
    return ranks


class Job:
    def __init__(self, case, ranks):
        self._case, self._cluster = case, Cluster(ranks, Network())
        with solving.one_fingerprint():
            self.solvers = self._cluster.run(lambda comm: solving.started(case, comm))
        self.records = [self.solvers[0].record]

    def on_each(self, action):
        return self._cluster.run(lambda comm: action(self.solvers[comm.rank]))

    def steps(self, most=100_000):
        self.records += self.on_each(lambda solver: solving.steps(solver, most))[0]
        return self

    def move_to(self, partition):
        self.on_each(lambda solver: solver.move_to(partition))

    def outcome(self):
        of_a_cell = solving.coefficients(self.solvers[0]).shape[-2:]
        whole = np.full((*self._case.mesh.cells, *of_a_cell), np.nan)
        for solver in self.solvers:
            whole[solver.block.slices] = solving.coefficients(solver)
        statistics = self.on_each(lambda solver: solver.statistics())[0]
        error = max(statistics["conservation_error"].values())
        digest = hashlib.sha256(whole).hexdigest()
        return on_ranks.Outcome(digest, self.records, statistics["rejected_steps"], error)
