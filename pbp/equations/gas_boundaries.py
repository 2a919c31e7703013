"""The states of an ideal gas on a side that holds a pressure, or that opens to a far field.

Each is reached from an admissible state through one simple wave, and so is admissible.
`outward` is ±1, the direction along the axis in which the gas would leave.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pbp.equations.contract import State, Value, choose

if TYPE_CHECKING:
    from pbp.equations.euler import Euler

_ROUND_OFF = 2.0**-46  # of a ratio of pressures
_VACUUM = 1e-3  # the least share of its sound speed that gas is left with when two streams part


def _speeds(gas: Euler, u: State, axis: int, outward: float) -> tuple[Value, Value, Value]:
    """The outward velocity, the speed of sound and the pressure."""
    density, *velocity, pressure = gas.to_primitive(u)
    return outward * velocity[axis], np.sqrt(gas.gamma * pressure / density), pressure


def at_pressure(gas: Euler, u: State, held: Value, axis: int, outward: float) -> State:
    """Behind the wave that runs in from the side. It is u if the flow sweeps that wave out."""
    gamma, (density, *velocity, _) = gas.gamma, gas.to_primitive(u)
    speed, sound, pressure = _speeds(gas, u, axis, outward)
    ratio = held / pressure

    def state(compression: Value, gain: Value, new_pressure: Value) -> State:
        moved = [v + outward * gain if d == axis else v for d, v in enumerate(velocity)]
        return gas.to_conserved([density * compression, *moved, new_pressure])

    choked = (2 + (gamma - 1) * speed / sound) / (gamma + 1)
    cooling = np.maximum(ratio ** ((gamma - 1) / (2 * gamma)), choked)  # of the sound speed
    thinning = cooling ** (2 / (gamma - 1))
    gain = 2 * sound * (1 - cooling) / (gamma - 1)
    expanded = state(thinning, gain, pressure * thinning * cooling * cooling)

    strength = (gamma + 1) * ratio + (gamma - 1)
    shock_speed = sound * np.sqrt(strength / (2 * gamma))
    loss = (held - pressure) / (density * shock_speed)
    shocked = state(strength / ((gamma - 1) * ratio + (gamma + 1)), -loss, held)

    expands = (ratio < 1 - _ROUND_OFF) & (speed < sound)
    is_shocked = (ratio > 1 + _ROUND_OFF) & (speed < shock_speed)
    return choose(expands, expanded, choose(is_shocked, shocked, u))


def at_outlet(gas: Euler, u: State, held: Value, axis: int, outward: float) -> State:
    """Gas that flows back in was at rest at that pressure, or nothing would pay for its speed."""
    speed, sound, _ = _speeds(gas, u, axis, outward)
    mach = np.minimum(speed, 0.0) / sound
    share = (1 + 0.5 * (gas.gamma - 1) * mach * mach) ** (gas.gamma / (1 - gas.gamma))
    return at_pressure(gas, u, held * share, axis, outward)


def towards_far_field(gas: Euler, u: State, far: State, axis: int, outward: float) -> State:
    """The solution of the Riemann problem with the far state, at the pressure of two simple waves.

    The wave that leaves is therefore u's own, and the one that enters is the far field's.
    """
    gamma, exponent = gas.gamma, (gas.gamma - 1) / (2 * gas.gamma)
    speed, sound, pressure = _speeds(gas, u, axis, outward)
    far_speed, far_sound, far_pressure = _speeds(gas, far, axis, outward)
    closing = sound + far_sound + 0.5 * (gamma - 1) * (speed - far_speed)
    cooling = closing / (sound + far_sound * (pressure / far_pressure) ** exponent)
    cooling = np.maximum(cooling, _VACUUM)
    between = pressure * cooling ** (1 / exponent)
    leaves = speed + 2 * sound * (1 - cooling) / (gamma - 1) >= 0
    subsonic = choose(
        leaves,
        at_pressure(gas, u, between, axis, outward),
        at_pressure(gas, far, between, axis, -outward),
    )
    return choose(far_speed <= -far_sound, far, choose(speed >= sound, u, subsonic))
