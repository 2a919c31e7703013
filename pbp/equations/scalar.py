"""The paper's two scalar laws."""

from pbp.equations.contract import Equation, Value, Variables
from pbp.equations.parameters import Field


class Advection(Equation):
    """u_t + ∇·(velocity u) = 0."""

    velocity: tuple[Field, ...]

    def check(self) -> None:
        if len(self.velocity) != self.dim:
            raise ValueError(
                f"velocity needs {self.dim} entries, one per axis, not {len(self.velocity)}"
            )

    def flux(self, u: Variables, axis: int) -> Variables:
        return [self.velocity[axis] * u[0]]

    def wave_speed(self, u: Variables, axis: int) -> Value:
        return abs(self.velocity[axis])

    def signal_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        return self.velocity[axis], self.velocity[axis]


class Burgers(Equation):
    """u_t + Σ_d (u²/2)_{x_d} = 0."""

    def flux(self, u: Variables, axis: int) -> Variables:
        return [0.5 * u[0] * u[0]]

    def wave_speed(self, u: Variables, axis: int) -> Value:
        return abs(u[0])

    def signal_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        return u[0], u[0]
