"""A plasma's variables, fluxes and signal speeds."""

from collections.abc import Callable

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.equations.ideal_gas import IdealGas
from pbp.equations.mhd.magnetised import Magnetised, squared_fields
from pbp.method.tensor import dot, rounded

_RESOLVED_HEAT = 1e-4  # of the kinetic energy: below that, the field's jumps swamp it


class Plasma(IdealGas, Magnetised):
    """What `Mhd` and its numerical flux build on. docs/methods/mhd.md proves the speeds."""

    conserved = ("density", "momentum", "energy", "magnetic_field")
    primitive = ("density", "velocity", "pressure", "magnetic_field")
    positive = ("density", "pressure")
    takes_heat = "energy"

    # Named again, as they are written for these variables too.
    wave_speed_terms, signal_speeds = Magnetised.wave_speed_terms, Magnetised.signal_speeds

    def to_primitive(self, u: Variables) -> Variables:
        density, momentum, energy, field = u[0], u[1:4], u[4], u[5:]
        volume = 1 / density
        velocity = [rounded(component * volume) for component in momentum]
        heat = energy - 0.5 * (dot(momentum, velocity) + dot(field, field))
        return [density, *velocity, rounded(self._gamma_less_one * heat), *field]

    def to_conserved(self, primitive: Variables) -> Variables:
        density, velocity = primitive[0], primitive[1:4]
        pressure, field = primitive[4], primitive[5:]
        momentum = [density * component for component in velocity]
        energy = pressure / (self.gamma - 1) + 0.5 * (dot(momentum, velocity) + dot(field, field))
        return [density, *momentum, energy, *field]

    def total_pressure(self, u: Variables) -> Value:
        return self.to_primitive(u)[4] + 0.5 * dot(u[5:], u[5:])

    def flux(self, u: Variables, axis: int) -> Variables:
        return self.flux_given(u, self.to_primitive(u)[1:4], self.total_pressure(u), axis)

    def flux_given(
        self, u: Variables, velocity: Variables, total_pressure: Value, axis: int
    ) -> Variables:
        stress, induction = self._stress_and_induction(u, velocity, total_pressure, axis)
        work = (u[4] + total_pressure) * velocity[axis] - u[5 + axis] * dot(velocity, u[5:])
        return [u[1 + axis], *stress, work, *induction]

    def gas_stiffness(self, u: Variables) -> Value:
        return self.gamma * self.to_primitive(u)[4]

    def squared_drain_speed(self, squared_sound: Value) -> Value:
        """(γ − 1)p/(2ρ): how fast a flux may drain the gas if there is no field."""
        return rounded(self._drain_mach**2 * squared_sound)

    def powell_terms(
        self, left: Variables, right: Variables, velocity: Variables, axis: int
    ) -> Variables:
        terms = super().powell_terms(left, right, velocity, axis)
        return [*terms[:4], dot(velocity, terms[1:4]), *terms[4:]]

    def damped(self, flux: Variables, left: Variables, right: Variables, axis: int) -> Variables:
        """More dissipation where a stream along a face is much faster than the waves across it.

        The stream turns a jump of the normal field into a flux of the tangential one. Powell's
        terms would cancel that; without them waves grow, unless jumps are damped at a share of the
        same speed. Each side moves towards the other's field, and at low β towards its heat. Mass
        and momentum take no part: that would smear the edge of a beam.
        """
        if self.dim == 1:
            return flux
        below, above = self.to_primitive(left)[4], self.to_primitive(right)[4]
        share = np.minimum(squared_fields(left, right) / (below + above), 1.0)
        heat = rounded(share * (above - below) * (1 / (self.gamma - 1)))
        pairs = list(zip(left[5:], right[5:], strict=True))
        field = [b - a for a, b in pairs]
        jumps = [heat + 0.5 * dot(field, [a + b for a, b in pairs]), *field]
        speed = self.damping_speed(left, right, axis)
        return [
            *flux[:4],
            *[rounded(f) - speed * jump for f, jump in zip(flux[4:], jumps, strict=True)],
        ]

    def missing_heat(self, u: Variables, to_reference: Variables) -> Value:
        """The heat becomes at least its shortfall from the reference's, but no more than that one.

        A mere share of the reference's would let a steady error drain it down to round-off. In a
        hypersonic stream even that leaves cold spots, so there it does not fall behind at all.
        """
        volume, momentum, field = 1 / u[0], to_reference[1:4], to_reference[5:]
        midway = [a + 0.5 * b for a, b in zip(u, to_reference, strict=True)]
        shortfall = to_reference[4] - volume * dot(midway[1:4], momentum) - dot(midway[5:], field)
        kinetic = rounded(0.5 * volume * dot(u[1:4], u[1:4]))
        heat = u[4] - (kinetic + 0.5 * dot(u[5:], u[5:]))
        return np.minimum(shortfall, np.maximum(shortfall, _RESOLVED_HEAT * kinetic) - heat)

    def field_room(self, u: Variables, axis: int) -> Value:
        """How fast a wave at the fast speed must draw away from the field that it sweeps up."""
        _, normal, tangential = self.squared_speeds(u, axis)
        fast = self.fast_speed(u, axis)
        return np.minimum(fast, (normal + 2 * tangential) / fast)

    def _speeds_of_pair(
        self,
        left: Variables,
        right: Variables,
        axis: int,
        margins: Callable[[Variables], tuple[Value, Value]],
    ) -> tuple[Value, Value]:
        """After Wu and Shu. The margins are those over a state's own velocity and over the mean."""
        mean, per_weight = self._mean_velocity(left, right)
        jump = [above - below for below, above in zip(left[5:], right[5:], strict=True)]
        kink = rounded(np.sqrt(dot(jump, jump)) * per_weight)

        def farthest(u: Variables, sign: float) -> Value:
            of_gas, of_field = margins(u)
            own = sign * self.to_primitive(u)[1 + axis]
            return np.maximum(own + of_gas, sign * mean[axis] + of_field) + kink

        return -farthest(left, -1.0), farthest(right, 1.0)

    def fan_speeds(self, left: Variables, right: Variables, axis: int) -> tuple[Value, Value]:
        return self._speeds_of_pair(
            left, right, axis, lambda u: (self.fast_speed(u, axis), self.field_room(u, axis))
        )

    def pair_speeds(self, lower: Variables, upper: Variables, axis: int) -> tuple[Value, Value]:
        def margins(u: Variables) -> tuple[Value, Value]:
            sound, normal, tangential = self.squared_speeds(u, axis)
            alfven, fast = np.sqrt(normal + tangential), self.fast_speed(u, axis)
            drain = 0.5 * alfven + np.sqrt(0.25 * alfven**2 + self.squared_drain_speed(sound))
            return np.minimum(drain, fast), np.where(drain < fast, alfven, self.field_room(u, axis))

        return self._speeds_of_pair(lower, upper, axis, margins)

    def vector_share(self, u: Variables) -> Value:
        return np.clip(dot(u[5:], u[5:]) / self.to_primitive(u)[4], 0.0, 1.0)

    def whole_change(self, average: Variables, of_vector: Variables) -> Variables:
        """The energy follows, or at low β the pressure would take the whole change."""
        return [0.0, 0.0, 0.0, 0.0, dot(average[5:], of_vector), *of_vector]

    def gravity_source(self, u: Variables, acceleration: Variables) -> Variables:
        weight = [u[0] * g for g in acceleration]
        return [0.0, *weight, dot(u[1:4], acceleration), 0.0, 0.0, 0.0]

    def magnitudes(self, u: Variables) -> Variables:
        density, energy = u[0], u[4]
        return [density, *[np.sqrt(density * energy)] * 3, energy, *[np.sqrt(energy)] * 3]
