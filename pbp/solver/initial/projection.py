"""Projecting the initial data, and finding their range."""

import itertools
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.mesh.geometry import mode_means, to_stored
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import to_modes_alike
from pbp.parallel.together import together
from pbp.solver.initial.steady_state import SteadyState
from pbp.solver.initial.under_resolved import Correction
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Layout
from pbp.solver.storage.sampling import chunks, conserved_state, positions, with_local_initial

_ZOOM_LEVELS = 30


class Extreme(NamedTuple):
    """The largest sampled value of ±u. The position breaks ties the same way on any ranks."""

    value: float
    position: tuple[float, ...]
    finer: float = -np.inf  # the largest at the finer points of under-resolved cells


def _largest(values: NDArray, coords: list[NDArray]) -> Extreme:
    ties = values == values.max()
    places = [np.broadcast_to(x, values.shape)[ties] for x in coords]
    last = np.lexsort(places[::-1])[-1]
    return Extreme(float(values.max()), tuple(float(x[last]) for x in places))


class Projected(NamedTuple):
    extremes: list[Extreme]  # on this rank, of −u and of u; empty for a system
    warnings: list[str]  # the same on all ranks


def steady_state_of(problem: Problem, scheme: Scheme) -> SteadyState:
    states = (term.steady_state(problem, scheme) for term in scheme.terms)
    return next(filter(None, states), SteadyState(problem, scheme))


def project_initial(problem: Problem, layout: Layout, state: NDArray, comm: MPI.Comm) -> Projected:
    """Collective. Fill the state."""
    found = [_fill(own, part, state[run], comm) for own, run, part in layout.by_level(problem)]
    extremes = [
        max(each)._replace(finer=max(extreme.finer for extreme in each))
        for each in zip(*(level.extremes for level in found if level.extremes), strict=True)
    ]
    return Projected(extremes, [warning for level in found for warning in level.warnings])


def _fill(problem: Problem, layout: Layout, state: NDArray, comm: MPI.Comm) -> Projected:
    """One level."""
    scheme, series = layout.scheme, state
    if problem.mesh.power > scheme.degree:  # the weighted mean needs the modes up to rⁿ
        layout = Layout(
            Scheme(problem, problem.mesh.power),
            layout.partition,
            layout.rank,
            layout.tree,
            layout.keys,
        )
        series = layout.new_state()
    with together(comm):
        extremes, typical = _project(with_local_initial(problem), layout, series)
    comm.Allreduce(MPI.IN_PLACE, typical, MPI.MAX)
    correction = Correction(problem, layout, series, typical, comm)
    warnings = correction.apply()
    if scheme.auxiliary.size:
        with together(comm), np.errstate(all="ignore"):
            _store(problem, scheme, layout, series, state)
    finer = zip(extremes, (-correction.low, correction.high), strict=False)
    return Projected([extreme._replace(finer=float(value)) for extreme, value in finer], warnings)


def _store(
    problem: Problem, scheme: Scheme, layout: Layout, series: NDArray, state: NDArray
) -> None:
    """Turn Legendre series of the layout's degree into the scheme's state."""
    for batches, cells in chunks(layout, (scheme.degree + 3) ** scheme.dim):
        means = mode_means(problem.mesh, layout.scheme.degree, cells[-1])
        by_mode = to_stored(list(series[batches].transpose(2, 1, 0, 3)), means, scheme.dim)
        stored = np.array(by_mode[: scheme.modes]).swapaxes(0, 1)
        steady_state_of(problem, scheme).settle(stored, cells)
        state[batches] = np.where(problem.is_solid(cells), 0.0, stored).transpose(2, 0, 1, 3)


def _project(problem: Problem, layout: Layout, state: NDArray) -> tuple[list[Extreme], NDArray]:
    """Fill the state. Returns a scalar law's extremes, and each variable's typical size.

    The rule has positive weights and no point on a face, so the averages are admissible and a
    jump on a face reaches neither cell.
    """
    scheme = layout.scheme
    count = scheme.degree + 2
    offsets = tensor_gauss_rule(count, scheme.dim)[0]
    found: list[list[Extreme]] = [[], []]
    typical = np.zeros(scheme.variables)
    for batches, cells in chunks(layout, len(offsets)):
        coords = positions(problem.mesh, cells, offsets)
        is_fluid = ~problem.is_solid(cells)
        u = conserved_state(problem, problem.initial, coords, problem.start, is_fluid)
        if problem.has_solid:
            u = [np.where(is_fluid, values, 0.0) for values in u]
        for variable, values in enumerate(u):
            # Differences from one point make a constant exactly constant.
            changes = values - values[0]
            series = state[batches, variable]
            series[:] = 0.0
            if changes.any():
                projected = to_modes_alike(list(changes), scheme.degree, scheme.dim, count)
                series += np.stack(projected, axis=1)
            series[:, 0] += values[0]
        typical = np.fmax(typical, _largest_filling_a_cell(problem, u))
        if scheme.has_maximum_principle:
            found[0].append(_largest(-u[0], coords))
            found[1].append(_largest(u[0], coords))
    return [max(extremes) for extremes in found if extremes], typical


def _largest_filling_a_cell(problem: Problem, u: list[NDArray]) -> list[float]:
    """Of each variable's magnitudes. A spot that one point happens to hit does not count."""
    with np.errstate(all="ignore"):
        magnitudes = problem.equation.magnitudes(u)
    least = [np.broadcast_to(size, u[0].shape).min(axis=0) for size in magnitudes]
    return [np.fmax.reduce(sizes, axis=None) for sizes in least]


def initial_range(problem: Problem, local_extremes: list[Extreme], comm: MPI.Comm) -> list[float]:
    """Collective. The least and the greatest of a scalar law's data; empty for a system."""
    ends = []
    found = zip(*filter(None, comm.allgather(local_extremes)), strict=True)
    for sign, extremes in zip((-1.0, 1.0), found, strict=False):
        top = _climb(problem, max(extremes), sign)
        ends.append(sign * max(top, *(other.finer for other in extremes)))
    return ends


def _climb(problem: Problem, extreme: Extreme, sign: float) -> float:
    """The top of a smooth extremum of sign·u that lies between the sampled points."""
    mesh = problem.mesh
    pattern = np.array(list(itertools.product((-1, -0.5, 0, 0.5, 1), repeat=mesh.dim)))
    for level in range(1 - problem.levels, _ZOOM_LEVELS):  # the points may be a coarse cell's
        points = extreme.position + pattern * mesh.spacing * 0.5**level
        coords = list(np.clip(points, mesh.lower, mesh.upper).T)
        (values,) = conserved_state(problem, problem.initial, coords, problem.start, applies=False)
        best = _largest(np.where(np.isfinite(values), sign * values, -np.inf), coords)
        extreme = best if best.value > extreme.value else extreme
    return extreme.value
