"""Strang splitting for the cells whose source is too fast for the stages."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.case.problem import Problem
from pbp.method.integrators import Integrator
from pbp.method.stability import resolved_decay
from pbp.method.step_rules import SourceRates
from pbp.solver.cell.sources import Spans
from pbp.solver.cell.substeps import MOST_SUBSTEPS
from pbp.solver.diagnosis import first_cell
from pbp.solver.notices import Notices
from pbp.solver.stages import Stages
from pbp.solver.workspace import (
    DRAINED,
    FRONT,
    RESTING,
    SOURCE_ENTRIES,
    SOURCE_PEAKS,
    SPENT,
    STIFF,
    UNRESOLVED,
)

_TROUBLES = {
    FRONT: (
        "the source feeds on itself faster than waves cross {cell}. A front that is thinner than "
        "a cell may move at a wrong speed: compare with a finer mesh"
    ),
    SPENT: (
        "the source has used up a positive variable, to within round-off, in {cell}. While that "
        "lasts, no term of the source acts there: give the sink a level at which it ends"
    ),
    UNRESOLVED: (
        f"the source cannot be followed in {MOST_SUBSTEPS:,} substeps in {{cell}}. Check that it "
        "is finite there, and does not switch back and forth"
    ),
    DRAINED: (
        "the source drives {cell}, out of its bounds. A sink must vanish with what it drains"
    ),
}


class Splitting:
    """Every method but `undo` is collective."""

    def __init__(
        self, problem: Problem, stages: Stages, integrator: Integrator, notices: Notices
    ) -> None:
        self._problem, self._stages, self._notices = problem, stages, notices
        self._resolved_decay = resolved_decay(integrator)
        self._stable_decay = integrator.ssp_coefficient
        self._entries = dict(
            zip(SOURCE_ENTRIES, stages.work.source_cells.swapaxes(0, 1), strict=True)
        )
        self.has_stiff_cells = False
        self._has_relaxed = False
        #: Why the last relaxation cannot be accepted, if so.
        self.obstacle = ""

    def _reduce(self) -> dict[str, float]:
        peaks = self._stages.work.source_peaks.max(axis=1)
        self._stages.work.source_peaks[:] = 0.0
        self._stages.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        return dict(zip(SOURCE_PEAKS, peaks.tolist(), strict=True))

    def classify(self, time: float, size: float, longest: float) -> SourceRates:
        """Sort the cells for a step of this size. The drain rate is at least 1/`longest`."""
        stages = self._stages
        spans = Spans(size / self._resolved_decay, size / self._stable_decay, longest)
        kernels, state = stages.kernels, stages.registers[0]
        kernels.classify(kernels.cell, stages.work, state, time, spans)
        peaks = self._reduce()
        self.has_stiff_cells, self._has_relaxed, self.obstacle = peaks["regime"] == STIFF, False, ""
        return SourceRates(peaks["drain_rate"], peaks["decay_rate"])

    def resting_batches(self, time: float) -> NDArray:
        """Those that the source will leave alone for as long as the flow does."""
        end = self._problem.case.time.end
        self.classify(time, end, end)
        is_resting = (self._entries["regime"] == RESTING).all(axis=1)
        return np.asarray(is_resting & (not self._stages.scheme.source_reads_time))

    def relax(self, register: int, time: float, size: float, is_after: bool) -> bool:
        """Half of a step that starts or ends at this time. Returns whether it did anything."""
        stages, state = self._stages, self._stages.registers[register]
        stages.kernels.relax(stages.kernels.cell, stages.work, state, time, size / 2, is_after)
        self._has_relaxed |= not is_after
        peaks = self._reduce()
        if (trouble := peaks["trouble"]) and f"source {trouble}" not in self._notices:
            cell = first_cell(self._problem, stages, state, self._entries["trouble"] == trouble)
            text = _TROUBLES[trouble].format(cell=cell)
            if trouble >= UNRESOLVED:
                self.obstacle = text
            else:
                self._notices.add(f"source {trouble}", f"at t = {time:.6g}, {text}")
        return peaks["moved"] > 0 or bool(self.obstacle)

    def undo(self) -> None:
        """Put the step's start back into register 0."""
        if self._has_relaxed:
            relaxed = (self._entries["regime"] == STIFF).any(axis=1)
            self._stages.registers[0][relaxed] = self._stages.work.unrelaxed[relaxed]
        self._has_relaxed = False
