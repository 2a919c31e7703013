"""The distance of a run's cell averages from an exact solution, on a Cartesian mesh."""

import numpy as np

from pbp.studies.references import reference_averages
from support.solving import coefficients


def exact_means(mesh, function):
    points, weights = np.polynomial.legendre.leggauss(6)
    lines = [
        (lower + (np.arange(count)[:, None] + (1 + points) / 2) * width).ravel()
        for lower, count, width in zip(mesh.lower, mesh.cells, mesh.spacing, strict=True)
    ]
    values = function(*np.meshgrid(*lines, indexing="ij"))
    values = values.reshape([size for count in mesh.cells for size in (count, len(points))])
    for axis in range(mesh.dim):
        values = np.tensordot(values, weights / 2, (axis + 1, 0))
    return values


def mean_error(solver, function, variable=0):
    found = coefficients(solver)[..., variable, 0]
    return float(np.mean(abs(found - exact_means(solver.problem.mesh, function))))


def density_error(case, averages):
    """The mean absolute difference from a shipped case's reference, on the case's own mesh."""
    if averages.shape != case.mesh.cells:
        raise ValueError(f"averages of shape {averages.shape} for {case.mesh.cells} cells")
    return float(np.abs(averages - reference_averages(case)[0]).mean())


def orders(errors):
    """Between meshes that are each twice as fine as the one before."""
    return -np.diff(np.log2(errors))
