"""The patches of the domain's boundary, evaluated at points.

In arrays, a kind is its code: its place among those that the kernels are compiled for.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import tensor_gauss_rule
from pbp.solver.problem import Problem
from pbp.solver.storage.sampling import positions


def kind_code(problem: Problem, name: str) -> float:
    return float([kind.name for kind in problem.case.boundary.kinds].index(name))


def have_trait(problem: Problem, trait: str, codes: NDArray) -> NDArray:
    """One of a `BoundaryKind`'s flags, for each code."""
    flags = np.array([getattr(kind, trait) for kind in problem.case.boundary.kinds])
    return np.asarray(flags[codes.astype(int)])


def face_counts(problem: Problem, side: int) -> list[int]:
    """Of a whole side, along each axis."""
    return [1 if axis == side // 2 else n for axis, n in enumerate(problem.mesh.cells)]


def cells_along(problem: Problem, side: int, numbers: slice = slice(None)) -> list[NDArray]:
    """Those behind a side's faces."""
    (axis, end), counts = divmod(side, 2), face_counts(problem, side)
    cells = list(np.unravel_index(np.arange(*numbers.indices(math.prod(counts))), counts))
    cells[axis] = cells[axis] + end * (problem.mesh.cells[axis] - 1)
    return cells


@cache
def _face_offsets(points_per_axis: int, dim: int, axis: int) -> NDArray:
    return np.insert(tensor_gauss_rule(points_per_axis, dim - 1)[0], axis, 0.0, axis=1)


def side_positions(
    problem: Problem, side: int, cells: Sequence[NDArray], points_per_axis: int
) -> list[NDArray]:
    """Coordinates of [Gauss point, *cell] on a side of the domain, behind which the cells lie."""
    mesh, (axis, end) = problem.mesh, divmod(side, 2)
    coords = positions(mesh, cells, _face_offsets(points_per_axis, mesh.dim, axis))
    coords[axis] = np.full_like(coords[axis], (mesh.lower, mesh.upper)[end][axis])
    return coords


def patch_numbers(problem: Problem, side: int, coords: Sequence[NDArray], time: Any) -> NDArray:
    """At each point, the first of the side's patches that matches."""
    *tested, _ = problem.patches(*divmod(side, 2))
    numbers = np.full(coords[0].shape, len(tested))
    for number, patch in reversed(list(enumerate(tested))):
        assert patch.where
        numbers[patch.where(coords, time)] = number
    return numbers


def evaluate_patches(
    problem: Problem, side: int, coords: Sequence[NDArray], time: Any
) -> tuple[NDArray, NDArray | None]:
    """The kind of patch at each point, and the state [variable, *point] if any gives one.

    For formulas, the time may be an array that broadcasts with the points.
    """
    patches: list[Any] = problem.patches(*divmod(side, 2))  # each is a `BoundaryKind`
    numbers, states = patch_numbers(problem, side, coords, time), None
    for number, patch in enumerate(patches):
        if patch.state is not None and (matches := numbers == number).any():
            u = patch.given_state(problem, coords, time, matches)
            states = np.where(matches, u, 0.0 if states is None else states)
    return np.array([kind_code(problem, patch.kind) for patch in patches])[numbers], states
