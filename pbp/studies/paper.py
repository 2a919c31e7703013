"""The tables and figures of Cui, Ding and Wu (arXiv:2207.08849), from real runs."""

import json
import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from pbp.case import Case
from pbp.digits import format_count
from pbp.io.folder import set_aside, write_json, write_text
from pbp.io.own_pictures import STUDY, is_replaceable
from pbp.method.decomposition import KINDS, Decomposition, decompose
from pbp.method.integrators import FORWARD_EULER
from pbp.method.step_rules import StepRule
from pbp.parallel.together import on_first_rank, together
from pbp.plotting.canvas import save_picture
from pbp.simd import target
from pbp.studies import Findings, Table
from pbp.studies.decompositions import as_data, node_figure
from pbp.studies.paper_examples import (
    APPROACHES,
    DEGREES,
    PaperCases,
    Run,
    Runs,
    report_advection,
    report_burgers,
    report_instability,
    report_jets,
)
from pbp.studies.runs import Study, chosen_parts

PAGE, DATA = "results.md", "results.json"
INTRODUCTION = """# The paper's tables and figures

From runs of pbp, after Cui, Ding and Wu (arXiv:2207.08849). Our seconds are wall time in the time
loop. The paper's are CPU time of its own C++ code on a Xeon Platinum 8268, always at full size."""


class _PaperPart(NamedTuple):
    title: str
    cases: Callable[[PaperCases], dict[str, Case]]
    report: Callable[[Runs, MPI.Comm], Findings]  # collective


def regenerate(study: Study, names: Sequence[str], settings: PaperCases) -> None:
    """Collective. Every case is validated before the first one runs."""
    with together(study.comm):
        cases = {name: PARTS[name].cases(settings) for name in chosen_parts(names or PARTS, PARTS)}
    for name, needed in cases.items():
        study.console.say(f"\n{PARTS[name].title}")
        runs = {
            key: Run(case, study.run(f"runs/{name}/{key}", case)) for key, case in needed.items()
        }
        findings = PARTS[name].report(runs, study.comm)
        study.show(findings.tables)
        on_first_rank(study.comm, partial(_record, study.folder, name, runs, findings, settings))
    study.console.say(f"\nWrote {study.folder / PAGE}, with {DATA} and the figures beside it")


def _record(folder: Path, name: str, runs: Runs, findings: Findings, settings: PaperCases) -> None:
    for file, draw in findings.figures.items():
        if not is_replaceable(folder / file, STUDY):  # the page links to this name
            set_aside(folder, [folder / file])
        save_picture(draw(), folder / file, STUDY)
    try:
        results = dict(json.loads((folder / DATA).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):  # the runs are still there to rebuild it from
        results = {}
    results[name] = {
        "conditions": _conditions(runs, settings),
        "tables": [table._asdict() for table in findings.tables],
        "figures": list(findings.figures),
        "runs": {key: run.summary for key, run in runs.items()},
        **findings.data,
    }
    results = {name: results[name] for name in PARTS if name in results}
    write_json(folder / DATA, results)
    write_text(folder / PAGE, "\n\n".join(_paragraphs(results)))


def _conditions(runs: Runs, settings: PaperCases) -> str:
    if not runs:
        return "These need no run."
    sizes = "; ".join(dict.fromkeys(run.describe() for run in runs.values()))
    changed = "".join(f", with `{override}`" for override in settings.overrides)
    counts = sorted({run.summary["ranks"] for run in runs.values()})
    ranks = " or ".join(format_count(count, "rank") for count in counts)
    return f"{sizes}{changed}. On {ranks}, {platform.machine()}, {target.describe()}."


def _paragraphs(results: Mapping[str, Any]) -> Iterator[str]:
    yield INTRODUCTION
    for name, part in results.items():
        yield f"## {PARTS[name].title}"
        yield part["conditions"]
        yield from (Table(**table).markdown() for table in part["tables"])
        yield from (f"![{PARTS[name].title}]({file})" for file in part["figures"])


def _report_limits(_runs: Runs, _comm: MPI.Comm) -> Findings:
    """Tables 1 to 3 and Figures 1 and 2."""
    data = {
        f"{dim}D-P{degree}-{kind}": as_data(_equal_rates(degree, dim, kind), c0=1.0)
        for dim in (2, 3)
        for degree in DEGREES
        for kind in KINDS
    }
    figures = {
        f"nodes-{dim}d.png": partial(
            node_figure,
            [_equal_rates(k, dim, kind) for kind in APPROACHES.values() for k in DEGREES],
        )
        for dim in (2, 3)
    }
    return Findings([_limits(2), _against_standard_step(), _limits(3)], data, figures)


def _limits(dim: int) -> Table:
    unequal, ones = [2] + [1] * (dim - 1), [1] * dim
    rows = []
    for kind in KINDS:
        row = [kind]
        row += [
            _fraction(decompose(2, rates, ones, kind).step_limit()) for rates in (ones, unequal)
        ]
        for degree in DEGREES:
            counts = {len(decompose(degree, rates, ones, kind).nodes) for rates in (ones, unequal)}
            row.append(" to ".join(map(str, sorted(counts))))
        rows.append(row)
    steps = [f"step at rates {':'.join(map(str, rates))}" for rates in (ones, unequal)]
    title = f"{dim}D: the bound-preserving Euler step over c0, and the number of internal nodes"
    return Table(title, ["decomposition", *steps, "P2 nodes", "P3 nodes"], rows)


def _against_standard_step() -> Table:
    columns = [(c0, approach) for c0 in (1.0, 0.5) for approach in APPROACHES]
    rows = []
    for degree in DEGREES:
        standard = StepRule("standard", 1.0, degree, 2, FORWARD_EULER, 1.0).choose((1, 1), ())
        limits = [_equal_rates(degree, 2, APPROACHES[name]).step_limit(c0) for c0, name in columns]
        rows.append([f"P{degree}", *map(_fraction, [standard, *limits])])
    header = ["degree", "standard", *(f"{name}, c0 = {c0:g}" for c0, name in columns)]
    return Table("2D steps at rates 1:1, beside the standard 1/(2k + 1) rule", header, rows)


def _fraction(value: float) -> str:
    return str(Fraction(value).limit_denominator(1000))


def _equal_rates(degree: int, dim: int, kind: str) -> Decomposition:
    return decompose(degree, [1] * dim, [1] * dim, kind)


PARTS = {
    "limits": _PaperPart("Step limits and nodes", lambda _: {}, _report_limits),
    "advection": _PaperPart("Example 1: linear advection", PaperCases.advection, report_advection),
    "instability": _PaperPart(
        "Linear stability of the paper's step", PaperCases.instability, report_instability
    ),
    "burgers": _PaperPart(
        "Example 2: Burgers' equation", lambda of: of.both_approaches("burgers"), report_burgers
    ),
    "mach80": _PaperPart(
        "Example 3: the Mach 80 jet",
        lambda of: of.both_approaches("mach80"),
        partial(report_jets, "mach80"),
    ),
    "mach2000": _PaperPart(
        "Example 4: the Mach 2000 jet",
        lambda of: of.both_approaches("mach2000"),
        partial(report_jets, "mach2000"),
    ),
    "ambient": _PaperPart(
        "The jets in gas of density 0.5", PaperCases.light_ambient, partial(report_jets, "ambient")
    ),
}
