"""The memory of a rank's Runge–Kutta registers, which a moved block uses again."""

import numpy as np
from numpy.typing import NDArray

from pbp.solver.block.aligned import aligned_zeros
from pbp.solver.block.layout import Layout

_KEPT_VALUES = 1 << 20  # per register. Fresh pages cost a small block more than all else in a move.


class Store:
    """Room for one register."""

    def __init__(self, reserved_values: int = 0) -> None:
        self._values = aligned_zeros(min(reserved_values, _KEPT_VALUES))
        self._values[:] = 0.0  # so that the pages exist

    def holds(self, state: NDArray) -> bool:
        return np.may_share_memory(self._values, state)

    def state_for(self, layout: Layout) -> NDArray:
        """With any content. What the store gave before is no longer valid."""
        size = layout.batch_count * layout.batch_size
        if size > len(self._values):
            return layout.new_state()
        shape = layout.batch_count, layout.scheme.variables, layout.scheme.modes, -1
        return self._values[:size].reshape(shape)
