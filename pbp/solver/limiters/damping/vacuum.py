"""Fronts that expand into vacuum.

A cell turns what it cannot resolve of an expansion into heat. Gas that leaked ahead with that heat
would gain speed in every cell. So what leaves a front is colder than an adiabat would make it.
"""

import math

import numpy as np

from pbp.equations.contract import Value, Variables, choose
from pbp.equations.ideal_gas import Gas, Stream
from pbp.method.tensor import to_face_modes
from pbp.simd.control import when
from pbp.simd.lanes import Mask, as_mask, where
from pbp.solver.dg.traces import on_own_faces
from pbp.solver.limiters.admissible import floor_share, gas_of
from pbp.solver.storage.batch import Batch

# The cooling sets in between two contrasts: one of the density and of the pressure, and one of the
# temperature along an adiabat.
_LEAST_DECADES, _ADIABATIC_DECADES = 4.0, 3.0
_PRESSURE_DROP = 0.5  # across a cell
_LEAST_MACH = 0.25
_OVERCOOLING = 2.0  # added to the adiabat's exponent


def vacuum_depth(gas: Gas, least: Variables, greatest: Variables) -> float:
    """From 0 to 1, given the extremes of the cells' density and pressure.

    Denser gas ahead stops a leak by itself, and a cooled front would only lag.
    """
    decades = min(
        math.log10(high) - math.log10(low) if 0 < low < high < math.inf else 0.0
        for low, high in zip(least, greatest, strict=True)
    )
    if decades <= _LEAST_DECADES:
        return 0.0
    onset = max(_ADIABATIC_DECADES / (gas.typical_gamma(*greatest) - 1) - _LEAST_DECADES, 1.0)
    return min((decades - _LEAST_DECADES) / onset, 1.0)


def _is_front(gamma: Value, behind: Stream, own: Stream, ahead: Stream) -> Mask:
    """The velocities point ahead."""
    is_shock = (behind.velocity > ahead.velocity) & (
        (gamma - 1) * behind.density < 2 * (gamma + 1) * ahead.density  # a trace may overshoot
    )
    # An atmosphere at rest thins out too.
    runs = own.velocity > _LEAST_MACH * np.sqrt(gamma * own.pressure / own.density)
    return as_mask((ahead.pressure < _PRESSURE_DROP * behind.pressure) & runs & ~is_shock)


def _cooled(batch: Batch, face: Variables, behind: Stream, ahead: Stream) -> Variables:
    """A face's mean state. It keeps the pressure of the gas ahead, as at a contact."""
    scheme, gas, average = batch.scheme, gas_of(batch.scheme), batch.flow_average()
    least = 4 * floor_share(scheme, "density") * average[0]
    density, row = np.maximum(face[0], least), gas.pressure_row
    own, even = list(gas.to_primitive([density, *face[1:]])), list(gas.to_primitive(average))
    own[row] = own[row] + gas.tension
    even[row] = (even[row] + gas.tension) * density / average[0]
    primitive = [density, *choose((face[0] >= least) & (own[row] > 0), own, even)[1:]]
    primitive[row + 1 :] = own[row + 1 :]
    thinning = np.minimum(density / behind.density, 1.0)
    cold = behind.pressure * thinning ** (gas.ideal_like(average).gamma + _OVERCOOLING)
    primitive[row] = np.minimum(primitive[row], np.maximum(cold, ahead.pressure)) - gas.tension
    return gas.to_conserved(primitive)


def _cool_along(batch: Batch, axis: int) -> None:
    scheme, gas, size = batch.scheme, gas_of(batch.scheme), len(Stream._fields)
    lower, upper = on_own_faces(batch, axis, "streams", 0, 2 * size)
    masses = [mass for (mass,) in on_own_faces(batch, axis, "flux", 0, 1)]
    below, above = lower[:size], upper[size:]
    is_upward = below[0] > above[0]
    sign = where(is_upward, 1.0, -1.0)
    behind, own, ahead = (
        Stream(density, sign * velocity, pressure)
        for density, velocity, pressure in (
            choose(is_upward, below, above),
            gas.stream(batch.flow_average(), axis),
            choose(is_upward, above, below),
        )
    )
    # The cooling could hold up an expansion shock, but that would pass on all that it gets.
    gained, lost = (sign * flux for flux in choose(is_upward, masses, masses[::-1]))
    ideal = gas.ideal_like(batch.flow_average())
    fills = (
        lost < batch.parameter("vacuum_depth") * ideal.front_thinning * gained
    ) & batch.filled()
    is_front = _is_front(ideal.gamma, behind, own, ahead) & fills
    is_front = is_front & gas.pressure_is_thermal(batch.flow_average())
    with when(is_front.any(), likely=False):
        lower_face, upper_face = (
            [
                to_face_modes(batch.legendre(variable), scheme.degree, scheme.dim, axis, end)[0]
                for variable in range(scheme.flow_variables)
            ]
            for end in (0, 1)
        )
        face = choose(is_upward, upper_face, lower_face)
        changes = list(map(np.subtract, _cooled(batch, face, behind, ahead), face))
        changes += [batch.ratio(variable) * changes[0] for variable in scheme.fractions]
        slopes = batch.coefficients.at(1 + axis)
        for variable, change in enumerate(changes):
            old = slopes[variable * scheme.modes]
            slopes[variable * scheme.modes] = where(is_front, old + sign * change, old)


def cool_fronts(batch: Batch) -> None:
    """Change the slopes of a stage's result, by the traces of the state that it began with."""
    with when((batch.parameter("vacuum_depth") > 0).any(), likely=False):
        for axis in batch.scheme.live_axes:
            _cool_along(batch, axis)
