"""What the equations of an ideal gas share."""

import numpy as np

from pbp.digits import told_apart
from pbp.equations.contract import Equation, Value
from pbp.equations.parameters import DerivedNumber


class IdealGas(Equation):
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

    def check(self) -> None:
        if not self.gamma > 1:
            raise ValueError(f"gamma must be greater than 1, not {told_apart(self.gamma, 1)[0]}")
