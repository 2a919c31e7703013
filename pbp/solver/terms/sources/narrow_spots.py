"""Finding a narrow feature of the source that is no profile's, as when it moves."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.parallel.together import together
from pbp.quadrature.columns import finite
from pbp.solver.component import TileFinder
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout
from pbp.solver.storage.sampling import fluid_cells
from pbp.solver.storage.tile_search import region_finders
from pbp.solver.terms.sources.profiles import CellQuadrature
from pbp.solver.terms.sources.source_tiles import source_finders
from pbp.solver.terms.sources.symbolic import (
    Expr,
)
from pbp.solver.terms.sources.traced import TracedSource, features

_SLACK = 20.0  # over the initial data's tolerance
# Shares of the run, with no common measure, so that a spot is met at any phase of a cell.
_MOMENTS = np.sqrt([2, 3, 5, 7, 11, 13, 19, 23]) % 1
_COARSE_CELLS = {1: 256, 2: 32, 3: 12}  # along each axis of a first look, by dimension
# Shares of a feature's integral: by how much the points may miss it at a time, and on average.
_MOST_SCATTER, _MOST_BIAS = 0.25, 0.01
_SURE = 3.0  # standard errors

Runs = Iterable[tuple[Problem, NDArray]]  # cells [axis, cell], each with the problem of their level


class _Misses(NamedTuple):
    """Of the Gauss points, in some cells."""

    totals: NDArray  # [moment]: their error, and the integral of the absolute value
    worst: list[tuple[float, list[int], str]]  # at each moment, an error, its cell and its place


def _misses(
    problem: Problem, degree: int, expr: Expr, times: NDArray, runs: Callable[[int], Runs]
) -> _Misses:
    """`runs` takes the number of a moment."""
    found = _Misses(np.zeros((len(times), 2)), [(0.0, [], "")] * len(times))
    for moment, time in enumerate(times):
        quadratures = cache(partial(CellQuadrature, degree=degree, exprs=[expr], time=time))
        for own, cells in runs(moment):
            functions, volume = quadratures(own), own.mesh.cell_volume / problem.mesh.cell_volume
            if not functions.data.dim:
                break
            values = functions.at_points(cells)
            sums, (sizes,) = (finite(functions.gauss_sums(cells, v)) for v in (values, abs(values)))
            number, scale, noise = functions.suspects(cells, sums)
            number, scale = number[noise[0] == 0], scale[:, noise[0] == 0]
            true = functions.integrals(functions.data.whole_cells(cells[:, number]), _SLACK * scale)
            errors = np.where(true.is_singular, 0.0, finite(sums[0, number] - true.value[0]))
            sizes[number] = np.where(true.is_singular, sizes[number], finite(true.size[0]))
            found.totals[moment] += volume * errors.sum(), volume * sizes.sum()
            if errors.any():
                cell = cells[:, number[abs(errors).argmax()]].tolist()
                worst = volume * abs(errors).max(), cell, own.mesh.describe_cell(cell)
                found.worst[moment] = max(found.worst[moment], worst)
    return found


def _is_missed(totals: NDArray, is_factor: bool) -> bool:
    """What is inside a function of the state has no integral that must be met closely."""
    errors, sizes = totals.T
    bias = abs(errors.mean()) - _SURE * errors.std() / np.sqrt(max(len(errors) - 1, 1))
    is_biased = is_factor and bias > _MOST_BIAS * sizes.mean()
    return bool(is_biased or abs(errors).sum() > _MOST_SCATTER * sizes.sum())


def _mesh_at(
    problem: Problem, layout: Layout, finders: list[TileFinder], time: float, comm: MPI.Comm
) -> Layout:
    """Collective. One that is no finer than that which the run will have."""
    if not problem.levels:
        return layout
    with together(comm):
        found = [tiles for each in finders for tiles in each.find(problem, layout, time, time)]
    tiles = np.concatenate(comm.allgather(np.concatenate([layout.keys[:0], *found])))
    return Layout(layout.scheme, layout.partition, layout.rank, layout.tree.splitting(tiles))


def narrow_spot(source: TracedSource, problem: Problem, layout: Layout, comm: MPI.Comm) -> str:
    """Collective. Describes a feature whose integral the Gauss points miss, if there is one."""
    scheme, coarse = layout.scheme, copy.copy(problem)
    counts = tuple(min(count, _COARSE_CELLS[scheme.dim]) for count in problem.case.mesh.cells)
    coarse.mesh = replace(problem.mesh, cells=counts)
    every = np.indices(counts).reshape(scheme.dim, -1)

    def own_cells(layouts: list[Layout], moment: int) -> Runs:
        for own, _, part in layouts[moment].by_level(problem):
            runs = fluid_cells(own, part, scheme.degree + 3)
            yield from ((own, cells) for *_, cells in runs if cells.size)

    factors, inside = features(problem, source.factors)
    for number, expr in enumerate([*factors, *inside]):
        moments, is_factor = _MOMENTS if "t" in expr.reads else _MOMENTS[:1], number < len(factors)
        times = problem.start + problem.case.time.duration * moments
        with together(comm), np.errstate(all="ignore"):
            found = _misses(coarse, scheme.degree, expr, times, lambda _: [(coarse, every)])
        if not _is_missed(found.totals, is_factor):  # then finer cells need no look
            continue
        finders = source_finders(problem, source) if problem.is_adaptive else []
        layouts = [
            _mesh_at(problem, layout, finders + region_finders(problem), t, comm) for t in times
        ]
        with together(comm), np.errstate(all="ignore"):
            found = _misses(problem, scheme.degree, expr, times, partial(own_cells, layouts))
        totals = comm.allreduce(found.totals)
        if _is_missed(totals, is_factor):
            moment = abs(totals[:, 0]).argmax()
            place = max(comm.allgather(found.worst[moment]))[-1]
            return (
                f"source: a feature near {place}{f', t = {times[moment]:.6g}' * (len(times) > 1)} "
                "is too narrow for the cells' Gauss points, which miss its integral by "
                f"{abs(totals[moment, 0]) / totals[:, 1].mean():.0%}; widen it or refine the mesh. "
                "Any width is right for a function of position alone that multiplies the rest"
            )
    return ""
