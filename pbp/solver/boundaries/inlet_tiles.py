"""The places where a side's data change within a few faces, or soon will.

The error estimate sees what has entered, and by then a coarse cell has smeared it.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.mesh.tree import Tree
from pbp.solver.boundaries.fine_rules import Faces, Ranges
from pbp.solver.boundaries.side_points import cells_along, evaluate_patches, face_counts
from pbp.solver.problem import Problem

_STEEP = 0.5  # of a variable's range on the whole side
_ROUND_OFF = 1e-12
_DEPTH = 2  # in cells that are split
_MOMENTS, _MOST_FACES = 5, 1 << 18  # at which a Python function is sampled


def _sampled(problem: Problem, side: int, start: float, end: float) -> NDArray:
    """For states without intervals: [end, variable, *face]."""
    faces = Faces(problem, side, cells_along(problem, side))
    centres, found = faces.positions(slice(None), [0.5] * len(faces.axes)), []
    for time in np.unique(np.linspace(start, end, _MOMENTS)).tolist():
        try:
            states = evaluate_patches(problem, side, centres, time)[1]
        except InputError:  # the data need not serve beyond the run's end
            states = None
        found.append(np.full((faces.variables, faces.count), np.nan) if states is None else states)
    ends = np.array([np.fmin.reduce(found), np.fmax.reduce(found)])
    return ends.reshape(2, faces.variables, *face_counts(problem, side))


def _around(samples: NDArray, width: int, cells: list[NDArray]) -> Ranges:
    """On faces that are so many samples wide, together with their neighbours."""
    low, high = samples
    for axis in range(1, low.ndim):
        firsts = np.arange(0, low.shape[axis], width)
        near = np.clip(np.arange(len(firsts)) + np.arange(-1, 2)[:, None], 0, len(firsts) - 1)
        low, high = (
            pick.reduce(pick.reduceat(ends, firsts, axis).take(near, axis), axis)
            for pick, ends in ((np.fmin, low), (np.fmax, high))
        )
    return Ranges(low[:, *cells], high[:, *cells], np.zeros_like(low[:, *cells]))


def _least_that_counts(states: Ranges) -> NDArray:
    """Of each variable's changes, given its ranges on all faces."""
    low, high = (np.where(np.isfinite(ends), ends, np.nan) for ends in states[:2])
    low, high = np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)
    return np.nan_to_num(np.fmax(_STEEP * (high - low), _ROUND_OFF * abs(high)))[:, None]


def inlet_tiles(
    problem: Problem, tree: Tree, side: int, start: float, end: float
) -> Iterator[NDArray]:
    """Those that are to be split between two times, level by level."""
    (axis, upper), patches = divmod(side, 2), problem.patches(*divmod(side, 2))
    if not any(patch.variables for patch in patches):
        return
    has_function = any(patch.state and not patch.state.is_formula for patch in patches)
    sampled = tree.levels
    while sampled and math.prod(face_counts(problem.on_level(sampled), side)) > _MOST_FACES:
        sampled -= 1
    samples = _sampled(problem.on_level(sampled), side, start, end) if has_function else None
    cells, least = cells_along(problem.on_level(0), side), None
    cells[axis] = 0 * cells[axis]
    halves = np.indices([1 if a == axis else 2 for a in range(tree.dim)]).reshape(tree.dim, -1)
    for level in range(tree.levels):
        tests, states = Faces(problem.on_level(level), side, cells).ranges_around(start, end)
        if samples is not None:
            found = _around(
                samples, 1 << max(sampled - level, 0), [n >> max(level - sampled, 0) for n in cells]
            )
            states = Ranges(*map(np.concatenate, zip(states, found, strict=True)))
        with np.errstate(all="ignore"):
            least = _least_that_counts(states) if least is None else least
            change = states.high - states.low
        is_sharp = (change > least) | ((states.switches > 0) & (change > 0))
        matters = (tests.low < tests.high).any(axis=0) | is_sharp.any(axis=0)
        if not matters.any():
            return
        cells, count = [index[matters] for index in cells], tree.cells[axis] << level
        depths = np.arange(min(_DEPTH, count))[:, None]
        layers = count - 1 - depths if upper else depths
        yield tree.tile(level, [*cells[:axis], layers + cells[axis], *cells[axis + 1 :]]).ravel()
        cells = [
            np.add.outer(2 * index, half).ravel() for index, half in zip(cells, halves, strict=True)
        ]
