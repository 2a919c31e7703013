"""What is kept of each cell's source through a step."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value
from pbp.simd import WIDTH
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import Memory
from pbp.solver.storage.aligned import aligned_zeros
from pbp.solver.storage.batch import Batch
from pbp.solver.storage.layout import Layout

# `owed` is the time that the stages have left out, and `lead` what a front gains on the flow.
ENTRIES = ("regime", "owed", "trouble", "lead")
SOURCE_PEAKS = ("regime", "drain_rate", "decay_rate", "trouble", "moved", "excess")
# Values of `regime`. A resting cell is constant, and its source is zero. In one that is partly
# stiff, the stages take the source of the mechanical variables.
RESTING, MILD, PARTLY_STIFF, STIFF = 0.0, 1.0, 2.0, 3.0
# Values of `trouble`. The last two reject the step.
RUNAWAY, FRONT, UNRESOLVED, DRAINED = 1.0, 2.0, 3.0, 4.0


class SourceCells(NamedTuple):
    entries: NDArray  # [batch, one of ENTRIES, lane]: side by side, as a stage reads them together
    unrelaxed: NDArray  # the step's start, in the batches that a stiff source has changed
    peaks: NDArray  # [one of SOURCE_PEAKS, lane]

    @classmethod
    def of(cls, layout: Layout) -> Self:
        scheme = layout.scheme
        count = layout.batch_count if scheme.source else 0
        entries = aligned_zeros(count, len(ENTRIES), WIDTH)
        unrelaxed = aligned_zeros(count, scheme.variables, scheme.modes, WIDTH)
        return cls(entries, unrelaxed, aligned_zeros(len(SOURCE_PEAKS), WIDTH))

    def entry(self, name: str) -> NDArray:
        return self.entries[:, ENTRIES.index(name)]


def source_entry(batch: Batch, name: str) -> Memory:
    return batch.work.sources.entries.at(batch.number * len(ENTRIES) + ENTRIES.index(name))


def raise_source_peak(batch: Batch, name: str, value: Value, lanes: Mask) -> None:
    peak = batch.work.sources.peaks.at(SOURCE_PEAKS.index(name))
    peak[0] = where(lanes, np.maximum(value, peak[0]), peak[0])


def note_trouble(batch: Batch, trouble: Value, lanes: Mask) -> None:
    noted = source_entry(batch, "trouble")
    noted[0] = where(lanes, np.maximum(trouble, noted[0]), noted[0])
    raise_source_peak(batch, "trouble", trouble, lanes)
