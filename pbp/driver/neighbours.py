"""A rank's part of the running solution with the cells around it, which derivatives need."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pbp.io.derived_fields import DerivedFields
from pbp.io.snapshot import Region, blanked
from pbp.mesh.geometry import legendre_coefficients
from pbp.parallel.partition import Block
from pbp.solver.problem import Problem
from pbp.solver.storage.layers import layers_beyond

if TYPE_CHECKING:
    from pbp.solver.solver import Solver


class Neighbours:
    def __init__(self, solver: Solver) -> None:
        self._solver, self._problem = solver, solver.problem
        self._layers: list[NDArray] = []

    def fetch(self) -> None:
        """Collective. What it fetches holds until the next step."""
        solver = self._solver
        if solver.subdomain.comm.size > 1:
            self._layers = layers_beyond(solver.subdomain, lambda _, at: solver.coefficients(at))

    def fields(self, names: Sequence[str]) -> DerivedFields:
        case, time, periodic = self._problem.case, self._solver.time, self._problem.periodic
        return DerivedFields(case.derived, names, case.scheme.degree, time, periodic, self._read)

    def _read(self, region: Region) -> NDArray:
        mesh, degree = self._problem.mesh, self._problem.case.scheme.degree
        radial_cells = np.arange(region[-1].start, region[-1].stop)
        series = legendre_coefficients(mesh, degree, self._stored(region), radial_cells)
        return blanked(series, solid_in(self._problem, region))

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


def solid_in(problem: Problem, region: tuple[slice, ...]) -> NDArray:
    """The mask of a box of cells, indexed [x, y, z]."""
    cells = [np.arange(span.start, span.stop) for span in region]
    return problem.is_solid(np.ix_(*cells))
