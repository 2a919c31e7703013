"""A field's values on a line or a plane."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pbp.equations import BUILT_IN, ShallowWater, contract
from pbp.equations.contract import flow_of
from pbp.equations.parameters import Varying
from pbp.inputs.fields import values_at
from pbp.io import evaluation
from pbp.io.snapshot import blanked
from pbp.io.state import State
from pbp.io.stored_case import saved_exact
from pbp.method.basis import basis_values, tensor_gauss_rule
from pbp.plotting.views import PIXELS, View, axis_labels

EXACT_POINTS = 2001
POINTS_AT_ONCE = 2**17

Offsets = Sequence[Sequence[float] | NDArray]  # of the points in a cell, along each axis


@dataclass(frozen=True)
class Sample:
    view: View
    #: The coordinates along every axis of the mesh: a single one where it is cut.
    positions: tuple[NDArray, ...]
    #: Indexed by the view's axes.
    values: NDArray
    #: The values that set the scale, so that a few near vacuum do not flatten all the rest.
    typical: NDArray
    are_averages: bool = False

    @property
    def along(self) -> NDArray:
        """The coordinates on a line."""
        return self.positions[self.view.axes[0]]


def components(state: State, field: str) -> list[str]:
    return state.header.variables.components((field,), state.mesh.dim)


def is_positive(state: State, field: str) -> bool:
    """A system's bounds keep variables positive. Those of a scalar law are a maximum principle."""
    variables = state.header.variables
    is_system = len(variables.components(variables.conserved, state.mesh.dim)) > 1
    may_be_zero = field in (*variables.non_negative, *variables.scalars)
    return is_system and field in state.bounds and not may_be_zero


def sample_averages(state: State, view: View, field: str) -> Sample:
    names, axes = components(state, field), range(view.mesh.dim)
    if view.level:
        cover = view.cover(state)
        parts = [cover.average(name)[cover.owners] for name in names]
    else:
        parts = [state.average(name, view.region) for name in names]
    if view.level and len(view.axes) == 1:
        positions = [
            cover.coordinate(axis, cover.owners.ravel()).clip(*view.span(axis))
            if axis in view.axes
            else view.mesh.coordinate(axis, view.cells(axis))
            for axis in axes
        ]
    else:
        positions = [view.mesh.coordinate(axis, view.cells(axis)) for axis in axes]
    values = _drawn(view, parts)
    return Sample(view, tuple(positions), values, values, are_averages=True)


def sample_polynomial(state: State, view: View, field: str, pixels: int = PIXELS) -> Sample:
    """The DG polynomial on a grid of points in each cell, within the bounds that the run kept."""
    averages = sample_averages(state, view, field)
    count = view.samples_per_cell(pixels)
    if len(view.axes) == 1:
        along = np.linspace(-1, 1, max(count, state.degree + 1))
    elif count > 1 or view.level:
        along = (2 * np.arange(count) + 1) / count - 1
    else:
        return averages  # a cell is one pixel
    dim = state.mesh.dim
    offsets = [[view.cut_offsets[a]] if a in view.cut_offsets else along for a in range(dim)]
    positions, parts = (_in_leaves if view.level else _in_cells)(state, view, field, offsets)
    values = typical = _drawn(view, parts)
    if field in state.equation.positive:
        typical = np.maximum(values, np.fmin.reduce(averages.values, axis=None) / 2)
    return Sample(view, tuple(positions), values, typical)


def _positions(view: View, axis: int, offsets: Offsets) -> NDArray:
    return view.mesh.coordinate(axis, view.cells(axis)[:, None], offsets[axis]).ravel()


def _in_cells(
    state: State, view: View, field: str, offsets: Offsets
) -> tuple[list[NDArray], list[NDArray]]:
    """The positions along each axis, and the field's components on that grid."""
    coefficients = state.read(view.region)
    points = np.array(list(itertools.product(*offsets)))
    by_variable = np.moveaxis(coefficients, -2, 0)
    u = by_variable @ basis_values(state.degree, points).T
    fields, sound = _bounded_fields(state, u, by_variable[..., :1])
    if state.is_derived(field):
        at_points = state.derived(field).at_points(coefficients, view.region, points)[field]
        fields = {field: np.where(sound, at_points, state.average(field, view.region)[..., None])}
    solid = state.read_solid(view.region)
    parts = [_spread(blanked(fields[name], solid), offsets) for name in components(state, field)]
    return [_positions(view, axis, offsets) for axis in range(view.mesh.dim)], parts


def _in_leaves(
    state: State, view: View, field: str, offsets: Offsets
) -> tuple[list[NDArray], list[NDArray]]:
    """The same on a refined mesh, where each point takes the polynomial of the leaf there."""
    cover, axes, names = view.cover(state), range(view.mesh.dim), components(state, field)
    positions = [
        cover.coordinate(axis, cover.owners.reshape(-1, 1), offsets[axis]).ravel()
        if view.axes == (axis,)
        else _positions(view, axis, offsets)
        for axis in axes
    ]
    owners = cover.owners
    for axis in axes:
        owners = owners.repeat(len(offsets[axis]), axis)
    coefficients, solid = cover.coefficients(), cover.solid()
    derived = cover.average(field) if state.is_derived(field) else None
    parts = np.empty((len(names), owners.size))
    for first in range(0, owners.size, POINTS_AT_ONCE):
        chosen = np.arange(first, min(first + POINTS_AT_ONCE, owners.size))
        leaves, index = owners.ravel()[chosen], np.unravel_index(chosen, owners.shape)
        within = np.stack([cover.offset(a, leaves, positions[a][index[a]]) for a in axes], axis=1)
        own = coefficients[leaves]
        u = evaluation.values_at(own, state.degree, within)
        fields, sound = _bounded_fields(state, u.T, own[..., 0].T)
        if derived is not None:
            at_points = cover.at_points(field, leaves, within)
            fields = {field: np.where(sound, at_points, derived[leaves])}
        parts[:, chosen] = [blanked(fields[name], solid[leaves]) for name in names]
    return positions, list(parts.reshape(-1, *owners.shape))


def sample_exact(state: State, line: Sample, field: str) -> Sample | None:
    """Any exact solution along the same line as `line`. A primitive field needs no equation."""
    variables = asdict(state.header.variables)
    exact = saved_exact(state.case_toml, state.header.finest, variables, lambda: state.equation)
    if exact is None:
        return None
    (axis,) = line.view.axes
    positions = list(line.positions)
    positions[axis] = np.linspace(*line.view.span(axis), EXACT_POINTS)
    grid = np.meshgrid(*positions, indexing="ij")
    with np.errstate(all="ignore"):
        primitive = [np.broadcast_to(value, grid[0].shape) for value in exact(grid, state.time)]
        names = state.header.variables.components(state.header.variables.primitive, state.mesh.dim)
        fields: Mapping[str, NDArray] = dict(zip(names, primitive, strict=True))
        if not fields.keys() >= set(components(state, field)):
            fields = contract.fields(state.equation, state.equation.to_conserved(primitive))
    values = _drawn(line.view, [fields[name] for name in components(state, field)])
    for lower, upper in solid_spans(state, line.view):
        values = blanked(values, (lower <= positions[axis]) & (positions[axis] <= upper))
    return Sample(line.view, tuple(positions), values, values)


def sample_bed(state: State, line: View) -> NDArray | None:
    """Its cell averages, or a lake at rest would not look level.

    None unless the state is shallow water on a bed that is a formula of position.
    """
    # By its name, since asking for a user's equation would run it.
    if BUILT_IN.get(state.header.tables["equation"]["system"]) is not ShallowWater:
        return None
    flow = flow_of(state.equation)
    assert isinstance(flow, ShallowWater)
    if not isinstance(flow.bed, Varying) or not flow.bed.is_formula:
        return None
    mesh, cover = state.mesh, line.cover(state)
    leaves = cover.owners.ravel()
    points, weights = tensor_gauss_rule(state.degree + 2, mesh.dim)
    coords = [cover.coordinate(a, leaves[:, None], points[:, a]) for a in range(mesh.dim)]
    volumes = weights * coords[-1] ** mesh.power
    ground = (values_at(flow.bed, coords) * volumes).sum(axis=-1) / volumes.sum(axis=-1)
    return blanked(ground, cover.solid()[leaves])


def solid_spans(state: State, line: View) -> list[list[float]]:
    """Where the line enters each solid, and where it leaves."""
    cover = line.cover(state)
    return cover.spans(line.axes[0], cover.solid())


def gradient_magnitude(state: State, plane: Sample) -> Sample:
    """By central differences, which are one-sided at an edge and next to a solid."""
    view = plane.view
    if view.level and plane.are_averages:
        lengths = view.cover(state).steepness(view.axes, plane.values)
    else:
        x, y = (np.diff(plane.positions[axis])[:, None] for axis in view.axes)
        across = on_faces(np.diff(plane.values, axis=0) / x)
        up = on_faces(np.diff(plane.values.T, axis=0) / y).T
        lengths = np.hypot(*np.nan_to_num([across, up]))
    lengths = blanked(lengths, np.isnan(plane.values))
    return replace(plane, values=lengths, typical=lengths)


def on_faces(values: NDArray) -> NDArray:
    """The mean of each two rows, or the only value where the other is NaN or beyond the edge."""
    padded = np.pad(values, [(1, 1), (0, 0)], constant_values=np.nan)
    return np.asarray((np.fmin(padded[:-1], padded[1:]) + np.fmax(padded[:-1], padded[1:])) / 2)


def describe_cut(sample: Sample) -> str:
    cut = sorted(sample.view.cut_offsets)
    # Rounding, relative to the cell size, turns 1e-17 into 0.
    digits = {axis: 6 - int(np.log10(sample.view.mesh.spacing[axis])) for axis in cut}
    where = [round(float(sample.positions[axis][0]), digits[axis]) + 0.0 for axis in cut]
    labels = axis_labels(sample.view.mesh)
    return ", ".join(f"{labels[a]} = {x:.4g}" for a, x in zip(cut, where, strict=True))


def _bounded_fields(
    state: State, u: NDArray, averages: NDArray
) -> tuple[Mapping[str, NDArray], NDArray]:
    """Every variable, from the conserved ones on the first axis, and where none falls short.

    The limiter bounds the polynomial at its own nodes only. Elsewhere a bounded variable is cut
    off at the run's extrema. Where one falls short of its least value, the fields derived from it
    (a velocity, from a density near zero) mean nothing, and show the cell average.
    """
    equation = state.equation
    with np.errstate(all="ignore"):
        fields = contract.fields(equation, list(u))
        of_average = contract.fields(equation, list(averages))

    def where_sound(name: str) -> NDArray:
        return np.asarray(np.where(sound, fields[name], of_average[name]))

    sound = np.ones(1, dtype=bool)
    bounded = {}
    for name in contract.bounded_names(equation):
        lowest, highest = state.bounds[name]
        bounded[name] = np.clip(where_sound(name), lowest, highest)
        sound = sound & (fields[name] >= lowest)
    for name, *_ in contract.carried_by(equation):
        bounded[name] = np.clip(where_sound(name), *state.bounds[name])
    others = fields.keys() - bounded.keys()
    return bounded | {name: where_sound(name) for name in others}, sound


def _spread(values: NDArray, offsets: Offsets) -> NDArray:
    """From [x, y, z, point] to one grid, with each cell's points side by side."""
    dim = len(offsets)
    cells, counts = values.shape[:dim], [len(along) for along in offsets]
    interleaved = [index for axis in range(dim) for index in (axis, dim + axis)]
    return (
        values.reshape(*cells, *counts).transpose(interleaved).reshape(np.multiply(cells, counts))
    )


def _drawn(view: View, parts: Sequence[NDArray]) -> NDArray:
    """A scalar itself or a vector's length, without the axes that are cut."""
    values = parts[0] if len(parts) == 1 else np.linalg.norm(parts, axis=0)
    return np.where(np.isfinite(values), values, np.nan).squeeze(tuple(view.cut_offsets))
