"""Refusing a patch that would never act: one that matches nowhere, or only beside a solid."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.mesh.cells import AXIS_NAMES, SIDES
from pbp.solver.boundaries.fine_rules import Faces
from pbp.solver.boundaries.side_points import cells_along, face_counts, patch_numbers
from pbp.solver.problem import Patch, Problem

_FACES_AT_ONCE, _CANDIDATES_AT_ONCE = 1 << 14, 16
_EVER = 1e100  # a run that is cut short, or that goes on from another, may miss a patch's time


def _runs_of_faces(problem: Problem, side: int) -> Iterator[Faces]:
    for first in range(0, math.prod(face_counts(problem, side)), _FACES_AT_ONCE):
        yield Faces(problem, side, cells_along(problem, side, slice(first, first + _FACES_AT_ONCE)))


def _matches(faces: Faces, number: int, among: NDArray) -> bool:
    """On some area of one of these faces."""
    tests, (problem, side) = faces.ranges(-_EVER, _EVER)[0], (faces.problem, faces.side)
    candidates = np.flatnonzero(among & (tests.high[number] > 0))
    wheres = [patch.where for patch in faces.patches[: number + 1] if patch.where]
    if not faces.axes or any("t" in where.formula.variables for where in wheres):
        return len(candidates) > 0
    for first in range(0, len(candidates), _CANDIDATES_AT_ONCE):
        some = faces.take(candidates[first : first + _CANDIDATES_AT_ONCE])
        coords = list(some.samples(problem.start, with_states=False).coords)
        if (patch_numbers(problem, side, coords, problem.start) == number).any():
            return True
    return False


def _acts(problem: Problem, places: list[tuple[int, int]], in_solid_too: bool) -> bool:
    return any(
        _matches(faces, number, in_solid_too | ~problem.is_solid(faces.cells))
        for side, number in places
        for faces in _runs_of_faces(problem, side)
    )


def _extent(problem: Problem, side: int) -> str:
    mesh, (normal, end) = problem.mesh, divmod(side, 2)
    spans = [
        f"{name} = {(low, high)[end]:g}" if axis == normal else f"{low:g} < {name} < {high:g}"
        for axis, (name, low, high) in enumerate(
            zip(AXIS_NAMES, mesh.lower, mesh.upper, strict=False)
        )
    ]
    return f"{SIDES[side]} ({', '.join(spans)})"


def _is_meant_to_act(patch: Patch) -> bool:
    """A default, or a wall that takes what is left, need not."""
    is_default = patch.key.startswith("boundary.default")
    gives_data = patch.state is not None and bool(patch.state.resolved())
    return patch.where is not None or (gives_data and not is_default)


def require_patches_to_act(problem: Problem) -> None:
    places: dict[str, list[tuple[int, int]]] = {}
    for side in range(2 * problem.mesh.dim):
        for number, patch in enumerate(problem.patches(*divmod(side, 2))):
            if _is_meant_to_act(patch):
                places.setdefault(patch.key, []).append((side, number))
    for key, found in places.items():
        if _acts(problem, found, in_solid_too=False):
            continue
        if problem.has_solid and _acts(problem, found, in_solid_too=True):
            raise InputError(
                f"{key}: lies wholly inside mesh.solid, so nothing would pass it; move the patch "
                "or the solid, or refine the mesh if they only come close"
            )
        sides = " or ".join(_extent(problem, side) for side, _ in found)
        earlier = " that the patches before it leave" * any(number for _, number in found)
        raise InputError(f"{key}: matches no part of {sides}{earlier}; correct it, or remove it")
