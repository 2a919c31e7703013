"""The bounds of a scalar law: those of the case, or else the range of its data."""

import math

import numpy as np
from mpi4py import MPI

from pbp.solver.physics.compression import Compression, find_compression
from pbp.solver.storage.subdomain import Subdomain


class ScalarBounds:
    def __init__(self, subdomain: Subdomain) -> None:
        self._problem, self._comm = subdomain.problem, subdomain.comm
        self._team = subdomain.team
        self._subdomain, self._parameters = subdomain, subdomain.parameters
        #: Set if the flux gathers or spreads the scalar, so that it leaves the range of its data.
        self.compression: Compression | None = None
        #: Of the initial and inflow data so far; empty for a system.
        self.data_range: list[float] = []

    def survey_flux(self, local_inflow_range: tuple[float, float]) -> None:
        """Collective. Find out whether a flux that depends on position keeps constants."""
        if self._subdomain.scheme.may_compress:
            self.include_inflow(local_inflow_range)
            self.compression = find_compression(self._subdomain, *self.data_range)
            self._parameters["keeps_constants"] = self.compression is None

    def _default_bounds(self) -> list[float]:
        """A source, too, takes the solution out of the range of its data."""
        lowest, highest = self.data_range
        if self._problem.source or (self.compression and not self.compression.keeps_sign):
            return [-math.inf, math.inf]
        if self.compression:
            return [0.0 if lowest >= 0 else -math.inf, 0.0 if lowest < 0 >= highest else math.inf]
        return self.data_range

    def include_inflow(self, local_range: tuple[float, float]) -> None:
        """Collective. Widen the range, and hand the bounds to the kernels."""
        if not self.data_range:
            return
        extremes = np.maximum(
            [-local_range[0], local_range[1]], np.array([-1, 1]) * self.data_range
        )
        self._team.reduce(extremes, MPI.MAX)
        lowest, highest = self.data_range = [-float(extremes[0]), float(extremes[1])]
        self._parameters["bounds"] = self._problem.bounds or self._default_bounds()
        self._parameters["data_range"] = highest - lowest
