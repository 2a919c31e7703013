"""Example 1, and a variation of it in which the paper's P3 step is linearly unstable."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from matplotlib.figure import Figure
from mpi4py import MPI

from pbp.case import Case
from pbp.method.decomposition import optimal_face_weights
from pbp.method.integrators import SSPRK3, SSPRK54
from pbp.method.step_rules import StepRule
from pbp.parallel.together import on_first_rank
from pbp.plotting.canvas import new_figure
from pbp.studies.distance import NORMS, error
from pbp.studies.paper.part import DEGREES, Part, Run, Settings, scheme
from pbp.studies.tables import Findings, Table

QUICK = {"mesh.cells": [40, 40], "time.end": 10}
SNAPSHOTS = 25
STEP_RULES = {"tau0": "bp", "tau1": "classic", "tau2": "standard"}
#: The paper's CPU times for P2 and P3.
PAPER_SECONDS = {
    ("optimal", "tau0"): (1563.22, 3058.73),
    ("optimal", "tau1"): (2410.99, 4564.84),
    ("optimal", "tau2"): (1980.90, 5330.88),
    ("classic", "tau1"): (2603.67, 4947.13),
    ("classic", "tau2"): (2166.29, 5775.08),
}
ALONG_X = {"equation.velocity": [1, 0], "initial.u": "sin(pi*x)", "exact.u": "sin(pi*(x - t))"}

History = dict[str, list[float]]  # the times, and each norm of the error


def _case(settings: Settings, changes: Mapping[str, Any]) -> Case:
    case = settings.case("advection", QUICK, {**changes, "output.snapshots": SNAPSHOTS})
    return case.replace({"output.coefficients": "all"})  # the error at each time needs them


def _example_cases(settings: Settings) -> dict[str, Case]:
    return {
        f"P{degree}-{approach}-{tau}": _case(settings, scheme(degree, approach, STEP_RULES[tau]))
        for degree in DEGREES
        for approach, tau in PAPER_SECONDS
    }


def _example_report(runs: Mapping[str, Run], comm: MPI.Comm) -> Findings:
    rows = []
    for index, degree in enumerate(DEGREES):
        fastest = runs[f"P{degree}-optimal-tau0"].summary["loop_seconds"]
        for (approach, tau), paper in PAPER_SECONDS.items():
            name = f"P{degree}-{approach}-{tau}"
            seconds = runs[name].summary["loop_seconds"]
            paper_ratio = paper[index] / PAPER_SECONDS["optimal", "tau0"][index]
            costs = [f"{seconds:.1f}", f"{seconds / fastest:.2f}", f"{paper[index]:,.0f}"]
            rows.append([name, *_accuracy(runs[name]), *costs, f"{paper_ratio:.2f}"])
    header = ["run", *_ACCURACY, "seconds", "ratio", "paper's seconds", "paper's ratio"]
    table = Table("Errors at the end, and times with their ratios to optimal at tau0", header, rows)
    return _with_histories([table], runs, "advection-errors.png", comm)


def _instability_cases(settings: Settings) -> dict[str, Case]:
    return {
        f"P3-{name}": _case(settings, {**ALONG_X, **scheme(3, "optimal", step)})
        for name, step in (("tau0", "bp"), ("auto", "auto"))
    }


def _instability_report(runs: Mapping[str, Run], comm: MPI.Comm) -> Findings:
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


_ACCURACY = ("steps", "L1", "L2", "Linf", "range of u")


def _accuracy(run: Run) -> list[str]:
    summary = run.summary
    errors = [f"{summary['errors']['u'][norm]:.3e}" for norm in NORMS]
    span = f"{summary['minimum']['u']:.12g} to {summary['maximum']['u']:.12g}"
    return [f"{summary['steps']:,}", *errors, span]


def _with_histories(
    tables: list[Table], runs: Mapping[str, Run], file: str, comm: MPI.Comm
) -> Findings:
    histories = {name: _history(run, comm) for name, run in runs.items()}
    title = f"Errors of linear advection, {next(iter(runs.values())).describe()}"
    return Findings(tables, {"errors": histories}, {file: partial(_figure, title, histories)})


def _history(run: Run, comm: MPI.Comm) -> History:
    assert run.case.exact is not None
    states = on_first_rank(comm, run.result.states)
    errors = [error(state, run.case.exact, comm)["u"] for state in states]
    norms = {norm: [each[norm] for each in errors] for norm in NORMS}
    return {"time": [state.time for state in states], **norms}


def _figure(title: str, histories: Mapping[str, History]) -> Figure:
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


ADVECTION = Part("Example 1: linear advection", _example_cases, _example_report)
INSTABILITY = Part("Linear stability of the paper's step", _instability_cases, _instability_report)
