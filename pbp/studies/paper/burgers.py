"""Example 2: a Riemann problem of Burgers' equation."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpi4py import MPI

from pbp.plotting.canvas import new_figure
from pbp.studies.paper.part import (
    APPROACHES,
    DEGREES,
    Part,
    Run,
    both_approaches,
    cost_table,
)
from pbp.studies.tables import Findings, Table

QUICK = {"mesh.cells": [64, 64]}
PAPER_SECONDS = {
    "P2-optimal": 309.39,
    "P2-classic": 504.95,
    "P3-optimal": 664.71,
    "P3-classic": 1106.00,
}
CONTOURS = np.linspace(-0.97, 0.77, 30)  # none on a constant state, where round-off would show


def _report(runs: Mapping[str, Run], _comm: MPI.Comm) -> Findings:
    rows = [
        [
            name,
            f"{run.summary['errors']['u']['l1']:.3e}",
            f"{run.summary['minimum']['u']:.15g}",
            f"{run.summary['maximum']['u']:.15g}",
        ]
        for name, run in runs.items()
    ]
    accuracy = Table("Accuracy", ["run", "L1 error", "least u", "greatest u"], rows)
    figures = {"burgers.png": partial(_figure, runs)}
    return Findings([accuracy, cost_table(runs, PAPER_SECONDS)], {}, figures)


def _figure(runs: Mapping[str, Run]) -> Figure:
    figure = new_figure(13, 8, f"Burgers' equation, {runs['P2-optimal'].describe()}")
    grid = figure.subplots(len(DEGREES), len(APPROACHES) + 1, width_ratios=(1, 1, 1.25))
    for (*maps, cut), degree in zip(grid, DEGREES, strict=True):
        pair = {approach: runs[f"P{degree}-{approach}"] for approach in APPROACHES}
        for axes, (approach, run) in zip(maps, pair.items(), strict=True):
            state = run.result.state
            axes.contour(*state.centers, state.average("u").T, CONTOURS, linewidths=0.6)
            axes.set(xlabel="x", ylabel="y", aspect="equal", title=f"P{degree}, {approach}")
        _draw_diagonal(cut, pair)
        cut.set(xlabel="x", ylabel="u", title=f"P{degree}, cell averages along x = 1 − y")
    return figure


def _draw_diagonal(axes: Axes, runs: Mapping[str, Run]) -> None:
    for (approach, run), marker in zip(runs.items(), "o+", strict=True):
        state = run.result.state
        x, y = state.centers
        rows = np.abs(y[None, :] - (1 - x[:, None])).argmin(axis=1)
        values = state.average("u")[np.arange(len(x)), rows]
        axes.plot(x, values, marker, fillstyle="none", markersize=4, label=approach)
    assert run.case.exact is not None
    x = np.linspace(0, 1, 2001)
    axes.plot(x, run.case.exact([x, 1 - x], state.time)[0], "k", linewidth=0.8, label="exact")
    axes.legend()


BURGERS = Part("Example 2: Burgers' equation", partial(both_approaches, "burgers", QUICK), _report)
