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
from pbp.studies.meshes import read_uniform
from pbp.studies.paper_examples import (
    ADVECTION_SECONDS,
    APPROACHES,
    DEGREES,
    Run,
    Runs,
    report_advection,
    report_burgers,
    report_instability,
    report_jets,
)
from pbp.studies.runs import Study, chosen_parts, require_full_runs

PAGE, DATA = "results.md", "results.json"
INTRODUCTION = """# The paper's tables and figures

From runs of pbp, after Cui, Ding and Wu (arXiv:2207.08849). Our seconds are wall time in the time
loop. The paper's are CPU time of its own C++ code on a Xeon Platinum 8268, always at full size."""


STEP_RULES = {"tau0": "bp", "tau1": "classic", "tau2": "standard"}
#: What the quick size changes in each case.
QUICK: dict[str, dict[str, Any]] = {
    "advection": {"mesh.cells": [40, 40], "time.end": 10},
    "burgers": {"mesh.cells": [64, 64]},
    "mach80": {"mesh.cells": [120, 60]},
    "mach2000": {"mesh.cells": [120, 60]},
}
ADVECTION_SNAPSHOTS = 25


class _Variant(NamedTuple):
    """Of a shipped case."""

    name: str
    degree: int
    approach: str = "optimal"
    step: str = "bp"
    changes: Mapping[str, Any] = {}

    def case(self, size: str, overrides: Sequence[str]) -> Case:
        has_history = self.name == "advection"  # of its error, which needs all coefficients
        keys = {
            "scheme.preset": "paper",
            "scheme.degree": self.degree,
            "scheme.decomposition": APPROACHES[self.approach],
            "time.step": self.step,
            "output.checkpoint_minutes": 1,
            "output.snapshots": ADVECTION_SNAPSHOTS if has_history else 1,
            **(QUICK[self.name] if size == "quick" else {}),
            **self.changes,
        }
        ours = [f"{key}={json.dumps(value)}" for key, value in keys.items()]
        case = read_uniform(self.name, [*ours, *overrides])
        require_full_runs(case)
        return case.replace({"output.coefficients": "all"}) if has_history else case


class _Part(NamedTuple):
    title: str
    runs: Mapping[str, _Variant]
    report: Callable[[Runs, MPI.Comm], Findings]  # collective


def regenerate(study: Study, names: Sequence[str], size: str, overrides: Sequence[str]) -> None:
    """Collective. Every case is validated before the first one runs."""
    with together(study.comm):
        cases = {
            name: {key: run.case(size, overrides) for key, run in PARTS[name].runs.items()}
            for name in chosen_parts(names or PARTS, PARTS)
        }
    for name, needed in cases.items():
        study.console.say(f"\n{PARTS[name].title}")
        runs = {
            key: Run(case, study.run(f"runs/{name}/{key}", case)) for key, case in needed.items()
        }
        findings = PARTS[name].report(runs, study.comm)
        study.show(findings.tables)
        on_first_rank(study.comm, partial(_record, study.folder, name, runs, findings, overrides))
    study.console.say(f"\nWrote {study.folder / PAGE}, with {DATA} and the figures beside it")


def _record(
    folder: Path, name: str, runs: Runs, findings: Findings, overrides: Sequence[str]
) -> None:
    for file, draw in findings.figures.items():
        if not is_replaceable(folder / file, STUDY):  # the page links to this name
            set_aside(folder, [folder / file])
        save_picture(draw(), folder / file, STUDY)
    try:
        results = dict(json.loads((folder / DATA).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):  # the runs are still there to rebuild it from
        results = {}
    results[name] = {
        "conditions": _conditions(runs, overrides),
        "tables": [table._asdict() for table in findings.tables],
        "figures": list(findings.figures),
        "runs": {key: run.summary for key, run in runs.items()},
        **findings.data,
    }
    results = {name: results[name] for name in PARTS if name in results}
    write_json(folder / DATA, results)
    write_text(folder / PAGE, "\n\n".join(_paragraphs(results)))


def _conditions(runs: Runs, overrides: Sequence[str]) -> str:
    if not runs:
        return "These need no run."
    sizes = "; ".join(dict.fromkeys(run.describe() for run in runs.values()))
    changed = "".join(f", with `{override}`" for override in overrides)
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


def _both_approaches(name: str) -> dict[str, _Variant]:
    """Runs that are compared follow one another, in case the machine's speed drifts."""
    return {f"P{k}-{way}": _Variant(name, k, way) for k in DEGREES for way in APPROACHES}


def _jet(title: str, name: str) -> _Part:
    return _Part(title, _both_approaches(name), partial(report_jets, name))


_ADVECTION = {
    f"P{degree}-{approach}-{tau}": _Variant("advection", degree, approach, STEP_RULES[tau])
    for degree in DEGREES
    for approach, tau in ADVECTION_SECONDS
}
# Along x, the paper's P3 step is linearly unstable.
_ALONG_X = {"equation.velocity": [1, 0], "initial.u": "sin(pi*x)", "exact.u": "sin(pi*(x - t))"}
_INSTABILITY = {
    "P3-tau0": _Variant("advection", 3, changes=_ALONG_X),
    "P3-auto": _Variant("advection", 3, step="auto", changes=_ALONG_X),
}
_AMBIENT = {
    f"{name}-P2-optimal": _Variant(name, 2, changes={"constants.ambient_density": 0.5})
    for name in ("mach80", "mach2000")
}
PARTS = {
    "limits": _Part("Step limits and nodes", {}, _report_limits),
    "advection": _Part("Example 1: linear advection", _ADVECTION, report_advection),
    "instability": _Part("Linear stability of the paper's step", _INSTABILITY, report_instability),
    "burgers": _Part("Example 2: Burgers' equation", _both_approaches("burgers"), report_burgers),
    "mach80": _jet("Example 3: the Mach 80 jet", "mach80"),
    "mach2000": _jet("Example 4: the Mach 2000 jet", "mach2000"),
    "ambient": _Part("The jets in gas of density 0.5", _AMBIENT, partial(report_jets, "ambient")),
}
