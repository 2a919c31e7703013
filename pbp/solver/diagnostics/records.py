"""The record of each step, and the extrema of the whole run."""

import math
from typing import NamedTuple

from mpi4py import MPI

from pbp.parallel.halo import message
from pbp.solver.block.subdomain import Subdomain
from pbp.solver.stepping.stages import Stages
from pbp.solver.stepping.stepper import Step


class StepRecord(NamedTuple):
    """The same bits on any ranks. Extrema are over the limiter's nodes in the step's stages."""

    step: int
    time: float
    step_size: float
    wave_speeds: tuple[float, ...]
    minimum: dict[str, float]
    maximum: dict[str, float]
    totals: dict[str, float]
    scaled_cells: int
    troubled_cells: int
    request: int


class Records:
    def __init__(self, subdomain: Subdomain, stages: Stages) -> None:
        self._subdomain, self._stages = subdomain, stages
        self._scheme, self._sums = subdomain.scheme, subdomain.tallies.sums
        self._cell_volume = subdomain.problem.mesh.full_volume
        self._sum_message = message(self._sums)
        #: Over all steps: the negated minima, then the maxima.
        self.extrema = [-math.inf] * 2 * len(self._scheme.reported_names)

    def by_name(self, extrema: list[float]) -> tuple[dict[str, float], dict[str, float]]:
        names = self._scheme.reported_names
        minimum = {name: 0.0 - value for name, value in zip(names, extrema, strict=False)}
        return minimum, dict(zip(names, extrema[len(names) :], strict=True))

    def reduce_sums(self) -> list[float]:
        """The totals of the stored averages, and the counts since the last call."""
        subdomain = self._subdomain
        self._stages.kernels.sum_up(subdomain.shelf, subdomain.state)
        subdomain.team.reduce(self._sum_message, MPI.SUM)
        return self._sums.tolist()

    def close(self, step: Step) -> StepRecord:
        """Collective. For the step that has led to the present state."""
        scheme, stages = self._scheme, self._stages
        scaled, troubled, *parts = self.reduce_sums()
        totals = zip(scheme.names, parts, parts[scheme.variables :], strict=False)
        self.extrema = list(map(max, self.extrema, step.extrema))
        return StepRecord(
            step.number,
            step.time,
            step.size,
            tuple(stages.peaks[scheme.peaks["wave_speeds"]]),
            *self.by_name(step.extrema),
            {name: (coarse + fine) * self._cell_volume for name, coarse, fine in totals},
            int(scaled),
            int(troubled),
            int(stages.peak("request")),
        )
