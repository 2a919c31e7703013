"""Some averages of a remapped state. They stand in for it in estimates, after a restart too."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.inputs.origin import StandIn
from pbp.mesh.cells import containing_cells
from pbp.solver.problem import Problem
from pbp.solver.sampling import sampled_cells
from pbp.solver.storage.subdomain import Subdomain

_MOST_SAMPLES = 256  # every snapshot carries them


def _cells(problem: Problem) -> NDArray:
    return np.array(sampled_cells(list(problem.mesh.cells), _MOST_SAMPLES), dtype=int)


def take_samples(subdomain: Subdomain, in_solid: Sequence[float]) -> list[list[float]]:
    """Collective. Indexed [cell, variable]."""
    layout, cells = subdomain.layout, _cells(subdomain.problem)
    local = cells - np.array(layout.block.start)[:, None]
    is_own = ((local >= 0) & (local < np.array(layout.block.shape)[:, None])).all(axis=0)
    batch, lane = layout.batch_and_lane(list(local[:, is_own]))
    samples = np.zeros((cells.shape[1], layout.scheme.variables))
    samples[is_own] += subdomain.state[batch, :, 0, lane]
    subdomain.comm.Allreduce(MPI.IN_PLACE, samples, MPI.SUM)
    samples[subdomain.problem.is_solid(list(cells))] = in_solid
    return list(samples.tolist())


def stand_in(problem: Problem, samples: list[list[float]]) -> StandIn:
    """The state of the nearest sample."""
    lines = list(map(np.unique, _cells(problem)))
    grid = np.reshape(samples, (*map(len, lines), -1))

    def primitive_at(coords: Sequence[NDArray]) -> Sequence[NDArray]:
        places = zip(lines, containing_cells(problem.mesh, coords), strict=True)
        nearest = [((line[1:] + line[:-1]) / 2).searchsorted(index) for line, index in places]
        return problem.equation.to_primitive(list(np.moveaxis(grid[tuple(nearest)], -1, 0)))

    return StandIn(primitive_at)
