"""Judging, in the course of a run, whether its reaction fronts move at their speeds."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI

from pbp.solver.compilation import Kernels
from pbp.solver.diagnostics.diagnosis import first_cell
from pbp.solver.storage.subdomain import Subdomain
from pbp.solver.terms.sources.cells import FRONT
from pbp.solver.terms.sources.splitting import take_peaks

_INTERVAL = 8  # steps from one look to the next, in which a front crosses a cell or two
_SIGHTINGS_IN_A_FLOW = 4  # there, waves that have not yet parted may look like a front
_MOST_LEAD = 2.0  # in cells
_PARTS = 2.0**20  # of a cell, in which leads are summed, so that no order of ranks matters


class FrontWatch:
    def __init__(self, subdomain: Subdomain, kernels: Kernels) -> None:
        self._subdomain, self._kernels = subdomain, kernels
        self._span = subdomain.problem.case.time
        self._sightings, self._lead, self._looked_at = 0, 0.0, self._span.start

    def carry(self) -> dict[str, Any]:
        return {"front_sightings": self._sightings, "front_lead": [self._lead, self._looked_at]}

    def resume(self, carry: dict[str, Any]) -> None:
        self._sightings = carry.get("front_sightings", 0)
        self._lead, self._looked_at = carry.get("front_lead", [0.0, carry["time"]])

    def fault(self, step: int, time: float) -> str:
        """Collective. Describes a front that the mesh cannot move at its speed, if there is one."""
        subdomain, source = self._subdomain, self._subdomain.scheme.source
        is_due = step % _INTERVAL == 0
        # An edge that runs away can cross a small mesh between two looks.
        is_wary = step < _INTERVAL or self._sightings > 0 or self._lead > 0
        if not (source and source.reacting and (is_due or is_wary)):
            return ""
        subdomain.work.sources.entry("lead")[:] = math.nan
        times = time, self._span.duration, self._span.end
        self._kernels.find_fronts(subdomain.arguments, subdomain.state, *times)
        peaks = take_peaks(subdomain)
        fault = (is_due and self._thin_front(peaks)) or self._front_ahead(time)
        return fault and f"at t = {time:.6g}, {fault}"

    def _thin_front(self, peaks: dict[str, float]) -> str:
        subdomain = self._subdomain
        self._sightings = max(self._sightings + (1 if peaks["trouble"] == FRONT else -1), 0)
        if self._sightings < (_SIGHTINGS_IN_A_FLOW if subdomain.scheme.flow.vectors else 1):
            return ""
        marked = subdomain.work.sources.entry("trouble") == FRONT
        return (
            "the source ignites within a front that is thinner than "
            f"{first_cell(subdomain, subdomain.state, marked)}. That front would move at a wrong "
            f"speed: make the cells {math.ceil(min(peaks['excess'], 1e18)):,} times finer, or the "
            "reaction that much slower"
        )

    def _front_ahead(self, time: float) -> str:
        """By the mean over the edges, of which a few may look fast by chance."""
        subdomain = self._subdomain
        gains = subdomain.work.sources.entry("lead") * (time - self._looked_at)
        parts = np.rint(gains[np.isfinite(gains) & subdomain.fluid_lanes()] * _PARTS)
        sums = np.array([parts.sum(), parts.size])
        subdomain.team.reduce(sums, MPI.SUM)
        self._lead = max(self._lead + float(sums[0] / max(sums[1], 1)) / _PARTS, 0.0)
        self._looked_at = time
        if self._lead <= _MOST_LEAD:
            return ""
        return (
            "the source ignites in the faint tail that the mesh smears out beside a front, as in "
            f"{first_cell(subdomain, subdomain.state, gains > 0)}. That front moves at a wrong "
            "speed: use finer cells or a slower reaction. No mesh serves a source that any trace "
            "switches on, so set its threshold well away from the unlit state"
        )
