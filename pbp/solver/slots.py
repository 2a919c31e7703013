"""Named ranges of flat arrays, so that Python and kernels agree on what is where."""

from itertools import accumulate
from typing import Any

import numpy as np


class Slots:
    def __init__(self, **sizes: int) -> None:
        self.sizes: dict[str, int] = {}
        #: The length of those from `add_leading`, which come first.
        self.leading = 0
        self.add(**sizes)

    def add_leading(self, **sizes: int) -> None:
        assert sizes.keys().isdisjoint(self.sizes)
        self.sizes = sizes | self.sizes
        self.leading += sum(sizes.values())
        self.add()

    def add(self, **sizes: int) -> None:
        """Several components may ask for one slot."""
        assert all(self.sizes.get(name, size) == size for name, size in sizes.items())
        self.sizes |= sizes
        ends = accumulate(self.sizes.values())
        self._ranges = {
            name: slice(end - size, end)
            for (name, size), end in zip(self.sizes.items(), ends, strict=True)
        }
        self.size = sum(self.sizes.values())

    def __contains__(self, name: str) -> bool:
        return name in self._ranges

    def __getitem__(self, name: str) -> slice:
        return self._ranges[name]

    def start(self, name: str) -> int:
        return self._ranges[name].start

    @property
    def outline(self) -> str:
        return f"{self.sizes} {self.leading}"


class Parameters:
    """The numbers that kernels read, and that may change without a new compilation."""

    def __init__(self, slots: Slots) -> None:
        self.values = np.zeros(slots.size)
        self._views = {name: self.values[slots[name]] for name in slots.sizes}

    def __getitem__(self, name: str) -> list[float]:
        return list(self._views[name])

    def __setitem__(self, name: str, value: Any) -> None:
        self._views[name][:] = value
