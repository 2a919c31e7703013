"""The equations of ideal magnetohydrodynamics at one temperature."""

import numpy as np

from pbp.equations.contract import Transform, Value, Variables
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.equations.mhd.magnetised import Magnetised
from pbp.equations.mhd.wave_families import wave_maps
from pbp.method.tensor import dot, rounded

_MARGIN = 0.03  # of the Alfvén speed


class IsothermalMhd(FixedSound, Magnetised):
    """ρ_t + ∇·m = 0,  m_t + ∇·(m ⊗ v − B ⊗ B + c²ρ + B²/2) = 0,  B_t + ∇·(v ⊗ B − B ⊗ v) = 0.

    Only the density is bounded, and Powell's source has none. So no heat is ever added.
    """

    conserved = ("density", "momentum", "magnetic_field")
    primitive = ("density", "velocity", "magnetic_field")

    # Named again, as they are written for these variables too.
    wave_speed_terms, signal_speeds = Magnetised.wave_speed_terms, Magnetised.signal_speeds

    def gas_stiffness(self, u: Variables) -> Value:
        return self.pressure(u)

    def flux(self, u: Variables, axis: int) -> Variables:
        velocity, total = self.to_primitive(u)[1:4], self.pressure(u) + 0.5 * dot(u[4:], u[4:])
        stress, induction = self._stress_and_induction(u, velocity, total, axis)
        return [u[1 + axis], *stress, *induction]

    def signal_speed(self, u: Variables) -> Value:
        return np.sqrt(self.squared_sound + dot(u[4:], u[4:]) * (1 / u[0]))

    def margins(self, u: Variables) -> Variables:
        alfven = _MARGIN * np.sqrt(dot(u[4:], u[4:]) * (1 / u[0]))
        speed = rounded(super().margins(u)[0] + alfven)
        return [speed] * 3 + [rounded(speed * np.sqrt(u[0]))] * 3

    def damped(self, flux: Variables, left: Variables, right: Variables, axis: int) -> Variables:
        """As in `Plasma`, each side moves towards the other's field."""
        if self.dim == 1:
            return flux
        speed, triples = self.damping_speed(left, right, axis), zip(flux, left, right, strict=True)
        return [*flux[:4], *[rounded(f) - speed * (b - a) for f, a, b in list(triples)[4:]]]

    def fan_speeds(self, left: Variables, right: Variables, axis: int) -> tuple[Value, Value]:
        return self.signal_speeds(left, axis)[0], self.signal_speeds(right, axis)[1]

    def pair_speeds(self, lower: Variables, upper: Variables, axis: int) -> tuple[Value, Value]:
        below, above = (
            (self.to_primitive(u)[1 + axis], self.drain_mach * self.fast_speed(u, axis))
            for u in (lower, upper)
        )
        return below[0] - below[1], above[0] + above[1]

    def vector_share(self, u: Variables) -> Value:
        return np.clip(dot(u[4:], u[4:]) / self.pressure(u), 0.0, 1.0)

    def whole_change(self, average: Variables, of_vector: Variables) -> Variables:
        return [0.0, 0.0, 0.0, 0.0, *of_vector]

    def gravity_source(self, u: Variables, acceleration: Variables) -> Variables:
        return [0.0, *[u[0] * g for g in acceleration], 0.0, 0.0, 0.0]

    def magnitudes(self, u: Variables) -> Variables:
        density = u[0]
        energy = self.pressure(u) + dot(u[1:4], u[1:4]) * (1 / density) + dot(u[4:], u[4:])
        return [density, *[np.sqrt(density * energy)] * 3, *[np.sqrt(energy)] * 3]

    def characteristics(self, u: Variables, axis: int) -> tuple[Transform, Transform]:
        velocity = self.to_primitive(u)[1:4]
        split, join = wave_maps(u[0], self.sound_speed, u[4:], axis)

        def to_waves(change: Variables) -> Variables:
            slip = [m - v * change[0] for m, v in zip(change[1:4], velocity, strict=True)]
            return split([self.sound_speed * change[0], *slip, *change[4:]])

        def from_waves(amplitudes: Variables) -> Variables:
            acoustic, *vectors = join(amplitudes)
            mass = acoustic * (1 / self.sound_speed)
            momentum = [s + v * mass for s, v in zip(vectors[:3], velocity, strict=True)]
            return [mass, *momentum, *vectors[3:]]

        return to_waves, from_waves
