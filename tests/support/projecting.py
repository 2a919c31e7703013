"""The initial projection alone, which compiles no kernel."""

from typing import NamedTuple
from unittest import mock

import numpy as np
from mpi4py import MPI

from pbp.parallel.partition import Block, Partition, choose_ranks
from pbp.solver.initial.projection import project_initial
from pbp.solver.initial.under_resolved import Correction
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Layout, read_region


class Projected(NamedTuple):
    coefficients: np.ndarray  # of the rank's block: [x, y, z, variable, mode]
    totals: np.ndarray
    warnings: list[str]
    block: Block


def projected(case, comm=MPI.COMM_SELF):
    problem = Problem(case)
    cells = problem.mesh.cells
    partition = Partition.grid(cells, choose_ranks(cells, comm.size, case.mesh.ranks))
    layout = Layout(Scheme(problem), partition, comm.rank)
    block = layout.block
    state = layout.new_state()
    warnings = project_initial(problem, layout, state, comm).warnings
    coefficients = read_region(layout, state, block.slices)
    totals = coefficients[..., 0].sum(axis=tuple(range(len(cells)))) * problem.mesh.cell_volume
    return Projected(coefficients, totals, warnings, block)


def at_gauss_points_only(case):
    with mock.patch.object(Correction, "apply", return_value=[]):
        return projected(case)
