"""pbp beside PyFR on one core: per cell and stage, and as time to the same error.

The errors come from coarse meshes, where overheads would swamp both codes. So a time to that
error is the run's cells and stages, times the cost of one as measured on the large mesh.
PyFR's filter keeps positivity only, as our limiter does. Its default also bounds the entropy, which
costs this flow its accuracy, so that is timed but has no part in the comparison of errors.
"""

import math
import shutil
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pbp.digits import format_shape
from pbp.errors import InputError
from pbp.method.integrators import SSPRK3
from pbp.method.stability import StabilityLimit
from pbp.method.step_rules import STABLE_SHARE
from pbp.studies.bench import pyfr_peer, timing
from pbp.studies.bench.flows import Flow, Settings, started
from pbp.studies.bench.pyfr_peer import PyFRPeer
from pbp.studies.bench.timing import format_spread, ratio, spread
from pbp.studies.runs import Study
from pbp.studies.tables import Findings, Table

_END = 0.5
_COARSE_CELLS = {2: 16, 3: 8}  # PyFR's, per axis
_FASTEST_WAVE = 1 + math.sqrt(1.4 / 0.8)
_TIMED_STEPS = 2 * pyfr_peer.WARM_UP_STEPS


def check(settings: Settings, rank_count: int) -> None:
    if rank_count > 1:  # PyFR would take itself for a rank of this job
        raise InputError("--pyfr compares single cores: start it without mpirun")
    if "mhd" in settings.equations:
        raise InputError("--equations: the part `pyfr` compares Euler's equations only")
    if shutil.which(settings.pyfr) is None:
        raise InputError(f"--pyfr: there is no program {settings.pyfr}; name an installed PyFR's")
    if any(len(cells) not in _COARSE_CELLS for cells in settings.meshes):
        raise InputError("--meshes: PyFR runs in 2D and 3D only")


def measure(study: Study, settings: Settings) -> Findings:
    flows = {}
    with tempfile.TemporaryDirectory(dir=study.folder) as folder:
        for cells in settings.meshes:
            coarse = (_COARSE_CELLS[len(cells)],) * len(cells)
            large, small = (PyFRPeer(settings.pyfr, Path(folder), n) for n in (cells, coarse))
            for degree in settings.degrees:
                flow = Flow("euler", cells, degree)
                study.console.say(f"{flow}: measuring")
                found = _costs(flow, large, settings)
                found |= _same_error(flow._replace(cells=coarse), small)
                work = found["pyfr"]["cell_stages"] / found["pbp"]["cell_stages"]
                found["time_ratio"] = spread(work * r for r in found["cost_ratio"]["samples"])
                flows[str(flow)] = found
        version = large.version()
    return Findings(_tables(flows, version), {"pyfr_version": version, "flows": flows})


def _stable_step(flow: Flow) -> float:
    """PyFR's cells are tensor products, so the 1D limit applies to the sum of the rates."""
    rate = _FASTEST_WAVE * sum(flow.cells) / 2
    return STABLE_SHARE * StabilityLimit(flow.degree, 1, SSPRK3).at([rate])


def _costs(flow: Flow, peer: PyFRPeer, settings: Settings) -> dict[str, Any]:
    solver = started(flow.case(), MPI.COMM_SELF)
    steps, cells = timing.steps_lasting(solver, settings.seconds), math.prod(flow.cells)
    run_peer = partial(peer.measure, flow.degree, _TIMED_STEPS, _stable_step(flow))
    jobs = {
        "pyfr": lambda: run_peer(entropy_bound=False).seconds_per_cell_stage,
        "pbp": lambda: timing.seconds_per_stage(solver, steps) / cells,
        "pyfr_with_entropy": lambda: run_peer().seconds_per_cell_stage,
    }
    samples = timing.interleave(jobs, settings.rounds)
    return {
        "modes": solver.scheme.modes,
        "pyfr_points": (flow.degree + 1) ** len(flow.cells),
        "ns_per_cell_stage": {name: spread(1e9 * s for s in samples[name]) for name in jobs},
        "cost_ratio": ratio(samples["pyfr"], samples["pbp"]),
        "cost_ratio_with_entropy": ratio(samples["pyfr_with_entropy"], samples["pbp"]),
    }


def _same_error(flow: Flow, peer: PyFRPeer) -> dict[str, Any]:
    """Each code at its longest safe step; pbp on finer meshes until it is as accurate."""
    steps = math.ceil(_END / _stable_step(flow))
    found = peer.measure(flow.degree, steps, _END / steps, with_error=True, entropy_bound=False)
    target = found.density_error
    assert target is not None
    theirs = _run_record(flow, steps * pyfr_peer.STAGES, target)
    while True:
        solver = started(flow.case(), MPI.COMM_SELF)
        while solver.time < _END:
            solver.advance(_END)
        error = solver.errors()["density"]["l2"]
        if not error > target:
            return {"pyfr": theirs, "pbp": _run_record(flow, solver.statistics()["stages"], error)}
        # Counting on two orders more than the true one approaches the mesh from below.
        count = math.ceil(flow.cells[0] * (error / target) ** (1 / (flow.degree + 3)))
        flow = flow._replace(cells=(count,) * len(flow.cells))


def _run_record(flow: Flow, stages: int, error: float) -> dict[str, Any]:
    return {"cells": flow.cells, "cell_stages": stages * math.prod(flow.cells), "error": error}


def _tables(flows: Mapping[str, Any], version: str) -> list[Table]:
    costs, errors = [], []
    for name, flow in flows.items():
        ns = flow["ns_per_cell_stage"]
        row = [name, f"{flow['modes']} / {flow['pyfr_points']}", f"{ns['pbp']['median']:,.1f}"]
        for variant in ("", "_with_entropy"):
            row.append(f"{ns[f'pyfr{variant}']['median']:,.0f}")
            row.append(format_spread(flow[f"cost_ratio{variant}"], 1))
        costs.append(row)
        row = [name]
        for code in ("pyfr", "pbp"):
            seconds = 1e-9 * ns[code]["median"] * flow[code]["cell_stages"]
            row += [format_shape(flow[code]["cells"]), f"{flow[code]['error']:.2e}"]
            row.append(f"{seconds:.3g}")
        errors.append([*row, format_spread(flow["time_ratio"], 1)])
    columns = [f"{code} {x}" for code in ("PyFR", "pbp") for x in ("mesh", "error", "seconds")]
    return [
        Table(
            f"Nanoseconds per cell and stage beside PyFR {version}: its filter keeping positivity "
            "only, and bounding the entropy too",
            ["flow", "modes / PyFR's points", "pbp", "PyFR", "ratio", "with entropy", "ratio"],
            costs,
        ),
        Table(
            f"The same L2 error of the density at t = {_END:g}, at those costs per cell and stage",
            ["flow", *columns, "ratio"],
            errors,
        ),
    ]
