"""What the isothermal gas and plasma share: a pressure that follows from the density."""

from pbp.equations.contract import Equation, Value, Variables, vector_length
from pbp.equations.parameters import DerivedNumber
from pbp.method.tensor import rounded


class FixedSound(Equation):
    """Its variables begin with the density and the momentum."""

    positive = ("density",)

    sound_speed: float

    @DerivedNumber
    def squared_sound(self) -> Value:
        return self.sound_speed * self.sound_speed

    def check(self) -> None:
        if not self.sound_speed > 0:
            raise ValueError(f"sound_speed must be positive, not {self.sound_speed:g}")

    def to_primitive(self, u: Variables) -> Variables:
        end, volume = 1 + vector_length(self), 1 / u[0]
        return [u[0], *[rounded(component * volume) for component in u[1:end]], *u[end:]]

    def to_conserved(self, primitive: Variables) -> Variables:
        density, end = primitive[0], 1 + vector_length(self)
        return [density, *[density * v for v in primitive[1:end]], *primitive[end:]]

    def total_pressure(self, u: Variables) -> Value:
        return rounded(self.squared_sound * u[0])

    def signal_speed(self, u: Variables) -> Value:
        """The greatest in any direction, relative to the gas."""
        return self.sound_speed

    def wave_jump(self, left: Variables, right: Variables, axis: int) -> Value:
        """The velocity that the sound waves between two states carry. A shear layer has none."""
        closing = self.to_primitive(left)[1 + axis] - self.to_primitive(right)[1 + axis]
        squeeze = abs(left[0] - right[0]) / (left[0] + right[0])
        return rounded(self.sound_speed * squeeze) + 0.5 * abs(closing)
