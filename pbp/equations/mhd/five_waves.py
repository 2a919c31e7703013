"""A flux of five waves for a plasma: two fast ones, two that shear it, and the contact.

Its reference is a relaxation solver like those of Bouchut, Klingenberg and Waagan, with the
Godunov–Powell terms on the contact. docs/methods/mhd.md proves its states admissible. Without a
field it is HLLC.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import HllcSteps, Value, Variables
from pbp.equations.mhd.plasma import Plasma
from pbp.method.tensor import dot, rounded

_TINY = 2.0**-500  # for quotients that are 0/0 where no field crosses the face


class _Side(NamedTuple):
    slowest: Value
    fastest: Value
    total_pressure: Value
    velocity: Value  # along the axis
    volume: Value
    push: Value  # the pressure of the gas and of the field across the axis
    room: Value  # that the field needs between the contact and the fast wave
    # Squared speeds: of draining the gas, and Alfvén's for the field along and across the axis.
    drain: Value
    normal: Value
    tangential: Value


class _Star(NamedTuple):
    slowest: Value
    fastest: Value
    contact: Value
    # The mass that crosses each shear wave per time.
    left_shear: Value
    right_shear: Value


def _shear_speed(side: _Side, fast: Value, room: Value) -> Value:
    """The least that keeps the state behind it admissible. Both are relative to the side's gas."""
    spare = fast * fast - side.drain
    slack = np.maximum(room * spare - fast * side.tangential, _TINY)
    return np.minimum(np.sqrt(fast * spare * side.normal / slack), fast)


class FiveWaveFlux(HllcSteps):
    def __init__(self, plasma: Plasma, axis: int) -> None:
        self._plasma, self._axis = plasma, axis
        self._across = [d for d in range(3) if d != axis]

    def side(self, u: Variables) -> Variables:
        plasma, axis = self._plasma, self._axis
        primitive, across = plasma.to_primitive(u), [u[5 + d] for d in self._across]
        sound, normal, tangential = plasma.squared_speeds(u, axis)
        return _Side(
            *plasma.signal_speeds(u, axis),
            total_pressure=plasma.total_pressure(u),
            velocity=primitive[1 + axis],
            volume=1 / u[0],
            push=primitive[4] + 0.5 * dot(across, across),
            room=plasma.field_room(u, axis),
            drain=plasma.squared_drain_speed(sound),
            normal=normal,
            tangential=tangential,
        )

    def star(self, states: list[Variables], sides: list[Variables]) -> Variables:
        """Davis's speeds, widened until the contact leaves room for the field on both sides."""
        left, right = (_Side(*side) for side in sides)
        densities = states[0][0], states[1][0]

        def contact(slowest: Value, fastest: Value) -> Value:
            left_mass = rounded(densities[0] * (left.velocity - slowest))
            right_mass = rounded(densities[1] * (fastest - right.velocity))
            push = left.push - right.push + right_mass * (right.velocity - left.velocity)
            return left.velocity + push / (left_mass + right_mass)

        slowest = np.minimum(left.slowest, right.slowest)
        fastest = np.maximum(left.fastest, right.fastest)
        # In a wider fan, the contact's speed is a weighted mean of this one and the two sides'.
        first = contact(slowest, fastest)
        least = np.minimum(first, np.minimum(left.velocity, right.velocity))
        most = np.maximum(first, np.maximum(left.velocity, right.velocity))
        slowest = np.minimum(slowest, least - left.room)
        fastest = np.maximum(fastest, most + right.room)
        return _Star(
            slowest,
            fastest,
            contact(slowest, fastest),
            densities[0] * _shear_speed(left, left.velocity - slowest, least - slowest),
            densities[1] * _shear_speed(right, fastest - right.velocity, fastest - most),
        )

    def _contact_velocity(
        self, states: list[Variables], sides: list[Variables], star: _Star
    ) -> Variables:
        left, right = states
        volumes = [_Side(*side).volume for side in sides]
        normal_field = rounded(0.5 * (left[5 + self._axis] + right[5 + self._axis]))
        per_mass = 1 / (star.left_shear + star.right_shear + _TINY)
        velocity = [star.contact] * 3
        for d in self._across:
            below, above = rounded(left[1 + d] * volumes[0]), rounded(right[1 + d] * volumes[1])
            pull = star.right_shear * (above - below) + normal_field * (right[5 + d] - left[5 + d])
            velocity[d] = below + pull * per_mass
        return velocity

    def _upwind_flux(self, u: Variables, side: _Side, star: _Star, final: Variables) -> list[Value]:
        """For the cell that the contact moves away from. `final` is the velocity at the contact."""
        axis, contact = self._axis, star.contact
        upwind: Callable[..., Value] = partial(np.where, contact >= 0)
        velocity = [rounded(component * side.volume) for component in u[1:4]]
        flux = list(map(rounded, self._plasma.flux_given(u, velocity, side.total_pressure, axis)))
        normal_field, signal = u[5 + axis], upwind(star.slowest, star.fastest)

        per_room = 1 / (signal - contact)
        inward = upwind(np.minimum(signal, 0.0), np.maximum(signal, 0.0))
        weight = rounded((contact - velocity[axis]) * inward * per_room)
        impulse = rounded(u[0] * (signal - velocity[axis]))
        direction = list(u)
        direction[1 + axis] = u[1 + axis] + impulse
        direction[4] = u[4] + side.total_pressure - normal_field**2 + impulse * contact
        direction[5 + axis] = 0.0
        flux = [f + weight * d for f, d in zip(flux, direction, strict=True)]

        shear = upwind(star.left_shear, star.right_shear)
        passing = np.maximum(shear - abs(contact) * (impulse * per_room), 0.0) / (shear + _TINY)
        shear = upwind(-shear, shear)
        for d in self._across:
            slip = rounded(passing * (final[d] - velocity[d]))
            flux[1 + d] += slip * shear
            flux[4] += slip * (shear * final[d] - normal_field * u[5 + d])
            flux[5 + d] -= slip * normal_field
        return flux

    def flux(self, states: list[Variables], sides: list[Variables], star: Variables) -> Variables:
        (left, right), axis, star = states, self._axis, _Star(*star)
        upwind: Callable[..., Value] = partial(np.where, star.contact >= 0)
        final = self._contact_velocity(states, sides, star)
        u, side = list(map(upwind, *states)), _Side(*map(upwind, *sides))
        flux = self._upwind_flux(u, side, star, final)

        # The contact only carries a jump of the normal field along, so this spreads it out.
        widths = (
            np.minimum(star.contact, 0.0) - star.slowest,
            star.fastest - np.maximum(star.contact, 0.0),
        )
        source = self._plasma.powell_terms(left, right, final, axis)
        spreading = rounded(0.5 * np.maximum(np.minimum(*widths), 0.0))
        flux[4] -= spreading * source[1 + axis]
        flux[5 + axis] -= spreading * (right[5 + axis] - left[5 + axis])

        # The whole source goes to the reference of the cell that the contact moves into.
        half, source = upwind(-0.5, 0.5), list(map(rounded, source))
        mean = [f + half * s for f, s in zip(flux, source, strict=True)]
        return [*self._plasma.damped(mean, left, right, axis), *source]
