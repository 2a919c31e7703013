"""The states of an isothermal gas on a side that opens to a vessel or a far field.

A wave is given by its `rise`: that of the logarithm of the density. Speeds are Mach numbers, and
`outward` is ±1, the direction along the axis in which the gas would leave.
"""

import numpy as np

from pbp.equations.contract import PAST_SONIC, Value, Variables, choose
from pbp.equations.isothermal.fixed_sound import FixedSound

_ROUND_OFF = 2.0**-46
_NEWTON_STEPS = 8


def _mach(gas: FixedSound, u: Variables, axis: int, outward: float) -> Value:
    return outward * gas.to_primitive(u)[1 + axis] / gas.sound_speed


def _slowing(rise: Value) -> tuple[Value, Value]:
    """The speed that a shock or a rarefaction takes from the gas, and its slope. It is convex."""
    root = np.exp(0.5 * np.maximum(rise, 0.0))
    return root - 1 / root + np.minimum(rise, 0.0), 0.5 * (root + 1 / root)


def _behind(gas: FixedSound, u: Variables, rise: Value, axis: int, outward: float) -> Variables:
    """The wave that runs in from the side, unless the flow sweeps it out or chokes."""
    mach = _mach(gas, u, axis, outward)
    enters = (abs(rise) > _ROUND_OFF) & (mach < np.exp(0.5 * np.maximum(rise, 0.0)))
    rise = np.maximum(rise, np.minimum(mach - 1, 0.0))
    density, *velocity = gas.to_primitive(u)
    velocity[axis] = velocity[axis] - outward * gas.sound_speed * _slowing(rise)[0]
    return choose(enters, gas.to_conserved([density * np.exp(rise), *velocity]), u)


def towards_far_gas(
    gas: FixedSound, u: Variables, far: Variables, axis: int, outward: float
) -> Variables:
    """The solution of the Riemann problem with the far state."""
    mach, far_mach = (_mach(gas, state, axis, outward) for state in (u, far))
    closing, contrast = mach - far_mach, np.log(u[0] / far[0])
    # Both guesses are too high, so Newton's steps fall: two rarefactions, and two shocks.
    half = closing / (4 * np.cosh(0.25 * contrast))
    shocks = 2 * np.log(np.maximum(half, 0.0) + np.sqrt(half * half + 1))
    rise = np.minimum(0.5 * closing, shocks) - 0.5 * contrast
    for _ in range(_NEWTON_STEPS):
        (own, slope), (other, far_slope) = _slowing(rise), _slowing(rise + contrast)
        rise = rise - (own + other - closing) / (slope + far_slope)
    solution = choose(
        mach >= _slowing(rise)[0],
        _behind(gas, u, rise, axis, outward),
        _behind(gas, far, rise + contrast, axis, -outward),
    )
    # A supersonic stream has swept the far gas away, unless that is such a stream too.
    return choose((mach >= 1) & (far_mach > -1), u, solution)


def from_gas_at_rest(
    gas: FixedSound, u: Variables, vessel: Variables, axis: int, outward: float
) -> Variables:
    """Gas that enters at the Mach number M has exp(−M²/2) of the vessel's density, and M ≤ 1."""
    mach, rise = _mach(gas, u, axis, outward), np.log(vessel[0] / u[0])
    gain, slope = _slowing(rise)
    drive = np.maximum(gain - mach, 0.0)
    # The root if the wave's speed were linear in its rise, as a rarefaction's is.
    inflow = np.minimum(2 * drive / (1 + np.sqrt(1 + 2 * slope * drive)), PAST_SONIC)
    for _ in range(_NEWTON_STEPS // 2):
        gain, slope = _slowing(rise - 0.5 * inflow * inflow)
        inflow = np.clip(inflow - (inflow + mach - gain) / (1 + slope * inflow), 0.0, PAST_SONIC)
    velocity = [-outward * gas.sound_speed * inflow if d == axis else 0.0 for d in range(gas.dim)]
    entering = gas.to_conserved([vessel[0] * np.exp(-0.5 * inflow * inflow), *velocity])
    return choose(drive > _ROUND_OFF, entering, _behind(gas, u, rise, axis, outward))
