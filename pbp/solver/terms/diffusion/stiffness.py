"""How fast diffusion can make a mode decay, which is what every step must allow for."""

import math

from pbp.method.interior_penalty import decay_rates
from pbp.solver.subdomain import Subdomain
from pbp.solver.terms.diffusion.inner_flux import HOOP_SHARE
from pbp.solver.terms.diffusion.laws import Law
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, penalty

_NEAR_VACUUM = 1e-4  # of the greatest density
# Diffusivities may grow so much within a step, if the coefficient is fixed and if it varies.
_HEADROOM = 1.08, 1.25
_FREE_RATE = 0.05  # over that of the waves: a diffusivity that costs the step next to nothing
# By which the innermost round cell decays faster along the radius than a plane one: by the power
# of the radius, for a scalar, for a vector, and for a vector at degree 1. The tests measure them.
_AT_AXIS = {0: (1.0, 1.0, 1.0), 1: (1.15, 2.1, 2.8), 2: (1.5, 3.0, 3.7)}


def _face_gains(subdomain: Subdomain) -> list[float]:
    """For each axis, the rate at which a unit flux changes the part of an average that bears it."""
    mesh, live = subdomain.problem.mesh, subdomain.scheme.live_axes
    total = sum(mesh.spacing[axis] ** -2 for axis in live)
    gains = [2 * total * width for width in mesh.spacing]
    if mesh.power:
        gains = [gain / (1 - HOOP_SHARE) for gain in gains]
        gains[-1] *= (mesh.power + 1) / 2  # the most that both areas add up to, over two
    return gains


def _unit_rate(subdomain: Subdomain, law: Law) -> float:
    """Of its fastest mode, for a unit diffusivity."""
    scheme, mesh = subdomain.scheme, subdomain.problem.mesh
    is_vector = scheme.geometry.radial_component in law.rows
    *others, last = mesh.spacing
    spacing = [
        *others,
        last / math.sqrt(_AT_AXIS[mesh.power][is_vector * (1 + (scheme.degree == 1))]),
    ]
    widths = tuple(spacing[axis] for axis in scheme.live_axes)
    return (
        decay_rates(scheme.degree, widths, penalty(scheme, law), law.coupling)[1] if widths else 0.0
    )


class Stiffness:
    """It reads the peaks of the state that was last measured."""

    def __init__(self, subdomain: Subdomain, term: Mechanisms) -> None:
        self._subdomain, self._laws = subdomain, term.laws
        scheme, mesh = subdomain.scheme, subdomain.problem.mesh
        self._unit_rates = [_unit_rate(subdomain, law) for law in term.laws]
        subdomain.parameters["face_gains"] = _face_gains(subdomain)
        self._length = math.dist(mesh.lower, mesh.upper)
        self._per_width = [(d in scheme.live_axes) / dx for d, dx in enumerate(mesh.spacing)]

    def peaks(self, name: str) -> list[float]:
        subdomain = self._subdomain
        return list(subdomain.tallies.peaks[subdomain.scheme.peaks[name]].tolist())

    def diffusivities(self) -> list[float]:
        """The greatest of each law. A near vacuum is no continuum, and does not count in full."""
        densest = self.peaks("averages")[0] or 1.0
        free_flight = self._length * self.peaks("fastest_mass")[0] / densest
        peaks = zip(self.peaks("diffusivity"), self.peaks("diffusivity_by_density"), strict=True)
        return [
            min(greatest, max(free_flight, by_density / (_NEAR_VACUUM * densest)))
            if law.is_per_mass
            else greatest
            for law, (greatest, by_density) in zip(self._laws, peaks, strict=True)
        ]

    def cause(self) -> str:
        """The law that sets the rate."""
        greatest = self.peaks("diffusivity")
        n = max(range(len(greatest)), key=lambda n: self._unit_rates[n] * greatest[n])
        return f"diffusion.{self._laws[n].key}, whose diffusivity reaches {greatest[n]:.4g}"

    def fix_rate(self) -> float:
        """That of the fastest mode, with some room. The kernels keep within it from now on."""
        waves = zip(self.peaks("wave_speeds"), self._per_width, strict=True)
        rate = _FREE_RATE * sum(max(speed, 0.0) * per_width for speed, per_width in waves)
        by_law = zip(self._laws, self._unit_rates, self.diffusivities(), strict=True)
        rate += max(_HEADROOM[law.varies] * unit * max(value, 0.0) for law, unit, value in by_law)
        limits = [rate / (unit or 1.0) for unit in self._unit_rates]
        self._subdomain.parameters["greatest_diffusivity"] = limits
        return rate
