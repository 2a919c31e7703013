"""The record of each step, and the extrema of the whole run."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

from pbp.parallel.halo import as_buffer
from pbp.solver.component import Callback
from pbp.solver.stepping.stages import Stages
from pbp.solver.stepping.stepper import Step
from pbp.solver.subdomain import Subdomain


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
    # With a vector that has no divergence:
    divergence_error: float | None = None
    drift: tuple[float, ...] = ()  # of each total, since the start


class Records:
    def __init__(self, subdomain: Subdomain, stages: Stages, callbacks: Sequence[Callback]) -> None:
        self._subdomain, self._stages, self._callbacks = subdomain, stages, callbacks
        self._scheme, self._sums = subdomain.scheme, subdomain.tallies.sums
        self._cell_volume = subdomain.problem.mesh.full_volume
        self._sum_message = as_buffer(self._sums)
        #: Over all steps: the negated minima, then the maxima.
        self.extrema = [-math.inf] * 2 * len(self._scheme.reported_names)

    def by_name(self, extrema: list[float]) -> tuple[dict[str, float], dict[str, float]]:
        names = self._scheme.reported_names
        minimum = {name: 0.0 - value for name, value in zip(names, extrema, strict=False)}
        return minimum, dict(zip(names, extrema[len(names) :], strict=True))

    def reduce_sums(self) -> list[float]:
        """The totals of the stored averages, and the counts since the last call."""
        subdomain = self._subdomain
        self._stages.kernels.sum_up(subdomain.arguments, subdomain.state)
        subdomain.team.reduce(self._sum_message, MPI.SUM)
        return self._sums.tolist()

    def close(self, step: Step) -> StepRecord:
        """Collective. For the step that has led to the present state."""
        scheme, stages = self._scheme, self._stages
        sums = self.reduce_sums()

        def integrals(name: str) -> list[float]:
            parts = sums[scheme.sums[name]]
            pairs = zip(parts[0::2], parts[1::2], strict=True)
            return [(coarse + fine) * self._cell_volume for coarse, fine in pairs]

        more: dict[str, Any] = {}
        for callback in self._callbacks:
            more |= callback.record(integrals)
        self.extrema = list(map(max, self.extrema, step.extrema))
        return StepRecord(
            step.number,
            step.time,
            step.size,
            tuple(stages.named_peaks("wave_speeds")),
            *self.by_name(step.extrema),
            dict(zip(scheme.names, integrals("totals"), strict=True)),
            int(sums[scheme.sums.start("scaled")]),
            int(sums[scheme.sums.start("troubled")]),
            int(stages.peak("request")),
            **more,
        )
