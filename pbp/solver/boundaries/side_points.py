"""The patches of the domain's boundary, evaluated at points.

In arrays, a kind is its code: its place among those that the kernels are compiled for.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.method.basis import tensor_gauss_rule
from pbp.solver.problem import Problem
from pbp.solver.storage.sampling import positions

PatchStates = tuple[NDArray, NDArray | None]

_FEW_POINTS = 1 << 15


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
) -> PatchStates:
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


class Timetable:
    """The patches at some points [axis, point], for several times in one call if they are known."""

    def __init__(self, problem: Problem, side: int, coords: NDArray) -> None:
        self._problem, self._side, self._coords = problem, side, coords
        patches = problem.patches(*divmod(side, 2))
        moves = any(patch.depends_on_time for patch in patches)
        self._takes_times = moves and all(p.state.is_formula for p in patches if p.state)
        self._known: dict[float, PatchStates] = {}

    def _evaluate(self, times: Sequence[float]) -> dict[float, PatchStates]:
        problem, side, coords = self._problem, self._side, self._coords
        if not self._takes_times:
            return {time: evaluate_patches(problem, side, list(coords), time) for time in times}
        coords, column = coords[:, None].repeat(len(times), axis=1), np.array(times)[:, None]
        kinds, states = evaluate_patches(problem, side, list(coords), column)
        return {
            t: (kinds[n], None if states is None else states[:, n]) for n, t in enumerate(times)
        }

    def expect(self, times: Sequence[float]) -> None:
        if self._takes_times and 0 < self._coords.shape[1] * len(times) <= _FEW_POINTS:
            with suppress(InputError):  # the stage that meets it will tell
                self._known = self._evaluate(times)

    def at(self, time: float) -> PatchStates:
        if time not in self._known:  # Runge–Kutta stages come back to a time
            self._known = dict(list(self._known.items())[-1:]) | self._evaluate([time])
        return self._known[time]
