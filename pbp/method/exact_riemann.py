"""The waves and star states of a Riemann problem in an ideal gas, or with γ = 1 an isothermal one.

The relations are those of Toro, Riemann Solvers and Numerical Methods for Fluid Dynamics, ch. 4.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple


class Gas(NamedTuple):
    density: float
    velocity: float  # along the tube
    pressure: float

    def sound(self, gamma: float) -> float:
        return math.sqrt(gamma * self.pressure / self.density)


class Wave(NamedTuple):
    """A shock or a fan, with the speeds of its two edges. A shock's are equal."""

    direction: int  # in which it runs through the gas: −1 or 1
    ahead: Gas
    behind: Gas
    head: float
    tail: float

    @property
    def is_fan(self) -> bool:
        return self.behind.pressure < self.ahead.pressure


def solve(left: Gas, right: Gas, gamma: float) -> tuple[Wave, Wave] | None:
    """The waves on either side of the contact. None if a vacuum forms, or a number overflows."""
    try:
        pressure = _star_pressure(left, right, gamma)
        if pressure is None:
            return None
        imbalance = _kick(right, pressure, gamma) - _kick(left, pressure, gamma)
        contact = (left.velocity + right.velocity + imbalance) / 2
        waves = _wave(-1, left, contact, pressure, gamma), _wave(1, right, contact, pressure, gamma)
        sounds = [gas.sound(gamma) for wave in waves for gas in (wave.ahead, wave.behind)]
    except ArithmeticError:
        return None
    numbers = [number for wave in waves for number in (*wave.behind, wave.head, wave.tail)]
    return waves if all(map(math.isfinite, numbers + sounds)) and min(sounds) > 0 else None


def _kick(gas: Gas, pressure: float, gamma: float) -> float:
    """The velocity that the gas gains in the direction of a wave that brings it to the pressure."""
    if pressure > gas.pressure:
        stiffness = ((gamma + 1) * pressure + (gamma - 1) * gas.pressure) / 2
        return (pressure - gas.pressure) / (math.sqrt(gas.density) * math.sqrt(stiffness))
    expansion = math.log(pressure) - math.log(gas.pressure)  # their ratio may underflow
    if gamma == 1:
        return gas.sound(gamma) * expansion
    return 2 * gas.sound(gamma) / (gamma - 1) * math.expm1((gamma - 1) / (2 * gamma) * expansion)


def _star_pressure(left: Gas, right: Gas, gamma: float) -> float | None:
    def parting(pressure: float) -> float:
        """How fast the two sides would move apart. It grows with the pressure."""
        kicks = _kick(left, pressure, gamma) + _kick(right, pressure, gamma)
        return right.velocity - left.velocity + kicks

    if left.pressure == right.pressure and left.velocity == right.velocity:
        return left.pressure  # a lone contact, without round-off
    low, high = sys.float_info.min, max(left.pressure, right.pressure)
    while parting(high) < 0 and math.isfinite(high):
        high *= 16
    return _root(parting, low, high) if parting(low) < 0 <= parting(high) else None


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    """Bisection of the logarithm takes some 60 steps for any ratio, and needs no first guess."""
    while low < (middle := math.sqrt(low) * math.sqrt(high)) < high:
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return high


def _wave(direction: int, ahead: Gas, contact: float, pressure: float, gamma: float) -> Wave:
    ratio = pressure / ahead.pressure
    if ratio > 1:
        compression = ((gamma + 1) * ratio + gamma - 1) / ((gamma - 1) * ratio + gamma + 1)
        mach = math.sqrt(((gamma + 1) * ratio + gamma - 1) / (2 * gamma))
        speed = ahead.velocity + direction * mach * ahead.sound(gamma)
        behind = Gas(ahead.density * compression, contact, pressure)
        return Wave(direction, ahead, behind, speed, speed)
    behind = Gas(ahead.density * ratio ** (1 / gamma), contact, pressure)
    head, tail = (gas.velocity + direction * gas.sound(gamma) for gas in (ahead, behind))
    return Wave(direction, ahead, behind, head, tail)
