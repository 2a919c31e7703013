"""The HLLC flux of a real gas."""

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.equations.euler.hllc import GasHllc


class RealHllc(GasHllc):
    """Its pressure may be negative, so that follows a positive one, which shows shocks."""

    def side(self, u: Variables) -> Variables:
        slow, fast, pressure, *others = super().side(u)
        return [slow, fast, self._gas.fitted_pressure(u), *others, pressure]

    def _pressure(self, side: Variables) -> Value:
        return side[-1]

    def _stiffness(self, states: list[Variables], sides: list[Variables]) -> Value:
        jump = abs(self._pressure(sides[0]) - self._pressure(sides[1]))
        return np.maximum(np.maximum(*map(self._gas.stiffness, states)), jump)
