"""The Euler equations of an ideal gas."""

import math
from functools import partial

import numpy as np

from pbp.equations.contract import Equation, Frame, State, Transform, Value
from pbp.equations.gas_frame import GasFrame
from pbp.method.tensor import dot, rounded


class Euler(Equation):
    """ρ_t + ∇·m = 0,  m_t + ∇·(m ⊗ v + p) = 0,  E_t + ∇·((E + p) v) = 0.

    Here m = ρv and p = (γ − 1)(E − m·v/2).
    """

    conserved = ("density", "momentum", "energy")
    primitive = ("density", "velocity", "pressure")
    vectors = ("momentum", "velocity")
    positive = ("density", "pressure")

    gamma: float = 1.4

    def check(self) -> None:
        if not self.gamma > 1:
            raise ValueError(f"gamma must be greater than 1, not {self.gamma:g}")

    def _velocity_and_pressure(self, u: State, volume: Value) -> tuple[State, Value]:
        _, *momentum, energy = u
        velocity = [component * volume for component in momentum]
        return velocity, (self.gamma - 1) * (energy - 0.5 * dot(momentum, velocity))

    def to_primitive(self, u: State) -> State:
        velocity, pressure = self._velocity_and_pressure(u, 1 / u[0])
        return [u[0], *velocity, pressure]

    def to_conserved(self, primitive: State) -> State:
        density, *velocity, pressure = primitive
        momentum = [density * component for component in velocity]
        return [density, *momentum, pressure / (self.gamma - 1) + 0.5 * dot(momentum, velocity)]

    def flux(self, u: State, axis: int) -> State:
        return self._flux(u, 1 / u[0], axis)

    def _flux(self, u: State, volume: Value, axis: int) -> State:
        _, *momentum, energy = u
        velocity, pressure = self._velocity_and_pressure(u, volume)
        # In 3D two axes share each shear stress, which the kernels then integrate once.
        pairs = [sorted((axis, d)) if self.dim == 3 else (axis, d) for d in range(self.dim)]
        stress = [momentum[d] * velocity[e] for e, d in pairs]
        stress[axis] += pressure
        return [momentum[axis], *stress, (energy + pressure) * velocity[axis]]

    def _velocity_and_sound_squared(self, u: State, axis: int) -> tuple[Value, Value]:
        density, *velocity, pressure = self.to_primitive(u)
        return velocity[axis], self.gamma * pressure * (1 / density)

    def wave_speed_terms(self, u: State, axis: int) -> tuple[Value, Value]:
        velocity, sound_squared = self._velocity_and_sound_squared(u, axis)
        return abs(velocity), sound_squared

    def wave_speed(self, u: State, axis: int) -> Value:
        drift, sound_squared = self.wave_speed_terms(u, axis)
        return drift + np.sqrt(sound_squared)

    def signal_speeds(self, u: State, axis: int) -> tuple[Value, Value]:
        velocity, sound_squared = self._velocity_and_sound_squared(u, axis)
        sound = np.sqrt(sound_squared)
        return velocity - sound, velocity + sound

    def drain_speeds(self, u: State, axis: int) -> tuple[Value, Value]:
        velocity, sound_squared = self._velocity_and_sound_squared(u, axis)
        spread = math.sqrt((self.gamma - 1) / (2 * self.gamma)) * np.sqrt(sound_squared)
        return velocity - spread, velocity + spread

    def frame(self, u: State) -> Frame:
        return GasFrame(u, self.gamma)

    def _contact_speed(
        self, left: State, right: State, slowest: Value, fastest: Value, axis: int
    ) -> Value:
        left_density, *left_velocity, left_pressure = self.to_primitive(left)
        right_density, *right_velocity, right_pressure = self.to_primitive(right)
        # Products that fused with these sums would not cancel between equal states.
        on_left, on_right = rounded(left_velocity[axis]), rounded(right_velocity[axis])
        left_inflow = left_density * (on_left - slowest)
        right_inflow = right_density * (fastest - on_right)
        push = rounded(left_pressure) - rounded(right_pressure)
        push += right_inflow * (on_right - on_left)
        return on_left + push / (left_inflow + right_inflow)

    def _star_jump(
        self, u: State, volume: Value, signal: Value, contact: Value, axis: int
    ) -> tuple[Value, State]:
        """u* − u for Toro's star state, as a factor that is 0 between equal states, and a state."""
        velocity, pressure = self._velocity_and_pressure(u, volume)
        normal = rounded(velocity[axis])
        impulse = u[0] * (signal - normal)
        direction = list(u)
        direction[1 + axis] = u[1 + axis] + impulse
        direction[-1] = u[-1] + pressure + impulse * contact
        return (contact - normal) / (signal - contact), direction

    def contact_jumps(
        self, left: State, right: State, slowest: Value, fastest: Value, axis: int
    ) -> tuple[Value, State, State]:
        contact = self._contact_speed(left, right, slowest, fastest, axis)

        def jump(u: State, signal: Value) -> State:
            compression, direction = self._star_jump(u, 1 / u[0], signal, contact, axis)
            return [compression * component for component in direction]

        return contact, jump(left, slowest), jump(right, fastest)

    def contact_flux(
        self, left: State, right: State, slowest: Value, fastest: Value, axis: int
    ) -> State:
        contact = self._contact_speed(left, right, slowest, fastest, axis)
        upwind = partial(np.where, contact >= 0)
        u, volume = list(map(upwind, left, right)), upwind(1 / left[0], 1 / right[0])
        compression, direction = self._star_jump(u, volume, upwind(slowest, fastest), contact, axis)
        weight = rounded(compression * upwind(np.minimum(slowest, 0.0), np.maximum(fastest, 0.0)))
        pairs = zip(self._flux(u, volume, axis), direction, strict=True)
        return [rounded(flux) + weight * component for flux, component in pairs]

    def characteristics(self, u: State, axis: int) -> tuple[Transform, Transform]:
        """Amplitudes of the entropy wave, the shear waves and the two sound waves."""
        density, *velocity, pressure = self.to_primitive(u)
        sound_squared = self.gamma * pressure * (1 / density)
        sound = np.sqrt(sound_squared)
        slowness = 1 / sound
        kinetic = 0.5 * dot(velocity, velocity)
        compliance = (self.gamma - 1) * slowness * slowness

        def to_waves(change: State) -> State:
            mass, *momentum, energy = change
            acoustic = compliance * (energy - dot(velocity, momentum) + kinetic * mass)
            waves = [m - v * mass for m, v in zip(momentum, velocity, strict=True)]
            normal = waves[axis] * slowness
            waves[axis] = acoustic - normal
            return [mass - acoustic, *waves, acoustic + normal]

        def from_waves(amplitudes: State) -> State:
            entropy, *slip, forward = amplitudes
            acoustic = 0.5 * (forward + slip[axis])
            slip[axis] = 0.5 * (forward - slip[axis]) * sound
            mass = entropy + acoustic
            heat = acoustic * sound_squared * (1 / (self.gamma - 1))
            momentum = [s + v * mass for s, v in zip(slip, velocity, strict=True)]
            return [mass, *momentum, heat + kinetic * mass + dot(velocity, slip)]

        return to_waves, from_waves

    def magnitudes(self, u: State) -> State:
        density, *momentum, energy = u
        return [density, *[np.sqrt(density * energy)] * len(momentum), energy]
