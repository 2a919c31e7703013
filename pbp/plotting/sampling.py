"""A field's values on a view: the cell averages, the polynomial, or the exact solution."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pbp.case.saved import saved_exact
from pbp.equations import contract
from pbp.io.snapshot import blanked
from pbp.io.state import State
from pbp.method.basis import basis_values
from pbp.plotting.view import PIXELS, View, axis_labels

EXACT_POINTS = 2001

ExactSolution = Callable[[Sequence[NDArray], float], Sequence[NDArray]]


@dataclass(frozen=True)
class Sample:
    view: View
    #: The coordinates along every axis of the mesh: a single one where it is cut.
    positions: tuple[NDArray, ...]
    #: Indexed by the view's axes.
    values: NDArray
    #: The values that set the scale, so that a few near vacuum do not flatten all the rest.
    typical: NDArray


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


def exact_solution(state: State) -> ExactSolution | None:
    return saved_exact(state.case_toml, state.mesh, asdict(state.header.variables))


def sample_exact(state: State, line: Sample, field: str, exact: ExactSolution) -> Sample:
    """The exact solution along the same line as `line`. A primitive field needs no equation."""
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


def solid_spans(state: State, line: View) -> list[list[float]]:
    """Where the line enters each solid, and where it leaves."""
    (axis,) = line.axes
    changes = np.diff(state.read_solid(line.region).ravel(), prepend=False, append=False)
    faces = line.region[axis].start + np.flatnonzero(changes)
    return list(state.mesh.coordinate(axis, faces, -1.0).reshape(-1, 2).tolist())


def gradient_magnitude(sample: Sample) -> Sample:
    squared = np.zeros_like(sample.values)
    for index, axis in enumerate(sample.view.axes):
        if len(sample.positions[axis]) > 1:
            along_last = np.moveaxis(sample.values, index, -1)
            squared += np.moveaxis(_slopes(along_last, sample.positions[axis]), -1, index) ** 2
    lengths = blanked(np.sqrt(squared), np.isnan(sample.values))
    return replace(sample, values=lengths, typical=lengths)


def _slopes(values: NDArray, positions: NDArray) -> NDArray:
    """Along the last axis, and one-sided next to a solid."""
    central = np.gradient(values, positions, axis=-1)
    steps = np.diff(values, prepend=np.nan, append=np.nan)
    steps[..., 1:-1] /= np.diff(positions)
    one_sided = np.nan_to_num(np.fmax(steps[..., :-1], steps[..., 1:]))
    return np.where(np.isnan(central), one_sided, central)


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
    for name in contract.scalar_names(equation):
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
