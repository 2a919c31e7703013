"""Evaluating a case's states at points, and refusing those that are not admissible."""

import copy
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.digits import told_apart
from pbp.equations import contract
from pbp.errors import InputError
from pbp.inputs.fields import PrimitiveState, StateField
from pbp.mesh.cells import Mesh, describe_place
from pbp.simd import WIDTH
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout

_POINTS_AT_ONCE = 1 << 18  # few enough for the temporaries to stay small
_BOUNDS_SLACK = 1e-14


def positions(mesh: Mesh, cells: Sequence[NDArray], offsets: NDArray) -> list[NDArray]:
    """Per axis, the coordinate of [point, *cell] for offsets (point, axis) and global cells."""
    return [
        mesh.coordinate(axis, index, offsets[:, axis].reshape(-1, *[1] * index.ndim))
        for axis, index in enumerate(cells)
    ]


def sampled_cells(counts: Sequence[int], most: int) -> list[NDArray]:
    """Per axis, the indices of an even lattice of about so many cells."""
    share = min(1.0, most / np.prod(counts, dtype=float)) ** (1 / len(counts))
    indices = [np.linspace(0, n - 1, max(round(n * share), min(n, 3))).round() for n in counts]
    return [index.ravel() for index in np.meshgrid(*indices, indexing="ij")]


def chunks(layout: Layout, points_per_cell: int) -> Iterator[tuple[slice, list[NDArray]]]:
    """Runs of batches, each with the global index of the cell in [batch, lane] per axis."""
    step = max(1, _POINTS_AT_ONCE // (points_per_cell * WIDTH))
    for first in range(0, layout.batch_count, step):
        batches = np.arange(first, min(first + step, layout.batch_count))
        cells = zip(layout.cells_of(batches), layout.block.start, strict=True)
        yield slice(first, first + step), [index + start for index, start in cells]


def fluid_cells(
    problem: Problem, layout: Layout, points_per_axis: int
) -> Iterator[tuple[slice, NDArray, NDArray]]:
    """Runs of batches, which of their lanes hold fluid, and those cells as [axis, cell]."""
    for batches, cells in chunks(layout, points_per_axis**problem.mesh.dim):
        lanes = (np.diff(cells[0], axis=1, prepend=-1) > 0) & ~problem.is_solid(cells)
        yield batches, lanes, np.array([index[lanes] for index in cells])


def with_local_initial(problem: Problem) -> Problem:
    """A copy whose long initial formulas cost only their nearby terms."""
    local = copy.copy(problem)
    if isinstance(problem.initial, StateField):
        local.initial = problem.initial.localised(problem.mesh, problem.start)
    return local


def requirements(
    problem: Problem, given: dict[str, NDArray], derived: dict[str, NDArray]
) -> Iterator[tuple[str, NDArray, NDArray, str]]:
    """A name, its values, where they are fine, and what is wrong with the others."""
    for name, values in given.items():
        yield name, values, np.isfinite(values), "is not finite"
        if name in problem.equation.positive:
            yield name, values, values > 0, "is not positive"
        if name in contract.non_negative_names(problem.equation):
            yield name, values, values >= 0, "is negative"
        if name in contract.scalar_names(problem.equation):
            is_fraction = (values >= 0) & (values <= 1 + _BOUNDS_SLACK)
            yield name, values, is_fraction, "is no fraction: a scalar lies in [0, 1]"
    for name, values in derived.items():
        yield name, values, np.isfinite(values), "overflows"
        if name in problem.equation.positive:
            lost = ", as it is lost to round-off in the conserved variables" * (name in given)
            yield name, values, values > 0, f"is not positive{lost}"
        if name in contract.non_negative_names(problem.equation):
            yield name, values, values >= 0, "is negative"
    if problem.bounds is not None:
        ((name, values),), (lower, upper) = derived.items(), problem.bounds
        inside = values >= lower - _BOUNDS_SLACK * abs(lower)
        inside &= values <= upper + _BOUNDS_SLACK * abs(upper)
        yield name, values, inside, "is outside equation.bounds [{}, {}]"


def _evaluate(
    problem: Problem, field: PrimitiveState, coords: Sequence[NDArray], time: float
) -> tuple[contract.Variables, dict[str, NDArray], dict[str, NDArray]]:
    """The conserved variables, and by name the given fields and those derived from them."""
    equation = problem.equation
    with np.errstate(all="ignore"):
        primitive = [np.asarray(value, dtype=float) for value in field(coords, time)]
        u = equation.to_conserved(primitive)
        given = dict(zip(contract.primitive_components(equation), primitive, strict=True))
        return u, given, {name: np.asarray(v) for name, v in contract.fields(equation, u).items()}


def admissible_state(
    problem: Problem, coords: Sequence[NDArray]
) -> tuple[contract.Variables, NDArray]:
    """The initial conserved variables, and where `conserved_state` would accept them."""
    u, given, derived = _evaluate(problem, problem.initial, coords, problem.start)
    is_admissible = np.ones(np.broadcast_shapes(*map(np.shape, coords)), dtype=bool)
    for _, _, is_fine, _ in requirements(problem, given, derived):
        is_admissible &= is_fine
    return u, is_admissible


def source_acts_on(problem: Problem, variables: Sequence[int]) -> bool:
    """Whether its rate for any of them is other than the number 0."""
    if problem.source is None:
        return False
    coords = [problem.mesh.coordinate(axis, [0, 0]) for axis in range(problem.mesh.dim)]
    u = [np.broadcast_to(value, 2) for value in admissible_state(problem, coords)[0]]
    with np.errstate(all="ignore"):
        rates = problem.source(coords, np.full(2, problem.start), u)
    return any(np.ndim(rates[n]) or rates[n] for n in variables)


def _fraction_bounds(problem: Problem, name: str) -> tuple[float, ...]:
    return (0.0, 1.0) if name in contract.scalar_names(problem.equation) else ()


def conserved_state(
    problem: Problem,
    field: PrimitiveState,
    coords: Sequence[NDArray],
    time: float,
    applies: ArrayLike = True,
) -> list[NDArray]:
    """The field's conserved variables, each in the shape of the coordinates."""
    shape = np.broadcast_shapes(*map(np.shape, coords))
    u, given, derived = _evaluate(problem, field, coords, time)
    for name, values, is_fine, fault in requirements(problem, given, derived):
        if not is_fine.all() and (wrong := np.broadcast_to(~is_fine & applies, shape)).any():
            first = np.unravel_index(wrong.argmax(), shape)
            value, *place = (np.broadcast_to(a, shape)[first] for a in (values, *coords))
            moment = f", t = {time:.6g}" * field.depends_on_time
            shown, *bounds = told_apart(value, *problem.bounds or _fraction_bounds(problem, name))
            where = f"{describe_place(place)}{moment}"
            raise InputError(f"{field.key}: {name} = {shown} at {where} {fault.format(*bounds)}")
    return [np.broadcast_to(component, shape) for component in u]
