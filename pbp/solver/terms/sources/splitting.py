"""A rank's side of the source: Strang splitting of the stiff cells, and the check of fronts."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from pbp.method.integrators import Integrator
from pbp.method.stability import resolved_decay
from pbp.method.step_rules import SourceRates
from pbp.solver.compilation import Calls, Kernel
from pbp.solver.component import Callback, Notices
from pbp.solver.diagnostics.diagnosis import first_cell
from pbp.solver.storage.batch import ASLEEP, Routines
from pbp.solver.storage.workspace import Workspace
from pbp.solver.subdomain import Subdomain
from pbp.solver.terms.sources import reaction_fronts, regimes, relaxation
from pbp.solver.terms.sources.narrow_spots import narrow_spot
from pbp.solver.terms.sources.regimes import Spans
from pbp.solver.terms.sources.source_cells import (
    DRAINED,
    ENTRIES,
    FRONT,
    PARTLY_STIFF,
    RESTING,
    RUNAWAY,
    SOURCE_PEAKS,
    UNRESOLVED,
)
from pbp.solver.terms.sources.substeps import MOST_SUBSTEPS
from pbp.solver.terms.sources.traced import TracedSource

_TROUBLES = {
    RUNAWAY: (
        "the source feeds on itself faster than waves cross {cell}. The mesh does not resolve "
        "that: compare with a finer one"
    ),
    UNRESOLVED: (
        f"the source cannot be followed in {MOST_SUBSTEPS:,} substeps in {{cell}}. Check that it "
        "is finite there, and does not switch back and forth"
    ),
    DRAINED: (
        "the source drives {cell}, out of its bounds. A sink must vanish with what it drains, as "
        "where(u > 0, -rate, 0) does"
    ),
}
_INTERVAL = 8  # steps from one look to the next, in which a front crosses a cell or two
_DETECTIONS_IN_A_FLOW = 4  # there, waves that have not yet parted may look like a front
_MOST_LEAD = 2.0  # in cells
_PARTS = 2.0**20  # of a cell, in which leads are summed, so that no order of ranks matters


def classify(cell: Routines, work: Workspace, u: NDArray, time: float, spans: Spans) -> None:
    for batch in range(len(u)):
        if work.activity.levels[batch] != ASLEEP:
            cell.classify(work, u, batch, time, spans)


def find_fronts(
    cell: Routines, work: Workspace, u: NDArray, time: float, duration: float, end: float
) -> None:
    for batch in range(len(u)):
        if work.activity.levels[batch] != ASLEEP:
            cell.find_fronts(work, u, batch, time, duration, end)


def relax(
    cell: Routines, work: Workspace, u: NDArray, time: float, half_step: float, is_after: bool
) -> None:
    for batch in range(len(u)):
        if work.activity.levels[batch] != ASLEEP:
            cell.relax(work, u, batch, time, half_step, is_after)


class _Kernels(NamedTuple):
    classify: Kernel
    relax: Kernel
    find_fronts: Kernel | None = None  # only for a source that reacts


def _load_kernels(subdomain: Subdomain, source: TracedSource) -> _Kernels:
    block = subdomain.arguments, subdomain.state
    calls: Calls = {classify: (*block, 0.0, Spans(0.0, 0.0, 0.0)), relax: (*block, 0.0, 0.0, True)}
    if source.reacting:
        calls[find_fronts] = (*block, 0.0, 0.0, 0.0)
    routines: dict[str, Kernel] = {
        "classify": regimes.classify,
        "relax": relaxation.relax,
        "find_fronts": reaction_fronts.find_fronts,
    }
    return _Kernels(*subdomain.compiler.load("source", routines, calls))


def _entry(subdomain: Subdomain, name: str) -> NDArray:
    return subdomain.work.own["source_entries"][:, ENTRIES.index(name)]


def _take_peaks(subdomain: Subdomain) -> dict[str, float]:
    """Collective. Those that the kernels have raised since the last call."""
    by_lane = subdomain.work.own["source_peaks"]
    peaks = by_lane.max(axis=1)
    by_lane[:] = 0.0
    subdomain.team.reduce(peaks, MPI.MAX)
    return dict(zip(SOURCE_PEAKS, peaks.tolist(), strict=True))


class SourceSplitting:
    """Every method but `undo` is collective."""

    is_like_a_stage, feeds_flow = False, True

    def __init__(
        self, subdomain: Subdomain, kernels: _Kernels, integrator: Integrator, notices: Notices
    ) -> None:
        self._subdomain, self._kernels, self._notices = subdomain, kernels, notices
        self._resolved_decay = resolved_decay(integrator)
        self._stable_decay = integrator.ssp_coefficient
        self.has_stiff_cells = False
        self._has_relaxed = False
        #: Why the last relaxation cannot be accepted, if so.
        self.obstacle = ""

    def classify(self, time: float, size: float, longest: float) -> SourceRates:
        """Sort the cells for a step of this size. The drain rate is at least 1/`longest`."""
        spans = Spans(size / self._resolved_decay, size / self._stable_decay, longest)
        self._kernels.classify(self._subdomain.arguments, self._subdomain.state, time, spans)
        peaks = _take_peaks(self._subdomain)
        self.has_stiff_cells = peaks["regime"] >= PARTLY_STIFF
        self._has_relaxed = False
        self.obstacle = ""
        return SourceRates(peaks["drain_rate"], peaks["decay_rate"])

    def relax(self, register: int, time: float, size: float, is_after: bool) -> bool:
        """Half of a step that starts or ends at this time. Returns whether it did anything."""
        state = self._subdomain.registers[register]
        self._kernels.relax(self._subdomain.arguments, state, time, size / 2, is_after)
        self._has_relaxed |= not is_after
        peaks = _take_peaks(self._subdomain)
        if (trouble := peaks["trouble"]) and f"source {trouble}" not in self._notices:
            cell = first_cell(self._subdomain, state, _entry(self._subdomain, "trouble") == trouble)
            text = _TROUBLES[trouble].format(cell=cell)
            if trouble >= UNRESOLVED:
                self.obstacle = text + self._advice_on_scalars()
            else:
                self._notices.setdefault(f"source {trouble}", f"at t = {time:.6g}, {text}")
        return peaks["moved"] > 0 or bool(self.obstacle)

    def _advice_on_scalars(self) -> str:
        names, variables = self._subdomain.scheme.names, self._subdomain.scheme.carried.values()
        carried = ", ".join(each.stored for each in variables if each.is_fraction)
        return carried and (
            f". It must also keep each fraction in [0, 1], so a sink of {names[0]} needs one of "
            f"{carried} too"
        )

    def undo(self) -> None:
        """Put the step's start back into register 0."""
        if self._has_relaxed:
            relaxed = (_entry(self._subdomain, "regime") >= PARTLY_STIFF).any(axis=1)
            self._subdomain.state[relaxed] = self._subdomain.work.own["unrelaxed"][relaxed]
        self._has_relaxed = False


class _FrontWatch:
    """Judges, in the course of a run, whether its reaction fronts move at their speeds."""

    def __init__(self, subdomain: Subdomain, kernels: _Kernels) -> None:
        self._subdomain, self._kernels = subdomain, kernels
        self._span = subdomain.problem.case.time
        self._detections, self._lead, self._looked_at = 0, 0.0, self._span.start

    def carry(self) -> dict[str, Any]:
        return {"front_sightings": self._detections, "front_lead": [self._lead, self._looked_at]}

    def resume(self, carry: dict[str, Any]) -> None:
        self._detections = carry.get("front_sightings", 0)
        self._lead, self._looked_at = carry.get("front_lead", [0.0, carry["time"]])

    def _find(self, time: float) -> None:
        subdomain = self._subdomain
        assert self._kernels.find_fronts
        _entry(subdomain, "lead")[:], _entry(subdomain, "ignites")[:] = math.nan, 0.0
        times = time, self._span.duration, self._span.end
        self._kernels.find_fronts(subdomain.arguments, subdomain.state, *times)

    def least_levels(self, time: float) -> ArrayLike:
        """A front's speed depends on the cells' size, so it gets the finest."""
        subdomain = self._subdomain
        if not (self._kernels.find_fronts and subdomain.problem.is_adaptive):
            return 0
        self._find(time)
        subdomain.work.own["source_peaks"][:] = 0.0
        is_front = (_entry(subdomain, "ignites") > 0) | np.isfinite(_entry(subdomain, "lead"))
        return subdomain.problem.levels * is_front

    def fault(self, step: int, time: float) -> str:
        """Collective. Describes a front that the mesh cannot move at its speed, if there is one."""
        subdomain = self._subdomain
        is_due = step % _INTERVAL == 0
        # An edge that runs away can cross a small mesh between two looks.
        is_suspected = step < _INTERVAL or self._detections > 0 or self._lead > 0
        if not (self._kernels.find_fronts and (is_due or is_suspected)):
            return ""
        self._find(time)
        peaks = _take_peaks(subdomain)
        fault = (is_due and self._thin_front(peaks)) or self._front_ahead(time)
        return fault and f"at t = {time:.6g}, {fault}"

    def _thin_front(self, peaks: dict[str, float]) -> str:
        subdomain = self._subdomain
        self._detections = max(self._detections + (1 if peaks["trouble"] == FRONT else -1), 0)
        if self._detections < (_DETECTIONS_IN_A_FLOW if subdomain.scheme.flow.vectors else 1):
            return ""
        marked = _entry(subdomain, "trouble") == FRONT
        return (
            "the source ignites within a front that is thinner than "
            f"{first_cell(subdomain, subdomain.state, marked)}. That front would move at a wrong "
            f"speed: make the cells {math.ceil(min(peaks['excess'], 1e18)):,} times finer, or the "
            "reaction that much slower"
        )

    def _front_ahead(self, time: float) -> str:
        """By the mean over the edges, of which a few may look fast by chance."""
        subdomain = self._subdomain
        gains = _entry(subdomain, "lead") * (time - self._looked_at)
        if subdomain.problem.is_adaptive:
            gains[subdomain.layout.widths() > 1] = math.nan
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


class SourceCallback(Callback):
    def __init__(
        self, subdomain: Subdomain, source: TracedSource, integrator: Integrator, notices: Notices
    ) -> None:
        self._subdomain, self._source, self._notices = subdomain, source, notices
        kernels = _load_kernels(subdomain, source)
        self.splitting: SourceSplitting = SourceSplitting(subdomain, kernels, integrator, notices)
        self._fronts = _FrontWatch(subdomain, kernels)

    def data_faults(self) -> dict[str, str]:
        subdomain = self._subdomain
        fault = max(subdomain.comm.allgather(subdomain.auxiliary.faults["source"]))
        block = subdomain.problem, subdomain.layout, subdomain.comm
        return {"spot": fault or narrow_spot(self._source, *block)}

    def state_faults(self, step: int, time: float) -> dict[str, str]:
        return {} if "front" in self._notices else {"front": self._fronts.fault(step, time)}

    def least_levels(self, time: float) -> ArrayLike:
        return self._fronts.least_levels(time)

    def resting_batches(self, time: float) -> NDArray:
        duration = self._subdomain.problem.case.time.duration
        self.splitting.classify(time, duration, duration)
        is_resting = (_entry(self._subdomain, "regime") == RESTING).all(axis=1)
        return np.asarray(is_resting & (not self._source.reads_time))

    def scalar_bounds(self, data_range: Sequence[float], bounds: list[float]) -> list[float]:
        return [-math.inf, math.inf]

    def advice(self) -> str:
        return "Check that the source is finite there and leaves the state admissible."

    def carry(self) -> dict[str, Any]:
        return self._fronts.carry()

    def resume(self, carry: dict[str, Any]) -> None:
        self._fronts.resume(carry)
