"""The memory of a rank's Runge–Kutta registers, which a moved block uses again.

Fresh pages would cost more than all else in a move.
"""

from numpy.typing import NDArray

from pbp.solver.storage.aligned import aligned_zeros
from pbp.solver.storage.layout import Layout

_MOST_RESERVED = 1 << 20  # values in each register


def reserve_for(first_values: int, most_values: int) -> int:
    """The values that a register takes at once, if its block is small and may grow."""
    return min(most_values, _MOST_RESERVED) if first_values < _MOST_RESERVED else 0


class Store:
    """Room for one register. It grows once, to the most: pages take no memory until written."""

    def __init__(self, values: int, most_values: int) -> None:
        self._values, self._most_values = aligned_zeros(values), most_values
        self._values[:] = 0.0  # so that the pages exist

    def suits(self, layout: Layout) -> bool:
        return layout.batch_count * layout.batch_size <= len(self._values)

    def state_for(self, layout: Layout) -> NDArray:
        """Each batch has what that of its number had, if the store suits the layout."""
        size = layout.batch_count * layout.batch_size
        if not self.suits(layout):
            del self._values
            self._values = aligned_zeros(max(size, self._most_values))
        shape = layout.batch_count, layout.scheme.variables, layout.scheme.modes, -1
        return self._values[:size].reshape(shape)
