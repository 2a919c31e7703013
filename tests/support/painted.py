"""Snapshots of given polynomials, written as a run writes them but with no solver."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from pbp.equations import contract
from pbp.io.datasets import Slab, light_types
from pbp.io.folder import snapshot_name
from pbp.io.snapshot import Header, VariableNames
from pbp.io.writer import write_snapshot
from pbp.method.basis import basis_values, inverse_mass, tensor_gauss_rule
from pbp.solver.problem import Problem


def paint(folder, case, conserved, *, number=0, time=0.0, bounds=None, light=False):
    """Project `conserved(x, y, z)`, a list of components, and save it as a snapshot."""
    problem = Problem(case)
    mesh, degree, equation = problem.mesh, case.scheme.degree, problem.equation
    points, weights = tensor_gauss_rule(degree + 1, mesh.dim)
    cells = np.indices(mesh.cells)[..., None]
    coordinates = [mesh.coordinate(a, cells[a], points[:, a]) for a in range(mesh.dim)]
    values = np.stack(np.broadcast_arrays(*conserved(*coordinates), coordinates[0])[:-1], axis=-2)
    coefficients = (
        (values * weights) @ basis_values(degree, points) * inverse_mass(degree, mesh.dim)
    )
    wide = dict.fromkeys(contract.bounded_names(equation), (-1e30, 1e30))
    variables = VariableNames.of(equation)
    header = Header(time, number, case.to_toml(), mesh, degree, variables, bounds or wide)
    whole = tuple(slice(0, count) for count in mesh.cells)
    slabs = [Slab(whole, coefficients, np.zeros(mesh.cells, dtype=bool))]
    if light:
        header = replace(header, light=light_types(equation, slabs, MPI.COMM_SELF))
    path = folder / snapshot_name(number)
    write_snapshot(path, header, equation, slabs, MPI.COMM_SELF)
    return path
