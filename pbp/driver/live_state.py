"""What a callback is shown."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pbp.driver.neighbours import Neighbours, solid_in
from pbp.equations import contract
from pbp.errors import InputError
from pbp.io.snapshot import blanked
from pbp.mesh.geometry import legendre_coefficients
from pbp.solver.problem import Problem

if TYPE_CHECKING:
    from pbp.solver.solver import Solver


class LiveState:
    """This rank's block of the running solution. It changes with the run; its arrays are copies."""

    def __init__(self, problem: Problem, solver: Solver, neighbours: Neighbours) -> None:
        self._equation, self._solver = problem.equation, solver
        self._problem, self._neighbours = problem, neighbours
        self._centers = problem.mesh.centers()
        self._mask: tuple[tuple[slice, ...], NDArray] | None = None

    @property
    def region(self) -> tuple[slice, ...]:
        """This rank's cells, as a slice of the whole mesh for each axis."""
        self._solver.pin_blocks()  # the callback may keep arrays of this block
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
    def solid(self) -> NDArray:
        """True in the solid cells, indexed [x, y, z]."""
        if self._mask is None or self._mask[0] != self.region:
            self._mask = self.region, solid_in(self._problem, self.region)
        return self._mask[1].copy()

    @property
    def coefficients(self) -> NDArray:
        """The Legendre coefficients, indexed [x, y, z, variable, mode]; 0 in a solid."""
        mesh, degree = self._problem.mesh, self._problem.case.scheme.degree
        radial_cells = np.arange(mesh.cells[-1])[self.region[-1]]
        stored = self._solver.coefficients(self.region)
        return legendre_coefficients(mesh, degree, stored, radial_cells)

    def average(self, name: str) -> NDArray:
        """A field of the cell averages, indexed [x, y, z], or [x, y, z, axis] for a vector."""
        solid = self.solid
        averages = blanked(self._solver.coefficients(self.region)[..., 0], solid)
        fields = contract.fields(self._equation, list(np.moveaxis(averages, -1, 0)))
        if name in self._equation.vectors:
            parts = contract.components(self._equation, [name])
            return blanked(np.stack([fields[part] for part in parts], axis=-1), solid)
        case = self._problem.case
        others = [*case.derived.fields, *case.derived.built_in]
        if name in others:
            fields = self._neighbours.fields([name]).of_averages(averages, self.region)
        if name not in fields:
            known = ", ".join(dict.fromkeys([*fields, *others]))
            raise InputError(f"there is no field {name!r}; choose from {known}")
        return blanked(np.array(fields[name]), solid)


Callback = Callable[[LiveState], object]
