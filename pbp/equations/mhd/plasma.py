"""A plasma's variables, fluxes and signal speeds."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.equations.extensions import Solenoidal
from pbp.equations.ideal_gas import IdealGas
from pbp.method.tensor import dot, rounded

_RESOLVED_HEAT = 1e-4  # of the kinetic energy: below that, the field's jumps swamp it
_CROSSFLOW_SHARE = 1 / 8  # from a von Neumann analysis, in which twice as much gains little


def _strength(left: Variables, right: Variables) -> Value:
    return dot(left[5:], left[5:]) + dot(right[5:], right[5:])


class Plasma(IdealGas, Solenoidal):
    """What `Mhd` and its numerical flux build on. docs/methods/mhd.md proves the speeds."""

    conserved = ("density", "momentum", "energy", "magnetic_field")
    primitive = ("density", "velocity", "pressure", "magnetic_field")
    vectors = ("momentum", "velocity", "magnetic_field")
    positive = ("density", "pressure")
    has_three_components = True
    divergence_free = "magnetic_field"
    takes_heat = "energy"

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
        momentum, energy, field = u[1:4], u[4], u[5:]
        # In 3D two axes share each shear stress, which the kernels then integrate once.
        pairs = [sorted((axis, d)) if self.dim == 3 else (axis, d) for d in range(3)]
        stress = [momentum[d] * velocity[e] - field[d] * field[e] for e, d in pairs]
        stress[axis] = stress[axis] + total_pressure
        work = (energy + total_pressure) * velocity[axis] - field[axis] * dot(velocity, field)
        induction = [
            0.0 if d == axis else velocity[axis] * field[d] - field[axis] * velocity[d]
            for d in range(3)
        ]
        return [momentum[axis], *stress, work, *induction]

    def squared_speeds(self, u: Variables, axis: int) -> tuple[Value, Value, Value]:
        """Those of sound, and of Alfvén waves in the field along the axis and in that across."""
        volume, across = 1 / u[0], [u[5 + d] for d in range(3) if d != axis]
        stiffnesses = self.gamma * self.to_primitive(u)[4], u[5 + axis] ** 2, dot(across, across)
        sound, normal, tangential = (rounded(value * volume) for value in stiffnesses)
        return sound, normal, tangential

    def wave_speed_terms(self, u: Variables, axis: int) -> tuple[Value, Value]:
        """The radicand is a sum of squares, so round-off cannot make it negative."""
        sound, normal, tangential = self.squared_speeds(u, axis)
        alfven = normal + tangential
        root = np.sqrt((sound - alfven) ** 2 + 4 * sound * tangential)
        return abs(self.to_primitive(u)[1 + axis]), 0.5 * (sound + alfven + root)

    def fast_speed(self, u: Variables, axis: int) -> Value:
        return np.sqrt(self.wave_speed_terms(u, axis)[1])

    def wave_speed(self, u: Variables, axis: int) -> Value:
        return abs(self.to_primitive(u)[1 + axis]) + self.fast_speed(u, axis)

    def signal_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        velocity, fast = self.to_primitive(u)[1 + axis], self.fast_speed(u, axis)
        return velocity - fast, velocity + fast

    def squared_drain_speed(self, squared_sound: Value) -> Value:
        """(γ − 1)p/(2ρ): how fast a flux may drain the gas if there is no field."""
        return rounded(self._drain_mach**2 * squared_sound)

    def _mean_velocity(self, left: Variables, right: Variables) -> tuple[Variables, Value]:
        """Weighted by √ρ. Then one over the sum of those weights."""
        weights = np.sqrt(left[0]), np.sqrt(right[0])
        per_weight = 1 / (weights[0] + weights[1])
        share = rounded(weights[1] * per_weight)
        pairs = zip(self.to_primitive(left)[1:4], self.to_primitive(right)[1:4], strict=True)
        return [below + share * (above - below) for below, above in pairs], per_weight

    def powell_terms(
        self, left: Variables, right: Variables, velocity: Variables, axis: int
    ) -> Variables:
        """Across a jump that moves with this velocity."""
        jump = right[5 + axis] - left[5 + axis]
        half = rounded(0.5 * jump)
        force = [rounded(half * (a + b)) for a, b in zip(left[5:], right[5:], strict=True)]
        return [0.0, *force, dot(velocity, force), *[jump * v for v in velocity]]

    def jump_source(self, left: Variables, right: Variables, axis: int) -> Variables:
        return self.powell_terms(left, right, self._mean_velocity(left, right)[0], axis)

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
        share = np.minimum(_strength(left, right) / (below + above), 1.0)
        heat = rounded(share * (above - below) * (1 / (self.gamma - 1)))
        pairs = list(zip(left[5:], right[5:], strict=True))
        field = [b - a for a, b in pairs]
        jumps = [heat + 0.5 * dot(field, [a + b for a, b in pairs]), *field]
        speed = self.damping_speed(left, right, axis)
        return [
            *flux[:4],
            *[rounded(f) - speed * jump for f, jump in zip(flux[4:], jumps, strict=True)],
        ]

    def damping_speed(self, left: Variables, right: Variables, axis: int) -> Value:
        """Half of what the slower edge of Davis's fan lacks of the stream's share."""
        if self.dim == 1:
            return 0.0
        below, above = self.to_primitive(left), self.to_primitive(right)
        sums = [abs(below[1 + d] + above[1 + d]) for d in range(self.dim) if d != axis]
        slowest, fastest = zip(*(self.signal_speeds(u, axis) for u in (left, right)), strict=True)
        edge = np.minimum(abs(np.minimum(*slowest)), abs(np.maximum(*fastest)))
        lack = np.maximum(rounded(0.5 * _CROSSFLOW_SHARE * reduce(np.maximum, sums)) - edge, 0.0)
        return np.where(_strength(left, right) > 0, 0.5 * lack, 0.0)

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
