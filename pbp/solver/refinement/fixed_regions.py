"""The places that are refined whatever the solution is.

Those that move are held for a *span* of time, beyond which no step may go.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.tree import distinct
from pbp.parallel.together import together
from pbp.solver.boundaries.inlet_tiles import inlet_tiles
from pbp.solver.component import TileFinder
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout
from pbp.solver.storage.tile_search import region_finders
from pbp.solver.subdomain import Subdomain

# In steps: the length of a span, the least that must be left of it, and the most that may.
_SPAN, _LEAST_LEFT, _MOST_LEFT = 32, 3, 128
_UNLIMITED_STEP = 0.01  # of the run's duration


def _side_tiles(
    side: int, problem: Problem, layout: Layout, start: float, end: float
) -> Iterator[NDArray]:
    if layout.rank == side % len(layout.partition.lower):
        yield from inlet_tiles(problem, layout.tree, side, start, end)


class FixedRegions:
    """`tiles` and `look_ahead` are collective."""

    def __init__(self, subdomain: Subdomain) -> None:
        self._subdomain, problem = subdomain, subdomain.problem
        parts = subdomain.scheme.components if problem.levels else ()
        self._finders = [finder for part in parts for finder in part.tile_finders(problem)]
        self._finders += region_finders(problem)
        for side in range(2 * problem.mesh.dim) if problem.case.refinement.adaptive else ():
            moves = any(patch.depends_on_time for patch in problem.patches(*divmod(side, 2)))
            self._finders.append(TileFinder(partial(_side_tiles, side), moves))
        self.moves = problem.levels > 0 and any(finder.moves for finder in self._finders)
        self.span = [problem.start, problem.start]
        self._found: dict[bool, NDArray] = {}  # by whether they move

    @property
    def horizon(self) -> float:
        return self.span[1] if self.moves else math.inf

    def tiles(self) -> NDArray:
        """Those that must be split throughout the span."""
        for moves in (False, True):
            if moves not in self._found:
                self._found[moves] = self._search(f for f in self._finders if f.moves == moves)
        return np.concatenate(list(self._found.values()))

    def _search(self, finders: Iterable[TileFinder]) -> NDArray:
        subdomain, found = self._subdomain, [np.empty(0, dtype=np.int64)]
        with together(subdomain.comm):
            for finder in finders:
                found += finder.find(subdomain.problem, subdomain.layout, *self.span)
        return distinct(np.concatenate(subdomain.comm.allgather(distinct(np.concatenate(found)))))

    def look_ahead(self, time: float, next_step: Callable[[], float]) -> bool:
        """Begin another span if it is due. Returns whether the tiles are yet to be found."""
        if self.moves:
            if math.isinf(step := next_step()):
                step = _UNLIMITED_STEP * self._subdomain.problem.case.time.duration
            if not _LEAST_LEFT * step <= self.span[1] - time <= _MOST_LEFT * step:
                self.span = [time, time + _SPAN * step]
                self._found.pop(True, None)
        return True not in self._found
