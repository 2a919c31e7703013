"""Evaluating functions of position in some cells, and projecting them."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from pbp.equations.parameters import Varying
from pbp.errors import InputError
from pbp.inputs.fields import Quantity, values_at
from pbp.intervals import Interval
from pbp.mesh import geometry
from pbp.mesh.cells import Mesh, describe_place
from pbp.method.basis import basis_values, modes, tensor_gauss_rule
from pbp.method.tensor import to_face, to_modes_alike, to_points
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.sampling import positions

_INSIDE = 1 - 1e-9  # a jump on a face belongs to neither cell


def corner_offsets(degree: int, dim: int) -> NDArray:
    """Points all over a cell, as [point, axis]."""
    line = _INSIDE * chebyshev.chebpts2(degree + 3)
    return np.reshape(np.meshgrid(*[line] * dim), (dim, -1)).T


class Sampler:
    """Values are indexed [point, *cell]. Nothing is asked of those in solid cells."""

    def __init__(self, problem: Problem, scheme: Scheme, cells: Sequence[NDArray]) -> None:
        self.problem, self.scheme, self.mesh, self.cells = problem, scheme, problem.mesh, cells
        self.is_fluid = ~problem.is_solid(cells)
        self.sides = [divmod(side, 2) for side in range(2 * scheme.dim)]
        self.degree = scheme.degree

    def on_other(
        self, mesh: Mesh, degree: int, cells: Sequence[NDArray], is_fluid: NDArray
    ) -> "Sampler":
        """For cells of another mesh and degree."""
        other = copy.copy(self)
        other.mesh, other.degree, other.cells, other.is_fluid = mesh, degree, cells, is_fluid
        return other

    @property
    def _degree(self) -> int:
        return max(self.degree, self.mesh.power)  # or the weighted mean would be off

    def at(self, offsets: NDArray) -> list[NDArray]:
        return positions(self.mesh, self.cells, offsets)

    def in_volume(self, count: int = 0) -> list[NDArray]:
        return self.at(tensor_gauss_rule(count or self.degree + 1, self.mesh.dim)[0])

    def for_projection(self) -> list[NDArray]:
        """The points of the initial data's rule."""
        return self.in_volume(self._degree + 2)

    def on_face(self, axis: int, end: int, count: int = 0) -> list[NDArray]:
        points = tensor_gauss_rule(count or self.degree + 1, self.mesh.dim - 1)[0]
        return self.at(np.insert(points, axis, 2 * end - 1, axis=1))

    def on_both_sides(self, quantity: Quantity, coords: list[NDArray], axis: int) -> list[NDArray]:
        """Where these points meet the mesh's sides, if they are moved along the axis."""
        corners = self.mesh.lower, self.mesh.upper
        ends = [np.full_like(coords[axis], corner[axis]) for corner in corners]
        return [values_at(quantity, [*coords[:axis], x, *coords[axis + 1 :]]) for x in ends]

    def up_to_corners(self) -> list[NDArray]:
        return self.at(corner_offsets(self.degree, self.mesh.dim))

    def boxes(self) -> list[Interval]:
        """Those that these points span."""
        ends = self.at(np.outer([-_INSIDE, _INSIDE], np.ones(self.mesh.dim)))
        return [Interval(*pair) for pair in ends]

    def misfit(self, stored: Sequence[NDArray], values: NDArray) -> NDArray:
        """The most by which a series misses values at the points `up_to_corners`."""
        basis = basis_values(self.degree, corner_offsets(self.degree, self.mesh.dim)).T
        terms = map(np.multiply.outer, basis, self._legendre(stored))
        return np.asarray(abs(sum(terms) - values).max(axis=0))

    def require(self, holds: NDArray, coords: list[NDArray], fault: Callable[..., str]) -> None:
        """`fault` gets the index of the first point where it does not, and its place in words."""
        if (wrong := ~holds & self.is_fluid).any():
            first = np.unravel_index(wrong.argmax(), wrong.shape)
            raise InputError(fault(first, describe_place([float(x[first]) for x in coords])))

    def values(self, quantity: Quantity, coords: list[NDArray]) -> NDArray:
        values = values_at(quantity, coords).astype(float)
        if isinstance(quantity, Varying):
            self.require(
                np.isfinite(values),
                coords,
                lambda n, place: f"{quantity.key} is {values[n]} at {place}, and must be finite",
            )
        return values

    def project(self, values: NDArray) -> list[NDArray]:
        """The stored series of values at the points `for_projection`."""
        degree, dim = self._degree, self.mesh.dim
        series = to_modes_alike(list(values - values[0]), degree, dim, degree + 2)
        series[0] = series[0] + values[0]
        means = geometry.mode_means(self.mesh, degree, self.cells[-1])
        return geometry.to_stored(series, means, dim)[: len(modes(self.degree, dim))]

    def _legendre(self, stored: Sequence[NDArray]) -> list[NDArray]:
        means = geometry.mode_means(self.mesh, self.degree, self.cells[-1])
        return geometry.to_legendre(stored, means, self.mesh.dim)

    def trace(self, stored: Sequence[NDArray], axis: int, end: int) -> NDArray:
        degree, dim = self.degree, self.mesh.dim
        return np.array(list(to_face(self._legendre(stored), degree, dim, axis, end)))

    def inside(self, stored: Sequence[NDArray]) -> NDArray:
        degree, dim = self.degree, self.mesh.dim
        return np.array(list(to_points(self._legendre(stored), degree, dim, degree + 1)))

    def at_nodes(self, stored: Sequence[NDArray]) -> NDArray:
        """At the Gauss points of the faces and of the volume."""
        traces = [self.trace(stored, *side) for side in self.sides]
        return np.concatenate([*traces, self.inside(stored)])
