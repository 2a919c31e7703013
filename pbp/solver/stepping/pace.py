"""What the peaks of the state that was last measured say about a step."""

import operator
from typing import NamedTuple

from pbp.method.decomposition import Rates
from pbp.solver.dg.fluxes import FLUXES
from pbp.solver.stepping.stages import Stages
from pbp.solver.storage.subdomain import Subdomain


class Pace(NamedTuple):
    """What the state at a step's start allows."""

    rates: Rates  # as Theorem 1 takes them
    face_weights: tuple[float, ...]
    wave_rates: Rates
    drain: float  # the rate at which gravity and a round geometry's pressure could empty a cell


class Speedometer:
    def __init__(self, subdomain: Subdomain, stages: Stages) -> None:
        scheme, slots = subdomain.scheme, subdomain.scheme.peaks
        self._stages, self._live_axes = stages, scheme.live_axes
        self._spacing = subdomain.problem.mesh.spacing
        self._proved_spacing = tuple(width / subdomain.stretch for width in self._spacing)
        self._drain_slot = slots.start("drain_rate") if scheme.drains else None
        self._speed_slots = slots["wave_speeds"]
        self._rate_slots = slots["face_speeds" if scheme.has_face_speeds else "wave_speeds"]
        self._adds_waves = scheme.has_face_speeds and FLUXES[scheme.flux].is_global
        self._extrema_slots = slice(slots.start("negated_minima"), slots["maxima"].stop)

    def rates(self) -> Rates:
        """φ_d = a_d/Δx_d, as Theorem 1 takes them."""
        rates = self._per_width(self._stages.peaks[self._rate_slots], self._proved_spacing)
        return tuple(map(operator.add, rates, self.wave_rates())) if self._adds_waves else rates

    def drain(self) -> float:
        return 0.0 if self._drain_slot is None else max(0.0, self._stages.peaks[self._drain_slot])

    def wave_rates(self) -> Rates:
        return self._per_width(self._stages.peaks[self._speed_slots], self._spacing)

    def extrema(self) -> list[float]:
        return self._stages.peaks[self._extrema_slots]

    def _per_width(self, speeds: list[float], spacing: tuple[float, ...]) -> Rates:
        live = self._live_axes
        return tuple([speeds[d] / dx if d in live else 0.0 for d, dx in enumerate(spacing)])
