"""Solid cells in what is stored and shown. Their coefficients are 0, and their fields are NaN."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pbp.case.problem import Problem


def solid_in(problem: Problem, region: tuple[slice, ...]) -> NDArray:
    """The mask of a box of cells, indexed [x, y, z]."""
    cells = [np.arange(span.start, span.stop) for span in region]
    shape = tuple(map(len, cells))
    if not problem.has_solid or 0 in shape:  # a user's function need not cope with no points
        return np.zeros(shape, dtype=bool)
    return problem.is_solid(np.ix_(*cells))


def blanked(values: NDArray, solid: NDArray) -> NDArray:
    """With NaN where the mask holds, which covers the leading axes."""
    if not solid.any():
        return values
    return np.where(solid.reshape(solid.shape + (1,) * (values.ndim - solid.ndim)), np.nan, values)
