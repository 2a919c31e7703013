"""Running the chosen parts, and gathering all that a folder holds into one page."""

import json
import platform
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pbp.digits import format_count
from pbp.io.folder import set_aside, write_json, write_text
from pbp.io.own_pictures import STUDY, is_replaceable
from pbp.parallel.together import on_first_rank, together
from pbp.plotting.canvas import save_picture
from pbp.simd import target
from pbp.studies.paper.advection import ADVECTION, INSTABILITY
from pbp.studies.paper.burgers import BURGERS
from pbp.studies.paper.jets import AMBIENT, MACH80, MACH2000
from pbp.studies.paper.limits import LIMITS
from pbp.studies.paper.part import Run, Settings
from pbp.studies.runs import Study, chosen_parts
from pbp.studies.tables import Findings, Table

PARTS = {
    "limits": LIMITS,
    "advection": ADVECTION,
    "instability": INSTABILITY,
    "burgers": BURGERS,
    "mach80": MACH80,
    "mach2000": MACH2000,
    "ambient": AMBIENT,
}
PAGE, DATA = "results.md", "results.json"
INTRODUCTION = """# The paper's tables and figures

From runs of pbp, after Cui, Ding and Wu (arXiv:2207.08849). Our seconds are wall time in the time
loop. The paper's are CPU time of its own C++ code on a Xeon Platinum 8268, always at full size."""


def regenerate(study: Study, names: Sequence[str], settings: Settings) -> None:
    """Collective. Every case is validated before the first one runs."""
    with together(study.comm):
        cases = {name: PARTS[name].cases(settings) for name in chosen_parts(names or PARTS, PARTS)}
    for name, needed in cases.items():
        study.console.say(f"\n{PARTS[name].title}")
        runs = {
            key: Run(case, study.run(f"runs/{name}/{key}", case)) for key, case in needed.items()
        }
        findings = PARTS[name].report(runs, study.comm)
        for table in findings.tables:
            study.console.say(f"\n{table.markdown()}")
        on_first_rank(study.comm, partial(_record, study.folder, name, runs, findings, settings))
    study.console.say(f"\nWrote {study.folder / PAGE}, with {DATA} and the figures beside it")


def _record(
    folder: Path, name: str, runs: Mapping[str, Run], findings: Findings, settings: Settings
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
        "conditions": _conditions(runs, settings),
        "tables": [table._asdict() for table in findings.tables],
        "figures": list(findings.figures),
        "runs": {key: run.summary for key, run in runs.items()},
        **findings.data,
    }
    results = {name: results[name] for name in PARTS if name in results}
    write_json(folder / DATA, results)
    write_text(folder / PAGE, "\n\n".join(_paragraphs(results)))


def _conditions(runs: Mapping[str, Run], settings: Settings) -> str:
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
