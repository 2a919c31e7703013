"""The memory of a rank's Runge–Kutta registers, which a moved block uses again.

Fresh pages would cost more than all else in a move.
"""

from numpy.typing import NDArray

from pbp.solver.block.aligned import aligned_zeros
from pbp.solver.block.layout import Layout

_MOST_RESERVED = 1 << 20  # values in each register
_HEADROOM = 1.5  # it takes no memory until a block grows into it
_MOST_SPARE = 4  # a store that is so many times too large is given back


def reserve_for(first_values: int, most_values: int) -> int:
    """The values that a register takes at once, if its block is small and may grow."""
    return min(most_values, _MOST_RESERVED) if first_values < _MOST_RESERVED else 0


class Store:
    """Room for one register."""

    def __init__(self, values: int) -> None:
        self._values = aligned_zeros(values)
        self._values[:] = 0.0  # so that the pages exist

    def suits(self, layout: Layout) -> bool:
        size = layout.batch_count * layout.batch_size
        return size <= len(self._values) <= max(_MOST_SPARE * size, _MOST_RESERVED)

    def state_for(self, layout: Layout) -> NDArray:
        """Each batch has what that of its number had, if the store suits the layout."""
        size = layout.batch_count * layout.batch_size
        if not self.suits(layout):
            del self._values
            self._values = aligned_zeros(max(int(_HEADROOM * size), _MOST_RESERVED))
        shape = layout.batch_count, layout.scheme.variables, layout.scheme.modes, -1
        return self._values[:size].reshape(shape)
