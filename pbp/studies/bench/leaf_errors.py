"""A solver's polynomials on all its levels, as averages over the cells of one uniform mesh."""

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.cells import Mesh
from pbp.mesh.geometry import legendre_coefficients
from pbp.simd import WIDTH
from pbp.solver.solver import Solver
from pbp.studies.references import polynomial_averages


def leaf_averages(solver: Solver, mesh: Mesh, variables: int = 1) -> NDArray:
    """Of the first variables on one rank, indexed [variable, x, y, z]. Solid cells give NaN."""
    layout, degree = solver.subdomain.layout, solver.scheme.degree
    total = np.zeros((variables, *mesh.cells))
    for level in np.unique(layout.levels).tolist():
        problem, is_on_level = solver.problem.on_level(level), layout.levels[:, None] == level
        batch, lane = np.nonzero(is_on_level & (np.arange(WIDTH) < layout.filled[:, None]))
        x, *others = layout.first[batch].T
        cells = [x + lane, *others]
        stored = solver.subdomain.state[batch, :variables, :, lane]
        stored[problem.is_solid(cells)] = np.nan
        series = np.zeros((*problem.mesh.cells, *stored.shape[1:]))  # zero under other levels
        series[tuple(cells)] = legendre_coefficients(problem.mesh, degree, stored, cells[-1])
        total += polynomial_averages(mesh, series, degree)
    return total
