"""The equations of ideal magnetohydrodynamics."""

import numpy as np

from pbp.equations.contract import Frame, HllcSteps, Transform, Variables
from pbp.equations.mhd.five_waves import FiveWaveFlux
from pbp.equations.mhd.frame import PlasmaFrame
from pbp.equations.mhd.plasma import Plasma
from pbp.equations.mhd.wave_families import wave_maps
from pbp.method.tensor import dot


class Mhd(Plasma):
    """ρ_t + ∇·m = 0,  m_t + ∇·(m ⊗ v − B ⊗ B + P) = 0,
    E_t + ∇·((E + P) v − (v·B) B) = 0,  B_t + ∇·(v ⊗ B − B ⊗ v) = 0.

    Here m = ρv, P = p + B²/2 and p = (γ − 1)(E − m·v/2 − B²/2). The reference has the source of
    Godunov and Powell, −(0, B, v·B, v) ∇·B.
    """

    gamma: float = 5 / 3

    def admissible_frame(self, u: Variables) -> Frame:
        return PlasmaFrame(u, self._frame_sound)

    def hllc_steps(self, axis: int) -> HllcSteps:
        return FiveWaveFlux(self, axis)

    def characteristics(self, u: Variables, axis: int) -> tuple[Transform, Transform]:
        """Amplitudes of the entropy wave, and then those of `wave_maps`."""
        primitive, gamma = self.to_primitive(u), self.gamma
        density, velocity = primitive[0], primitive[1:4]
        pressure, field = primitive[4], primitive[5:]
        sound = np.sqrt(gamma * pressure / density)
        per_sound, kinetic = 1 / sound, 0.5 * dot(velocity, velocity)
        split, join = wave_maps(density, sound, field, axis)

        def to_waves(change: Variables) -> Variables:
            mass, momentum, energy, bend = change[0], change[1:4], change[4], change[5:]
            heat = energy - dot(velocity, momentum) + kinetic * mass - dot(field, bend)
            acoustic = (gamma - 1) * heat * per_sound
            slip = [m - v * mass for m, v in zip(momentum, velocity, strict=True)]
            return [mass - acoustic * per_sound, *split([acoustic, *slip, *bend])]

        def from_waves(amplitudes: Variables) -> Variables:
            acoustic, *vectors = join(amplitudes[1:])
            slip, bend, mass = vectors[:3], vectors[3:], amplitudes[0] + acoustic * per_sound
            heat = acoustic * sound * (1 / (gamma - 1))
            momentum = [s + v * mass for s, v in zip(slip, velocity, strict=True)]
            energy = heat + kinetic * mass + dot(velocity, slip) + dot(field, bend)
            return [mass, *momentum, energy, *bend]

        return to_waves, from_waves
