"""A flow's true mean over a face with a kink, so that its fluxes through a cell still cancel."""

import numpy as np
from numpy.polynomial import Legendre
from numpy.typing import NDArray

from pbp.equations.parameters import Varying
from pbp.inputs.fields import values_at
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.method.basis import gauss_rule
from pbp.method.tensor import combine
from pbp.solver.physics.sampler import Sampler

_ROUND_OFF = 2e-15
_HALVINGS, _MOST_PIECES = 50, 16
# Lobatto's rule leaves a kink no room beside the ends. It stays just off them, where 0/0 may lie.
_POLYNOMIAL = Legendre.basis(9)
_POINTS = np.array([-1 + 1e-13, *_POLYNOMIAL.deriv().roots(), 1 - 1e-13])
_LOBATTO = _POINTS, _POLYNOMIAL(_POINTS) ** -2 / np.sum(_POLYNOMIAL(_POINTS) ** -2)


def _typical_size(field: Varying, mesh: Mesh) -> float:
    """Where a flow dies away, its round-off is still that of its larger terms."""
    lines = [mesh.coordinate(a, np.arange(8) * count // 8) for a, count in enumerate(mesh.cells)]
    values = values_at(field, np.meshgrid(*lines))
    return float(abs(values[np.isfinite(values)]).max(initial=0.0))


def missed_by_gauss(
    sampler: Sampler, field: Varying, side: tuple[int, int], count: int, is_shared: NDArray
) -> NDArray:
    """What a rule of `count` points leaves out of the mean over that face of each cell.

    It is 0 if the field varies along two axes of the face, or has too many kinks on it. A shared
    face takes the mean of two periodic sides.
    """
    mesh, (axis, end), shape = sampler.mesh, side, is_shared.shape
    varying = [a for a in range(mesh.dim) if a != axis and AXIS_NAMES[a] in field.variables]
    if len(varying) != 1:
        return np.zeros(shape)
    (along,), cells = varying, [np.broadcast_to(index, shape).ravel() for index in sampler.cells]
    power = mesh.power * (along == mesh.dim - 1)

    def sample(face: NDArray, offsets: NDArray) -> NDArray:
        places = [offsets if a == along else 2.0 * end - 1 if a == axis else 0.0 for a in range(3)]
        coords = [mesh.coordinate(a, index[face], places[a]) for a, index in enumerate(cells)]
        coords = list(np.broadcast_arrays(*coords))
        values = values_at(field, coords).astype(float)
        if (shared := is_shared.ravel()[face]).any():
            both = sampler.on_both_sides(field, [x[:, shared] for x in coords], axis)
            values[:, shared] = 0.5 * np.add(*both)
        return values * (coords[along] / mesh.coordinate(along, cells[along][face])) ** power

    def part(face: NDArray, middle: NDArray, half: float) -> NDArray:
        return half * combine(_LOBATTO[1], list(sample(face, middle + half * _POINTS[:, None])))

    face, (points, weights) = np.arange(is_shared.size), gauss_rule(count)
    values = sample(face, points[:, None])
    plain, middle, half = combine(weights, list(values)), np.zeros(len(face)), 1.0
    grain = np.spacing(max(abs(mesh.lower[along]), abs(mesh.upper[along]))) / mesh.spacing[along]
    size = np.maximum(abs(values).max(axis=0), _typical_size(field, mesh))
    allowed = _ROUND_OFF * size + grain * np.ptp(values, axis=0)
    # Two rules of an even count would agree on any step near their middle.
    whole, total = part(face, middle - 0.5, 0.5) + part(face, middle + 0.5, 0.5), 0 * middle
    is_rough = abs(whole - plain) > allowed
    face, middle, whole = face[is_rough], middle[is_rough], plain[is_rough]
    for _ in range(_HALVINGS):
        if not len(face):
            break
        half /= 2
        face, middle = np.repeat(face, 2), (middle[:, None] + [-half, half]).ravel()
        halves = part(face, middle, half)
        is_open = np.repeat(abs(halves[::2] + halves[1::2] - whole) > allowed[face[::2]], 2)
        is_rough &= np.bincount(face, is_open, len(total)) <= _MOST_PIECES
        total += np.bincount(face, halves * ~is_open, len(total))
        face, middle, whole = (each[is_open & is_rough[face]] for each in (face, middle, halves))
    return np.where(is_rough & np.isfinite(total), total - plain, 0.0).reshape(shape)
