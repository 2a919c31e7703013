"""One case under each of the three decompositions: what it costs, and what difference it makes."""

from collections.abc import Mapping
from typing import Any

from pbp.case import Case
from pbp.method.decomposition import KINDS, decompose
from pbp.studies.distance import distance
from pbp.studies.runs import Study, require_full_runs
from pbp.studies.tables import Table


def compare(study: Study, case: Case) -> dict[str, Any]:
    """Collective. Each run's summary, with its ratios to the optimal run and distance from it."""
    require_full_runs(case)
    results = {
        kind: study.run(kind, case.replace({"scheme.decomposition": kind})) for kind in KINDS
    }
    optimal = results["optimal"]
    # Linear stability may cut the optimal step short, so give the proved limits as well.
    rates = optimal.state.header.carry["solver"]["node_rates"]
    omegas = {
        kind: decompose(case.scheme.degree, rates, [1] * len(rates), kind).cfl_number
        for kind in KINDS
    }
    runs = {
        kind: {
            **result.summary,
            "step_ratio": result.summary["steps"] / optimal.summary["steps"],
            "time_ratio": result.summary["loop_seconds"] / optimal.summary["loop_seconds"],
            "limit_ratio": omegas["optimal"] / omegas[kind],
            "difference": distance(result.state, optimal.state, study.comm),
        }
        for kind, result in results.items()
    }
    return {"case": case.to_dict(), "decompositions": runs}


def table(findings: Mapping[str, Any]) -> Table:
    runs = findings["decompositions"]
    name = next(iter(runs["optimal"]["difference"]))
    header = ["decomposition", "steps", "redone", "seconds", "step ratio", "time ratio"]
    rows = [
        [
            kind,
            f"{run['steps']:,}",
            f"{run['rejected_steps']:,}",
            f"{run['loop_seconds']:.2f}",
            f"{run['step_ratio']:.2f}",
            f"{run['time_ratio']:.2f}",
            *(f"{run['difference'][name][norm]:.2e}" for norm in ("l1", "linf")),
            f"{run['limit_ratio']:.2f}",
        ]
        for kind, run in runs.items()
    ]
    title = f"Seconds in the time loop; ratios and the difference in {name} are against optimal"
    return Table(title, [*header, "L1 difference", "Linf difference", "limit ratio"], rows)
