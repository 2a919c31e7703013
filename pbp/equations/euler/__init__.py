"""The Euler equations of an ideal gas."""

import math
from typing import Any

import numpy as np

from pbp.equations.contract import (
    Frame,
    HllcSteps,
    Transform,
    Value,
    Variables,
    components,
    stress_pairs,
)
from pbp.equations.euler.hllc import GasHllc
from pbp.equations.euler.open_sides import at_outlet, from_vessel, pressure_share, towards_far_field
from pbp.equations.ideal_gas import GasFrame, IdealGas
from pbp.equations.parameters import DerivedNumber
from pbp.method.tensor import dot, rounded


class Euler(IdealGas):
    """ρ_t + ∇·m = 0,  m_t + ∇·(m ⊗ v + p) = 0,  E_t + ∇·((E + p) v) = 0.

    Here m = ρv and p = (γ − 1)(E − m·v/2).

    A subclass may add variables after these, which the flow then carries. One with two names is
    given per unit of mass. The methods also take a state that is cut short of those variables.
    """

    conserved = ("density", "momentum", "energy")
    primitive = ("density", "velocity", "pressure")
    vectors = ("momentum", "velocity")
    positive = ("density", "pressure")

    gamma: float = 1.4

    def __init__(self, dim: int, **parameters: Any) -> None:
        if unnamed := self.conserved[len(self.primitive) :]:
            vars(self)["primitive"] = (*self.primitive, *unnamed)
        super().__init__(dim, **parameters)

    @DerivedNumber
    def _sonic_share(self) -> Value:
        """Of its pressure at rest, what is left to gas that has reached its speed of sound."""
        return pressure_share(self.gamma, 1.0)

    def _own(self, state: Variables) -> Variables:
        return state[: self.pressure_row + 1]

    def _added(self, state: Variables) -> Variables:
        return state[self.pressure_row + 1 :]

    def _added_times(self, factor: Value, state: Variables) -> Variables:
        """Those with one name mean the same in both kinds of state."""
        names = (self._added(components(self, each)) for each in (self.conserved, self.primitive))
        triples = zip(self._added(state), *names, strict=False)
        return [value if first == second else value * factor for value, first, second in triples]

    def _gas_primitive(self, u: Variables) -> Variables:
        """A subclass's `to_primitive` gets a whole state. What reads a part that was cut is NaN."""
        cut = len(components(self, self.conserved)) - len(u)
        return self._own(self.to_primitive([*u, *[math.nan] * cut]))

    def to_primitive(self, u: Variables) -> Variables:
        density, *momentum, energy = self._own(u)
        volume = 1 / density
        velocity = [component * volume for component in momentum]
        pressure = self._gamma_less_one * (energy - 0.5 * dot(momentum, velocity))
        return [density, *velocity, pressure, *self._added_times(volume, u)]

    def to_conserved(self, primitive: Variables) -> Variables:
        density, *velocity, pressure = self._own(primitive)
        momentum = [density * component for component in velocity]
        energy = pressure / (self.gamma - 1) + 0.5 * dot(momentum, velocity)
        return [density, *momentum, energy, *self._added_times(density, primitive)]

    def flux(self, u: Variables, axis: int) -> Variables:
        _, *velocity, pressure = self._gas_primitive(u)
        flux = self.flux_given(self._own(u), velocity, rounded(pressure), axis)
        return [*flux, *[amount * velocity[axis] for amount in self._added(u)]]

    def flux_given(
        self, u: Variables, velocity: Variables, total_pressure: Value, axis: int
    ) -> Variables:
        _, *momentum, energy = u
        pairs = stress_pairs(self, axis)
        stress = [momentum[d] * velocity[e] for e, d in pairs]
        stress[axis] += total_pressure
        return [momentum[axis], *stress, (energy + total_pressure) * velocity[axis]]

    def _velocity_and_sound_squared(self, u: Variables, axis: int) -> tuple[Value, Value]:
        density, *velocity, pressure = self._gas_primitive(u)
        return velocity[axis], self.gamma * pressure * (1 / density)

    def wave_speed_terms(self, u: Variables, axis: int) -> tuple[Value, Value]:
        velocity, sound_squared = self._velocity_and_sound_squared(u, axis)
        return abs(velocity), sound_squared

    def wave_speed(self, u: Variables, axis: int) -> Value:
        drift, sound_squared = self.wave_speed_terms(u, axis)
        return drift + np.sqrt(sound_squared)

    def signal_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        velocity, sound_squared = self._velocity_and_sound_squared(u, axis)
        sound = np.sqrt(sound_squared)
        return velocity - sound, velocity + sound

    def drain_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        velocity, sound_squared = self._velocity_and_sound_squared(u, axis)
        spread = self._drain_mach * np.sqrt(sound_squared)
        return velocity - spread, velocity + spread

    def isotropic_stress(self, u: Variables) -> Value:
        return rounded(self._gas_primitive(u)[-1])

    def gravity_source(self, u: Variables, acceleration: Variables) -> Variables:
        density, *momentum, _ = self._own(u)
        source = [0.0, *[density * g for g in acceleration], dot(momentum, acceleration)]
        return source + [0.0] * len(self._added(u))

    def state_at_pressure(
        self, u: Variables, given: Variables, outside: Variables, axis: int, outward: float
    ) -> Variables:
        held = self.to_primitive(given)[-1]
        sonic = held * self._sonic_share
        return at_outlet(self, u, outside, held, sonic, axis, outward)

    def state_from_vessel(
        self, u: Variables, vessel: Variables, axis: int, outward: float
    ) -> Variables:
        return from_vessel(self, u, vessel, axis, outward)

    def state_towards_far_field(
        self, u: Variables, far: Variables, axis: int, outward: float
    ) -> Variables:
        return towards_far_field(self, u, far, axis, outward)

    def admissible_frame(self, u: Variables) -> Frame:
        return GasFrame(u, self._frame_sound)

    def hllc_steps(self, axis: int) -> HllcSteps:
        return GasHllc(self, axis)

    def contact_jumps(
        self, left: Variables, right: Variables, slowest: Value, fastest: Value, axis: int
    ) -> tuple[Value, Variables, Variables]:
        """Toro's star states, as jumps that vanish exactly between equal states."""
        left_density, *left_velocity, left_pressure = self._gas_primitive(left)
        right_density, *right_velocity, right_pressure = self._gas_primitive(right)
        left_inflow = left_density * (left_velocity[axis] - slowest)
        right_inflow = right_density * (fastest - right_velocity[axis])
        push = left_pressure - right_pressure
        push += right_inflow * (right_velocity[axis] - left_velocity[axis])
        contact = left_velocity[axis] + push / (left_inflow + right_inflow)

        def jump(u: Variables, velocity: Value, pressure: Value, signal: Value) -> Variables:
            compression = (contact - velocity) / (signal - contact)
            impulse = u[0] * (signal - velocity)
            direction = list(u)
            direction[1 + axis] = u[1 + axis] + impulse
            direction[self.pressure_row] = u[self.pressure_row] + pressure + impulse * contact
            return [compression * component for component in direction]

        return (
            contact,
            jump(left, left_velocity[axis], left_pressure, slowest),
            jump(right, right_velocity[axis], right_pressure, fastest),
        )

    def characteristics(self, u: Variables, axis: int) -> tuple[Transform, Transform]:
        """Amplitudes of the entropy wave, the shear waves and the two sound waves."""
        density, *velocity, pressure = self._gas_primitive(u)
        ratios = [amount / density for amount in self._added(u)]
        sound_squared = self.gamma * pressure * (1 / density)
        sound = np.sqrt(sound_squared)
        slowness = 1 / sound
        kinetic = 0.5 * dot(velocity, velocity)
        compliance = (self.gamma - 1) * slowness * slowness

        def carried(given: Variables, mass: Value) -> Variables:
            return [a + ratio * mass for a, ratio in zip(self._added(given), ratios, strict=False)]

        def to_waves(change: Variables) -> Variables:
            mass, *momentum, energy = self._own(change)
            acoustic = compliance * (energy - dot(velocity, momentum) + kinetic * mass)
            waves = [m - v * mass for m, v in zip(momentum, velocity, strict=True)]
            normal = waves[axis] * slowness
            waves[axis] = acoustic - normal
            return [mass - acoustic, *waves, acoustic + normal, *carried(change, -mass)]

        def from_waves(amplitudes: Variables) -> Variables:
            entropy, *slip, forward = self._own(amplitudes)
            acoustic = 0.5 * (forward + slip[axis])
            slip[axis] = 0.5 * (forward - slip[axis]) * sound
            mass = entropy + acoustic
            heat = acoustic * sound_squared * (1 / (self.gamma - 1))
            momentum = [s + v * mass for s, v in zip(slip, velocity, strict=True)]
            energy = heat + kinetic * mass + dot(velocity, slip)
            return [mass, *momentum, energy, *carried(amplitudes, mass)]

        return to_waves, from_waves

    def magnitudes(self, u: Variables) -> Variables:
        density, *momentum, energy = self._own(u)
        impulse = np.sqrt(density * energy)
        return [density, *[impulse] * len(momentum), energy, *map(abs, self._added(u))]
