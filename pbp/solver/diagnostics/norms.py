"""Errors against an exact solution."""

import numpy as np
from mpi4py import MPI

from pbp.equations import contract
from pbp.method.basis import basis_values, tensor_gauss_rule
from pbp.solver.block.subdomain import Subdomain
from pbp.solver.block.tables import filled_lanes
from pbp.solver.sampling import chunks, positions


def error_norms(subdomain: Subdomain, time: float) -> dict[str, dict[str, float]]:
    """By primitive component, and for a vector by its length too, on k+3 points per axis."""
    problem = subdomain.problem
    assert problem.exact is not None
    equation, scheme = problem.equation, subdomain.scheme
    offsets, weights = tensor_gauss_rule(scheme.degree + 3, scheme.dim)
    basis = basis_values(scheme.degree, offsets)
    names = contract.primitive_components(equation)
    vectors = [name for name in contract.primitive_names(equation) if name in equation.vectors]
    sums, largest = np.zeros((len(names + vectors), 2)), np.zeros(len(names + vectors))
    for batches, cells in chunks(subdomain.layout, len(weights)):
        filled = filled_lanes(subdomain.work.batches[batches])
        coefficients = subdomain.state[batches].transpose(1, 2, 0, 3)[:, :, filled]
        coords = positions(problem.mesh, [index[filled] for index in cells], offsets)
        with np.errstate(all="ignore"):
            computed = equation.to_primitive(list(basis @ coefficients))
            pairs = zip(names, computed, problem.exact(coords, time), strict=True)
            errors = {name: abs(value - exact) for name, value, exact in pairs}
        for name in vectors:
            errors[name] = np.sqrt(
                sum(errors[c] ** 2 for c in contract.components(equation, [name]))
            )
        for n, error in enumerate(errors.values()):
            sums[n] += (weights @ error).sum(), (weights @ error**2).sum()
            largest[n] = np.maximum(largest[n], error.max())
    subdomain.comm.Allreduce(MPI.IN_PLACE, sums, MPI.SUM)
    subdomain.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    means = (sums / problem.mesh.cell_count).tolist()
    return {
        name: {"l1": mean, "l2": mean_square**0.5, "linf": float(peak)}
        for name, (mean, mean_square), peak in zip(names + vectors, means, largest, strict=True)
    }
