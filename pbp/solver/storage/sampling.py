"""Evaluating a case's states and functions of position in cells, and refusing unfit values."""

import copy
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray

from pbp.digits import told_apart
from pbp.equations import contract
from pbp.equations.parameters import Varying
from pbp.errors import InputError
from pbp.inputs.fields import PrimitiveState, Quantity, StateField, values_at
from pbp.intervals import Interval
from pbp.mesh import geometry
from pbp.mesh.cells import Mesh, describe_place
from pbp.method.basis import basis_values, modes, tensor_gauss_rule
from pbp.method.tensor import to_face, to_modes_alike, to_points
from pbp.simd import WIDTH
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Layout
from pbp.tables.lookups import only_where

_POINTS_AT_ONCE = 1 << 18  # few enough for the temporaries to stay small
_BOUNDS_SLACK = 1e-14
_FEW_CELLS = 1 << 12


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
    """Runs of batches, of a layout with one level, each with its `cells_of`."""
    step = max(1, _POINTS_AT_ONCE // (points_per_cell * WIDTH))
    for first in range(0, layout.batch_count, step):
        assert layout.levels[first] == layout.level
        yield slice(first, first + step), layout.cells_of(slice(first, first + step))


def level_chunks(
    problem: Problem, layout: Layout, points_per_cell: int
) -> Iterator[tuple[Problem, slice, list[NDArray]]]:
    """The same for any layout, each with the problem of its level."""
    for own, batches, part in layout.by_level(problem):
        for run, cells in chunks(part, points_per_cell):
            first = batches.start + run.start
            yield own, slice(first, first + len(cells[0])), cells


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
    never_negative = [each.name for each in contract.carried_by(problem.equation) if not each.lower]
    for name, values in given.items():
        yield name, values, np.isfinite(values), "is not finite"
        if name in problem.equation.positive:
            yield name, values, values > 0, "is not positive"
        if name in contract.non_negative_names(problem.equation):
            yield name, values, values >= 0, "is negative"
        if name in contract.scalar_names(problem.equation):
            is_fraction = (values >= 0) & (values <= 1 + _BOUNDS_SLACK)
            yield name, values, is_fraction, "is no fraction: a scalar lies in [0, 1]"
        elif name in never_negative:
            yield name, values, values >= 0, "is negative"
    if given:
        yield from contract.flow_of(problem.equation).state_requirements(list(given.values()))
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
    with only_where(applies):
        u, given, derived = _evaluate(problem, field, coords, time)
    for name, values, is_fine, fault in requirements(problem, given, derived):
        if not is_fine.all() and (wrong := np.broadcast_to(~is_fine & applies, shape)).any():
            first = np.unravel_index(wrong.argmax(), shape)
            rows = values, np.asarray(time), *coords
            value, time, *place = (np.broadcast_to(a, shape)[first] for a in rows)
            moment = f", t = {time:.6g}" * field.depends_on_time
            shown, *bounds = told_apart(value, *problem.bounds or _fraction_bounds(problem, name))
            where = f"{describe_place(place)}{moment}"
            raise InputError(f"{field.key}: {name} = {shown} at {where} {fault.format(*bounds)}")
    return [np.broadcast_to(component, shape) for component in u]


def fluid_among(problem: Problem, cells: list[NDArray]) -> list[NDArray]:
    is_fluid = ~problem.is_solid(cells)
    return [index[is_fluid] for index in cells]


def first_samples(problem: Problem) -> tuple[list[NDArray], list[NDArray]]:
    """Some points in the fluid, and the initial conserved variables there."""
    mesh = problem.mesh
    cells = fluid_among(problem, sampled_cells(list(mesh.cells), _FEW_CELLS))
    coords = positions(mesh, cells, tensor_gauss_rule(2, mesh.dim)[0])
    return coords, conserved_state(problem, problem.initial, coords, problem.start)


_INSIDE = 1 - 1e-9  # a jump on a face belongs to neither cell


def corner_offsets(degree: int, dim: int) -> NDArray:
    """Points all over a cell, as [point, axis]."""
    line = _INSIDE * chebyshev.chebpts2(degree + 3)
    return np.reshape(np.meshgrid(*[line] * dim), (dim, -1)).T


class Sampler:
    """Values are indexed [point, *cell]. Nothing is asked of those in solid cells."""

    def __init__(self, problem: Problem, scheme: Scheme, cells: Sequence[NDArray]) -> None:
        self.problem, self.scheme, self.mesh, self.cells = problem, scheme, problem.mesh, cells
        self.is_fluid = ~problem.is_solid(cells)
        self.sides = [divmod(side, 2) for side in range(2 * scheme.dim)]
        self.degree = scheme.degree
        #: How often its cells may yet be halved.
        self.levels_left = problem.levels - problem.level

    def of_cells(self, cells: Sequence[NDArray], finer: int = 0) -> "Sampler":
        """For others, so many levels finer."""
        problem = self.problem.on_level(self.problem.level + finer) if finer else self.problem
        return Sampler(problem, self.scheme, cells)

    @property
    def _degree(self) -> int:
        return max(self.degree, self.mesh.power)  # or the weighted mean would be off

    def at(self, offsets: NDArray) -> list[NDArray]:
        return positions(self.mesh, self.cells, offsets)

    def in_volume(self, count: int = 0) -> list[NDArray]:
        return self.at(tensor_gauss_rule(count or self.degree + 1, self.mesh.dim)[0])

    def for_projection(self) -> list[NDArray]:
        """The points of the initial data's rule."""
        return self.in_volume(self._degree + 2)

    def on_face(self, axis: int, end: int, count: int = 0) -> list[NDArray]:
        points = tensor_gauss_rule(count or self.degree + 1, self.mesh.dim - 1)[0]
        return self.at(np.insert(points, axis, 2 * end - 1, axis=1))

    def on_both_sides(self, quantity: Quantity, coords: list[NDArray], axis: int) -> list[NDArray]:
        """Where these points meet the mesh's sides, if they are moved along the axis."""
        corners = self.mesh.lower, self.mesh.upper
        ends = [np.full_like(coords[axis], corner[axis]) for corner in corners]
        return [values_at(quantity, [*coords[:axis], x, *coords[axis + 1 :]]) for x in ends]

    def up_to_corners(self) -> list[NDArray]:
        return self.at(corner_offsets(self.degree, self.mesh.dim))

    def boxes(self) -> list[Interval]:
        """Those that these points span."""
        ends = self.at(np.outer([-_INSIDE, _INSIDE], np.ones(self.mesh.dim)))
        return [Interval(*pair) for pair in ends]

    def misfit(self, stored: Sequence[NDArray], values: NDArray) -> NDArray:
        """The most by which a series misses values at the points `up_to_corners`."""
        basis = basis_values(self.degree, corner_offsets(self.degree, self.mesh.dim)).T
        terms = map(np.multiply.outer, basis, self._legendre(stored))
        return np.asarray(abs(sum(terms) - values).max(axis=0))

    def require(self, holds: NDArray, coords: list[NDArray], fault: Callable[..., str]) -> None:
        """`fault` gets the index of the first point where it does not, and its place in words."""
        if (wrong := ~holds & self.is_fluid).any():
            first = np.unravel_index(wrong.argmax(), wrong.shape)
            raise InputError(fault(first, describe_place([float(x[first]) for x in coords])))

    def values(self, quantity: Quantity, coords: list[NDArray]) -> NDArray:
        values = values_at(quantity, coords).astype(float)
        if isinstance(quantity, Varying):
            self.require(
                np.isfinite(values),
                coords,
                lambda n, place: f"{quantity.key} is {values[n]} at {place}, and must be finite",
            )
        return values

    def project(self, values: NDArray) -> list[NDArray]:
        """The stored series of values at the points `for_projection`."""
        degree, dim = self._degree, self.mesh.dim
        series = to_modes_alike(list(values - values[0]), degree, dim, degree + 2)
        series[0] = series[0] + values[0]
        means = geometry.mode_means(self.mesh, degree, self.cells[-1])
        return geometry.to_stored(series, means, dim)[: len(modes(self.degree, dim))]

    def _legendre(self, stored: Sequence[NDArray]) -> list[NDArray]:
        means = geometry.mode_means(self.mesh, self.degree, self.cells[-1])
        return geometry.to_legendre(stored, means, self.mesh.dim)

    def trace(self, stored: Sequence[NDArray], axis: int, end: int) -> NDArray:
        degree, dim = self.degree, self.mesh.dim
        return np.array(list(to_face(self._legendre(stored), degree, dim, axis, end)))

    def inside(self, stored: Sequence[NDArray]) -> NDArray:
        degree, dim = self.degree, self.mesh.dim
        return np.array(list(to_points(self._legendre(stored), degree, dim, degree + 1)))

    def at_nodes(self, stored: Sequence[NDArray]) -> NDArray:
        """At the Gauss points of the faces and of the volume."""
        traces = [self.trace(stored, *side) for side in self.sides]
        return np.concatenate([*traces, self.inside(stored)])
