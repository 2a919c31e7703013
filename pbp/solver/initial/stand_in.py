"""A few averages of a saved start, which stand in for the initial data in estimates."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.inputs.initial_from import StandIn
from pbp.mesh.cells import containing_cells
from pbp.solver.problem import Problem
from pbp.solver.storage.sampling import sampled_cells
from pbp.solver.subdomain import Subdomain

_MOST_SAMPLES = 256  # every snapshot carries them


def _sampled(problem: Problem) -> NDArray:
    return np.array(sampled_cells(list(problem.mesh.cells), _MOST_SAMPLES), dtype=int)


def take_samples(subdomain: Subdomain, in_solid: Sequence[float]) -> list[list[float]]:
    """Collective. Some averages, as [cell, variable], to stand in for the state in estimates."""
    layout, cells = subdomain.layout, _sampled(subdomain.problem)
    _, keys, is_own = layout.leaves_at(list(cells))
    batch, *_, lane = layout.places_of(keys[is_own])
    samples = np.zeros((cells.shape[1], layout.scheme.variables))
    samples[is_own] += subdomain.state[batch, :, 0, lane]
    subdomain.comm.Allreduce(MPI.IN_PLACE, samples, MPI.SUM)
    samples[subdomain.problem.is_solid(list(cells))] = in_solid
    return list(samples.tolist())


def stand_in(problem: Problem, samples: list[list[float]]) -> StandIn:
    """The state of the nearest sample."""
    lines = list(map(np.unique, _sampled(problem)))
    grid = np.reshape(samples, (*map(len, lines), -1))

    def primitive_at(coords: Sequence[NDArray]) -> Sequence[NDArray]:
        places = zip(lines, containing_cells(problem.mesh, coords), strict=True)
        nearest = [((line[1:] + line[:-1]) / 2).searchsorted(index) for line, index in places]
        return problem.equation.to_primitive(list(np.moveaxis(grid[tuple(nearest)], -1, 0)))

    return StandIn(primitive_at)
