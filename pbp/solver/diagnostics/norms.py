"""Errors against an exact solution."""

import numpy as np
from mpi4py import MPI

from pbp.equations import contract
from pbp.mesh import geometry
from pbp.method.basis import basis_values, tensor_gauss_rule
from pbp.solver.storage.sampling import level_chunks, positions
from pbp.solver.subdomain import Subdomain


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
    fluid, volume = subdomain.fluid_lanes(), 0.0
    for own, batches, cells in level_chunks(problem, subdomain.layout, len(weights)):
        filled, mesh = fluid[batches], own.mesh
        if not filled.any():
            continue
        cells = [index[filled] for index in cells]
        stored = subdomain.state[batches].transpose(2, 1, 0, 3)[:, :, filled]
        means = geometry.mode_means(mesh, scheme.degree, cells[-1])
        coefficients = np.array(geometry.to_legendre(list(stored), means, mesh.dim)).swapaxes(0, 1)
        coords = positions(mesh, cells, offsets)
        areas = np.broadcast_to(
            (coords[-1] / mesh.upper[-1]) ** mesh.power if mesh.power else 1.0, coords[0].shape
        )
        size = mesh.cell_volume / problem.mesh.cell_volume
        volume += size * (weights @ areas).sum()
        with np.errstate(all="ignore"):
            computed = equation.to_primitive(list(basis @ coefficients))
            pairs = zip(names, computed, problem.exact(coords, time), strict=True)
            errors = {name: abs(value - exact) for name, value, exact in pairs}
        for name in vectors:
            errors[name] = np.sqrt(
                sum(errors[c] ** 2 for c in contract.components(equation, [name]))
            )
        for n, error in enumerate(errors.values()):
            sums[n] += [size * (weights @ (areas * e)).sum() for e in (error, error**2)]
            largest[n] = np.maximum(largest[n], error.max())
    subdomain.comm.Allreduce(MPI.IN_PLACE, sums, MPI.SUM)
    subdomain.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    means = (sums / subdomain.comm.allreduce(volume)).tolist()
    return {
        name: {"l1": mean, "l2": mean_square**0.5, "linf": float(peak)}
        for name, (mean, mean_square), peak in zip(names + vectors, means, largest, strict=True)
    }
