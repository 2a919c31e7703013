"""The bounds of a scalar law: those of the case, or else the range of its data."""

import math

import numpy as np
from mpi4py import MPI

from pbp.solver.block.subdomain import Subdomain
from pbp.solver.initial.projection import Extreme, refine_extreme


class ScalarBounds:
    def __init__(self, subdomain: Subdomain) -> None:
        self._problem, self._comm = subdomain.problem, subdomain.comm
        self._team = subdomain.team
        self._parameters = subdomain.parameters
        #: Of the initial and inflow data so far; empty for a system.
        self.data_range: list[float] = []

    def include_initial(self, local_extremes: list[Extreme]) -> None:
        for sign, extreme in zip((-1.0, 1.0), local_extremes, strict=False):
            extremes = self._comm.allgather(extreme)
            top = sign * refine_extreme(self._problem, max(extremes), sign)
            self.data_range.append(sign * max(top, *(other.finer for other in extremes)))

    def include_inflow(self, local_range: tuple[float, float]) -> None:
        """Collective. Widen the range, and hand the bounds to the kernels."""
        if not self.data_range:
            return
        extremes = np.maximum(
            [-local_range[0], local_range[1]], np.array([-1, 1]) * self.data_range
        )
        self._team.reduce(extremes, MPI.MAX)
        lowest, highest = self.data_range = [-float(extremes[0]), float(extremes[1])]
        # A source takes the solution out of the range of its data.
        default = (-math.inf, math.inf) if self._problem.source else self.data_range
        self._parameters["bounds"] = self._problem.bounds or default
        self._parameters["data_range"] = highest - lowest
