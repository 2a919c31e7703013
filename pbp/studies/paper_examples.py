"""The tables and figures of the paper's four examples, and of two variations of them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from mpi4py import MPI

from pbp.case import Case
from pbp.digits import format_shape
from pbp.driver.result import Result
from pbp.io.state import State
from pbp.method.decomposition import optimal_face_weights
from pbp.method.integrators import SSPRK3, SSPRK54
from pbp.method.step_rules import StepRule
from pbp.parallel.together import on_first_rank
from pbp.plotting.canvas import new_figure
from pbp.studies import Findings, Table
from pbp.studies.comparison import NORMS, error

DEGREES = (2, 3)
#: The paper's two approaches. The step rule "bp" gives τ0 with the one and τ1 with the other.
APPROACHES = {"optimal": "optimal", "classic": "zhang-shu"}
#: The paper's CPU times for P2 and P3.
ADVECTION_SECONDS = {
    ("optimal", "tau0"): (1563.22, 3058.73),
    ("optimal", "tau1"): (2410.99, 4564.84),
    ("optimal", "tau2"): (1980.90, 5330.88),
    ("classic", "tau1"): (2603.67, 4947.13),
    ("classic", "tau2"): (2166.29, 5775.08),
}
PAPER_SECONDS = {
    "burgers": {"optimal": (309.39, 664.71), "classic": (504.95, 1106.00)},
    "mach80": {"optimal": (13297.97, 30861.78), "classic": (20501.56, 42714.91)},
    "mach2000": {"optimal": (10708.38, 24304.09), "classic": (16527.88, 34896.86)},
}
CONTOURS = np.linspace(-0.97, 0.77, 30)  # none on a constant state, where round-off would show
SHOCKED_PRESSURE_RATIO = 10
_ACCURACY = ("steps", "L1", "L2", "Linf", "range of u")


class Run(NamedTuple):
    case: Case
    result: Result

    @property
    def summary(self) -> dict[str, Any]:
        return self.result.summary

    def describe(self) -> str:
        return f"{format_shape(self.case.mesh.cells)} cells, t = {self.case.time.end:g}"


Runs = Mapping[str, Run]


def report_advection(runs: Runs, comm: MPI.Comm) -> Findings:
    rows = []
    for index, degree in enumerate(DEGREES):
        fastest = runs[f"P{degree}-optimal-tau0"].summary["loop_seconds"]
        for (approach, tau), paper in ADVECTION_SECONDS.items():
            name = f"P{degree}-{approach}-{tau}"
            seconds = runs[name].summary["loop_seconds"]
            paper_ratio = paper[index] / ADVECTION_SECONDS["optimal", "tau0"][index]
            costs = [f"{seconds:.1f}", f"{seconds / fastest:.2f}", f"{paper[index]:,.0f}"]
            rows.append([name, *_accuracy(runs[name]), *costs, f"{paper_ratio:.2f}"])
    header = ["run", *_ACCURACY, "seconds", "ratio", "paper's seconds", "paper's ratio"]
    table = Table("Errors at the end, and times with their ratios to optimal at tau0", header, rows)
    return _with_histories([table], runs, "advection-errors.png", comm)


def report_instability(runs: Runs, comm: MPI.Comm) -> Findings:
    rows = [[name, *_accuracy(run)] for name, run in runs.items()]
    table = Table("A sine wave that moves along x", ["run", *_ACCURACY], rows)
    return _with_histories([_stability_table(), table], runs, "instability-errors.png", comm)


def _stability_table() -> Table:
    schemes = ((2, SSPRK3), (3, SSPRK54))
    rows = []
    for rates in ((1, 0), (1, 0.5), (1, 0.75), (1, 1), (1, 1, 1)):
        row = [":".join(map(str, rates))]
        for degree, integrator in schemes:
            rule = StepRule("auto", 1.0, degree, len(rates), integrator, 1.0)
            weights = optimal_face_weights(degree, rates)
            steps = rule.stability_limit(rates), rule.bound_preserving_limit(rates, weights)
            row += [f"{step:.3f}" for step in (*steps, rule.choose(rates, weights))]
        rows.append(row)
    header = [f"P{k} {step}" for k, _ in schemes for step in ("stable up to", "tau0", "auto")]
    return Table("Steps for P2 with SSPRK3 and P3 with SSPRK(5,4)", ["rates", *header], rows)


def _accuracy(run: Run) -> list[str]:
    summary = run.summary
    errors = [f"{summary['errors']['u'][norm]:.3e}" for norm in NORMS]
    span = f"{summary['minimum']['u']:.12g} to {summary['maximum']['u']:.12g}"
    return [f"{summary['steps']:,}", *errors, span]


def _with_histories(tables: list[Table], runs: Runs, file: str, comm: MPI.Comm) -> Findings:
    """With each run's times, and each norm of its error at those."""
    histories = {}
    for name, run in runs.items():
        assert run.case.exact is not None
        states = on_first_rank(comm, run.result.states)
        errors = [error(state, run.case.exact, comm)["u"] for state in states]
        norms = {norm: [each[norm] for each in errors] for norm in NORMS}
        histories[name] = {"time": [state.time for state in states], **norms}
    draw = partial(_error_figure, f"Errors of linear advection, {run.describe()}", histories)
    return Findings(tables, {"errors": histories}, {file: draw})


def _error_figure(title: str, histories: Mapping[str, Any]) -> Figure:
    """A row for each degree, and a column for each norm."""
    degrees = sorted({name[:2] for name in histories})
    figure = new_figure(12, 3.2 * len(degrees) + 0.4, title)
    grid = figure.subplots(len(degrees), len(NORMS), squeeze=False)
    for row, degree in zip(grid, degrees, strict=True):
        for axes, norm, label in zip(row, NORMS, ("L1", "L2", "L∞"), strict=True):
            for name, history in histories.items():
                if name.startswith(degree):
                    style = "--" if "classic" in name else "-"
                    legend = name[3:].replace("-", ", ").replace("tau", "τ")
                    axes.semilogy(history["time"], history[norm], style, label=legend)
            axes.set(xlabel="t", title=f"{degree}, {label} error")
            axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def report_burgers(runs: Runs, _comm: MPI.Comm) -> Findings:
    rows = [
        [name, f"{run.summary['errors']['u']['l1']:.3e}"]
        + [f"{run.summary[end]['u']:.15g}" for end in ("minimum", "maximum")]
        for name, run in runs.items()
    ]
    accuracy = Table("Accuracy", ["run", "L1 error", "least u", "greatest u"], rows)
    figures = {"burgers.png": partial(_burgers_figure, runs)}
    return Findings([accuracy, _cost_table(runs, "burgers")], {}, figures)


def _burgers_figure(runs: Runs) -> Figure:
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


def _draw_diagonal(axes: Axes, runs: Runs) -> None:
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


def bow_shock_position(state: State) -> float:
    """The last cell centre along x with ten times the ambient pressure; NaN if there is none."""
    pressure = state.average("pressure")
    ambient = pressure[-1, 0]  # the far corner is the last that the jet disturbs
    shocked = state.centers[0][(pressure > SHOCKED_PRESSURE_RATIO * ambient).any(axis=1)]
    return float(shocked[-1]) if len(shocked) else float("nan")


def report_jets(name: str, runs: Runs, comm: MPI.Comm) -> Findings:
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
        tables.append(_cost_table(runs, name))
    return Findings(tables, {"bow_shock": positions}, {f"{name}.png": partial(_jets_figure, runs)})


def _jets_figure(runs: Runs) -> Figure:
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


def _cost_table(runs: Runs, name: str) -> Table:
    """Steps and times of both approaches, beside the paper's CPU times."""
    rows = []
    for degree, *paper in zip(DEGREES, *PAPER_SECONDS[name].values(), strict=True):
        pair = [runs[f"P{degree}-{approach}"].summary for approach in APPROACHES]
        steps, seconds = ([run[key] for run in pair] for key in ("steps", "loop_seconds"))
        rows.append([f"P{degree}", *_pair(steps, 0), *_pair(seconds, 1), *_pair(paper, 0)])
    header = ["degree"]
    for quantity in ("steps", "seconds", "paper's seconds"):
        header += [f"{quantity}, optimal / classic", "ratio"]
    return Table("Cost; each ratio is classic over optimal", header, rows)


def _pair(values: Sequence[float], digits: int) -> list[str]:
    optimal, classic = values
    return [f"{optimal:,.{digits}f} / {classic:,.{digits}f}", f"{classic / optimal:.2f}"]
