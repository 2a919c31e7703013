"""The state at a batch's volume Gauss points, and the moments of the physical flux."""

from collections.abc import Callable

import numpy as np

from pbp.equations.contract import State, Value
from pbp.method.basis import modes
from pbp.method.tensor import moment_scale, to_moments, to_points
from pbp.simd.control import Index, repeat
from pbp.simd.lanes import Identities
from pbp.simd.memory import Memory, look_up, scratch
from pbp.solver.block.batch import Batch
from pbp.solver.limiters.scaling import floor_share
from pbp.solver.scheme import Scheme


def volume_values(batch: Batch) -> Memory:
    """Indexed [point, variable]: 64 points to a row would all fall into one cache set."""
    scheme = batch.scheme
    values = scratch(scheme.variables * scheme.points)
    for variable in repeat(scheme.variables, scheme.unrolled):
        at_points = to_points(batch.series(variable), scheme.degree, scheme.dim, scheme.degree + 1)
        values.write(variable, at_points, scheme.variables)
    return values


def volume_state(scheme: Scheme, values: Memory, point: Index | int, average: State) -> State:
    """These points are not the limiter's, so what a flux may divide by is kept off zero here."""
    u = values.read(point * scheme.variables, scheme.variables)
    return [
        np.maximum(floor_share(scheme, name) * mean, value)
        if name in scheme.equation.positive
        else value
        for name, value, mean in zip(scheme.names, u, average, strict=True)
    ]


class _Components:
    """Which components of the flux need a quadrature, found by comparing their expressions.

    One that is a conserved variable has that variable's modes, and one that two axes share is
    integrated once. That leaves 9 of the 15 of Euler's equations in 3D.
    """

    def __init__(self, scheme: Scheme, u: State) -> None:
        identify = Identities()
        conserved = [identify(value) for value in u]
        rows: dict[tuple[int, int], int] = {}
        #: Those to integrate, and for each the axis along which it is summed first.
        self.values: list[Value] = []
        self.first_axes: list[int] = []
        #: From (axis, variable) to its row among those, or to the variable that it is.
        self.rows: dict[tuple[int, int], int] = {}
        self.linear: dict[tuple[int, int], int] = {}
        for axis in range(scheme.dim):
            first = axis if scheme.dim == 2 else 0  # which keeps x and y alike
            for variable, value in enumerate(scheme.equation.flux(u, axis)):
                if (identity := identify(value)) in conserved:
                    self.linear[axis, variable] = conserved.index(identity)
                    continue
                self.rows[axis, variable] = rows.setdefault((identity, first), len(rows))
                if len(rows) > len(self.values):
                    self.values.append(value)
                    self.first_axes.append(first)


def flux_moments(batch: Batch, values: Memory) -> Callable[[int, Index | int], Memory]:
    """For an axis and a variable, the flux's moments up to degree k − 1: all that ∇ψ meets."""
    scheme, average = batch.scheme, batch.average()
    degree, dim, shapes = scheme.degree, scheme.dim, modes(scheme.degree - 1, scheme.dim)
    above = batch.work.batch_strides.integer_element(dim - 1)
    at_points = scratch((dim * scheme.variables + 1) * scheme.points)
    for point in repeat(scheme.points, scheme.unrolled):
        parts = _Components(scheme, volume_state(scheme, values, point, average))
        count = len(parts.values) | 1  # an odd stride spreads a row over the cache's sets
        at_points.write(point * count, parts.values)
        batch.prefetch(above + 1, point, scheme.points)

    moments = scratch((count + len(parts.linear)) * len(shapes))
    for first in sorted(set(parts.first_axes)):
        for n in repeat(parts.first_axes.count(first), scheme.unrolled):
            row = n + parts.first_axes.index(first)
            flux = at_points.read(row, scheme.points, count)
            moments.write(row * len(shapes), to_moments(flux, degree, dim, degree - 1, first))
    rows = dict(parts.rows)
    for row, (key, variable) in enumerate(parts.linear.items(), start=count):
        rows[key] = row
        pairs = zip(shapes, batch.series(variable), strict=False)
        moments.write(row * len(shapes), [1 / moment_scale(degree, m) * c for m, c in pairs])

    def of(axis: int, variable: Index | int) -> Memory:
        return moments.at(
            look_up([rows[axis, v] * len(shapes) for v in range(scheme.variables)], variable)
        )

    return of
