"""Norms of the difference between saved states. The ranks share the reading, slab by slab."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.inputs.fields import StateField
from pbp.io.snapshot import Region
from pbp.io.state import State
from pbp.method.basis import basis_values, tensor_gauss_rule
from pbp.parallel.partition import Block, Partition, choose_ranks
from pbp.parallel.together import together

if TYPE_CHECKING:
    from mpi4py import MPI

NORMS = ("l1", "l2", "linf")
_POINTS_PER_SLAB = 200_000

Norms = dict[str, dict[str, float]]  # by conserved variable, then by norm


class _Part(NamedTuple):
    """The same part of each cell in a region."""

    difference: NDArray  # [x, y, z, variable, point]
    offsets: NDArray  # of the points in the whole cell
    solid: NDArray


def distance(state: State, other: State, comm: MPI.Comm) -> Norms:
    """Collective. `other` is on the same mesh, or on one that splits each cell evenly.

    What is solid in either is left out.
    """
    splits = np.array(other.mesh.cells) // state.mesh.cells

    def differences(region: Region, points: NDArray) -> Iterator[_Part]:
        spans = zip(region, splits, strict=True)
        fine_region = tuple(slice(span.start * n, span.stop * n) for span, n in spans)
        coarse, coarse_solid = state.read(region), state.read_solid(region)
        fine, fine_solid = other.read(fine_region), other.read_solid(fine_region)
        for child in itertools.product(*map(range, splits)):
            in_parent = (
                (points + 2 * np.array(child) + 1) / splits - 1 if splits.max() > 1 else points
            )
            children = tuple(map(slice, child, fine.shape, splits))
            difference = _values(state, coarse, in_parent) - _values(other, fine[children], points)
            yield _Part(difference, in_parent, coarse_solid | fine_solid[children])

    return _norms(state, differences, comm)


def error(state: State, exact: StateField, comm: MPI.Comm) -> Norms:
    """Collective. The distance from an exact solution."""

    def differences(region: Region, points: NDArray) -> Iterator[_Part]:
        coordinates = [
            state.mesh.coordinate(axis, cells[..., None], points[:, axis])
            for axis, cells in enumerate(np.mgrid[region])
        ]
        primitive = np.broadcast_arrays(*exact(coordinates, state.time), coordinates[0])[:-1]
        expected = np.stack(state.equation.to_conserved(primitive), axis=-2)
        difference = _values(state, state.read(region), points) - expected
        yield _Part(difference, points, state.read_solid(region))

    return _norms(state, differences, comm)


def _values(state: State, coefficients: NDArray, points: NDArray) -> NDArray:
    return coefficients @ basis_values(state.degree, points).T


def _norms(
    state: State, differences: Callable[[Region, NDArray], Iterator[_Part]], comm: MPI.Comm
) -> Norms:
    """Means over the true volume of the fluid. The parts of a cell have equal widths."""
    variables, mesh = state.header.variables, state.mesh
    names = variables.components(variables.conserved, mesh.dim)
    points, weights = tensor_gauss_rule(state.degree + 3, mesh.dim)
    volume = 0.0
    sums, largest = np.zeros((2, len(names))), np.zeros(len(names))
    with together(comm):
        block = Partition.grid(mesh.cells, choose_ranks(mesh.cells, comm.size)).block(comm.rank)
        for region in _slabs(block, _POINTS_PER_SLAB // len(points)):
            for difference, offsets, solid in differences(region, points):
                radial_cells = region[-1].start + np.nonzero(~solid)[-1]
                radii = mesh.coordinate(mesh.dim - 1, radial_cells[:, None], offsets[:, -1])
                volumes = weights * radii**mesh.power
                size = np.abs(difference[~solid])
                sums += [np.einsum("cvp,cp->v", power, volumes) for power in (size, size**2)]
                largest = np.maximum(largest, size.max(axis=(0, 2), initial=0.0))
                volume += volumes.sum()
    sums = comm.allreduce(sums) / (comm.allreduce(volume) or 1.0)
    largest = comm.allreduce(largest, op=np.maximum)
    rows = np.array([sums[0], np.sqrt(sums[1]), largest]).T.tolist()
    return {name: dict(zip(NORMS, row, strict=True)) for name, row in zip(names, rows, strict=True)}


def _slabs(block: Block, most_cells: int) -> Iterator[Region]:
    *across, along = block.slices
    layers = max(1, most_cells // math.prod(block.shape[:-1]))
    for first in range(along.start, along.stop, layers):
        yield (*across, slice(first, min(first + layers, along.stop)))
