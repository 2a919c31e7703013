"""Whether a case gives a divergence to a vector that should have none.

The test is the net flux out of boxes that tile the domain, less what their quadrature may be off
by. So a jump along the field passes, and one across it does not, at a side or a solid either.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.case.boundary import SIDES
from pbp.case.fields import StateField
from pbp.case.problem import Problem
from pbp.equations.contract import flow_of
from pbp.equations.solenoidal import Solenoidal, vector_variables
from pbp.errors import InputError
from pbp.solver.boundaries.kinds import PATCH_KINDS
from pbp.solver.boundaries.points import evaluate_patches
from pbp.solver.sampling import admissible_state, describe_place

_MOST_BOXES = {1: 1 << 14, 2: 96, 3: 16}  # along an axis, by dimension
_INTERVALS = 8  # of the trapezoidal rule, along a box
_INSET = 1e-9  # of the domain: data need have no value on its sides
_ROUND_OFF = 1e-12
_HARMLESS = 0.01  # of the field's variation: the rule may miss the tip of a corner


class _Planes(NamedTuple):
    """The normal component on the boxes' faces across one axis, which is the first index."""

    values: NDArray
    round_off: float  # of the whole vector
    mismatches: dict[str, float]  # by side: how far what it imposes differs from the data


def _lattice(problem: Problem, boxes: Sequence[int], axis: int) -> list[NDArray]:
    mesh, lines = problem.mesh, []
    for d, count in enumerate(boxes):
        shares = np.linspace(0, 1, 1 + count * (1 if d == axis else _INTERVALS))
        shares = np.clip(shares, _INSET, 1 - _INSET)
        lines.append(mesh.lower[d] + shares * (mesh.upper[d] - mesh.lower[d]))
    return [np.moveaxis(x, axis, 0) for x in np.meshgrid(*lines, indexing="ij")]


def _is_solid(problem: Problem, coords: list[NDArray]) -> NDArray:
    mesh = problem.mesh
    places = zip(coords, mesh.lower, mesh.spacing, strict=True)
    return problem.is_solid([((x - lower) // width).astype(int) for x, lower, width in places])


def _planes(problem: Problem, variables: list[int], boxes: Sequence[int], axis: int) -> _Planes:
    """On a side, the component is what lies beyond it. No field enters a wall or a solid."""
    mesh, coords = problem.mesh, _lattice(problem, boxes, axis)
    is_solid, (u, is_admissible) = _is_solid(problem, coords), admissible_state(problem, coords)
    variable, counts = variables[axis], is_admissible & ~is_solid
    values = np.where(is_solid, 0.0, np.where(counts, u[variable], np.nan))
    size = sum(float(np.where(counts, abs(u[n]), 0.0).mean()) for n in variables)
    mismatches = {}
    for end, index in enumerate((slice(0, 1), slice(-1, None))):
        beyond = values[:1]
        if not problem.periodic[axis]:
            on_side = [x[index].copy() for x in coords]
            on_side[axis][...] = (mesh.lower, mesh.upper)[end][axis]
            kinds, given = evaluate_patches(problem, 2 * axis + end, on_side, problem.start)
            beyond = np.where(kinds == PATCH_KINDS["wall"], 0.0, values[index])
            if given is not None:
                is_given = (kinds >= PATCH_KINDS["inflow"]) & ~is_solid[index]
                beyond = np.where(is_given, given[variable], beyond)
        mismatches[SIDES[2 * axis + end]] = float(np.nan_to_num(abs(beyond - values[index])).mean())
        values[index] = beyond
    return _Planes(values, _ROUND_OFF * size, mismatches)


def _by_box(values: NDArray, axis: int) -> NDArray:
    """With each box's points along this axis in a new last index."""
    windows = np.lib.stride_tricks.sliding_window_view(values, _INTERVALS + 1, axis)
    return windows[(slice(None),) * axis + (slice(None, None, _INTERVALS),)]


def _face_means(planes: _Planes) -> tuple[NDArray, NDArray]:
    """With bounds on their errors, which hold across a jump too."""
    values, errors = planes.values, np.full_like(planes.values, planes.round_off)
    for axis in range(1, values.ndim):
        values, errors = _by_box(values, axis), _by_box(errors, axis)
        errors = errors.max(axis=-1) + abs(np.diff(values, 2)).sum(axis=-1) / (2 * _INTERVALS)
        values = (values[..., 1:] + values[..., :-1]).mean(axis=-1) / 2
    return values, errors


def _mean_variation(values: NDArray, widths: Sequence[float]) -> float:
    """Of the gradient's components, where `widths` has the boxes' along each index."""
    steps = [widths[0], *(width / _INTERVALS for width in widths[1:])]
    slopes = [abs(np.diff(values, axis=n)) / step for n, step in enumerate(steps)]
    return sum(float(np.nan_to_num(slope).mean()) for slope in slopes)


def _blamed(planes: Sequence[_Planes], amounts: Sequence[float]) -> list[str]:
    """The sides whose mismatch exceeds their axis's amount."""
    pairs = zip(planes, amounts, strict=True)
    return [side for each, least in pairs for side, gap in each.mismatches.items() if gap > least]


def _require_uniform(name: str, planes: _Planes) -> None:
    known, least = planes.values[np.isfinite(planes.values)], planes.round_off
    if len(known) and np.ptp(known) > least:
        sides = _blamed([planes], [least])
        key = (
            f"boundary.{sides[0]}" if sides and np.ptp(known[1:-1]) <= least else f"initial.{name}"
        )
        raise InputError(
            f"{key}: {name}_x varies from {known.min():.6g} to {known.max():.6g}, but without "
            "divergence it is uniform in 1D. It must be the same in an inflow, and 0 if there is "
            "a wall or a solid"
        )


def divergence_warnings(problem: Problem) -> list[str]:
    """Raises InputError for a divergence in 1D, where nothing could ever remove it."""
    flow, mesh = flow_of(problem.equation), problem.mesh
    if not isinstance(flow, Solenoidal):
        return []
    name, variables = flow.divergence_free, vector_variables(flow)
    boxes = [min(count, _MOST_BOXES[mesh.dim]) for count in mesh.cells]
    if mesh.dim == 1:
        _require_uniform(name, _planes(problem, variables, [_INTERVALS * boxes[0]], 0))
        return []
    if not isinstance(problem.initial, StateField) or problem.initial.has_array(name):
        return []  # such data jump at every face; the run's own divergence error judges them
    extents = np.subtract(mesh.upper, mesh.lower)
    widths = (extents / boxes).tolist()
    planes = [_planes(problem, variables, boxes, axis) for axis in range(mesh.dim)]
    divergence, doubt, variation = np.zeros(boxes), np.zeros(boxes), 0.0
    for axis, (each, width) in enumerate(zip(planes, widths, strict=True)):
        means, errors = _face_means(each)
        divergence += np.moveaxis(means[1:] - means[:-1], 0, axis) / width
        doubt += np.moveaxis(errors[1:] + errors[:-1], 0, axis) / width
        variation += _mean_variation(each.values, [width, *widths[:axis], *widths[axis + 1 :]])
    if np.nan_to_num(np.maximum(abs(divergence) - doubt, 0.0)).mean() <= _HARMLESS * variation:
        return []
    sizes = np.where(abs(divergence) > doubt, abs(divergence), 0.0)
    box = np.array(np.unravel_index(sizes.argmax(), sizes.shape))
    place = describe_place((mesh.lower + (box + 0.5) * widths).tolist())
    sides = _blamed(planes, (_HARMLESS * variation * extents).tolist())
    at_sides = f" Its normal component jumps at {' and '.join(sides)}." if sides else ""
    return [
        f"initial.{name} has a divergence of {sizes.mean():.3g} in the mean, and of "
        f"{sizes.max():.3g} near {place}, so the result may be wrong.{at_sides} Give a field that "
        "is a curl, that matches across periodic and inflow sides, and that enters no wall or solid"
    ]
