"""Numerical fluxes. Between equal states each is the physical flux, bit for bit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Equation, Value, Variables, defines
from pbp.method.tensor import rounded


def _physical(equation: Equation, u: Variables, axis: int) -> list[Value]:
    return [rounded(component) for component in equation.flux(u, axis)]


def lax_friedrichs(
    equation: Equation, left: Variables, right: Variables, axis: int, speed: Value
) -> Variables:
    fluxes = _physical(equation, left, axis), _physical(equation, right, axis)
    return [
        0.5 * (f_left + f_right - speed * (u_right - u_left))
        for u_left, u_right, f_left, f_right in zip(left, right, *fluxes, strict=True)
    ]


def local_lax_friedrichs(
    equation: Equation, left: Variables, right: Variables, axis: int, _: Value
) -> Variables:
    speed = np.maximum(equation.wave_speed(left, axis), equation.wave_speed(right, axis))
    return lax_friedrichs(equation, left, right, axis, speed)


def _midpoint(left: Variables, right: Variables) -> Variables:
    return [rounded(0.5 * (a + b)) for a, b in zip(left, right, strict=True)]


def midpoint_flux(equation: Equation, left: Variables, right: Variables, axis: int) -> Variables:
    """The local Lax–Friedrichs flux to second order in the jump, at half its cost."""
    mean = _midpoint(left, right)
    drag = 0.5 * equation.wave_speed(mean, axis)
    fluxes = _physical(equation, mean, axis)
    return [f - drag * (b - a) for f, a, b in zip(fluxes, left, right, strict=True)]


def davis_fan(
    equation: Equation, left: Variables, right: Variables, axis: int
) -> tuple[Value, Value]:
    """Davis's estimates of the slowest and the fastest signal."""
    on_left, on_right = equation.signal_speeds(left, axis), equation.signal_speeds(right, axis)
    speeds = np.minimum(on_left[0], on_right[0]), np.maximum(on_left[1], on_right[1])
    return equation.safe_fan(left, right, speeds, axis)


def hll(equation: Equation, left: Variables, right: Variables, axis: int, _: Value) -> Variables:
    return hll_in_fan(equation, left, right, axis, davis_fan(equation, left, right, axis))


def hll_in_fan(
    equation: Equation, left: Variables, right: Variables, axis: int, speeds: tuple[Value, Value]
) -> Variables:
    leftward, rightward = np.minimum(speeds[0], 0.0), np.maximum(speeds[1], 0.0)
    width = rightward - leftward
    per_width = 1 / np.where(width > 0, width, 1.0)
    # Starting from the upwind flux keeps a weak state's digits beside a strong one downwind.
    from_left = rightward >= -leftward
    near, far = np.where(from_left, leftward, rightward), np.where(from_left, rightward, leftward)
    fluxes = _physical(equation, left, axis), _physical(equation, right, axis)
    return [
        np.where(from_left, f_left, f_right)
        + near * per_width * (far * (u_right - u_left) - (f_right - f_left))
        for u_left, u_right, f_left, f_right in zip(left, right, *fluxes, strict=True)
    ]


def hllc(equation: Equation, left: Variables, right: Variables, axis: int, _: Value) -> Variables:
    if not defines(equation, "contact_jumps"):
        steps, states = equation.hllc_steps(axis), [left, right]
        sides = list(map(steps.side, states))
        return steps.flux(states, sides, steps.star(states, sides))
    slowest, fastest = davis_fan(equation, left, right, axis)
    contact, *jumps = equation.contact_jumps(left, right, slowest, fastest, axis)
    leftward, rightward = np.minimum(slowest, 0.0), np.maximum(fastest, 0.0)
    fluxes = _physical(equation, left, axis), _physical(equation, right, axis)
    return [
        np.where(contact >= 0, f_left + leftward * left_jump, f_right + rightward * right_jump)
        for left_jump, right_jump, f_left, f_right in zip(*jumps, *fluxes, strict=True)
    ]


def face_speed(
    equation: Equation, left: Variables, right: Variables, axis: int, with_midpoint: bool
) -> Value:
    """How fast a flux with this fan, or `midpoint_flux`, can drain the state on either side."""
    slowest, fastest = davis_fan(equation, left, right, axis)
    from_left = equation.drain_speeds(left, axis)[1] - np.minimum(slowest, 0.0)
    from_right = np.maximum(fastest, 0.0) - equation.drain_speeds(right, axis)[0]
    speed = np.maximum(from_left, from_right)
    if with_midpoint:
        return np.maximum(speed, equation.wave_speed(_midpoint(left, right), axis))
    return speed


class NumericalFlux(NamedTuple):
    #: (equation, left, right, axis, the largest wave speed along the axis on the whole mesh)
    evaluate: Callable[[Equation, Variables, Variables, int, Value], Variables]
    #: The paper's c0: the first-order scheme keeps its bounds while speed·Δt/Δx ≤ c0.
    c0: float
    #: Whether it is built from a fan of admissible states, for which the face-by-face rate holds.
    has_fan: bool = False
    #: Whether that fan has a contact, which the equation must then supply.
    has_contact: bool = False
    #: Whether it reads the largest wave speed on the mesh, which every stage must then find.
    is_global: bool = False
    #: Whether HLL takes over on the faces that cut through a shock.
    blends: bool = False

    def suits(self, equation: Equation) -> bool:
        has_fan = defines(equation, "signal_speeds")
        has_contact = any(defines(equation, way) for way in ("contact_jumps", "hllc_steps"))
        return has_fan >= self.has_fan and has_contact >= self.has_contact


FLUXES = {
    "global-lax-friedrichs": NumericalFlux(lax_friedrichs, 1.0, is_global=True),
    "local-lax-friedrichs": NumericalFlux(local_lax_friedrichs, 1.0),
    "hll": NumericalFlux(hll, 0.5, has_fan=True),
    "hllc": NumericalFlux(hllc, 0.5, has_fan=True, has_contact=True),
    "hllc-hll": NumericalFlux(hllc, 0.5, has_fan=True, has_contact=True, blends=True),
}
