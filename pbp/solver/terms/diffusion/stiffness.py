"""How fast diffusion can make a mode decay, which is what every step must allow for."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from pbp.equations.ideal_gas import Gas
from pbp.mesh.cells import Mesh
from pbp.method.interior_penalty import decay_rates
from pbp.solver.component import Notices
from pbp.solver.scheme import Scheme
from pbp.solver.terms.diffusion.inner_flux import HOOP_SHARE
from pbp.solver.terms.diffusion.laws import Conduction, Law, Viscosity
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, penalty

if TYPE_CHECKING:
    from pbp.solver.subdomain import Subdomain

# A near vacuum has less than these shares of the greatest density and of the greatest energy.
THIN, _FAINT = 1e-3, 0.03
_LONGEST_PATH = 0.1  # of the domain: the mean free path up to which any gas is a continuum
_ELECTRONS = 43.0  # by which they outrun protons, and so carry heat faster over the same path
_MUCH_MORE = 2.0
_HELD_BACK = (
    "diffusion.{}: some gas is too thin to be a continuum, so it diffuses more slowly than asked. "
    f"Its density is below {THIN:g} of the greatest, its pressure is low, "
    f"and its mean free path exceeds {_LONGEST_PATH:g} of the domain"
)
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


def unit_rate(scheme: Scheme, mesh: Mesh, law: Law) -> float:
    """Of its fastest mode, for a unit diffusivity."""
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

    def __init__(self, subdomain: Subdomain, term: Mechanisms, notices: Notices) -> None:
        self._subdomain, self._laws = subdomain, term.laws
        self._formulas, self._notices = term.given.formulas, notices
        #: Whether the last rate is well below what a near vacuum asks for.
        self.holds_gas_back = False
        scheme, mesh = subdomain.scheme, subdomain.problem.mesh
        self._unit_rates = [unit_rate(scheme, mesh, law) for law in term.laws]
        subdomain.parameters["face_gains"] = _face_gains(subdomain)
        self._length = math.dist(mesh.lower, mesh.upper)
        self._per_width = [(d in scheme.live_axes) / dx for d, dx in enumerate(mesh.spacing)]

    def peaks(self, name: str) -> list[float]:
        subdomain = self._subdomain
        return list(subdomain.tallies.peaks[subdomain.scheme.peaks[name]].tolist())

    def _lead_over_sound(self, law: Law, greatest: dict[Law, float]) -> float:
        """Of whatever carries its flux."""
        if not isinstance(law, Conduction):
            return 1.0
        if "prandtl" not in self._formulas:
            return _ELECTRONS if law.varies else 1.0
        viscous = max(greatest[each] for each in greatest if isinstance(each, Viscosity))
        return min(max(greatest[law] / (viscous or 1.0), 1.0), _ELECTRONS)

    def _diffusivities(self) -> list[float]:
        """The greatest of each law. A near vacuum is no continuum, and does not count in full."""
        greatest = dict(zip(self._laws, self.peaks("diffusivity"), strict=True))
        of_matter = self.peaks("diffusivity_of_matter")
        if not any(of_matter):  # the first state is measured before `note_matter`
            thin = THIN * (self.peaks("averages")[0] or 1.0)
            of_matter = [each / thin for each in self.peaks("diffusivity_by_density")]
        flight = _LONGEST_PATH * self._length * max(self.peaks("wave_speeds"))
        return [
            min(greatest[law], max(flight * self._lead_over_sound(law, greatest), needed))
            if law.is_per_mass
            else greatest[law]
            for law, needed in zip(self._laws, of_matter, strict=True)
        ]

    def cause(self) -> str:
        """The law that sets the rate."""
        greatest = self.peaks("diffusivity")
        n = max(range(len(greatest)), key=lambda n: self._unit_rates[n] * greatest[n])
        reached = (self.peaks("unscaled_diffusivity") or greatest)[n]
        return f"diffusion.{self._laws[n].key}, whose diffusivity reaches {reached:.4g}"

    def front_rate(self) -> float:
        """In cells per unit of time. A front is at least a cell thick, so no faster than D/Δx."""
        return max(0.0, *self._diffusivities()) * max(self._per_width) ** 2

    @property
    def per_near_vacuum(self) -> list[float]:
        """The inverses of the density and the pressure below which gas does not matter."""
        return list(map(float, self._subdomain.parameters["per_near_vacuum"]))

    @per_near_vacuum.setter
    def per_near_vacuum(self, inverses: list[float]) -> None:
        self._subdomain.parameters["per_near_vacuum"] = inverses

    def note_matter(self) -> None:
        """For the states that are measured from now on."""
        flow, averages = self._subdomain.scheme.flow, self.peaks("averages")
        energy = averages[flow.pressure_row] if isinstance(flow, Gas) else 0.0
        self.per_near_vacuum = [1 / (size or 1.0) for size in (THIN * averages[0], _FAINT * energy)]

    def fix_rate(self) -> float:
        """That of the fastest mode, with some room. The kernels keep within it from now on."""
        waves = zip(
            self.peaks("level_speeds") or self.peaks("wave_speeds"), self._per_width, strict=True
        )
        rate = _FREE_RATE * sum(max(speed, 0.0) * per_width for speed, per_width in waves)
        by_law = zip(self._laws, self._unit_rates, self._diffusivities(), strict=True)
        rate += max(_HEADROOM[law.varies] * unit * max(value, 0.0) for law, unit, value in by_law)
        limits = [rate / (unit or 1.0) for unit in self._unit_rates]
        self._subdomain.parameters["greatest_diffusivity"] = limits
        triples = zip(self._laws, limits, self.peaks("diffusivity"), strict=True)
        held = [law for law, limit, wanted in triples if 0 < _MUCH_MORE * limit < wanted]
        self.holds_gas_back = bool(held) and any(self.peaks("diffusivity_of_matter"))
        if self.holds_gas_back:
            self._notices.setdefault("near vacuum", _HELD_BACK.format(held[0].key))
        return rate
