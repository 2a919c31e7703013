"""The source's data, and what is kept of it in each cell through a step."""

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value
from pbp.simd import WIDTH
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import Memory
from pbp.solver.component import Term
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch
from pbp.solver.storage.layout import Layout, aligned_zeros
from pbp.solver.terms.sources.traced import TracedSource

# `owed` is the time that the stages have left out, and `lead` what a front gains on the flow.
ENTRIES = ("regime", "owed", "trouble", "lead", "ignites")
SOURCE_PEAKS = ("regime", "drain_rate", "decay_rate", "trouble", "moved", "excess")
# Values of `regime`. A resting cell is constant, and its source is zero. In one that is partly
# stiff, the stages take the source of the mechanical variables.
RESTING, MILD, PARTLY_STIFF, STIFF = 0.0, 1.0, 2.0, 3.0
# Values of `trouble`. The last two reject the step.
RUNAWAY, FRONT, UNRESOLVED, DRAINED = 1.0, 2.0, 3.0, 4.0


class SourceData(Term):
    """What kernels read and write of a source."""

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.formula = TracedSource(problem)
        #: Then the mesh follows what a coarse cell misses, and only the finest are judged.
        self.is_adaptive = problem.is_adaptive
        scheme.parameters.add(source=len(self.formula.numbers))
        scheme.auxiliary.add(profiles=len(self.formula.profiles) * scheme.points)

    def set_parameters(self, scheme: Scheme, parameters: Parameters) -> None:
        parameters["source"] = self.formula.numbers

    def arrays(self, layout: Layout) -> dict[str, NDArray]:
        return {
            # Side by side, as a stage reads them together.
            "source_entries": aligned_zeros(layout.batch_count, len(ENTRIES), WIDTH),
            # The step's start, in the batches that a stiff source has changed.
            "unrelaxed": layout.new_state(),
            "source_peaks": aligned_zeros(len(SOURCE_PEAKS), WIDTH),
        }


def source_of(batch: Batch) -> TracedSource:
    term = batch.scheme.term(SourceData)
    assert term is not None
    return term.formula


def coarseness(batch: Batch) -> Value:
    """The cell's width over that of the cells which the mesh can give its place."""
    term = batch.scheme.term(SourceData)
    return batch.width if term and term.is_adaptive else 1.0


def source_entry(batch: Batch, name: str) -> Memory:
    return batch.work.own.source_entries.at(batch.number * len(ENTRIES) + ENTRIES.index(name))


def raise_source_peak(batch: Batch, name: str, value: Value, lanes: Mask) -> None:
    peak = batch.work.own.source_peaks.at(SOURCE_PEAKS.index(name))
    peak[0] = where(lanes, np.maximum(value, peak[0]), peak[0])


def note_trouble(batch: Batch, trouble: Value, lanes: Mask) -> None:
    noted = source_entry(batch, "trouble")
    noted[0] = where(lanes, np.maximum(trouble, noted[0]), noted[0])
    raise_source_peak(batch, "trouble", trouble, lanes)
