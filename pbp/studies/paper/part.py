"""What the parts of the paper have in common."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

from pbp import shipped
from pbp.case import Case
from pbp.digits import format_shape
from pbp.driver.result import Result
from pbp.studies.runs import require_full_runs
from pbp.studies.tables import Findings, Table

DEGREES = (2, 3)
#: The paper's two approaches. The step rule "bp" gives τ0 with the one and τ1 with the other.
APPROACHES = {"optimal": "optimal", "classic": "zhang-shu"}


@dataclass(frozen=True)
class Settings:
    is_full_size: bool
    overrides: Sequence[str]

    def case(self, name: str, quick: Mapping[str, Any], changes: Mapping[str, Any]) -> Case:
        """A shipped case with `quick` at the quick size, then `changes`, then the user's own."""
        ours = {"scheme.preset": "paper", "output.checkpoint_minutes": 1}
        ours |= {**({} if self.is_full_size else quick), **changes}
        overrides = [f"{key}={json.dumps(value)}" for key, value in ours.items()]
        case = Case.read(shipped.cases()[name], [*overrides, *self.overrides])
        require_full_runs(case)
        return case


class Part(NamedTuple):
    """The runs that a part needs, by name, and how it reports on them (collectively)."""

    title: str
    cases: Callable[[Settings], dict[str, Case]]
    report: Callable[[Mapping[str, "Run"], MPI.Comm], Findings]


class Run(NamedTuple):
    case: Case
    result: Result

    @property
    def summary(self) -> dict[str, Any]:
        return self.result.summary

    def describe(self) -> str:
        return f"{format_shape(self.case.mesh.cells)} cells, t = {self.case.time.end:g}"


def scheme(degree: int, approach: str, step: str = "bp") -> dict[str, Any]:
    return {
        "scheme.degree": degree,
        "scheme.decomposition": APPROACHES[approach],
        "time.step": step,
    }


def both_approaches(name: str, quick: Mapping[str, Any], settings: Settings) -> dict[str, Case]:
    """Runs that are compared follow one another, in case the machine's speed drifts."""
    return {
        f"P{degree}-{approach}": settings.case(
            name, quick, {**scheme(degree, approach), "output.snapshots": 1}
        )
        for degree in DEGREES
        for approach in APPROACHES
    }


def cost_table(runs: Mapping[str, Run], paper_seconds: Mapping[str, float]) -> Table:
    """Steps and times of `both_approaches`, beside the paper's CPU times."""
    rows = []
    for degree in DEGREES:
        names = [f"P{degree}-{approach}" for approach in APPROACHES]
        steps = [runs[name].summary["steps"] for name in names]
        seconds = [runs[name].summary["loop_seconds"] for name in names]
        paper = [paper_seconds[name] for name in names]
        rows.append([f"P{degree}", *_pair(steps, 0), *_pair(seconds, 1), *_pair(paper, 0)])
    header = ["degree"]
    for quantity in ("steps", "seconds", "paper's seconds"):
        header += [f"{quantity}, optimal / classic", "ratio"]
    return Table("Cost; each ratio is classic over optimal", header, rows)


def _pair(values: Sequence[float], digits: int) -> list[str]:
    optimal, classic = values
    return [f"{optimal:,.{digits}f} / {classic:,.{digits}f}", f"{classic / optimal:.2f}"]
