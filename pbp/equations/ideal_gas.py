"""What the gases with an energy share, and their admissible set as seen from a moving frame."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pbp.digits import told_apart
from pbp.equations.contract import Equation, Frame, Gauge, Value, Variables, vector_length
from pbp.equations.parameters import DerivedNumber
from pbp.method.tensor import dot, rounded, unordered_sum

_FRONT_COOLING = 0.9
ENERGY_ROUND_OFF = 2.0**-44  # generous, for a sum over all modes and the pressure taken from it

# For `cold_motion`. Each test goes from no to yes, or back, between this value and twice that.
_EVEN_DENSITY = 0.1
_STRONG_MOTION = 1.0  # the slopes' kinetic energy at a face, over the internal energy


class Stream(NamedTuple):
    """A state as far as it matters along one axis."""

    density: Value
    velocity: Value
    pressure: Value


class Thermometric(Equation):
    """It has a temperature. These members have no types, so a subclass may reuse their names."""

    gas_constant = 1.0

    def temperature(self, u: Variables) -> Value:
        """Finite wherever the density is positive, even if the internal energy is not."""
        raise NotImplementedError


class Gas(Thermometric):
    """Its variables begin with the density, the momentum and the energy."""

    @property
    def tension(self) -> float:
        """What the pressure of a `Stream` has more than the true one."""
        return 0.0

    @property
    def pressure_row(self) -> int:
        """Among the primitive variables. It is the energy's among the conserved ones."""
        return 1 + vector_length(self)

    def flux_given(
        self, u: Variables, velocity: Variables, total_pressure: Value, axis: int
    ) -> Variables:
        """`flux`, for a caller that has these at hand."""
        raise NotImplementedError

    def ideal_like(self, u: Variables) -> "IdealGas":
        """The ideal gas that has this one's sound and `fitted_pressure` in the state."""
        raise NotImplementedError

    def typical_gamma(self, density: float, amount: float) -> float:
        """That of `ideal_like`, given the first two of the `positive` variables."""
        raise NotImplementedError

    def stiffness(self, u: Variables) -> Value:
        """ρc²."""
        raise NotImplementedError

    def temperature(self, u: Variables) -> Value:
        return self.to_primitive(u)[self.pressure_row] * (1 / u[0]) * (1 / self.gas_constant)

    def warming(self, u: Variables) -> Value:
        """∂T/∂(ρe) at a fixed density."""
        raise NotImplementedError

    def heat_capacity(self, u: Variables) -> Value:
        """c_p, per mass."""
        raise NotImplementedError

    def stiffening(self, u: Variables) -> Value:
        """From 0 to 1, how far the pressure at a fixed ρe grows with the density."""
        return 0.0

    def pressure_is_thermal(self, u: Variables) -> Value:
        """Whether cooling alone could take nearly all of it away."""
        return np.True_

    def fitted_pressure(self, u: Variables) -> Value:
        return self.total_pressure(u)

    def total_pressure(self, u: Variables) -> Value:
        return rounded(self.to_primitive(u)[self.pressure_row])

    def stream(self, u: Variables, axis: int) -> Stream:
        primitive = list(map(rounded, self.to_primitive(u)))
        return Stream(u[0], primitive[1 + axis], primitive[self.pressure_row])

    def cold_mass(self, u: Variables) -> Variables:
        """The conserved variables of a unit mass with no pressure, which moves with u."""
        gas = GasFrame(u[: self.pressure_row + 1], 1.0).cold_mass
        return gas + [0.0] * (len(u) - len(gas))

    def wave_jump(self, left: Variables, right: Variables, axis: int) -> Value:
        """The velocity that the sound waves between two states carry. A contact has none."""
        below, above = self.total_pressure(left), self.total_pressure(right)
        stiffness = np.maximum(self.stiffness(left), self.stiffness(right))
        impedance = np.sqrt(2 * stiffness * (left[0] + right[0]))
        closing = self.stream(left, axis).velocity - self.stream(right, axis).velocity
        return abs(above - below) / impedance + 0.5 * abs(closing)


class IdealGas(Gas):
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

    def ideal_like(self, u: Variables) -> "IdealGas":
        return self

    def typical_gamma(self, density: float, amount: float) -> float:
        return self.gamma

    def stiffness(self, u: Variables) -> Value:
        return self.gamma * self.total_pressure(u)

    def warming(self, u: Variables) -> Value:
        return self._gamma_less_one / self.gas_constant * (1 / u[0])

    def heat_capacity(self, u: Variables) -> Value:
        return self.gamma * self.gas_constant / self._gamma_less_one


def _greater_root(first: Value, second: Value, product: Value) -> Value:
    """Of (x − first)(x − second) = product."""
    middle = rounded(0.5 * (first + second))
    return middle + np.sqrt((middle - second) ** 2 + product)


class GasFrame(Frame):
    """A relative change is [r, w, h]: the density ρ·(1 + r), and in this frame the momentum
    √(2ρe)·w and the energy e·(1 + h), with e the state's internal energy per volume.

    The changed state is admissible if 1 + r > 0 and (1 + r)(1 + h) > |w|², at any Mach number.
    """

    def __init__(self, u: Variables, sound: Value) -> None:
        """`sound` is the speed of sound as a w, which is √(γ(γ − 1)/2)."""
        self._density, *momentum, energy = u
        self._volume = 1 / self._density
        self._velocity = [rounded(component * self._volume) for component in momentum]
        self._kinetic = rounded(0.5 * dot(self._velocity, self._velocity))  # per mass
        self.cold_mass = [1.0, *self._velocity, self._kinetic]
        self.heat = energy - self._kinetic * self._density
        self._coldness = 1 / self.heat
        self._per_impulse = np.sqrt(0.5 * self._density * self._coldness) * self._volume
        self._sound = sound
        self._round_off = ENERGY_ROUND_OFF * energy
        self.is_admissible = (self._density > 0) & (self.heat > 0)

    def _slip(self, change: Variables) -> Variables:
        mass, *momentum, _ = change
        return [m - v * mass for m, v in zip(momentum, self._velocity, strict=True)]

    def relative(self, change: Variables) -> Variables:
        mass, *momentum, energy = change
        slip = self._slip(change)
        heat = energy - dot(self._velocity, momentum) + self._kinetic * mass
        scaled = [
            self._volume * mass,
            *[self._per_impulse * s for s in slip],
            self._coldness * heat,
        ]
        return list(map(rounded, scaled))

    def stays_admissible(self, changes: Sequence[Variables]) -> Value:
        return self._stays_admissible_without(0.0, changes)

    def _stays_admissible_without(self, lost_heat: Value, changes: Sequence[Variables]) -> Value:
        mass, heat, slip = 0.0, 0.0, [0.0] * len(self._velocity)
        for change in changes:
            warming = change[-1] + self._kinetic * change[0]
            for v, m in zip(self._velocity, change[1:-1], strict=True):
                warming -= v * m
            mass, heat = mass + abs(change[0]), heat + abs(warming)
            slip = [total + abs(s) for total, s in zip(slip, self._slip(change), strict=True)]
        spare_mass, spare_heat = self._density - 2 * mass, self.heat - self._round_off - 2 * heat
        spare_heat = spare_heat - lost_heat
        return (spare_mass > 0) & (spare_mass * spare_heat > 2 * dot(slip, slip))

    def _per_heat(self, floor: float) -> Value:
        """The gauge of h = 1 alone, which is negative."""
        return -1 / np.maximum(1 - floor - self._round_off * self._coldness, 2.0**-60)

    def _gauge_of_floors(
        self, floors: Sequence[float]
    ) -> Callable[[Value, Variables, Value], Value]:
        per_density, per_heat = -1 / (1 - floors[0]), self._per_heat(floors[1])
        per_both = rounded(per_density * per_heat)
        return lambda r, w, h: _greater_root(
            per_density * r, rounded(per_heat * h), per_both * dot(w, w)
        )

    def _per_room(self, sound: Value, fastest: Value, leeway: float, own_leeway: float) -> Value:
        """With 1 + h ≤ hottest·(1 + r), the sound speed is at most √hottest times the state's."""
        own_sound = sound * self._volume / self._per_impulse
        hottest = (leeway * np.maximum(fastest / own_sound, 1.0)) ** 2
        return 1 / (np.minimum(hottest, own_leeway**2) - 1)

    def gauge(
        self, floors: Sequence[float], fastest: Value, leeway: float, own_leeway: float = math.inf
    ) -> Gauge:
        of_floors = self._gauge_of_floors(floors)
        per_room = self._per_room(self._sound, fastest, leeway, own_leeway)

        def of(relative: Variables) -> Value:
            r, *w, h = relative
            return np.maximum((h - r) * per_room - r, of_floors(r, w, h))

        return of

    def resolution(self) -> Value:
        return self._round_off * self._coldness * (1 / 16)  # well within what `gauge` leaves

    def cold_motion(self, slopes: Sequence[Variables]) -> Value:
        unevenness = unordered_sum([abs(slope[0]) for slope in slopes]) * (1 / _EVEN_DENSITY)
        motion = unordered_sum([self.kinetic_product(s, s) for s in slopes]) * (1 / _STRONG_MOTION)
        return rounded(np.clip(2 - unevenness, 0.0, 1.0) * np.clip(motion - 1, 0.0, 1.0))

    def kinetic_product(self, first: Variables, second: Variables) -> Value:
        return dot(first[1:-1], second[1:-1])
