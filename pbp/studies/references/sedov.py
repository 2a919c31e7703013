"""Sedov's point blast in cold gas at rest, in the parametric form of Kamm (2000, LA-UR-00-6055)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import simpson

from pbp.mesh.cells import Mesh
from pbp.method.basis import tensor_gauss_rule

_SAMPLES = 4000
_FACE_POINTS = {2: 32, 3: 8}  # per axis: enough for the kink where the shock cuts a face


class Profile(NamedTuple):
    """From the centre to the shock, in units of its radius and speed and the ambient density."""

    radius: NDArray
    density: NDArray
    velocity: NDArray
    pressure: NDArray


def profile(dim: int, gamma: float) -> Profile:
    """For 1 < γ < 2. The factors x1 to x4 and the powers a0 to a5 are numbered as Kamm's."""
    growth = 2 + dim * (gamma - 1)
    compression = (gamma + 1) / (gamma - 1)
    a0 = 2 / (dim + 2)
    a2 = (1 - gamma) / (2 * (gamma - 1) + dim)
    a1 = (dim * a0 * (2 - gamma) - (dim + 2) * gamma * a2) / growth
    a3 = dim / (2 * (gamma - 1) + dim)
    a4 = (dim + 2) * a1 / (2 - gamma)
    a5 = 2 / (gamma - 2)

    # As the parameter, x2 suffers no cancellation at the centre; this power evens out the radii.
    x2 = np.linspace(0, 1, _SAMPLES + 1)[1:] ** (-1 / a2)
    similarity = a0 / gamma * (1 + x2 / compression)  # Kamm's V
    at_shock = 2 * a0 / (gamma + 1)
    x1 = similarity / at_shock
    x3 = (2 - growth * similarity) / (2 - growth * at_shock)
    x4 = compression * (1 - similarity / a0)

    radius = x1**-a0 * x2**-a2 * x3**-a1
    return Profile(
        radius,
        density=compression * x2**a3 * x3**a4 * x4**a5,
        velocity=2 / (gamma + 1) * x1 * radius,
        pressure=2 / (gamma + 1) * x1 ** (a0 * dim) * x3 ** (a4 - 2 * a1) * x4 ** (1 + a5),
    )


def shock_radius(dim: int, gamma: float, energy: float, time: float) -> float:
    """`energy` is that of the whole sphere or cylinder, divided by the ambient density."""
    radius, density, velocity, pressure = profile(dim, gamma)
    per_volume = density * velocity**2 / 2 + pressure / (gamma - 1)
    area = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2) * radius ** (dim - 1)
    # The shock's speed is 2/(dim + 2) of its radius over the time.
    energy_at_unit_radius = (2 / (dim + 2) / time) ** 2 * simpson(per_volume * area, x=radius)
    return float((energy / energy_at_unit_radius) ** (1 / (dim + 2)))


def density_averages(mesh: Mesh, gamma: float, shock: float) -> NDArray:
    """Over the ambient density, for a blast at the origin whose shock has this radius.

    With m(r) the mean density within r, the density is the divergence of m·x/dim. That field has
    no jump, so its fluxes through the faces are accurate in cut cells too, and conserve the mass.
    """
    radius, density, velocity, _ = profile(mesh.dim, gamma)
    mean_within = density * (1 - velocity / radius)  # by the mass that a growing sphere overtakes
    averages = np.ones(mesh.cells)
    offsets, weights = tensor_gauss_rule(_FACE_POINTS[mesh.dim], mesh.dim - 1)
    for axis, width in enumerate(mesh.spacing):
        faces = np.ix_(*(np.arange(n + (d == axis)) for d, n in enumerate(mesh.cells)))
        for offset, weight in zip(offsets, weights, strict=True):
            place = np.insert(offset, axis, -1.0)
            x = [mesh.coordinate(d, faces[d], place[d]) for d in range(mesh.dim)]
            distance = np.sqrt(sum(part**2 for part in x))
            excess = np.interp(distance / shock, radius, mean_within - 1, right=0.0)
            averages += weight * np.diff(excess * x[axis], axis=axis) / (mesh.dim * width)
    return averages
