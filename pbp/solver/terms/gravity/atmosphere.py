"""An equilibrium that the scheme keeps at rest: its checks, and the data that balance it."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Equation, conserved_components
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.equations.parameters import Varying
from pbp.inputs.fields import Quantity, values_at
from pbp.mesh import geometry
from pbp.mesh.cells import AXIS_NAMES
from pbp.mesh.geometry import round_series
from pbp.method.basis import modes
from pbp.method.tensor import flux_terms, to_modes, to_moments, to_points
from pbp.solver.component import Entries
from pbp.solver.storage.nesting import FACE_POINTS, in_ancestors, nested_mean, nested_on_face
from pbp.solver.storage.sampling import Sampler

_KEY = "gravity.equilibrium"
_IMBALANCE = 1e-4  # the share of its weight by which an equilibrium's formulas may miss it
_CELL_IMBALANCE = 0.5  # the same in a cell's mean, where quadrature may blur a jump in density
_NUDGE = 1e-3  # of half a cell, for the pressure's derivative
_OFFSETS = (-0.6180, 0.4142)  # where a kink is not likely to lie
_ROUND_OFF = 2.0**-44
_THINNEST, _HOTTEST = 0.05, 2.0  # at a node, over the cell's mean: the limiter leaves these alone
_STEEPEST = 4.0  # a coarse cell's greatest value over its least: a seam leaves this alone


class Atmosphere(NamedTuple):
    """A gas at rest, with ∇pressure = density·acceleration."""

    density: Quantity
    pressure: Quantity


def bearing_row(flow: Equation) -> int:
    """The conserved variable that is called the energy here, as it gives the pressure at rest."""
    return 0 if isinstance(flow, FixedSound) else len(conserved_components(flow)) - 1


def _positive(sampler: Sampler, name: str, quantity: Quantity, coords: list[NDArray]) -> NDArray:
    values = sampler.values(quantity, coords)
    sampler.require(
        values > 0, coords, lambda n, at: f"{_KEY}: {name} = {values[n]:g} at {at} is not positive"
    )
    return values


def rest_state(sampler: Sampler, atmosphere: Atmosphere, coords: list[NDArray]) -> list[NDArray]:
    """Its density and energy."""
    density, pressure = (
        _positive(sampler, name, quantity, coords)
        for name, quantity in atmosphere._asdict().items()
    )
    return _conserved(sampler, density, pressure)


def _conserved(sampler: Sampler, density: NDArray, pressure: NDArray) -> list[NDArray]:
    flow = sampler.scheme.flow
    if isinstance(flow, FixedSound):
        return [density, density]
    u = flow.to_conserved([density, *[0.0] * (sampler.scheme.flow_variables - 2), pressure])
    return [u[0], u[-1]]


def rest_series(sampler: Sampler, atmosphere: Atmosphere, at_points: list[NDArray]) -> NDArray:
    """From its `rest_state` at the points `for_projection`."""
    series = np.array(list(map(sampler.project, at_points)))
    if sampler.levels_left:
        means = [
            nested_mean(sampler, each) if isinstance(each, Varying) else each + 0 * series[0, 0]
            for each in atmosphere
        ]
        series[:, 0] = _conserved(sampler, *means)
    return series


def _pressure_at(
    sampler: Sampler, atmosphere: Atmosphere, axis: int, end: int, count: int = 0
) -> NDArray:
    coords = sampler.on_face(axis, end, count)
    if sampler.mesh.power:  # a star's formula, such as sin(r)/r, may have only a limit at radius 0
        coords[-1] = np.maximum(coords[-1], _ROUND_OFF * sampler.mesh.spacing[-1])
    return _positive(sampler, "pressure", atmosphere.pressure, coords)


def _face_pressure(sampler: Sampler, atmosphere: Atmosphere, axis: int, end: int) -> NDArray:
    """Where a seam may come to be, a coarse face has the projection of the fine ones'."""
    exact, degree, dim = (
        _pressure_at(sampler, atmosphere, axis, end),
        sampler.degree,
        sampler.mesh.dim,
    )
    along = set(AXIS_NAMES) - {AXIS_NAMES[axis]}
    if not (sampler.problem.levels and along & getattr(atmosphere.pressure, "variables", set())):
        return exact

    def projected(cells: Sampler) -> list[NDArray]:
        values = _pressure_at(cells, atmosphere, axis, end, FACE_POINTS)
        series = to_modes(list(values - values[0]), degree, dim - 1, FACE_POINTS)
        return [values[0] + change for change in to_points(series, degree, dim - 1, degree + 1)]

    is_inner = sampler.cells[axis] != end * (sampler.mesh.cells[axis] - 1)
    nested = nested_on_face(sampler, atmosphere.pressure, projected, (axis, end))
    return np.where(is_inner | sampler.problem.periodic[axis], nested, exact)


def _pressure(sampler: Sampler, energy: NDArray) -> NDArray:
    if isinstance(flow := sampler.scheme.flow, FixedSound):
        return np.asarray(flow.pressure([energy]))
    at_rest = [1.0, *[0.0] * (sampler.scheme.flow_variables - 2), energy]
    return np.asarray(flow.to_primitive(at_rest)[-1])


def _check_balance(sampler: Sampler, atmosphere: Atmosphere, gravity: Sequence[Quantity]) -> None:
    dim = sampler.mesh.dim
    offsets = np.reshape(np.meshgrid(*[_OFFSETS] * dim), (dim, -1)).T
    coords = sampler.at(offsets)
    density = sampler.values(atmosphere.density, coords)
    weights = np.array([density * sampler.values(g, coords) for g in gravity])
    for axis, weight in enumerate(weights[:dim]):
        nudge, span = _NUDGE * np.eye(dim)[axis], _NUDGE * sampler.mesh.spacing[axis]
        low, high = (
            values_at(atmosphere.pressure, sampler.at(offsets + d)) for d in (-nudge, nudge)
        )
        slope = (high - low) / span
        allowed = _IMBALANCE * abs(weights).max(axis=(0, 1)) + _ROUND_OFF * abs(high) / span
        _require_balance(sampler, axis, slope, weight, allowed, coords, "is no equilibrium")


def _require_balance(
    sampler: Sampler,
    axis: int,
    slope: NDArray,
    weight: NDArray,
    allowed: NDArray,
    coords: list[NDArray],
    verdict: str,
) -> None:
    sampler.require(
        abs(slope - weight) <= allowed,
        coords,
        lambda n, at: (
            f"{_KEY}: {verdict}: at {at} the pressure's slope along {AXIS_NAMES[axis]} is "
            f"{slope[n] + 0.0:.6g}, but density times acceleration is {weight[n] + 0.0:.6g}"
        ),
    )


def _check_periods(sampler: Sampler, atmosphere: Atmosphere) -> None:
    for axis in np.flatnonzero(sampler.problem.periodic).tolist():
        coords = sampler.on_face(axis, 0)
        first, last = sampler.on_both_sides(atmosphere.pressure, coords, axis)
        cause = f"{_KEY}: the pressure differs between the periodic sides along {AXIS_NAMES[axis]}"
        holds = (sampler.cells[axis] > 0) | (abs(first - last) <= _ROUND_OFF * first)
        sampler.require(holds, coords, f"{cause}, at {{1}}".format)


def _is_resolved(sampler: Sampler, density: list[NDArray], energy: list[NDArray]) -> NDArray:
    mass, heat = (sampler.at_nodes(series) / series[0] for series in (density, energy))
    return np.all((mass > _THINNEST) & (heat > _THINNEST) & (heat < _HOTTEST * mass), axis=0)


def _is_too_coarse(sampler: Sampler, atmosphere: Atmosphere) -> NDArray:
    if not sampler.levels_left:
        return np.zeros(sampler.is_fluid.shape, dtype=bool)
    inside, all_over = sampler.for_projection(), sampler.up_to_corners()
    fits = _is_resolved(sampler, *(sampler.project(values_at(each, inside)) for each in atmosphere))
    for values in (values_at(each, all_over) for each in atmosphere):
        fits &= values.max(axis=0) < _STEEPEST * values.min(axis=0)
    return np.asarray(~fits)


def _check_resolution(sampler: Sampler, density: list[NDArray], energy: list[NDArray]) -> None:
    holds = _is_resolved(sampler, density, energy)
    cause = (
        f"{_KEY}: changes too much within the cell at {{1}}, where the limiter would disturb it; "
        "refine the mesh, or put any jump in density on a face"
    )
    sampler.require(holds[None], sampler.in_volume(1), cause.format)


def _gradient(
    sampler: Sampler, place: Entries, axis: int, faces: list[NDArray], inside: NDArray
) -> list[NDArray]:
    """The stored series of a pressure's derivative, as the residual finds it."""
    degree, dim, power = sampler.scheme.degree, sampler.mesh.dim, sampler.mesh.power
    ends = [to_moments(list(face), degree, dim - 1, degree) for face in faces]
    moments = to_moments(list(inside), degree, dim, degree)
    terms = flux_terms(degree, dim, axis, ends, moments, -1 / sampler.mesh.spacing[axis], power)
    if not power:
        return [terms[mode] for mode in modes(degree, dim)]
    series = round_series(degree, dim, power, place["taper"][0], place["mass_factors"], terms, {})
    return geometry.to_stored(series, place["mode_means"], dim)


def balanced_data(
    sampler: Sampler, place: Entries, atmosphere: Atmosphere, gravity: Sequence[Quantity]
) -> Entries:
    """The acceleration is that which holds the projected equilibrium up, to round-off.

    The traces are scaled so that those of the equilibrium meet at one pressure (Wu and Xing).
    `place` has the data of a round geometry.
    """
    coords = sampler.for_projection()
    at_points, of_levels = rest_state(sampler, atmosphere, coords), Entries()
    density, energy = map(list, rest_series(sampler, atmosphere, at_points))
    is_kept = np.asarray(True)
    if sampler.problem.levels:  # the cells that are too coarse are split before a step
        of_levels["too_coarse"] = in_ancestors(
            sampler, partial(_is_too_coarse, atmosphere=atmosphere)
        )
        sampler, is_kept = copy.copy(sampler), ~of_levels["too_coarse"][0]
        sampler.is_fluid = sampler.is_fluid & is_kept
    _check_balance(sampler, atmosphere, gravity)
    _check_periods(sampler, atmosphere)
    _check_resolution(sampler, density, energy)
    faces = [_face_pressure(sampler, atmosphere, *side) for side in sampler.sides]
    traces = [_pressure(sampler, sampler.trace(energy, *side)) for side in sampler.sides]
    inside, accelerations = _pressure(sampler, sampler.inside(energy)), []
    weights = np.array([at_points[0] * sampler.values(g, coords) for g in gravity])
    for axis, width in enumerate(sampler.mesh.spacing):
        slope = _gradient(sampler, place, axis, faces[2 * axis : 2 * axis + 2], inside)
        accelerations += list(sampler.inside(slope) / sampler.inside(density))
        allowed = _CELL_IMBALANCE * abs(weights).max(axis=(0, 1)) + _ROUND_OFF * inside[0] / width
        means = slope[0][None], sampler.project(weights[axis])[0][None]
        _require_balance(sampler, axis, *means, allowed, sampler.in_volume(1), "has a jump")
    return of_levels | {
        "rest_modes": [mode for pair in zip(density, energy, strict=True) for mode in pair],
        "rest_pressures": list(np.concatenate(faces)),
        "trace_factors": list(np.where(is_kept, np.concatenate(faces) / np.concatenate(traces), 1)),
        "accelerations": accelerations,
    }
