"""The record of each step, and the extrema of the whole run."""

import math
import operator
from typing import Any, NamedTuple

from mpi4py import MPI

from pbp.parallel.halo import as_buffer
from pbp.solver.stepping.stages import Stages
from pbp.solver.stepping.stepper import Step
from pbp.solver.storage.subdomain import Subdomain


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
    def __init__(self, subdomain: Subdomain, stages: Stages) -> None:
        self._subdomain, self._stages = subdomain, stages
        self._scheme, self._sums = subdomain.scheme, subdomain.tallies.sums
        self._cell_volume = subdomain.problem.mesh.full_volume
        self._sum_message = as_buffer(self._sums)
        #: Over all steps: the negated minima, then the maxima.
        self.extrema = [-math.inf] * 2 * len(self._scheme.reported_names)
        #: What keeping the bounds has added to each total. Only older snapshots have any but heat.
        self.drift = [0.0] * self._scheme.variables * self._scheme.is_solenoidal
        self.largest_divergence_error = 0.0
        self._strength = 0.0  # the greatest so far: a field that has left leaves mere residue

    def carry(self) -> dict[str, Any]:
        more = {
            "drift": self.drift,
            "largest_divergence_error": self.largest_divergence_error,
            "field_strength": self._strength,
        }
        return {"extrema": self.extrema, **(more if self._scheme.is_solenoidal else {})}

    def resume(self, carry: dict[str, Any]) -> None:
        self.extrema, self.drift = list(carry["extrema"]), list(carry.get("drift", ()))
        self.largest_divergence_error = carry.get("largest_divergence_error", 0.0)
        self._strength = carry.get("field_strength", 0.0)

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

        divergence_error = None
        if scheme.is_solenoidal:
            (jumps,), (strength,) = integrals("normal_jumps"), integrals("strength")
            self._strength = max(self._strength, strength)
            divergence_error = jumps / self._strength if self._strength else 0.0
            self.largest_divergence_error = max(self.largest_divergence_error, divergence_error)
            self.drift = list(map(operator.add, self.drift, integrals("drift")))
        self.extrema = list(map(max, self.extrema, step.extrema))
        return StepRecord(
            step.number,
            step.time,
            step.size,
            tuple(stages.peaks[scheme.peaks["wave_speeds"]]),
            *self.by_name(step.extrema),
            dict(zip(scheme.names, integrals("totals"), strict=True)),
            int(sums[scheme.sums.start("scaled")]),
            int(sums[scheme.sums.start("troubled")]),
            int(stages.peak("request")),
            divergence_error,
            tuple(self.drift),
        )
