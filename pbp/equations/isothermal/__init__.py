"""The Euler equations of a gas at one temperature."""

import numpy as np

from pbp.equations.contract import HllcSteps, Transform, Value, Variables, stress_pairs
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.equations.isothermal.shear_flux import ShearFlux
from pbp.equations.isothermal.vessel_waves import from_gas_at_rest, towards_far_gas
from pbp.method.tensor import rounded


class Isothermal(FixedSound):
    """ρ_t + ∇·m = 0,  m_t + ∇·(m ⊗ v + c²ρ) = 0,  with m = ρv and the speed of sound c."""

    conserved = ("density", "momentum")
    primitive = ("density", "velocity")
    vectors = ("momentum", "velocity")

    def flux(self, u: Variables, axis: int) -> Variables:
        momentum, velocity = u[1:], self.to_primitive(u)[1:]
        pairs = stress_pairs(self, axis)
        stress = [momentum[d] * velocity[e] for e, d in pairs]
        stress[axis] += self.pressure(u)
        return [momentum[axis], *stress]

    def wave_speed(self, u: Variables, axis: int) -> Value:
        return abs(self.to_primitive(u)[1 + axis]) + self.sound_speed

    def signal_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        velocity = self.to_primitive(u)[1 + axis]
        return velocity - self.sound_speed, velocity + self.sound_speed

    def drain_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        velocity, spread = (
            self.to_primitive(u)[1 + axis],
            rounded(self.drain_mach * self.sound_speed),
        )
        return velocity - spread, velocity + spread

    def isotropic_stress(self, u: Variables) -> Value:
        return self.pressure(u)

    def gravity_source(self, u: Variables, acceleration: Variables) -> Variables:
        return [0.0, *[u[0] * g for g in acceleration]]

    def state_from_vessel(
        self, u: Variables, vessel: Variables, axis: int, outward: float
    ) -> Variables:
        return from_gas_at_rest(self, u, vessel, axis, outward)

    def state_towards_far_field(
        self, u: Variables, far: Variables, axis: int, outward: float
    ) -> Variables:
        return towards_far_gas(self, u, far, axis, outward)

    def hllc_steps(self, axis: int) -> HllcSteps:
        return ShearFlux(self, axis)

    def magnitudes(self, u: Variables) -> Variables:
        return [u[0], *[self.sound_speed * u[0] + sum(map(np.abs, u[1:]))] * self.dim]

    def characteristics(self, u: Variables, axis: int) -> tuple[Transform, Transform]:
        """Amplitudes of the two sound waves, and of the shear waves."""
        velocity, slowness = self.to_primitive(u)[1:], 1 / self.sound_speed

        def to_waves(change: Variables) -> Variables:
            mass, *momentum = change
            waves = [m - v * mass for m, v in zip(momentum, velocity, strict=True)]
            normal = waves[axis] * slowness
            waves[axis] = mass + normal
            return [mass - normal, *waves]

        def from_waves(amplitudes: Variables) -> Variables:
            backward, *slip = amplitudes
            mass = 0.5 * (slip[axis] + backward)
            slip[axis] = 0.5 * (slip[axis] - backward) * self.sound_speed
            return [mass, *[s + v * mass for s, v in zip(slip, velocity, strict=True)]]

        return to_waves, from_waves
