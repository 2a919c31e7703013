"""What a magnetic field does to any gas: its stress, its induction and its waves."""

from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables, stress_pairs
from pbp.equations.extensions import Solenoidal
from pbp.method.tensor import dot, rounded

_CROSSFLOW_SHARE = 1 / 8  # from a von Neumann analysis, in which twice as much gains little


def squared_fields(left: Variables, right: Variables) -> Value:
    return dot(left[-3:], left[-3:]) + dot(right[-3:], right[-3:])


class Magnetised(Solenoidal):
    """Its variables begin with the density and the momentum, and end with the field."""

    vectors = ("momentum", "velocity", "magnetic_field")
    has_three_components = True
    divergence_free = "magnetic_field"

    def gas_stiffness(self, u: Variables) -> Value:
        """The density times the squared speed of sound."""
        raise NotImplementedError

    def _stress_and_induction(
        self, u: Variables, velocity: Variables, total_pressure: Value, axis: int
    ) -> tuple[Variables, Variables]:
        momentum, field = u[1:4], u[-3:]
        pairs = stress_pairs(self, axis)
        stress = [momentum[d] * velocity[e] - field[d] * field[e] for e, d in pairs]
        stress[axis] = stress[axis] + total_pressure
        induction = [
            0.0 if d == axis else velocity[axis] * field[d] - field[axis] * velocity[d]
            for d in range(3)
        ]
        return stress, induction

    def squared_speeds(self, u: Variables, axis: int) -> tuple[Value, Value, Value]:
        """Those of sound, and of Alfvén waves in the field along the axis and in that across."""
        volume, across = 1 / u[0], [u[d - 3] for d in range(3) if d != axis]
        stiffnesses = self.gas_stiffness(u), u[axis - 3] ** 2, dot(across, across)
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
        jump = right[axis - 3] - left[axis - 3]
        half = rounded(0.5 * jump)
        force = [rounded(half * (a + b)) for a, b in zip(left[-3:], right[-3:], strict=True)]
        return [0.0, *force, *[jump * v for v in velocity]]

    def jump_source(self, left: Variables, right: Variables, axis: int) -> Variables:
        return self.powell_terms(left, right, self._mean_velocity(left, right)[0], axis)

    def damping_speed(self, left: Variables, right: Variables, axis: int) -> Value:
        """Half of what the slower edge of Davis's fan lacks of the stream's share."""
        if self.dim == 1:
            return 0.0
        below, above = self.to_primitive(left), self.to_primitive(right)
        sums = [abs(below[1 + d] + above[1 + d]) for d in range(self.dim) if d != axis]
        slowest, fastest = zip(*(self.signal_speeds(u, axis) for u in (left, right)), strict=True)
        edge = np.minimum(abs(np.minimum(*slowest)), abs(np.maximum(*fastest)))
        lack = np.maximum(rounded(0.5 * _CROSSFLOW_SHARE * reduce(np.maximum, sums)) - edge, 0.0)
        return np.where(squared_fields(left, right) > 0, 0.5 * lack, 0.0)
