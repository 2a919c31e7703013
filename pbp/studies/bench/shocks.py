"""Error against time on the shipped problems, on one core, beside Athena++ if there is one.

Both codes are timed by the processor's clock over their whole time loop. The first round also
finds the errors, and by those the meshes that Athena++ needs, without refinement and with it.
pbp runs each of its meshes both ways too, with the same finest cells.
"""

import bisect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pbp.case import Case
from pbp.digits import format_shape
from pbp.errors import RunError
from pbp.studies import Findings
from pbp.studies.bench import shock_report, timing
from pbp.studies.bench.athena import Athena, Outcome
from pbp.studies.bench.athena_inputs import ATHENA_MESHES, REFINED_MESHES, Refinement
from pbp.studies.bench.flows import Settings
from pbp.studies.bench.leaf_errors import leaf_averages
from pbp.studies.bench.shock_report import Record
from pbp.studies.meshes import finest_cells, in_proportion, uniform, with_finest
from pbp.studies.references import FINE_CELLS, FineMesh, require_reference
from pbp.studies.runs import Study

#: pbp's, by their cells along x. Other axes keep their proportions.
MESHES = {
    "shu_osher": (200, 400, 800),
    "leblanc": (450, 900, 1800),
    "sedov2d": (48, 64, 96),
    "sedov3d": (16, 24, 32),
    "mach2000": (120, 240, 480),  # refinement pays most on the finest
    "double_mach": (120, 240, 480),
    "alfven_wave": (16, 24, 32),
    "orszag_tang": (64, 96, 128),
    "brio_wu": (200, 400, 800),
    "kelvin_helmholtz": (24, 32, 40),
}
#: pbp's refinement, for a case that has none of its own. A mesh gets as many as halve it evenly.
LEVELS = {"sedov2d": 2, "sedov3d": 2, "mach2000": 2, "double_mach": 2}
_FARTHEST = 10  # in spans between the last two meshes: a line says nothing so far beyond them


class _Runs:
    """One code on one mesh, which has run once when this exists."""

    def __init__(
        self,
        case: Case,
        run: Callable[..., Outcome],
        fine: FineMesh,
        refinement: Refinement | None = None,
    ) -> None:
        self._case, self._run, self._refinement = case, run, refinement
        self._cells = tuple(finest_cells(case))
        self._seconds: list[float] = []
        self.first = self.run(fine)

    def run(self, fine: FineMesh | None = None) -> Outcome:
        try:
            outcome = self._run(self._case, fine)
        except RunError as error:
            place = f"{self._case.name} on {format_shape(self._cells)} cells"
            place += ", with refinement" if self._refinement or self._case.refinement.levels else ""
            raise RunError(f"{place}: {error}") from error.__cause__
        self._seconds.append(outcome.seconds)
        return outcome

    def record(self) -> dict[str, Any]:
        ours = {"levels": self._case.refinement.levels, "mean_cells": self.first.mean_cells}
        return {
            "cells": self._cells,
            "error": self.first.error,
            "stages": self.first.stages,
            "seconds": timing.spread(self._seconds),
            **(self._refinement._asdict() if self._refinement else {}),
            **(ours if self._case.refinement.levels else {}),
        }


def check(settings: Settings) -> None:
    for name in settings.problems:
        case, *_ = _cases(name, settings)
        if settings.athena is not None:
            Athena(settings.athena, case)


def measure(study: Study, settings: Settings) -> Findings:
    problems = {}
    for name in dict.fromkeys(settings.problems):
        study.console.say(f"{name}: measuring")
        problems[name] = _measure(name, settings, study.folder)
    figures = {"shocks.png": partial(shock_report.figure, problems)}
    return Findings(shock_report.tables(problems), {"problems": problems}, figures)


def _cases(name: str, settings: Settings) -> list[Case]:
    """Uniform from coarse to fine, and then those that can be refined."""
    case = settings.read_for_meshes(name)
    counts = sorted(set(settings.cells)) or MESHES[name][: settings.levels]
    levels = case.refinement.levels or LEVELS.get(name, 0)
    cases = [with_finest(case, in_proportion(case, count), levels) for count in counts]
    require_reference(uniform(cases[-1]))
    return [*map(uniform, cases), *(each for each in cases if each.refinement.levels)]


def _measure(name: str, settings: Settings, scratch: Path) -> dict[str, Any]:
    given, cases = settings.read(name), _cases(name, settings)
    first, fine = cases[0], FineMesh(given)
    peer = None if settings.athena is None else Athena(settings.athena, first)
    for case in [first, *[each for each in cases if each.refinement.levels][:1]]:
        timing.advance(timing.started(case), case.time.end, timing.WARMING_STEPS)
    ours = [_Runs(case, _run_pbp, fine) for case in cases]
    errors = [runs.first.error for runs in ours]

    def bracket(meshes: Mapping[int, Refinement | None]) -> list[_Runs]:
        """Athena++ on finer meshes until one beats our errors, less those too coarse to matter."""
        if peer is None:
            return []
        found: list[_Runs] = []
        for count, refinement in meshes.items():
            run = partial(peer.run, scratch, refinement=refinement)
            runs = _Runs(with_finest(given, in_proportion(given, count)), run, fine, refinement)
            if refinement and not runs.first.has_refined:  # it takes the keys without a criterion
                break
            found.append(runs)
            is_enough = runs.first.error <= min(errors) or runs.first.seconds > settings.patience
            if len(found) > 1 and is_enough:
                break
        while len(found) > 2 and found[1].first.error >= max(errors):
            del found[0]
        return found

    whole = bracket(dict.fromkeys(ATHENA_MESHES[name]))
    refined = bracket(REFINED_MESHES.get(name, {}))
    backwards = reversed([*ours, *whole, *refined])
    timing.interleave({runs: runs.run for runs in backwards}, settings.rounds - 1)
    pbp, athena, adaptive = ([runs.record() for runs in code] for code in (ours, whole, refined))
    for mesh in pbp:
        mesh["time_ratio"] = time_ratio(mesh, athena)
        mesh["refined_time_ratio"] = time_ratio(mesh, adaptive)
    return {
        "scheme": first.scheme.model_dump(),
        "fine_cells": FINE_CELLS[name],
        "pbp": [mesh for mesh in pbp if "levels" not in mesh],
        "pbp_refined": [mesh for mesh in pbp if "levels" in mesh],
        "athena": athena,
        "athena_refined": adaptive,
        "athena_configuration": peer and peer.configuration,
    }


def _run_pbp(case: Case, fine: FineMesh | None) -> Outcome:
    solver, error = timing.started(case), math.nan
    seconds = timing.cpu_seconds(timing.advance, solver, case.time.end)
    if fine:
        error = fine.error(leaf_averages(solver, fine.mesh, fine.variables))
    counts = solver.statistics()
    return Outcome(seconds, counts["stages"], error, mean_cells=counts["mean_cells"])


def time_ratio(ours: Record, peer: Sequence[Record]) -> dict[str, Any] | None:
    """Our time over the peer's to our error, round by round. Its meshes go from coarse to fine.

    `basis` is "interpolated", "extrapolated" beyond its finest mesh, or "lower bound" if even its
    coarsest is more accurate. There is no ratio if its errors give no slope to follow.
    """
    useful: list[Record] = []  # nobody would pay for a finer mesh that is no better
    for mesh in peer:
        if not useful or mesh["error"] < useful[-1]["error"]:
            useful.append(mesh)
    error = ours["error"]
    if useful and error >= useful[0]["error"]:
        basis, seconds = "lower bound", useful[0]["seconds"]["samples"]
    elif len(useful) > 1:
        index = bisect.bisect_left(useful, -error, key=lambda mesh: -mesh["error"])
        basis = "interpolated" if index < len(useful) else "extrapolated"
        coarse, fine = useful[: index + 1][-2:]
        share = math.log(error / coarse["error"]) / math.log(fine["error"] / coarse["error"])
        rounds = zip(coarse["seconds"]["samples"], fine["seconds"]["samples"], strict=True)
        if share > _FARTHEST:
            return None
        seconds = [short * (long / short) ** share for short, long in rounds]
    else:
        return None
    return {"basis": basis, **timing.ratio(ours["seconds"]["samples"], seconds)}
