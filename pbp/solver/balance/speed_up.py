"""The speed-up to expect of many ranks, from nominal costs alone. Needs no MPI."""

import math

from pbp.method.integrators import INTEGRATORS
from pbp.parallel.partition import LARGEST_SHARE, in_batches
from pbp.solver.balance import costs
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme

#: Of the mesh, on average over a run, where a jet or a blast spreads into undisturbed gas.
USUAL_AWAKE_SHARE = 0.2
_WORTHWHILE_DOUBLING = 1.25


def _extents(shape: tuple[int, ...], volume: float) -> list[float]:
    """Of the most compact box of this volume within a shape."""
    extents: list[float] = []
    for length in sorted(shape):
        extents.append(
            min(length, (volume / math.prod(extents)) ** (1 / (len(shape) - len(extents))))
        )
    return extents


class SpeedUp:
    """`may_move` says whether the cuts follow the work."""

    def __init__(self, problem: Problem, awake_share: float, may_move: bool) -> None:
        self._scheme, self._cells = Scheme(problem), problem.mesh.cells
        self._stages = len(INTEGRATORS[problem.case.time.integrator].stages)
        self._shape = in_batches(self._cells)
        self._awake_share, self._may_move = awake_share, may_move

    def on(self, ranks: int) -> float:
        alone = self._awake_share * math.prod(self._shape) * costs.batch_seconds(self._scheme)
        if ranks == 1:
            return 1.0
        shared = self._block_seconds(ranks) + self._network_seconds(ranks)
        return (alone + costs.STAGE_SECONDS) / (shared + 2 * costs.STAGE_SECONDS)

    def most_useful_ranks(self) -> int:
        """The power of two beyond which twice the ranks gain less than a quarter."""
        counts = [2**n for n in range(math.prod(self._shape).bit_length())]
        best = max(counts, key=self.on)
        gaining = (
            n
            for n in counts
            if n <= best and self.on(n) > _WORTHWHILE_DOUBLING * self.on(max(n // 2, 1))
        )
        return max(gaining, default=1)

    def _block_seconds(self, ranks: int) -> float:
        """Of the slowest in a stage."""
        batches = math.prod(self._shape)
        follows_a_front = self._may_move and self._awake_share < 1
        work = max(batches / ranks * (self._awake_share if follows_a_front else 1), 1)
        # Each axis has two sides, and its cut may be off by half a layer.
        per_layer = 2 * (costs.SIDE + costs.SENT + costs.FACE) + 0.5 * follows_a_front
        work *= 1 + sum(per_layer / extent for extent in _extents(self._shape, work))
        seconds = work * costs.batch_seconds(self._scheme)
        if not follows_a_front:
            return seconds
        # A front crosses the mesh in about as many steps as that has cells along an axis.
        run_seconds = seconds * self._stages * max(self._cells)
        largest = min(LARGEST_SHARE // 2, ranks) * batches // ranks
        move = costs.SEARCH_SECONDS + costs.move_seconds(self._scheme, largest, work)
        return seconds * (
            1 + 1 / LARGEST_SHARE + min(2 * math.sqrt(move / run_seconds), 1 / self._awake_share)
        )

    def _network_seconds(self, ranks: int) -> float:
        scheme = self._scheme
        exchanges = 2 if scheme.shocks.depth else 1
        messages = 2 * min(3 * scheme.dim - 1, ranks - 1)
        reductions = 1 / self._stages + (
            1 if scheme.flux.measures_every_stage else 1 / self._stages
        )
        tree = math.log2(ranks) * (costs.LATENCY + costs.MESSAGE_SECONDS)
        return exchanges * messages * costs.MESSAGE_SECONDS + reductions * tree
