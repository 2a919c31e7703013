"""What a callback is shown."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pbp.case.problem import Problem
from pbp.equations import contract
from pbp.errors import InputError

if TYPE_CHECKING:
    from pbp.solver.solver import Solver


class LiveState:
    """This rank's block of the running solution. It changes with the run; its arrays are copies."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self._equation, self._solver = problem.equation, solver
        self._centers = problem.mesh.centers()

    @property
    def region(self) -> tuple[slice, ...]:
        """This rank's cells, as a slice of the whole mesh for each axis."""
        return self._solver.block.slices

    @property
    def centers(self) -> tuple[NDArray, ...]:
        return tuple(x[span] for x, span in zip(self._centers, self.region, strict=True))

    @property
    def time(self) -> float:
        return self._solver.time

    @property
    def step(self) -> int:
        return self._solver.step

    @property
    def coefficients(self) -> NDArray:
        """Indexed [x, y, z, variable, mode]."""
        return self._solver.coefficients(self.region)

    def average(self, name: str) -> NDArray:
        """A field of the cell averages, indexed [x, y, z], or [x, y, z, axis] for a vector."""
        averages = list(np.moveaxis(self._solver.coefficients(self.region)[..., 0], -1, 0))
        fields = contract.fields(self._equation, averages)
        if name in self._equation.vectors:
            parts = contract.components(self._equation, [name])
            return np.stack([fields[part] for part in parts], axis=-1)
        if name not in fields:
            raise InputError(f"there is no field {name!r}; choose from {', '.join(fields)}")
        return np.array(fields[name])


Callback = Callable[[LiveState], object]
