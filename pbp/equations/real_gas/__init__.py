"""The Euler equations with any equation of state."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Frame, HllcSteps, Requirement, Transform, Value, Variables
from pbp.equations.euler import Euler
from pbp.equations.ideal_gas import Gas, IdealGas, Stream
from pbp.equations.real_gas.eos import Eos, Function, Thermal, with_slopes
from pbp.equations.real_gas.real_frame import LEAST_FREE_VOLUME, RealFrame
from pbp.equations.real_gas.real_hllc import RealHllc
from pbp.equations.real_gas.real_sides import STIFFEST, at_pressure, from_vessel, towards_far_field
from pbp.equations.real_gas.structure import least_pressure
from pbp.method.tensor import dot, rounded

_NEARLY_IDEAL = 0.05
_COLD = 2.0**-40  # of a heat
_COLD_SHARE = 0.05  # of a pressure that counts as thermal
_FASTEST_COLD_NODE = 2.0  # over the average's speed of sound
_MOST_PROOF_SPEED = 10.0  # over that of sound; beyond it the step would shrink to nothing
_MISFIT = 1e-9  # of a given pressure, over ρc²
_NOISE = 1e-6  # of a pressure, which a formula may lose to round-off


class Motion(NamedTuple):
    volume: Value
    velocity: Variables
    heat: Value


class Acoustics(NamedTuple):
    volume: Value
    velocity: Variables
    thermal: Thermal
    #: At least that of sound, and enough for the proofs. Nearly every gas has a faster sound.
    squared_speed: Value


class RealGas(Gas):
    """In the proofs of the bounds, its heat and its excess stand for an ideal gas's ρe and p."""

    conserved, primitive, vectors = Euler.conserved, Euler.primitive, Euler.vectors
    also_reported = ("pressure",)

    def __init__(self, dim: int, eos: Eos, thermometer: Function | None = None) -> None:
        """`thermometer` gives the temperature, if that is not p/(ρR)."""
        self.eos, self.thermometer = eos, thermometer
        dense = {"free_volume": LEAST_FREE_VOLUME} if eos.limits.covolume else {}
        super().__init__(dim, positive=("density", "thermal_energy", *dense), floor_shares=dense)

    @property
    def tension(self) -> float:
        return self.eos.limits.tension

    def _cold_energy(self, density: Value) -> Value:
        return self.tension + self.eos.limits.least_energy * density

    def _free_volume(self, density: Value) -> Value:
        return 1 - self.eos.limits.covolume * density

    def motion(self, u: Variables) -> Motion:
        density, *momentum, energy = u
        volume = 1 / density
        velocity = [component * volume for component in momentum]
        heat = energy - self._cold_energy(density) - 0.5 * dot(momentum, velocity)
        return Motion(volume, velocity, rounded(heat))

    def acoustics(self, u: Variables) -> Acoustics:
        volume, velocity, heat = self.motion(u)
        thermal = self.eos.thermal(u[0], volume, heat)
        for_proof = abs(thermal.excess) * volume * (1 + 0.5 * abs(thermal.per_heat))
        return Acoustics(volume, velocity, thermal, np.maximum(thermal.squared_sound, for_proof))

    def further_variables(self, u: Variables) -> Mapping[str, Value]:
        volume, _, heat = self.motion(u)
        dense = {"free_volume": self._free_volume(u[0])} if self.eos.limits.covolume else {}
        return {"thermal_energy": heat, "internal_energy": self.eos.energy(volume, heat), **dense}

    def to_primitive(self, u: Variables) -> Variables:
        volume, velocity, heat = self.motion(u)
        return [u[0], *velocity, rounded(self.eos.excess(u[0], volume, heat)) - self.tension]

    def with_heat(self, density: Value, velocity: Variables, heat: Value) -> Variables:
        momentum = [density * component for component in velocity]
        energy = heat + 0.5 * dot(momentum, velocity) + self._cold_energy(density)
        return [density, *momentum, energy]

    def to_conserved(self, primitive: Variables) -> Variables:
        density, *velocity, pressure = primitive
        return self.with_heat(density, velocity, self.eos.heat(density, pressure + self.tension))

    def squared_sound(self, u: Variables) -> Value:
        volume, _, heat = self.motion(u)
        return self.eos.exactly(u[0], volume, heat).squared_sound

    def temperature_at(self, density: Value, energy: Value) -> Value:
        """As the formulas have it, which may be nothing real."""
        if self.thermometer:
            return self.thermometer(density, energy)
        return self.eos.pressure(density, energy) / (density * self.gas_constant)

    def internal_energy(self, u: Variables) -> Value:
        volume, _, heat = self.motion(u)
        return self.eos.energy(volume, heat)

    def temperature(self, u: Variables) -> Value:
        found = self.temperature_at(u[0], self.internal_energy(u))
        return np.where(np.isfinite(found), found, 0.0)

    def warming(self, u: Variables) -> Value:
        found = with_slopes(self.temperature_at, u[0], self.internal_energy(u))[2] * (1 / u[0])
        return np.where(np.isfinite(found), found, 0.0)

    def heat_capacity(self, u: Variables) -> Value:
        """c² over the Jacobian ∂(p, T)/∂(ρ, e)."""
        state = u[0], self.internal_energy(u)
        _, p_density, p_energy = with_slopes(self.eos.pressure, *state)
        _, t_density, t_energy = with_slopes(self.temperature_at, *state)
        found = self.squared_sound(u) / (p_density * t_energy - p_energy * t_density)
        return np.where(np.isfinite(found) & (found > 0), found, 0.0)

    def beyond_range(self, u: Variables) -> dict[str, Value]:
        """By the cause, where an admissible state is one that a run cannot go on from."""
        volume, _, heat = self.motion(u)
        eos, sound = self.eos, self.squared_sound(u)
        tests = {
            f"the gas has left {eos.coverage}": eos.misses(u[0], eos.energy(volume, heat)),
            "equation.eos or its derivative is not finite": np.logical_not(np.isfinite(sound)),
            "equation.eos gives no real speed of sound": np.logical_not(sound > 0),
            f"internal_energy has fallen to its bound {eos.limits.least_energy:g}, but the "
            "pressure has not, so set a lower equation.least_energy": (
                self.acoustics(u).squared_speed > _MOST_PROOF_SPEED**2 * sound
            ),
        }
        return {cause: np.logical_and(heat > 0, test) for cause, test in tests.items()}

    @cached_property
    def least_pressure(self) -> float:
        return least_pressure(self.eos)

    def state_requirements(self, primitive: Variables) -> Iterator[Requirement]:
        density, pressure, eos = primitive[0], primitive[self.pressure_row], self.eos
        if covolume := eos.limits.covolume:
            fault = f"is not below {1 / covolume:.6g}, where equation.eos becomes infinite"
            yield Requirement("density", density, self._free_volume(density) > 0, fault)
        volume, heat = 1 / density, eos.heat(density, pressure + self.tension)
        excess, _, sound, gruneisen = eos.exactly(density, volume, heat)
        is_covered = ~np.asarray(eos.misses(density, eos.energy(volume, heat)))
        yield Requirement("pressure", pressure, is_covered, f"is beyond {eos.coverage}")
        misfit = abs(excess - self.tension - pressure)
        most = _MISFIT * (abs(density * sound) + self.tension) + _NOISE * abs(pressure)
        is_reached = (misfit <= most) & np.isfinite(sound)
        below, above = (
            eos.exactly(density, volume, f * heat).excess - self.tension for f in (0.5, 2)
        )
        fault = "is a value that equation.eos jumps past at this density, or loses to round-off"
        is_skipped = ~is_reached & (below < pressure) & (pressure < above)
        yield Requirement("pressure", pressure, ~is_skipped, fault)
        fault = (
            "has no speed of sound: equation.eos does not rise to it at this density, as "
            f"internal_energy rises from {eos.limits.least_energy:g}. If the energy may be lower, "
            "set equation.least_energy"
        )
        rises = (gruneisen > 0) | (above > pressure + most)
        no_sound = "has no real speed of sound at this density, by equation.eos"
        yield Requirement("pressure", pressure, ~is_reached | (sound > 0), no_sound)
        yield Requirement("pressure", pressure, is_reached & rises, fault)
        fault = (
            f"has the internal_energy {eos.limits.least_energy:g}, which is its lower bound; set "
            "equation.least_energy below all that the material will have"
        )
        yield Requirement("pressure", pressure, heat > _MISFIT * density * sound, fault)

    def flux_given(
        self, u: Variables, velocity: Variables, total_pressure: Value, axis: int
    ) -> Variables:
        return Euler(self.dim).flux_given(u, velocity, total_pressure, axis)

    def flux(self, u: Variables, axis: int) -> Variables:
        _, *velocity, pressure = self.to_primitive(u)
        return self.flux_given(u, velocity, rounded(pressure), axis)

    def wave_speed_terms(self, u: Variables, axis: int) -> tuple[Value, Value]:
        _, velocity, _, squared = self.acoustics(u)
        if not self.eos.limits.covolume:
            return abs(velocity[axis]), squared
        return np.maximum(abs(velocity[axis]), abs(self._free_speed(u, axis))), squared

    def _free_speed(self, u: Variables, axis: int) -> Value:
        """That of the free volume, which is conserved too: its flux is −bρv."""
        return -self.eos.limits.covolume * u[1 + axis] / self._free_volume(u[0])

    def wave_speed(self, u: Variables, axis: int) -> Value:
        drift, squared = self.wave_speed_terms(u, axis)
        return drift + np.sqrt(squared)

    def signal_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        _, velocity, _, squared = self.acoustics(u)
        sound = np.sqrt(squared)
        return velocity[axis] - sound, velocity[axis] + sound

    def drain_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        volume, velocity, thermal, _ = self.acoustics(u)
        spread = np.sqrt(abs(0.5 * thermal.excess * thermal.per_heat * volume))
        least, most = velocity[axis] - spread, velocity[axis] + spread
        if not self.eos.limits.covolume:
            return least, most
        return np.minimum(least, self._free_speed(u, axis)), np.maximum(
            most, self._free_speed(u, axis)
        )

    def safe_fan(
        self, left: Variables, right: Variables, speeds: tuple[Value, Value], axis: int
    ) -> tuple[Value, Value]:
        """Wide enough that neither star state runs out of free volume."""
        if not self.eos.limits.covolume:
            return speeds
        below, above = self.stream(left, axis), self.stream(right, axis)
        closing = np.maximum(below.velocity - above.velocity, 0.0)

        def lead(own: Stream, other: Stream) -> Value:
            crowding = 1 / self._free_volume(own.density)
            rise = np.maximum(other.pressure - own.pressure, 0.0)
            return rounded(crowding * closing + np.sqrt(crowding * rise / own.density))

        return (
            np.minimum(speeds[0], below.velocity - lead(below, above)),
            np.maximum(speeds[1], above.velocity + lead(above, below)),
        )

    def hllc_steps(self, axis: int) -> HllcSteps:
        return RealHllc(self, axis)

    def magnitudes(self, u: Variables) -> Variables:
        density, *momentum, energy = u
        energy = energy - self._cold_energy(density)
        room = density * self._free_volume(density)  # near its pole, the pressure goes by this
        return [room, *[np.sqrt(density * energy)] * len(momentum), energy]

    def isotropic_stress(self, u: Variables) -> Value:
        return self.total_pressure(u)

    def gravity_source(self, u: Variables, acceleration: Variables) -> Variables:
        return Euler(self.dim).gravity_source(u, acceleration)

    def admissible_frame(self, u: Variables) -> Frame:
        volume, _, heat = self.motion(u)
        squared, reserve = self.acoustics(u).squared_speed, 0.0
        if not self.eos.is_proportional:  # a pressure without heat makes a cold node fast
            cold = self.eos.excess(u[0], volume, _COLD * heat) / _FASTEST_COLD_NODE
            reserve = np.minimum(0.5 * cold * cold * volume / squared, 0.5 * heat)
        return RealFrame(u, np.sqrt(0.5 * squared * u[0] / heat), self.eos.limits, reserve)

    def cold_mass(self, u: Variables) -> Variables:
        *others, kinetic = super().cold_mass(u)
        return [*others, kinetic + self.eos.limits.least_energy]

    def stream(self, u: Variables, axis: int) -> Stream:
        volume, velocity, heat = self.motion(u)
        return Stream(u[0], rounded(velocity[axis]), rounded(self.eos.excess(u[0], volume, heat)))

    def stiffness(self, u: Variables) -> Value:
        return rounded(u[0] * self.acoustics(u).squared_speed)

    def stiffening(self, u: Variables) -> Value:
        beyond_ideal = self.ideal_like(u).gamma - 1 - self.acoustics(u).thermal.gruneisen
        return np.clip(beyond_ideal - _NEARLY_IDEAL, 0.0, 1.0)

    def pressure_is_thermal(self, u: Variables) -> Value:
        if self.eos.is_proportional:
            return np.True_
        volume, _, heat = self.motion(u)
        cold, own = (self.eos.excess(u[0], volume, share * heat) for share in (_COLD, 1.0))
        return abs(cold) < _COLD_SHARE * own

    def fitted_pressure(self, u: Variables) -> Value:
        """That of `ideal_like`, which is positive."""
        return np.maximum(self.acoustics(u).thermal.excess, self.stiffness(u) * (1 / STIFFEST))

    def _ideal(self, gamma: Value) -> Euler:
        ideal = Euler(self.dim)
        ideal.gamma = gamma
        return ideal

    def ideal_like(self, u: Variables) -> IdealGas:
        return self._ideal(self.stiffness(u) / self.fitted_pressure(u))

    def typical_gamma(self, density: float, amount: float) -> float:
        u = self.with_heat(np.float64(density), [0.0] * self.dim, amount)
        return float(self.ideal_like(u).gamma)

    def state_at_pressure(
        self, u: Variables, given: Variables, outside: Variables, axis: int, outward: float
    ) -> Variables:
        """`given` is a state of `HeldPressure`."""
        return at_pressure(self, u, given[-1], outside, axis, outward)

    def state_from_vessel(
        self, u: Variables, vessel: Variables, axis: int, outward: float
    ) -> Variables:
        return from_vessel(self, u, vessel, axis, outward)

    def state_towards_far_field(
        self, u: Variables, far: Variables, axis: int, outward: float
    ) -> Variables:
        return towards_far_field(self, u, far, axis, outward)

    def characteristics(self, u: Variables, axis: int) -> tuple[Transform, Transform]:
        """Those of an ideal gas with the same ∂p/∂(ρe) and sound, and another zero of energy."""
        volume, velocity, (excess, _, _, gruneisen), squared = self.acoustics(u)
        enthalpy = (self.motion(u).heat + excess) * volume + self.eos.limits.least_energy
        zero, ideal = enthalpy - squared / gruneisen, self._ideal(1 + gruneisen)
        like = ideal.to_conserved([u[0], *velocity, u[0] * squared / ideal.gamma])
        to_waves, from_waves = ideal.characteristics(like, axis)

        def shifted(change: Variables, by: Value) -> Variables:
            return [*change[:-1], change[-1] + by * change[0]]

        return lambda x: to_waves(shifted(x, -zero)), lambda x: shifted(from_waves(x), zero)
