"""Specialising the kernels for one scheme."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI
from numpy.typing import NDArray

from pbp.parallel.together import together
from pbp.simd.cache import cache_key, compile_kernels, is_cached
from pbp.simd.routine import routine
from pbp.simd.static import Static
from pbp.solver.block.averages import store_averages
from pbp.solver.block.batch import nothing
from pbp.solver.block.workspace import Workspace
from pbp.solver.boundaries.ghost_averages import fill_ghosts
from pbp.solver.boundaries.sides import side_traces
from pbp.solver.diagnostics.totals import add_to_totals, sum_up
from pbp.solver.fingerprint import fingerprint
from pbp.solver.limiters import bending, scaling
from pbp.solver.limiters.shock_limiters import SHOCK_LIMITERS
from pbp.solver.residual.face_speeds import face_speeds, find_face_speeds
from pbp.solver.residual.faces import face_fluxes
from pbp.solver.scheme import Scheme
from pbp.solver.sources import regimes, relaxation
from pbp.solver.sources.kernels import classify, relax
from pbp.solver.stepping.finish import finish
from pbp.solver.stepping.sweep import sweep
from pbp.solver.stepping.update import StageWeights, update


def _bundle(scheme: Scheme) -> Static:
    shock_limiter = SHOCK_LIMITERS[scheme.shock_limiter]
    routines: dict[str, Callable[..., Any]] = {
        "face_fluxes": face_fluxes,
        "side_traces": side_traces,
        "update": update,
        "limit_and_measure": scaling.limit_and_measure,
        "rough_lanes": scaling.rough_lanes,
        "bend_and_scale": bending.bend_and_scale if scheme.bends else nothing,
        "face_speeds": face_speeds if scheme.has_face_speeds else nothing,
        "store_averages": store_averages,
        "add_to_totals": add_to_totals,
        "steep_lanes": shock_limiter.steep_lanes,
        "detect": shock_limiter.detect,
        "rebuild": shock_limiter.rebuild,
        "classify": regimes.classify,
        "relax": relaxation.relax,
    }
    members = {
        name: routine(name, partial(function, scheme), inline=scheme.unrolled)
        for name, function in routines.items()
    }
    return Static(
        cache_key(fingerprint(scheme)),
        dim=scheme.dim,
        reads_averages=int(scheme.depth > 0),
        packs_in_sweep=int(not scheme.depth),
        bends=int(scheme.bends),
        fault_slot=scheme.peaks.start("fault"),
        request_slot=scheme.peaks.start("request"),
        **members,
    )


class Kernels(NamedTuple):
    """Compiled, with their routines bound. They skip Numba's dispatch, and check no types."""

    cell: Static
    sweep: Callable[..., int]
    finish: Callable[..., None]
    sum_up: Callable[..., None]
    fill_ghosts: Callable[..., None]
    find_face_speeds: Callable[..., None]
    classify: Callable[..., None] = nothing
    relax: Callable[..., None] = nothing


def build_kernels(scheme: Scheme, work: Workspace, u: NDArray, comm: MPI.Comm) -> Kernels:
    """Collective. What is not yet cached, one rank compiles while the others wait to load it."""
    with together(comm):
        cell = _bundle(scheme)
    weights = StageWeights(*[0.0] * len(StageWeights._fields))
    calls: dict[Callable[..., Any], tuple[Any, ...]] = {
        sweep: (cell, work, (u,) * 4, weights, 0.0, 0.0, True, True),
        finish: (cell, work, u, 0, True, 0),
        sum_up: (cell, work, u),
        fill_ghosts: (work.averages.values, work.averages.queue, work.face_fluxes),
        find_face_speeds: (cell, work, u),
    }
    if scheme.source:
        calls[classify] = (cell, work, u, 0.0, regimes.Spans(0.0, 0.0, 0.0))
        calls[relax] = (cell, work, u, 0.0, 0.0, True)
    with together(comm):
        if comm.rank == 0 and not is_cached(cell.key):
            compile_kernels(cell.key, calls)
    with together(comm):
        entries = compile_kernels(cell.key, calls)
    bound = {
        function.__name__: partial(entry, cell) if arguments[0] is cell else entry
        for (function, arguments), entry in zip(calls.items(), entries, strict=True)
    }
    return Kernels(cell, **bound)
