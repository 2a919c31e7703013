"""A block's cell averages in an array of their own, for the totals and for stencils."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.control import Index
from pbp.simd.memory import Memory
from pbp.solver.scheme import Scheme
from pbp.solver.storage.aligned import aligned_zeros
from pbp.solver.storage.batch import Batch, Work
from pbp.solver.storage.layout import Layout


class Averages(NamedTuple):
    values: NDArray  # [variable, z, y, x] with ghost layers
    strides: NDArray  # along x, y, z, then between variables
    queue: NDArray  # of cells whose stencils are to be read: offsets in the state and in `values`

    @classmethod
    def of(cls, layout: Layout) -> Self:
        values = aligned_zeros(layout.scheme.variables * layout.average_strides[-1])
        queue = np.zeros((2, 2 * WIDTH), dtype=np.int64)
        return cls(values, np.array(layout.average_strides), queue)


def store_averages(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    batch = Batch(scheme, work, state, number)
    for variable, mean in enumerate(batch.average()):
        batch.stored_average(variable)[0] = mean
        batch.stored_average(variable).prefetch(2)  # for the batch after next
