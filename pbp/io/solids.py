"""Solid cells in what is stored and shown. Their coefficients are 0, and their fields are NaN."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pbp.io.state import State
    from pbp.solver.problem import Problem


def solid_in(problem: Problem, region: tuple[slice, ...]) -> NDArray:
    """The mask of a box of cells, indexed [x, y, z]."""
    cells = [np.arange(span.start, span.stop) for span in region]
    return problem.is_solid(np.ix_(*cells))


def keep_saved_staircase(problem: Problem, state: State) -> bool:
    """For a restart. True if its run began with no cells for the thin parts, and so keeps none."""
    staircase = problem.staircase
    if staircase is None or not len(staircase.thin_cells):
        return False
    cell = staircase.cells(staircase.thin_cells[0])
    if state.read_solid(tuple(slice(index, index + 1) for index in cell)).any():
        return False
    staircase.thin_cells = staircase.thin_cells[:0]
    return True


def blanked(values: NDArray, solid: NDArray) -> NDArray:
    """With NaN where the mask holds, which covers the leading axes."""
    if not solid.any():
        return values
    return np.where(solid.reshape(solid.shape + (1,) * (values.ndim - solid.ndim)), np.nan, values)
