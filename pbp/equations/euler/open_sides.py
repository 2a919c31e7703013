"""The states of an ideal gas on a side that holds a pressure, or opens to a vessel or a far field.

Each is reached from an admissible state through shocks and expansions, and so is admissible.
`outward` is ±1, the direction along the axis in which the gas would leave.
"""

from typing import NamedTuple

import numpy as np

from pbp.equations.contract import PAST_SONIC, Value, Variables, choose
from pbp.equations.ideal_gas import IdealGas
from pbp.method.tensor import dot

_ROUND_OFF = 2.0**-46  # of a ratio of pressures, or of heat and kinetic energy
_VACUUM = 1e-3  # the least share of its sound speed that gas is left with when two streams part
_NEWTON_STEPS = 5


def _speeds(gas: IdealGas, u: Variables, axis: int, outward: float) -> tuple[Value, Value, Value]:
    """The outward velocity, the speed of sound and the pressure."""
    density, *velocity, pressure = gas.to_primitive(u)
    return outward * velocity[axis], np.sqrt(gas.gamma * pressure / density), pressure


class _Wave(NamedTuple):
    """What it does to the gas that it meets."""

    enters: Value  # or else there is none, or the flow sweeps it out
    density: Value
    gain: Value  # of outward velocity
    pressure: Value


def _wave_to(gas: IdealGas, u: Variables, held: Value, axis: int, outward: float) -> _Wave:
    """The shock or rarefaction that runs in from a side with this pressure."""
    gamma, density = gas.gamma, u[0]
    speed, sound, pressure = _speeds(gas, u, axis, outward)
    ratio = held / pressure

    choked = (2 + (gamma - 1) * speed / sound) / (gamma + 1)
    cooling = np.maximum(ratio ** ((gamma - 1) / (2 * gamma)), choked)  # of the sound speed
    thinning = cooling ** (2 / (gamma - 1))
    gain = 2 * sound * (1 - cooling) / (gamma - 1)
    expanded = density * thinning, gain, pressure * thinning * cooling * cooling

    strength = (gamma + 1) * ratio + (gamma - 1)
    shock_speed = sound * np.sqrt(strength / (2 * gamma))
    loss = (held - pressure) / (density * shock_speed)
    shocked = density * strength / ((gamma - 1) * ratio + (gamma + 1)), -loss, held

    expands = (ratio < 1 - _ROUND_OFF) & (speed < sound)
    is_shocked = (ratio > 1 + _ROUND_OFF) & (speed < shock_speed)
    behind = choose(expands, expanded, choose(is_shocked, shocked, (density, 0.0, pressure)))
    return _Wave(expands | is_shocked, *behind)


def _behind(gas: IdealGas, u: Variables, wave: _Wave, axis: int, outward: float) -> Variables:
    velocity = list(gas.to_primitive(u)[1:-1])
    velocity[axis] = velocity[axis] + outward * wave.gain
    # An expansion of very cold gas could leave less heat than the energy's round-off.
    resolved = _ROUND_OFF * (gas.gamma - 1) * wave.density * dot(velocity, velocity)
    state = gas.to_conserved([wave.density, *velocity, np.maximum(wave.pressure, resolved)])
    return choose(wave.enters, state, u)


def at_pressure(gas: IdealGas, u: Variables, held: Value, axis: int, outward: float) -> Variables:
    return _behind(gas, u, _wave_to(gas, u, held, axis, outward), axis, outward)


def pressure_share(gamma: Value, mach: Value) -> Value:
    """The pressure of a stream, over that of the gas at rest from which it comes."""
    return (1 + 0.5 * (gamma - 1) * mach * mach) ** (gamma / (1 - gamma))


def at_outlet(
    gas: IdealGas,
    u: Variables,
    outside: Variables,
    held: Value,
    sonic: Value,
    axis: int,
    outward: float,
) -> Variables:
    """Gas that flows back in was at rest at that pressure, with the entropy of `outside`.

    So it enters at its speed of sound at most, where its pressure is `sonic`.
    """
    gamma, speed = gas.gamma, _speeds(gas, u, axis, outward)[0]
    choked_density = outside[0] * (sonic / gas.to_primitive(outside)[-1]) ** (1 / gamma)
    fastest = np.sqrt(gamma * sonic / choked_density)
    slowness = np.clip(speed / fastest, -1.0, 0.0)
    share = (1 - (gamma - 1) / (gamma + 1) * slowness * slowness) ** (gamma / (gamma - 1))
    wave = _wave_to(gas, u, held * share, axis, outward)
    flows_in, is_choked = speed + wave.gain < 0, speed + wave.gain < -fastest
    drawn = choked_density * (wave.pressure / sonic) ** (1 / gamma), wave.gain, wave.pressure
    entering = choose(is_choked, (choked_density, -fastest - speed, sonic), drawn)
    wave = _Wave(wave.enters | flows_in, *choose(flows_in, entering, wave[1:]))
    return _behind(gas, u, wave, axis, outward)


def _slowing(gamma: float, warming: Value, ratio: Value) -> tuple[Value, Value]:
    """The speed that a wave takes from the gas, over its sound speed, and the slope by `warming`.

    The pressure grows by `ratio`, which would warm the sound speed by that factor without a shock.
    """
    strength = (gamma + 1) * ratio + (gamma - 1)
    per_jump = np.sqrt(2 / (gamma * strength))
    by_ratio = per_jump * (1 - 0.5 * (gamma + 1) * (ratio - 1) / strength)
    shocked = (ratio - 1) * per_jump, by_ratio * 2 * gamma / (gamma - 1) * ratio / warming
    slowing, slope = choose(ratio > 1, shocked, (2 * (warming - 1) / (gamma - 1), 2 / (gamma - 1)))
    return slowing, slope


def towards_far_field(
    gas: IdealGas, u: Variables, far: Variables, axis: int, outward: float
) -> Variables:
    """The solution of the Riemann problem with the far state.

    The wave that leaves is therefore u's own, and the one that enters is the far field's.
    """
    gamma, exponent = gas.gamma, (gas.gamma - 1) / (2 * gas.gamma)
    speed, sound, pressure = _speeds(gas, u, axis, outward)
    far_speed, far_sound, far_pressure = _speeds(gas, far, axis, outward)
    closing = sound + far_sound + 0.5 * (gamma - 1) * (speed - far_speed)
    far_warming = (pressure / far_pressure) ** exponent
    # Both guesses are too high, so Newton's steps fall. The first is exact for two rarefactions.
    highest = np.maximum(pressure, far_pressure)
    ram = np.maximum(speed - far_speed, 0.0) / (1 / np.sqrt(u[0]) + 1 / np.sqrt(far[0]))
    shocked = (np.sqrt(highest) + np.sqrt(0.5 * (gamma + 1)) * ram) ** 2
    guesses = closing / (sound + far_sound * far_warming), (shocked / pressure) ** exponent
    warming = np.maximum(np.minimum(*guesses), _VACUUM)
    for _ in range(_NEWTON_STEPS):
        ratio = warming ** (1 / exponent)
        own, slope = _slowing(gamma, warming, ratio)
        other, far_slope = _slowing(gamma, warming * far_warming, ratio * pressure / far_pressure)
        excess = sound * own + far_sound * other - (speed - far_speed)
        step = excess / (sound * slope + far_sound * far_slope * far_warming)
        warming = np.maximum(warming - step, _VACUUM)
    ratio = warming ** (1 / exponent)
    between = pressure * ratio
    solution = choose(
        speed >= sound * _slowing(gamma, warming, ratio)[0],
        at_pressure(gas, u, between, axis, outward),
        at_pressure(gas, far, between, axis, -outward),
    )
    # A supersonic stream has swept the far gas away, unless that is such a stream too.
    return choose((speed >= sound) & (far_speed > -far_sound), u, solution)


def from_vessel(
    gas: IdealGas, u: Variables, vessel: Variables, axis: int, outward: float
) -> Variables:
    """Gas that enters has expanded from rest without loss, up to its speed of sound.

    Its speed and its pressure are those behind the wave that runs into u. Gas that leaves meets the
    vessel's pressure.
    """
    gamma, exponent = gas.gamma, (gas.gamma - 1) / (2 * gas.gamma)
    speed, sound, pressure = _speeds(gas, u, axis, outward)
    _, rest_sound, held = _speeds(gas, vessel, axis, outward)
    ratio, warming = held / pressure, (held / pressure) ** exponent

    def heat_left(inflow: Value) -> Value:
        return 1 - 0.5 * (gamma - 1) * (inflow / rest_sound) ** 2

    # The inflow's excess over the speed behind the wave is convex in it, and above this parabola.
    # So Newton's steps fall from the parabola's root.
    gain, slope = _slowing(gamma, warming, ratio)
    drive = np.maximum(sound * gain - speed, 0.0)
    bend = (gamma - 1) * sound * slope * warming / rest_sound**2
    sonic = PAST_SONIC * rest_sound * np.sqrt(2 / (gamma + 1))
    inflow = np.minimum(2 * drive / (1 + np.sqrt(1 + bend * drive)), sonic)
    for _ in range(_NEWTON_STEPS):
        heat = heat_left(inflow)
        cooling = np.sqrt(heat)
        gain, slope = _slowing(gamma, warming * cooling, ratio * heat ** (0.5 / exponent))
        steepness = 1 + 0.5 * (gamma - 1) * sound * slope * warming * inflow / (
            cooling * rest_sound**2
        )
        inflow = np.clip(inflow - (inflow + speed - sound * gain) / steepness, 0.0, sonic)
    heat = heat_left(inflow)
    thinning = heat ** (1 / (gamma - 1))
    velocity = [-outward * inflow if d == axis else 0.0 for d in range(gas.pressure_row - 1)]
    entering = gas.to_conserved([vessel[0] * thinning, *velocity, held * thinning * heat])
    return choose(drive > _ROUND_OFF * sound, entering, at_pressure(gas, u, held, axis, outward))
