"""What is kept of each cell's source through a step."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value
from pbp.simd import WIDTH
from pbp.simd.lanes import Mask, where
from pbp.solver.block.aligned import aligned_zeros
from pbp.solver.block.batch import Batch
from pbp.solver.block.layout import Layout

SOURCE_PEAKS = ("regime", "drain_rate", "decay_rate", "trouble", "moved")
# Values of `regime`. A resting cell is constant, and its source is zero.
RESTING, MILD, STIFF = 0.0, 1.0, 2.0
# Values of `trouble`. The last two reject the step.
FRONT, SPENT, UNRESOLVED, DRAINED = 1.0, 2.0, 3.0, 4.0


class SourceCells(NamedTuple):
    regime: NDArray  # [batch, lane], like the next two
    owed: NDArray  # the time for which the stages have left the source out
    trouble: NDArray
    unrelaxed: NDArray  # the step's start, in the batches that a stiff source has changed
    peaks: NDArray  # [one of SOURCE_PEAKS, lane]

    @classmethod
    def of(cls, layout: Layout) -> Self:
        scheme = layout.scheme
        count = layout.batch_count if scheme.source else 0
        regime, owed, trouble = aligned_zeros(3, count, WIDTH)
        unrelaxed = aligned_zeros(count, scheme.variables, scheme.modes, WIDTH)
        return cls(regime, owed, trouble, unrelaxed, aligned_zeros(len(SOURCE_PEAKS), WIDTH))


def raise_source_peak(batch: Batch, name: str, value: Value, lanes: Mask) -> None:
    peak = batch.work.sources.peaks.at(SOURCE_PEAKS.index(name))
    peak[0] = where(lanes, np.maximum(value, peak[0]), peak[0])


def note_trouble(batch: Batch, trouble: Value, lanes: Mask) -> None:
    noted = batch.work.sources.trouble.at(batch.number)
    noted[0] = where(lanes, np.maximum(trouble, noted[0]), noted[0])
    raise_source_peak(batch, "trouble", trouble, lanes)
