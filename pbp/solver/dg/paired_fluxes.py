"""The numerical fluxes of a `Solenoidal` equation, each paired with the source on its face.

The flux plus half of that is the reference flux of the cell below, and less half that of the cell
above. Each of those is f(u) + S·(u* − u), with the cell's own trace u and an admissible u*.
"""

from collections.abc import Callable

import numpy as np

from pbp.equations.contract import Equation, Value, Variables
from pbp.equations.extensions import Solenoidal
from pbp.method.tensor import rounded
from pbp.solver.dg.fluxes import FLUXES, davis_fan, hll_in_fan

Fan = tuple[Value, Value]  # the slowest and the fastest speed

# The bounds need 1. But the stable step goes by the waves alone, and damping at a speed is as stiff
# as a wave at twice that. The proved step is under 1.5 times such a wave's stable one.
_DAMPING_REACH = 3.0


def _widest(first: Fan, second: Fan) -> Fan:
    return np.minimum(first[0], second[0]), np.maximum(first[1], second[1])


def _hll_fan(flow: Solenoidal, left: Variables, right: Variables, axis: int) -> Fan:
    """Davis's speeds keep it stable, and the equation's own keep it admissible."""
    return _widest(davis_fan(flow, left, right, axis), flow.fan_speeds(left, right, axis))


def _even(fan: Fan, least: Value) -> Fan:
    speed = np.maximum(np.maximum(-fan[0], fan[1]), least)
    return -speed, speed


def _in_fan(flow: Solenoidal, left: Variables, right: Variables, axis: int, fan: Fan) -> Variables:
    """The source is spread over the fan, so each cell's reference takes the share that enters.

    Their mean diffuses a jump of the normal field even in a fast stream, as HLL alone would not.
    """
    leftward, rightward = _widest(fan, (0.0, 0.0))
    per_width = 1 / (rightward - leftward)
    tilt = rounded(0.5 * (leftward + rightward) * per_width)
    flux = list(map(rounded, hll_in_fan(flow, left, right, axis, fan)))
    source = list(map(rounded, flow.jump_source(left, right, axis)))
    mean = [f - tilt * s for f, s in zip(flux, source, strict=True)]
    return [*flow.damped(mean, left, right, axis), *source]


def paired_hll(flow: Solenoidal, left: Variables, right: Variables, axis: int) -> Variables:
    return _in_fan(flow, left, right, axis, _hll_fan(flow, left, right, axis))


def hll_from_one_side(
    flow: Solenoidal, left: Variables, right: Variables, axis: int, from_right: Value
) -> tuple[Value, Variables]:
    """Whether the fan that keeps the bounds runs wholly away from that side, and its flux."""
    fan = flow.fan_speeds(left, right, axis)
    return np.where(from_right, -fan[1], fan[0]) > 0, _in_fan(flow, left, right, axis, fan)


def _own_steps(
    flow: Solenoidal, states: list[Variables], axis: int
) -> tuple[Fan, Callable[[], Variables]]:
    steps = flow.hllc_steps(axis)
    sides = list(map(steps.side, states))
    star = steps.star(states, sides)
    return (star[0], star[1]), lambda: steps.flux(states, sides, star)


def numerical_flux(
    name: str, flow: Equation, left: Variables, right: Variables, axis: int, fastest: Value
) -> Variables:
    """As `Flux.evaluate`, for any equation."""
    if not isinstance(flow, Solenoidal):
        return FLUXES[name].evaluate(flow, left, right, axis, fastest)
    if "hllc" in name:
        return _own_steps(flow, [left, right], axis)[1]()
    fan = _hll_fan(flow, left, right, axis)
    if not FLUXES[name].has_fan:
        fan = _even(fan, fastest if FLUXES[name].is_global else 0.0)
    return _in_fan(flow, left, right, axis, fan)


def reach(name: str, flow: Solenoidal, left: Variables, right: Variables, axis: int) -> Fan:
    """How fast the flux's fan enters the cell below, and the cell above.

    For the global flux it is what that may exceed the mesh's largest wave speed by.
    """
    flux, fan = FLUXES[name], _hll_fan(flow, left, right, axis)
    if "hllc" in name:
        own = _own_steps(flow, [left, right], axis)[0]
        fan = _widest(own, fan) if flux.blends and flow.dim > 1 else own
    damping = _DAMPING_REACH * flow.damping_speed(left, right, axis)
    if flux.has_fan:
        return np.maximum(-fan[0], 0.0) + damping, np.maximum(fan[1], 0.0) + damping
    speed = _even(fan, 0.0)[1]
    if flux.is_global:
        speed = speed - _even(davis_fan(flow, left, right, axis), 0.0)[1]
    return speed + damping, speed + damping


def cell_speed(
    flow: Solenoidal, lower: Variables, upper: Variables, axis: int, reaches: tuple[Value, Value]
) -> Value:
    """How fast a cell's opposite traces can be drained, by fans that enter at these speeds."""
    slowest, fastest = flow.pair_speeds(lower, upper, axis)
    return np.maximum(reaches[0] - slowest, reaches[1] + fastest)
