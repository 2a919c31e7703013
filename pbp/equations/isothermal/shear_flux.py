"""The HLLC flux of an isothermal gas, whose contact carries nothing but shear."""

import numpy as np

from pbp.equations.contract import HllcSteps, Variables
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.method.tensor import rounded


class ShearFlux(HllcSteps):
    """HLL for the density and the normal momentum. The mass takes its own side's shear along."""

    def __init__(self, gas: FixedSound, axis: int) -> None:
        self._gas, self._axis = gas, axis

    def side(self, u: Variables) -> Variables:
        return [*self._gas.signal_speeds(u, self._axis), u[0], *self._gas.to_primitive(u)[1:]]

    def star(self, states: list[Variables], sides: list[Variables]) -> Variables:
        """The fan's speeds, cut off at zero, and the first over its width."""
        slow, fast, *_ = zip(*sides, strict=True)
        leftward, rightward = np.minimum(np.minimum(*slow), 0.0), np.maximum(np.maximum(*fast), 0.0)
        return [leftward, rightward, 1 / (rightward - leftward)]

    def flux(self, states: list[Variables], sides: list[Variables], star: Variables) -> Variables:
        (leftward, rightward, per_width), normal = star, 1 + self._axis
        # Starting from the upwind flux keeps a weak state's digits beside a strong one downwind.
        from_left = rightward >= -leftward
        near = rounded(np.where(from_left, leftward, rightward) * per_width)
        far = np.where(from_left, rightward, leftward)
        masses = [u[normal] for u in states]
        pushes = [
            rounded(u[normal] * side[2 + normal] + self._gas.pressure(u))
            for u, side in zip(states, sides, strict=True)
        ]
        mass, push = (
            np.where(from_left, *f) + near * (far * (states[1][n] - states[0][n]) - (f[1] - f[0]))
            for n, f in ((0, masses), (normal, pushes))
        )
        velocities = zip(sides[0][3:], sides[1][3:], strict=True)
        flux = [mass, *[mass * np.where(mass > 0, *pair) for pair in velocities]]
        flux[normal] = push
        return flux
