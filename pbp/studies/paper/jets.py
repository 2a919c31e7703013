"""Examples 3 and 4: the Mach 80 and Mach 2000 jets."""

from collections.abc import Mapping
from functools import partial

from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from mpi4py import MPI

from pbp.case import Case
from pbp.io.state import State
from pbp.parallel.together import on_first_rank
from pbp.plotting.canvas import new_figure
from pbp.studies.paper.part import (
    Part,
    Run,
    Settings,
    both_approaches,
    cost_table,
    scheme,
)
from pbp.studies.tables import Findings, Table

QUICK = {"mesh.cells": [120, 60]}
PAPER_SECONDS = {
    "mach80": {
        "P2-optimal": 13297.97,
        "P2-classic": 20501.56,
        "P3-optimal": 30861.78,
        "P3-classic": 42714.91,
    },
    "mach2000": {
        "P2-optimal": 10708.38,
        "P2-classic": 16527.88,
        "P3-optimal": 24304.09,
        "P3-classic": 34896.86,
    },
}
SHOCKED_PRESSURE_RATIO = 10


def bow_shock_position(state: State) -> float:
    """The last cell centre along x with ten times the ambient pressure; NaN if there is none."""
    pressure = state.average("pressure")
    ambient = pressure[-1, 0]  # the far corner is the last that the jet disturbs
    shocked = state.centers[0][(pressure > SHOCKED_PRESSURE_RATIO * ambient).any(axis=1)]
    return float(shocked[-1]) if len(shocked) else float("nan")


def _report(name: str, runs: Mapping[str, Run], comm: MPI.Comm) -> Findings:
    positions = on_first_rank(
        comm, lambda: {key: bow_shock_position(run.result.state) for key, run in runs.items()}
    )
    rows = [
        [
            key,
            f"{positions[key]:.3f}",
            f"{run.summary['steps']:,}",
            f"{run.summary['rejected_steps']:,}",
            *(f"{run.summary['minimum'][field]:.2e}" for field in ("density", "pressure")),
        ]
        for key, run in runs.items()
    ]
    header = ["run", "bow shock at x", "steps", "redone", "least density", "least pressure"]
    tables = [Table("The bow shock, and the least values at any limiter node", header, rows)]
    if name in PAPER_SECONDS:
        tables.append(cost_table(runs, PAPER_SECONDS[name]))
    return Findings(tables, {"bow_shock": positions}, {f"{name}.png": partial(_figure, runs)})


def _figure(runs: Mapping[str, Run]) -> Figure:
    densities = {name: run.result.state.average("density") for name, run in runs.items()}
    norm = LogNorm(
        min(density.min() for density in densities.values()),
        max(density.max() for density in densities.values()),
    )
    title = "; ".join(dict.fromkeys(f"{run.case.title}, {run.describe()}" for run in runs.values()))
    rows = len(runs) // 2
    figure = new_figure(13, 3.3 * rows, title, "compressed")
    grid = figure.subplots(rows, 2).ravel()
    for axes, (name, run) in zip(grid, runs.items(), strict=True):
        (left, bottom), (right, top) = run.case.mesh.lower, run.case.mesh.upper
        extent = (left, right, bottom, top)
        image = axes.imshow(densities[name].T, norm=norm, origin="lower", extent=extent)
        axes.set(xlabel="x", ylabel="y", title=name.replace("-", ", "))
    figure.colorbar(image, ax=grid, label="density")
    return figure


def _light_ambient_cases(settings: Settings) -> dict[str, Case]:
    changes = {**scheme(2, "optimal"), "constants.ambient_density": 0.5, "output.snapshots": 1}
    return {f"{name}-P2-optimal": settings.case(name, QUICK, changes) for name in PAPER_SECONDS}


def _jet(title: str, name: str) -> Part:
    return Part(title, partial(both_approaches, name, QUICK), partial(_report, name))


MACH80 = _jet("Example 3: the Mach 80 jet", "mach80")
MACH2000 = _jet("Example 4: the Mach 2000 jet", "mach2000")
AMBIENT = Part("The jets in gas of density 0.5", _light_ambient_cases, partial(_report, "ambient"))
