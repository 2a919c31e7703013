"""The Taylor–Green vortex's dissipation beside a spectral code's, and PyFR's if there is one.

Dissipation here is the fall of the kinetic energy, so it includes what a scheme adds of its own.
"""

import math
import resource
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pbp.case import Case
from pbp.digits import format_shape
from pbp.errors import InputError
from pbp.method.basis import basis_values, tensor_gauss_rule
from pbp.plotting.canvas import new_figure
from pbp.solver.solver import Solver
from pbp.studies import Findings, Table
from pbp.studies.bench import pyfr, timing
from pbp.studies.bench.flows import Settings
from pbp.studies.bench.shocks import time_ratio
from pbp.studies.meshes import with_finest
from pbp.studies.references import require_shipped_physics
from pbp.studies.runs import Study

INTERVAL = 0.5
#: The mean kinetic energy at multiples of that interval, from the incompressible spectral run on
#: 512³ points of the International Workshop on High-Order CFD Methods (case C3.5).
_ENERGIES = """
0.125000 0.124764 0.124515 0.124239 0.123917 0.123522 0.123024 0.122379 0.121508 0.120241
0.118436 0.116171 0.113581 0.110563 0.107025 0.103043 0.098290 0.092702 0.086404 0.080231
0.074479 0.068914 0.063665 0.058839 0.054442
"""
SPECTRAL = np.array(_ENERGIES.split(), float)
_MESHES = (8, 12, 16)  # cells per axis
_PYFR_MESHES, _PYFR_DEGREE = (5, 6, 8, 12, 16, 24), 4  # on fewer cells it breaks down


class _Run(NamedTuple):
    seconds: float  # of the processor, in the time loop
    energies: NDArray  # at multiples of the interval


def dissipation(energies: NDArray) -> NDArray:
    """Its mean over each interval."""
    return -np.diff(energies) / INTERVAL


def error(energies: NDArray) -> float:
    """The dissipation's mean distance from the spectral one, over the mean of that."""
    spectral = dissipation(SPECTRAL[: len(energies)])
    return float(abs(dissipation(energies) - spectral).sum() / spectral.sum())


def check(settings: Settings) -> None:
    _cases(settings)
    if settings.pyfr is not None:
        pyfr.require_program(settings.pyfr)


def _cases(settings: Settings) -> list[Case]:
    case = settings.read_for_meshes("taylor_green")
    require_shipped_physics(case)
    if case.time.end % INTERVAL:
        raise InputError(f"time.end: the spectral energy is known at multiples of {INTERVAL}")
    counts = sorted(set(settings.cells)) or _MESHES[: settings.levels]
    return [with_finest(case, [count] * 3) for count in counts]


def measure(study: Study, settings: Settings) -> Findings:
    cases = _cases(settings)
    jobs: dict[tuple[str, int], Callable[[], _Run]] = {}
    first: dict[tuple[str, int], _Run] = {}

    def add(code: str, count: int, job: Callable[[], _Run]) -> _Run:
        study.console.say(f"{code}, {format_shape((count,) * 3)}: measuring")
        jobs[code, count], first[code, count] = job, (run := job())
        return run

    timing.advance(timing.started(cases[0]), steps=1)  # whatever loads at first use
    runs = [add("pbp", case.mesh.cells[0], partial(_run_pbp, case)) for case in cases]
    least = min(error(run.energies) for run in runs)
    with tempfile.TemporaryDirectory(dir=study.folder) as folder:
        if settings.pyfr is not None:
            peer = pyfr.PyFR(settings.pyfr, Path(folder))
            for number, count in enumerate(_PYFR_MESHES):
                case = cases[0].replace({"mesh.cells": [count] * 3})
                run = add("pyfr", count, partial(_run_pyfr, peer, case))
                if number and (error(run.energies) <= least or run.seconds > settings.patience):
                    break
        later = timing.interleave(dict(reversed(jobs.items())), settings.rounds - 1)
    found: dict[str, list[dict[str, Any]]] = {"pbp": [], "pyfr": []}
    for (code, count), run in first.items():
        record = {
            "cells": (count,) * 3,
            "degree": cases[0].scheme.degree if code == "pbp" else _PYFR_DEGREE,
            "error": error(run.energies),
            "seconds": timing.spread(each.seconds for each in [run, *later[code, count]]),
            "kinetic_energy": run.energies.tolist(),
        }
        found[code].append(record)
    for mesh in found["pbp"]:
        mesh["time_ratio"] = time_ratio(mesh, found["pyfr"])
    return Findings([_table(found)], found, {"taylor_green.png": partial(figure, found)})


def _times(case: Case) -> NDArray:
    return INTERVAL * np.arange(round(case.time.end / INTERVAL) + 1)


def _run_pbp(case: Case) -> _Run:
    solver, seconds, energies = timing.started(case), 0.0, []
    for time in _times(case):
        seconds += timing.cpu_seconds(timing.advance, solver, time)
        energies.append(_kinetic_energy(solver, case.scheme.degree))
    return _Run(seconds, np.array(energies))


def _kinetic_energy(solver: Solver, degree: int) -> float:
    points, weights = tensor_gauss_rule(degree + 1, 3)
    basis, total = basis_values(degree, points).T, 0.0
    for slab in solver.slabs():
        density, *momentum, _ = np.moveaxis(solver.coefficients(slab) @ basis, -2, 0)
        total += (np.square(momentum).sum(axis=0) / (2 * density) @ weights).sum()
    return total / math.prod(solver.problem.case.mesh.cells)


def _run_pyfr(peer: pyfr.PyFR, case: Case) -> _Run:
    """Its seconds are those beyond a run of one step, which has the same set-up."""

    def run(end: float) -> tuple[float, NDArray]:
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        with peer.run(case.mesh.build(), _pyfr_sections(end), is_periodic=False) as folder:
            rows = np.loadtxt(folder / "energy.csv", delimiter=",", skiprows=1, ndmin=2)
        return resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before, rows

    run(1e-6)  # imports the mesh, and compiles
    (set_up, _), (seconds, rows) = run(1e-6), run(case.time.end + 0.05)  # past a row
    return _Run(seconds - set_up, np.interp(_times(case), *rows.T) / math.pi**3)


def _pyfr_sections(end: float) -> dict[str, Any]:
    """The shipped case, with no filter, and with steps that its controller keeps just stable."""
    pressure = "(100/gamma + (cos(2*x) + cos(2*y))*(cos(2*z) + 2)/16)"
    return pyfr.BACKEND | {
        "constants": {"gamma": 1.4, "mu": 1 / 1600, "Pr": 0.71},
        "soln-ics": {
            "rho": f"gamma*{pressure}/100",
            "u": "sin(x)*cos(y)*cos(z)",
            "v": "-cos(x)*sin(y)*cos(z)",
            "w": 0,
            "p": pressure,
        },
        "soln-bcs-wall": {"type": "slp-adia-wall"},
        "solver": {"system": "navier-stokes", "order": _PYFR_DEGREE},
        "solver-interfaces": {"riemann-solver": "rusanov", "ldg-beta": 0.5, "ldg-tau": 0.1},
        "solver-interfaces-quad": {"flux-pts": "gauss-legendre"},
        "solver-elements-hex": {"soln-pts": "gauss-legendre"},
        "solver-time-integrator": {
            "formulation": "std",
            "scheme": "rk45",
            "controller": "pi",
            "tend": end,
            "dt": 1e-3,
            "atol": 1e-6,
            "rtol": 1e-6,
        },
        "soln-plugin-nancheck": {"nsteps": 100},
        "soln-plugin-integrate": {
            "nsteps": 10,
            "file": "energy.csv",
            "int-energy": "rho*(u*u + v*v + w*w)/2",
        },
    }


def _table(found: Mapping[str, Sequence[Any]]) -> Table:
    rows = []
    for code in ("pbp", "PyFR"):
        for mesh in found[code.lower()]:
            row = [f"{code} P{mesh['degree']}", format_shape(mesh["cells"]), f"{mesh['error']:.1%}"]
            ratio = mesh.get("time_ratio")
            compared = [timing.format_spread(ratio), ratio["basis"]] if ratio else ["", ""]
            rows.append([*row, timing.format_spread(mesh["seconds"], 1), *compared])
    title = (
        "The dissipation's mean distance from the spectral one, and the seconds in the time loop. "
        "A ratio is that time over PyFR's to the same error"
    )
    return Table(title, ["code", "mesh", "error", "seconds", "ratio", "basis"], rows)


def figure(found: Mapping[str, Sequence[Any]]) -> Figure:
    picture = new_figure(6.4, 3.8, "Taylor–Green vortex at Re = 1600, in an eighth of the box")
    axes = picture.add_subplot(xlabel="t", ylabel=f"−dE/dt, averaged over Δt = {INTERVAL}")

    def draw(energies: NDArray, style: str, label: str) -> None:
        middles = INTERVAL * (np.arange(len(energies) - 1) + 0.5)
        axes.plot(middles, dissipation(energies), style, label=label)

    for code, style, meshes in ("pbp", "-", found["pbp"]), ("PyFR", "--", found["pyfr"][-1:]):
        for mesh in meshes:
            label = f"{code}, {mesh['cells'][0]}³ cells of degree {mesh['degree']}"
            draw(np.array(mesh["kinetic_energy"]), style, label)
    draw(SPECTRAL, "k.", "spectral, 512³ in the whole box")
    axes.grid(alpha=0.3)
    axes.legend()
    return picture
