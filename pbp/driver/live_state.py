"""A rank's block of the running solution, as a callback and the derived fields see it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pbp.driver.live_cells import LiveCells, first_level_region
from pbp.equations import contract
from pbp.errors import InputError
from pbp.io.evaluation import DerivedFields
from pbp.io.resampling import Resampled
from pbp.io.snapshot import Region, blanked
from pbp.mesh.geometry import legendre_coefficients
from pbp.mesh.leaf_order import finest_within
from pbp.parallel.partition import Block
from pbp.solver.diagnostics.neighbour_layers import layers_beyond
from pbp.solver.problem import Problem

if TYPE_CHECKING:
    from pbp.solver.solver import Solver


class LiveState:
    """This rank's block of the running solution. It changes with the run; its arrays are copies."""

    def __init__(self, solver: Solver, neighbourhood: Neighbourhood) -> None:
        self._solver, self._problem, self._neighbourhood = solver, solver.problem, neighbourhood
        self._equation = solver.problem.equation
        self._centers = solver.problem.on_level(0).mesh.centers()
        self._mask: tuple[Region, NDArray] | None = None

    def fetch(self) -> None:
        """Collective. Before each callback, in which one rank alone may ask for a derivative."""
        self._neighbourhood.fetch()

    @property
    def region(self) -> Region:
        """This rank's cells, as a slice of the whole mesh for each axis."""
        self._solver.mesher.pin_blocks()  # the callback may keep arrays of this block
        return first_level_region(self._solver)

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
    def level(self) -> NDArray:
        """The finest level within each cell, indexed [x, y, z]."""
        return finest_within(self._solver.tree)[self.region]

    @property
    def solid(self) -> NDArray:
        """True in the solid cells, indexed [x, y, z]."""
        if self._mask is None or self._mask[0] != self.region:
            self._mask = self.region, self._problem.is_solid(np.ogrid[self.region])
        return self._mask[1].copy()

    @property
    def coefficients(self) -> NDArray:
        """The Legendre coefficients, indexed [x, y, z, variable, mode]; 0 in a solid."""
        return _legendre(self._problem, self._solver.coefficients(self.region), self.region)

    def average(self, name: str, level: int = 0) -> NDArray:
        """A field of the cell averages, indexed [x, y, z], or [x, y, z, axis] for a vector.

        They are the region's on the uniform mesh of that level.
        """
        self._require_field(name)
        if not (isinstance(level, Integral) and 0 <= level <= self._problem.levels):
            raise InputError(f"level: expected 0 to {self._problem.levels}, not {level!r}")
        return self._average(name, int(level))

    def _average(self, name: str, level: int) -> NDArray:
        solid = self.solid
        averages = blanked(self._solver.coefficients(self.region)[..., 0], solid)
        fields = contract.fields(self._equation, list(np.moveaxis(averages, -1, 0)))
        if name in self._equation.vectors:
            parts = contract.components(self._equation, [name])
            return blanked(np.stack([fields[part] for part in parts], axis=-1), solid)
        if name in self._derived_names():
            fields = self._neighbourhood.fields([name]).of_averages(averages, self.region)
        return blanked(np.array(fields[name]), solid)

    def _derived_names(self) -> list[str]:
        derived = self._problem.case.derived
        return [*derived.fields, *derived.built_in]

    def _require_field(self, name: str) -> None:
        equation = self._equation
        nothing = [np.empty(0)] * len(contract.conserved_components(equation))
        known = dict.fromkeys([*contract.fields(equation, nothing), *self._derived_names()])
        if name not in known and name not in equation.vectors:
            raise InputError(f"there is no field {name!r}; choose from {', '.join(known)}")


class RefinedLiveState(LiveState):
    """As a refined `State` does, it shows itself on the mesh of level 0."""

    _cells: LiveCells | None = None

    def fetch(self) -> None:
        if self._cells is None or self._cells.layout is not self._solver.subdomain.layout:
            self._cells = LiveCells(self._solver, self._neighbourhood.fields)
        self._cells.fetch()

    def _on_level(self, level: int) -> Resampled:
        assert self._cells
        region = tuple(slice(span.start << level, span.stop << level) for span in self.region)
        return Resampled(self._cells, level, region)

    @property
    def solid(self) -> NDArray:
        return self._on_level(0).solid()

    @property
    def coefficients(self) -> NDArray:
        return _legendre(self._problem.on_level(0), self._on_level(0).stored(), self.region)

    def _average(self, name: str, level: int) -> NDArray:
        return self._on_level(level).average(name)


Callback = Callable[[LiveState], object]


class Neighbourhood:
    """A rank's block with the layer of cells around it, which derivatives need."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._problem = solver, solver.problem
        self._layers: list[NDArray] = []

    def fetch(self) -> None:
        """Collective. What it fetches holds until the next step."""
        solver = self._solver
        if solver.subdomain.comm.size > 1:
            self._layers = layers_beyond(solver.subdomain, solver.coefficients)

    def fields(self, names: Sequence[str]) -> DerivedFields:
        case, time, periodic = self._problem.case, self._solver.time, self._problem.periodic
        return DerivedFields(case.derived, names, case.scheme.degree, time, periodic, self._read)

    def _read(self, region: Region) -> NDArray:
        series = _legendre(self._problem, self._stored(region), region)
        return blanked(series, self._problem.is_solid(np.ogrid[region]))

    def _stored(self, region: Region) -> NDArray:
        """The region lies within the block, or within the layer beyond one of its sides."""
        block = self._solver.block
        corner = [span.start - start for span, start in zip(region, block.start, strict=True)]
        shape = tuple(span.stop - span.start for span in region)
        for axis, count in enumerate(self._problem.mesh.cells):
            if all(shape) and not 0 <= corner[axis] < block.shape[axis]:
                end = int(region[axis].start == block.stop[axis] % count)
                corner[axis] = 0
                return self._layers[2 * axis + end][Block(tuple(corner), shape).slices]
        return self._solver.coefficients(region)


def _legendre(problem: Problem, stored: NDArray, region: Region) -> NDArray:
    radial_cells = np.arange(region[-1].start, region[-1].stop)
    return legendre_coefficients(problem.mesh, problem.case.scheme.degree, stored, radial_cells)
