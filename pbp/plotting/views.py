"""Which line or plane of cells a panel shows, and a field's values there."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations import BUILT_IN, ShallowWater, contract
from pbp.equations.contract import flow_of
from pbp.equations.parameters import Varying
from pbp.errors import InputError
from pbp.inputs.fields import values_at
from pbp.io.evaluation import locate
from pbp.io.snapshot import Region, blanked
from pbp.io.state import State
from pbp.io.stored_case import saved_exact
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.method.basis import basis_values, tensor_gauss_rule

PIXELS = 1600  # along a panel's longer side, at most
MOST_SAMPLES_PER_CELL = 32
LONGEST_TRUE_ASPECT = 20  # a thinner strip is stretched, or nothing in it could be seen
EXACT_POINTS = 2001


@dataclass(frozen=True)
class View:
    mesh: Mesh
    #: The cells to read. A plane of more cells than pixels takes every n-th one.
    region: Region
    #: Where the view crosses its cells along each axis that is cut, in [-1, 1].
    cut_offsets: Mapping[int, float]

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes that are drawn."""
        return tuple(axis for axis in range(self.mesh.dim) if axis not in self.cut_offsets)

    def cells(self, axis: int) -> NDArray:
        return np.arange(*self.region[axis].indices(self.mesh.cells[axis]))

    def span(self, axis: int) -> tuple[float, float]:
        cells = self.region[axis]
        lower, upper = self.mesh.coordinate(axis, [cells.start, cells.stop], -1.0)
        return float(lower), float(upper)

    def drawn_aspect(self) -> float:
        """A plane's width over its height, in the picture."""
        (width,), (height,) = (np.diff(self.span(axis)) for axis in self.axes)
        return float(np.clip(width / height, 1 / LONGEST_TRUE_ASPECT, LONGEST_TRUE_ASPECT))

    def samples_per_cell(self, pixels: int) -> int:
        """How many points of the polynomial the picture can tell apart, along each axis."""
        if any(cells.step > 1 for cells in self.region):
            return 1
        longest = max(len(self.cells(axis)) for axis in self.axes)
        return min(MOST_SAMPLES_PER_CELL, max(1, pixels // longest))


def axis_labels(mesh: Mesh) -> tuple[str, ...]:
    return ("z", "r")[-mesh.dim :] if mesh.power else AXIS_NAMES[: mesh.dim]


def choose_views(
    mesh: Mesh, cut: Mapping[str, float], window: Mapping[str, tuple[float, float]]
) -> list[View]:
    """The cut through the window. A 3D mesh that is not cut gives its three middle planes."""
    cut, window = _by_axis_name(mesh, cut), _by_axis_name(mesh, window)
    if len(cut) == mesh.dim:
        raise InputError("a cut across every axis leaves nothing to draw")
    if both := cut.keys() & window.keys():
        raise InputError(f"{min(both)} has both a cut and a window")
    whole = zip(AXIS_NAMES, zip(mesh.lower, mesh.upper, strict=True), strict=False)
    ranges = {name: _overlap(name, span, window.get(name, span)) for name, span in whole}
    cuts = [cut] if cut or mesh.dim < 3 else [{name: sum(ranges[name]) / 2} for name in "zyx"]
    return [_view(mesh, one, ranges) for one in cuts]


def _by_axis_name(mesh: Mesh, given: Mapping[str, Any]) -> dict[str, Any]:
    """An axis goes by its label in the picture too."""
    labelled = dict(zip(axis_labels(mesh), AXIS_NAMES, strict=False))
    named = {}
    for typed, place in given.items():
        name = labelled.get(typed, typed)
        if name not in labelled.values():
            raise InputError(f"a {mesh.dim}D mesh has no axis {typed!r}")
        if name in named:
            raise InputError(f"the axis {name} is given twice, under both of its names")
        named[name] = place
    return named


def _overlap(
    name: str, domain: tuple[float, float], window: tuple[float, float]
) -> tuple[float, float]:
    lower, upper = max(domain[0], window[0]), min(domain[1], window[1])
    if not lower < upper:
        raise InputError(
            f"the window {name}={window[0]:g}:{window[1]:g} holds nothing of the domain, "
            f"where {name} runs from {domain[0]:g} to {domain[1]:g}"
        )
    return lower, upper


def _view(mesh: Mesh, cut: Mapping[str, float], ranges: Mapping[str, tuple[float, float]]) -> View:
    for name, position in cut.items():
        lower, upper = ranges[name]
        if not lower <= position <= upper:
            raise InputError(
                f"the cut {name}={position:g} lies outside the domain, "
                f"where {name} runs from {lower:g} to {upper:g}"
            )
    spans = np.array([(cut[name],) * 2 if name in cut else span for name, span in ranges.items()])
    (firsts, lasts), (first_offsets, last_offsets) = locate(mesh, spans.T)
    is_plane = mesh.dim - len(cut) == 2
    region, cut_offsets = [], {}
    for axis, name in enumerate(ranges):
        first, stop = int(firsts[axis]), int(lasts[axis]) + 1
        if name in cut:
            cut_offsets[axis] = float(first_offsets[axis])
        elif stop > first + 1 and np.isclose(last_offsets[axis], -1):
            stop -= 1  # the window ends on this cell's lower face
        region.append(slice(first, stop, math.ceil((stop - first) / PIXELS) if is_plane else 1))
    return View(mesh, tuple(region), cut_offsets)


@dataclass(frozen=True)
class Sample:
    view: View
    #: The coordinates along every axis of the mesh: a single one where it is cut.
    positions: tuple[NDArray, ...]
    #: Indexed by the view's axes.
    values: NDArray
    #: The values that set the scale, so that a few near vacuum do not flatten all the rest.
    typical: NDArray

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
    parts = [state.average(name, view.region) for name in components(state, field)]
    positions = [state.mesh.coordinate(axis, view.cells(axis)) for axis in range(state.mesh.dim)]
    values = _drawn(view, parts)
    return Sample(view, tuple(positions), values, values)


def sample_polynomial(state: State, view: View, field: str, pixels: int = PIXELS) -> Sample:
    """The DG polynomial on a grid of points in each cell, within the bounds that the run kept."""
    averages = sample_averages(state, view, field)
    count = view.samples_per_cell(pixels)
    if len(view.axes) == 1:
        along = np.linspace(-1, 1, max(count, state.degree + 1))
    elif count > 1:
        along = (2 * np.arange(count) + 1) / count - 1
    else:
        return averages  # a cell is one pixel
    dim = state.mesh.dim
    offsets = [[view.cut_offsets[a]] if a in view.cut_offsets else along for a in range(dim)]
    coefficients = state.read(view.region)
    points = np.array(list(itertools.product(*offsets)))
    fields, sound = _bounded_fields(state, coefficients, points)
    if state.is_derived(field):
        at_points = state.derived(field).at_points(coefficients, view.region, points)[field]
        fields = {field: np.where(sound, at_points, state.average(field, view.region)[..., None])}
    solid = state.read_solid(view.region)
    parts = [_spread(blanked(fields[name], solid), offsets) for name in components(state, field)]
    positions = [
        state.mesh.coordinate(axis, view.cells(axis)[:, None], offsets[axis]).ravel()
        for axis in range(dim)
    ]
    values = typical = _drawn(view, parts)
    if field in state.equation.positive:
        typical = np.maximum(values, np.fmin.reduce(averages.values, axis=None) / 2)
    return Sample(view, tuple(positions), values, typical)


def sample_exact(state: State, line: Sample, field: str) -> Sample | None:
    """Any exact solution along the same line as `line`. A primitive field needs no equation."""
    variables = asdict(state.header.variables)
    exact = saved_exact(state.case_toml, state.mesh, variables, lambda: state.equation)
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
    mesh = state.mesh
    points, weights = tensor_gauss_rule(state.degree + 2, mesh.dim)
    coords = [mesh.coordinate(a, line.cells(a)[:, None], points[:, a]) for a in range(mesh.dim)]
    volumes = weights * coords[-1] ** mesh.power
    ground = (values_at(flow.bed, coords) * volumes).sum(axis=-1) / volumes.sum(axis=-1)
    return blanked(ground, state.read_solid(line.region).ravel())


def solid_spans(state: State, line: View) -> list[list[float]]:
    """Where the line enters each solid, and where it leaves."""
    (axis,) = line.axes
    changes = np.diff(state.read_solid(line.region).ravel(), prepend=False, append=False)
    faces = line.region[axis].start + np.flatnonzero(changes)
    return list(state.mesh.coordinate(axis, faces, -1.0).reshape(-1, 2).tolist())


def gradient_magnitude(plane: Sample) -> Sample:
    """By central differences, which are one-sided at an edge and next to a solid."""
    x, y = (np.diff(plane.positions[axis])[:, None] for axis in plane.view.axes)
    across = on_faces(np.diff(plane.values, axis=0) / x)
    up = on_faces(np.diff(plane.values.T, axis=0) / y).T
    lengths = blanked(np.hypot(*np.nan_to_num([across, up])), np.isnan(plane.values))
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
    state: State, coefficients: NDArray, points: NDArray
) -> tuple[Mapping[str, NDArray], NDArray]:
    """Every variable, indexed [x, y, z, point], and where none falls short.

    The limiter bounds the polynomial at its own nodes only. Elsewhere a bounded variable is cut
    off at the run's extrema. Where one falls short of its least value, the fields derived from it
    (a velocity, from a density near zero) mean nothing, and show the cell average.
    """
    equation = state.equation
    by_variable = np.moveaxis(coefficients, -2, 0)
    with np.errstate(all="ignore"):
        fields = contract.fields(equation, list(by_variable @ basis_values(state.degree, points).T))
        of_average = contract.fields(equation, list(by_variable[..., :1]))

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


def _spread(values: NDArray, offsets: Sequence[Sequence[float] | NDArray]) -> NDArray:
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
