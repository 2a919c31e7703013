"""What the equations of an ideal gas share."""

from typing import NamedTuple

import numpy as np

from pbp.digits import told_apart
from pbp.equations.contract import Equation, Value, Variables, vector_length
from pbp.equations.parameters import DerivedNumber
from pbp.method.tensor import dot, rounded

_FRONT_COOLING = 0.9


class Stream(NamedTuple):
    """A state as far as it matters along one axis."""

    density: Value
    velocity: Value
    pressure: Value


class IdealGas(Equation):
    """Its variables begin with the density, the momentum and the energy."""

    gamma: float

    @DerivedNumber
    def _gamma_less_one(self) -> Value:
        return self.gamma - 1

    @DerivedNumber
    def _drain_mach(self) -> Value:
        return np.sqrt((self.gamma - 1) / (2 * self.gamma))

    @DerivedNumber
    def _frame_sound(self) -> Value:
        return np.sqrt(self.gamma * (self.gamma - 1) / 2)

    @DerivedNumber
    def front_thinning(self) -> Value:
        """The share of its density that is left to gas which has cooled by a tenth."""
        return _FRONT_COOLING ** (1 / (self.gamma - 1))

    def check(self) -> None:
        if not self.gamma > 1:
            raise ValueError(f"gamma must be greater than 1, not {told_apart(self.gamma, 1)[0]}")

    @property
    def pressure_row(self) -> int:
        """Among the primitive variables. It is the energy's among the conserved ones."""
        return 1 + vector_length(self)

    def total_pressure(self, u: Variables) -> Value:
        return rounded(self.to_primitive(u)[self.pressure_row])

    def stream(self, u: Variables, axis: int) -> Stream:
        primitive = list(map(rounded, self.to_primitive(u)))
        return Stream(u[0], primitive[1 + axis], primitive[self.pressure_row])

    def cold_mass(self, u: Variables) -> Variables:
        """The conserved variables of a unit mass with no pressure, which moves with u."""
        velocity = list(map(rounded, self.to_primitive(u)[1 : self.pressure_row]))
        gas = [1.0, *velocity, rounded(0.5 * dot(velocity, velocity))]
        return gas + [0.0] * (len(u) - len(gas))

    def wave_jump(self, left: Variables, right: Variables, axis: int) -> Value:
        """The velocity that the sound waves between two states carry. A contact has none."""
        below, above = self.total_pressure(left), self.total_pressure(right)
        impedance = np.sqrt(2 * self.gamma * np.maximum(below, above) * (left[0] + right[0]))
        closing = self.stream(left, axis).velocity - self.stream(right, axis).velocity
        return abs(above - below) / impedance + 0.5 * abs(closing)
