"""How nearly the state in the cells along a side is steady, and whether its slope keeps it so."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.extensions import Nonconservative
from pbp.equations.parameters import field_slopes, located
from pbp.method.basis import basis_values, tensor_gauss_rule
from pbp.method.tensor import combine
from pbp.solver.dg.volume import volume_flux
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.sampling import positions

_SHIFT = 2.0**-7  # of half a cell, for differences
_CANCELLED, _NEARLY_CANCELLED = 0.1, 0.25  # what is left of the terms
# Shares of the rate at which the slope would change the cell, if it moved as the fastest wave.
_NEGLIGIBLE, _UNSTEADY = 3e-3, 0.5


class Steadiness(NamedTuple):
    """For each cell."""

    is_steady: NDArray
    forces_cancel: NDArray  # as they still do under a small disturbance
    slope_acts: NDArray  # unlike that of a contact or a shear layer
    is_far_from_steady: NDArray


def stacked(values: Sequence[Any], like: NDArray) -> NDArray:
    return np.array(np.broadcast_arrays(*values, like)[:-1], dtype=float)


def series_at(series: NDArray, degree: int, offsets: NDArray) -> NDArray:
    """[variable, point, cell] of Legendre series [mode, variable, cell], the same on any ranks."""
    return np.stack([combine(row, list(series)) for row in basis_values(degree, offsets)], axis=1)


class _Terms:
    """The means over cells of the terms in u_t, each as [variable, cell]."""

    def __init__(
        self, problem: Problem, scheme: Scheme, cells: Sequence[NDArray], series: NDArray
    ) -> None:
        self._problem, self._scheme, self._cells, self._series = problem, scheme, cells, series
        self._offsets, self._weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim)
        self._coords, self._whole, self._flow = self._at(self._offsets)
        self._u = list(self._whole[: scheme.flow_variables])

    def _at(self, offsets: NDArray) -> tuple[list[NDArray], NDArray, Any]:
        coords = positions(self._problem.mesh, self._cells, offsets)
        u = series_at(self._series, self._scheme.degree, offsets)
        return coords, u, located(self._scheme.flow, coords)

    def _mean(self, values: Sequence[Any]) -> NDArray:
        at_points = stacked(values[: self._scheme.flow_variables], self._u[0])
        return np.asarray(combine(self._weights, list(at_points.swapaxes(0, 1))))

    def speed(self, axis: int) -> NDArray:
        return self._mean([self._flow.wave_speed(self._u, axis)])[0]

    def along(self, axis: int) -> NDArray:
        scheme, count = self._scheme, self._scheme.flow_variables
        length = _SHIFT * self._problem.mesh.spacing[axis]
        shift, power = (
            _SHIFT * np.eye(scheme.dim)[axis],
            self._problem.mesh.power * (axis == scheme.dim - 1),
        )
        ends = [self._at(self._offsets + sign * shift) for sign in (-1, 1)]
        fluxes = []
        for coords, u, flow in ends:
            flux = volume_flux(flow, list(u[:count]), axis)
            fluxes.append(stacked(flux, u[0]) * (coords[-1] / self._coords[-1]) ** power)
        gains = (fluxes[0] - fluxes[1]) / length
        if power and (radial := scheme.geometry.radial_component) is not None:
            gains[radial] += power * self._flow.isotropic_stress(self._u) / self._coords[-1]
        if isinstance(self._flow, Nonconservative):
            (below, first, _), (above, last, _) = ends
            rises = {e: (f.at(above) - f.at(below)) / length for e, f in scheme.fields.items()}
            slopes = list((last - first)[:count] / length), field_slopes(self._flow, rises)
            gains -= stacked(self._flow.volume_terms(self._u, *slopes, axis), self._u[0])
        return self._mean(list(gains))

    def sources(self) -> list[NDArray]:
        place = self._flow, self._coords, list(self._whole)
        return [self._mean(rate) for term in self._scheme.terms for rate in term.rates(*place)]


def momentum_rows(scheme: Scheme) -> list[int]:
    """The components of the first conserved vector, if there is one."""
    vectors = [name for name in scheme.flow.conserved if name in scheme.flow.vectors]
    return list(map(scheme.names.index, contract.components(scheme.flow, vectors[:1])))


def judge_steadiness(
    problem: Problem,
    scheme: Scheme,
    axis: int,
    cells: Sequence[NDArray],
    series: NDArray,
    sizes: NDArray,
    steepness: NDArray,
) -> Steadiness:
    """`steepness` is the most by which a variable changes along the axis in half a cell.

    It is a share of that variable's size.
    """
    terms = _Terms(problem, scheme, cells, series)
    parts = [*map(terms.along, range(scheme.dim)), *terms.sources()]
    rate = 2 * steepness * terms.speed(axis) / problem.mesh.spacing[axis]
    left, normal = abs(sum(parts)) / sizes, abs(parts[axis]) / sizes
    involved, rows = sum(map(abs, parts)) / sizes, momentum_rows(scheme)
    net_force, normal_force = (each[rows].max(axis=0, initial=0.0) for each in (left, normal))
    return Steadiness(
        is_steady=(left <= _CANCELLED * involved + _NEGLIGIBLE * rate).all(axis=0),
        forces_cancel=(net_force < _NEARLY_CANCELLED * normal_force)
        & (normal_force > _NEGLIGIBLE * rate),
        slope_acts=normal.max(axis=0) > _NEGLIGIBLE * rate,
        is_far_from_steady=~((net_force if rows else left.max(axis=0)) <= _UNSTEADY * rate),
    )
