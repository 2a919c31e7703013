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
from pbp.solver.cell import (
    averages,
    bending,
    face_speeds,
    faces,
    relaxation,
    scaling,
    shocks,
    sides,
    sources,
)
from pbp.solver.cell.update import StageWeights, update
from pbp.solver.fingerprint import fingerprint
from pbp.solver.kernels import (
    classify,
    fill_ghosts,
    find_face_speeds,
    finish,
    relax,
    sum_up,
    sweep,
)
from pbp.solver.scheme import Scheme
from pbp.solver.workspace import Workspace


def _nothing(*_: Any) -> None:
    """Stands for a routine that the scheme has no use for."""


def _bundle(scheme: Scheme) -> Static:
    routines: dict[str, Callable[..., Any]] = {
        "face_fluxes": faces.face_fluxes,
        "side_traces": sides.side_traces,
        "update": update,
        "limit_and_measure": scaling.limit_and_measure,
        "rough_lanes": scaling.rough_lanes,
        "bend_and_scale": bending.bend_and_scale if scheme.bends else _nothing,
        "face_speeds": face_speeds.face_speeds if scheme.has_face_speeds else _nothing,
        "store_averages": averages.store_averages,
        "add_to_totals": averages.add_to_totals,
        "steep_lanes": shocks.steep_lanes if scheme.depth else _nothing,
        "detect": shocks.detect if scheme.depth else _nothing,
        "rebuild": shocks.rebuild if scheme.shock_limiter == "weno" else _nothing,
        "classify": sources.classify,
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
    """Compiled entry points. They skip Numba's dispatch, so argument types are not checked."""

    cell: Static
    sweep: Callable[..., int]
    finish: Callable[..., None]
    sum_up: Callable[..., None]
    fill_ghosts: Callable[..., None]
    find_face_speeds: Callable[..., None]
    classify: Callable[..., None] = _nothing
    relax: Callable[..., None] = _nothing


def build_kernels(scheme: Scheme, work: Workspace, u: NDArray, comm: MPI.Comm) -> Kernels:
    """Collective. What is not yet cached, one rank compiles while the others wait to load it."""
    with together(comm):
        cell = _bundle(scheme)
    weights = StageWeights(*[0.0] * len(StageWeights._fields))
    calls: dict[Callable[..., Any], tuple[Any, ...]] = {
        sweep: (cell, work, (u,) * 4, weights, 0.0, 0.0, True, True),
        finish: (cell, work, u, 0, True, 0),
        sum_up: (cell, work, u),
        fill_ghosts: (work.averages, work.troubled, work.lane_sums),
        find_face_speeds: (cell, work, u),
    }
    if scheme.source:
        calls[classify] = (cell, work, u, 0.0, sources.Spans(0.0, 0.0, 0.0))
        calls[relax] = (cell, work, u, 0.0, 0.0, True)
    with together(comm):
        if comm.rank == 0 and not is_cached(cell.key):
            compile_kernels(cell.key, calls)
    with together(comm):
        entries = compile_kernels(cell.key, calls)
    return Kernels(cell, *entries)
