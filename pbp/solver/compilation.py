"""Specialising the kernels for one scheme."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations.parameters import Entry
from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.simd.argument_table import ArgumentTable
from pbp.simd.cache import cache_key
from pbp.simd.routine import routine
from pbp.simd.static import Static
from pbp.solver.boundaries.sides import add_resting_flux, disturbed_lanes, side_traces
from pbp.solver.dg.cell_speeds import cell_speeds
from pbp.solver.dg.face_speeds import face_speeds, find_face_speeds
from pbp.solver.dg.faces import face_fluxes
from pbp.solver.diagnostics.totals import add_to_totals, sum_up
from pbp.solver.fingerprint import fingerprint, free_numbers
from pbp.solver.limiters import bending, scaling
from pbp.solver.limiters.fractions import bound_fractions
from pbp.solver.limiters.measuring import limit_and_measure
from pbp.solver.limiters.shock_limiters import SHOCK_LIMITERS
from pbp.solver.loading import Calls, load_kernels
from pbp.solver.scheme import Scheme
from pbp.solver.stepping.limit_and_pack import limit_and_pack
from pbp.solver.stepping.sweep import sweep
from pbp.solver.stepping.update import StageWeights, update
from pbp.solver.storage.averages import store_averages
from pbp.solver.storage.batch import Work, nothing, parameter
from pbp.solver.terms.sources import reaction_fronts, regimes, relaxation
from pbp.solver.terms.sources.source_kernels import classify, find_fronts, relax


def _with_numbers(
    function: Callable[..., Any], scheme: Scheme, free: list[Entry], work: Work, *arguments: Any
) -> Any:
    slots = {entry: number for number, entry in enumerate(scheme.numbers)}
    values = {entry: parameter(scheme, work, "equation", slots[entry]) for entry in free}
    return function(scheme.with_numbers(values), work, *arguments)


def _bundle(scheme: Scheme) -> Static:
    free = free_numbers(scheme)
    key = cache_key(fingerprint(scheme, free))
    shock_limiter = SHOCK_LIMITERS[scheme.shock_limiter]
    routines: dict[str, Callable[..., Any]] = {
        "face_fluxes": face_fluxes,
        "side_traces": side_traces,
        "disturbed_lanes": disturbed_lanes,
        "add_resting_flux": add_resting_flux,
        "update": update,
        "limit_and_measure": limit_and_measure,
        "bound_fractions": bound_fractions if scheme.fractions else nothing,
        "rough_lanes": scaling.rough_lanes,
        "bend_and_scale": bending.bend_and_scale if scheme.bends else nothing,
        "face_speeds": cell_speeds if scheme.is_solenoidal else face_speeds,
        "store_averages": store_averages,
        "add_to_totals": add_to_totals,
        "steep_lanes": shock_limiter.steep_lanes,
        "detect": shock_limiter.detect,
        "rebuild": shock_limiter.rebuild,
        "classify": regimes.classify,
        "find_fronts": reaction_fronts.find_fronts,
        "relax": relaxation.relax,
    }
    members = {
        name: routine(name, partial(_with_numbers, function, scheme, free), inline=scheme.unrolled)
        for name, function in routines.items()
    }
    return Static(
        key,
        batch_size=scheme.variables * scheme.modes * WIDTH,
        trace_size=scheme.trace_rows * scheme.face_points * WIDTH,
        reads_averages=int(scheme.depth > 0),
        packs_in_sweep=int(not scheme.depth),
        bends=int(scheme.bends),
        has_fractions=int(bool(scheme.fractions)),
        fault_slot=scheme.peaks.start("fault"),
        request_slot=scheme.peaks.start("request"),
        **members,
    )


class Kernels(NamedTuple):
    """Compiled, with their routines bound. They skip Numba's dispatch, and check no types."""

    cell: Static
    sweep: Callable[..., None]
    limit_and_pack: Callable[..., None]
    sum_up: Callable[..., None]
    find_face_speeds: Callable[..., None] = nothing
    classify: Callable[..., None] = nothing
    find_fronts: Callable[..., None] = nothing
    relax: Callable[..., None] = nothing


def build_kernels(scheme: Scheme, work: ArgumentTable, u: NDArray, comm: MPI.Comm) -> Kernels:
    """Collective."""
    with together(comm):
        cell = _bundle(scheme)
    weights = StageWeights(*[0.0] * len(StageWeights._fields))
    calls: Calls = {
        sweep: (cell, work, (u,) * 4, weights, 0.0, 0.0, 0),
        limit_and_pack: (cell, work, u, True, 0),
        sum_up: (cell, work, u),
    }
    if scheme.has_face_speeds:
        calls[find_face_speeds] = (cell, work, u)
    if scheme.source:
        calls[classify] = (cell, work, u, 0.0, regimes.Spans(0.0, 0.0, 0.0))
        calls[relax] = (cell, work, u, 0.0, 0.0, True)
        if scheme.source.reacting:
            calls[find_fronts] = (cell, work, u, 0.0, 0.0, 0.0)
    entries = zip(calls, load_kernels(cell.key, calls, comm), strict=True)
    return Kernels(cell, **{kernel.__name__: partial(entry, cell) for kernel, entry in entries})
