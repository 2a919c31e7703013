"""What the isothermal gas and plasma share: a pressure that follows from the density."""

from typing import ClassVar

import numpy as np

from pbp.equations.contract import Value, Variables, vector_length
from pbp.equations.ideal_gas import Thermometric
from pbp.equations.parameters import DerivedNumber
from pbp.method.tensor import rounded

_MARGIN = 0.5


class FixedSound(Thermometric):
    """Its variables begin with the density and the momentum."""

    positive = ("density",)

    #: For the step. Any share of the waves' speed keeps the density positive, and more keeps
    #: what is left of a drained cell slower.
    drain_mach: ClassVar[float] = 0.5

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

    def pressure(self, u: Variables) -> Value:
        return rounded(self.squared_sound * u[0])

    def temperature(self, u: Variables) -> Value:
        return self.squared_sound / self.gas_constant

    def signal_speed(self, u: Variables) -> Value:
        """The greatest in any direction, relative to the gas."""
        return self.sound_speed

    def margins(self, u: Variables) -> Variables:
        """For each primitive variable but the density: how far a node may be beyond the range of
        the averages around it. Resolved flow stays well within that, and so keeps its order.
        """
        return [rounded(_MARGIN * self.sound_speed)] * vector_length(self)

    def wave_jump(self, left: Variables, right: Variables, axis: int) -> Value:
        """The velocity that the sound waves between two states carry. A shear layer has none."""
        closing = self.to_primitive(left)[1 + axis] - self.to_primitive(right)[1 + axis]
        squeeze = abs(left[0] - right[0]) / (left[0] + right[0])
        speed = np.minimum(self.signal_speed(left), self.signal_speed(right))
        return rounded(speed * squeeze) + 0.5 * abs(closing)
