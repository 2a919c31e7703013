"""The places where a source varies within a few cells, or soon will.

The error estimate sees what a source has added, and by then a coarse cell has smeared it. Samples
show where a parabola misses a function of position, and intervals what lies between the samples.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.intervals import Interval, as_interval
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.mesh.leaf_order import children_of
from pbp.mesh.tree import distinct
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import to_modes
from pbp.quadrature.columns import concatenate, runs, take
from pbp.solver.component import TileFinder
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout, first_level_keys
from pbp.solver.storage.sampling import positions, sampled_cells
from pbp.solver.terms.sources.profiles import CellQuadrature
from pbp.solver.terms.sources.symbolic import Expr, Program
from pbp.solver.terms.sources.traced import TracedSource, features

# Of a function's size: a misfit that counts, and what must be sought however intervals behave.
_MISFIT, _LARGE = 1e-4, 0.1
_MISFIT_OF_SPOT = 1e-6  # which is cheap to resolve, and may be all that disturbs the flow
_CELLS_SAMPLED = 1 << 12
_ROUND_OFF = 1e-12
_DEGREE = 4  # of the samples' polynomial
_UNSAMPLED = 1.5  # a smooth function's range in a cell, over that of the samples
_PERSISTS = 0.7  # halving a cell halves what intervals overstate, but not what they have found
_FURTHER_LEVELS = 3  # beyond the last that can be split, in which a suspicion may yet be cleared
_INSIDE = 1 - 1e-9  # a jump on a face belongs to neither cell
_MOMENTS = np.sqrt([1, 2, 3, 7]) % 1  # of the run, at which a moving function's size is found
_MOST_TERMS = 12
_POINTS_AT_ONCE = 1 << 18


class _Suspects(NamedTuple):
    cells: NDArray  # [axis, suspect]
    starts: NDArray
    ends: NDArray
    excess: NDArray  # of the intervals over the samples, in the parent


def _terms(expr: Any) -> Iterator[Expr]:
    """Those of a sum, without factors that are uniform. Each may have a size of its own."""

    def varies(operand: Any) -> bool:
        return isinstance(operand, Expr) and bool(operand.reads & {*AXIS_NAMES})

    waiting = [expr]
    while waiting:
        if not varies(expr := waiting.pop()):
            continue
        is_scaled = expr.function is np.multiply and not all(map(varies, expr.operands))
        is_scaled |= expr.function is np.divide and not varies(expr.operands[1])
        if is_scaled or expr.function in (np.add, np.subtract, np.negative):
            waiting += expr.operands
        elif not expr.name:
            yield expr


class _Feature:
    def __init__(self, problem: Problem, expr: Expr, key: str) -> None:
        self._key = key
        self._program, self.moves = Program([expr]), "t" in expr.reads
        times = problem.start + problem.case.time.duration * _MOMENTS[: None if self.moves else 1]
        with np.errstate(all="ignore"):
            found = [CellQuadrature(problem, 1, [expr], time).data for time in times]
            cells = sampled_cells(problem.mesh.cells, _CELLS_SAMPLED)
            coords = positions(problem.mesh, cells, np.zeros((1, problem.mesh.dim)))
            values = self._program.at(coords, times[:, None])[0]
            self._size = max(data.typical.max(initial=0.0) for data in found)
            is_spot = np.mean(abs(values - np.median(values)) > _MISFIT * self._size) < 0.5
        self._misfit = self._size * (_MISFIT_OF_SPOT if is_spot else _MISFIT)
        self._has_intervals = found[0].has_intervals

    def _look(self, mesh: Mesh, suspects: _Suspects) -> tuple[NDArray, NDArray]:
        """Whether the samples show too large a misfit, and what the intervals have beyond them."""
        (cells, starts, ends, _), count = suspects, len(suspects.starts)
        if not self._has_intervals:
            return np.ones(count, dtype=bool), np.zeros(count)
        corners = positions(mesh, list(cells), np.outer([-_INSIDE, _INSIDE], np.ones(mesh.dim)))
        box = [Interval(*pair) for pair in corners]
        bounds = as_interval(self._program.at(box, Interval(starts, ends))[0])
        spans = np.broadcast_to(np.subtract(bounds.high, bounds.low, dtype=float), count)
        is_seen, excess = np.zeros(count, dtype=bool), np.zeros(count)
        varying = np.flatnonzero(spans > self._misfit)
        offsets = tensor_gauss_rule(_DEGREE + 1, mesh.dim)[0]
        for part in (varying[run] for run in runs(len(varying), _POINTS_AT_ONCE / len(offsets))):
            shares = np.array([[0.0], [0.5], [1.0]][: 3 if self.moves else 1])
            times = starts[part] + shares * (ends - starts)[part]
            coords = positions(mesh, list(cells[:, None, part]), offsets)
            values = self._program.at(coords, times)[0] + np.zeros((len(offsets), *times.shape))
            series = to_modes(list(values), _DEGREE, mesh.dim, _DEGREE + 1)
            misfits = sum(map(abs, series[math.comb(2 + mesh.dim, 2) :]))
            allowed = np.maximum(self._misfit, _ROUND_OFF * abs(series[0]))
            is_seen[part] = (misfits > allowed).any(axis=0)
            excess[part] = spans[part] - _UNSAMPLED * np.ptp(values, axis=(0, 1))
        return is_seen, excess

    def tiles(
        self, problem: Problem, layout: Layout, start: float, end: float
    ) -> Iterator[NDArray]:
        """Those in the rank's block that are to be split between two times."""
        tree, last = layout.tree, problem.levels - 1
        cells = np.array(tree.place(first_level_keys(tree, layout.block, 1))[1])
        suspects = _Suspects(cells, *np.outer([start, end, 0.0], np.ones(cells.shape[1])))
        for level in range(last + 1 + _FURTHER_LEVELS):
            with np.errstate(all="ignore"):
                is_seen, excess = self._look(problem.on_level(level).mesh, suspects)
            persists = (excess > _PERSISTS * suspects.excess) | (excess > _LARGE * self._size)
            is_hidden = ~is_seen & persists & (excess > _MISFIT * self._size)
            is_split = is_seen | (is_hidden & (level == last + _FURTHER_LEVELS))
            own = min(level, last)
            yield _with_neighbours(layout, own, suspects.cells[:, is_split] >> (level - own))
            hidden = take(suspects._replace(excess=excess), is_hidden)
            seen = take(suspects._replace(excess=0 * suspects.excess), is_seen & (level < last))
            left = concatenate([seen, *(_in_halves(hidden) if self.moves else [hidden])])
            if not len(left.starts):
                return
            problem.require_room(len(left.starts) << tree.dim, self._key)
            suspects = _children(left)


def _in_halves(suspects: _Suspects) -> list[_Suspects]:
    middles = (suspects.starts + suspects.ends) / 2
    return [suspects._replace(ends=middles), suspects._replace(starts=middles)]


def _children(suspects: _Suspects) -> _Suspects:
    cells = children_of(suspects.cells.T)
    repeated = take(suspects, np.arange(len(cells)).repeat(cells.shape[1]))
    return repeated._replace(cells=cells.reshape(-1, cells.shape[2]).T)


def _with_neighbours(layout: Layout, level: int, cells: NDArray) -> NDArray:
    """Their tiles and those of the cells beside them, which waves reach before the next look."""
    tree, found = layout.tree, []
    for axis, count in enumerate(tree.cells):
        moved = cells[axis] + np.arange(-1, 2)[:, None]
        stop = count << level
        moved = moved % stop if tree.periodic[axis] else moved.clip(0, stop - 1)
        found.append(distinct(tree.tile(level, [*cells[:axis], moved, *cells[axis + 1 :]])))
    return np.concatenate(found)


def source_finders(problem: Problem, source: TracedSource) -> list[TileFinder]:
    exprs = itertools.chain(source.profiles, *features(problem, source.factors))
    return feature_finders(problem, exprs, "source")


def feature_finders(problem: Problem, exprs: Iterable[Expr], key: str) -> list[TileFinder]:
    """For functions of position and time, which the case gives under this key."""
    parts = ((expr, list(_terms(expr))) for expr in exprs)
    terms = [each for expr, own in parts for each in (own if len(own) <= _MOST_TERMS else [expr])]
    found = [_Feature(problem, term, key) for term in {t.number: t for t in terms}.values()]
    return [TileFinder(feature.tiles, feature.moves) for feature in found]
