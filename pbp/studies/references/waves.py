"""The exact cell averages of a smooth wave."""

import numpy as np
from numpy.typing import NDArray

from pbp.case import Case
from pbp.method.basis import tensor_gauss_rule

_POINTS = 5  # per axis: exact to round-off from some 16 cells per wavelength


def exact_averages(case: Case) -> NDArray:
    """Of the conserved variables at the case's end, indexed [x, y, z, variable]."""
    assert case.exact is not None
    mesh, equation = case.mesh.build(), case.equation.instance
    cells = np.indices(mesh.cells)
    averages = np.zeros(())
    for offset, weight in zip(*tensor_gauss_rule(_POINTS, mesh.dim), strict=True):
        x = [mesh.coordinate(axis, cells[axis], offset[axis]) for axis in range(mesh.dim)]
        conserved = equation.to_conserved(case.exact(x, case.time.end))
        averages = averages + weight * np.stack(np.broadcast_arrays(*conserved), axis=-1)
    return averages
