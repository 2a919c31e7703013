"""A cell's state, continued to a side of the domain without the waves that cross that side."""

import numpy as np

from pbp.equations.contract import Value, Variables, mirror_signs, per_amount
from pbp.method.basis import modes
from pbp.method.tensor import to_points
from pbp.simd.control import repeat
from pbp.simd.memory import Memory, scratch
from pbp.solver.scheme import Scheme
from pbp.solver.storage.cells import Cells


def _along_normal(cells: Cells, stored: Variables, axis: int) -> list[Value]:
    degree, dim = cells.scheme.degree, cells.scheme.dim
    series = cells.to_legendre(stored) if axis < dim - 1 else stored
    across = [c for c, mode in zip(series, modes(degree, dim), strict=True) if not mode[axis]]
    return list(to_points(across, degree, dim - 1, degree + 1))


def _rise(cells: Cells, shape: Variables, axis: int, end: int) -> list[Value]:
    return list(map(np.subtract, cells.trace(shape, axis, end), _along_normal(cells, shape, axis)))


def _with_more(scheme: Scheme, u: Variables, gain: Value, axis: int) -> list[Value]:
    """More density or depth. The flow along the axis gains none, or it would feed on itself."""
    amount, *others = scheme.equation.to_primitive(u)
    normal = mirror_signs(scheme.equation, axis).index(-1.0) - 1
    others[normal] = others[normal] * np.minimum(per_amount(amount, amount + gain), 1.0)
    return list(scheme.equation.to_conserved([amount + gain, *others]))


def _stratify(
    cells: Cells, means: Memory, shape: Variables, axis: int, end: int, levels: Value
) -> None:
    """Water stays level, and the pressure of a gas bears the weight of the cell's own density."""
    scheme, points = cells.scheme, cells.scheme.face_points
    gains, heats = _rise(cells, shape, axis, end), [0.0] * points
    if scheme.is_balanced:
        densities, energies = (cells.site("rest_modes").read(n, scheme.modes, 2) for n in (0, 1))
        share = cells.coefficients[0] / densities[0]
        heats = [share * rise for rise in _rise(cells, [0.0, *energies[1:]], axis, end)]
    stretches = cells.stretched([1.0] * points, axis, end)
    for point, (gain, heat, stretch) in enumerate(zip(gains, heats, stretches, strict=True)):
        u = _with_more(scheme, means.read(point, scheme.variables, points), levels * gain, axis)
        u[scheme.flow_variables - 1] += heat
        means.write(point, [stretch * value for value in u], points)


def normal_means(cells: Cells, axis: int, end: int, levels: Value) -> Memory:
    """The cell's mean along the axis, behind each point of a face: [variable, point].

    Where the state at rest is not constant, they follow it to the face if `levels` is 1.
    """
    scheme = cells.scheme
    means = scratch(scheme.variables * scheme.face_points)
    for variable in repeat(scheme.variables, unrolled=False):
        means.write(
            variable * scheme.face_points, _along_normal(cells, cells.series(variable), axis)
        )
    if at_rest := cells.rest_shapes(cells.average()):
        _stratify(cells, means, at_rest[0], axis, end, levels)
    return means
