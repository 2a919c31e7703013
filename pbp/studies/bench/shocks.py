"""Error against time on the shipped problems, on one core, beside Athena++ if there is one.

Both codes are timed by the processor's clock over their whole time loop. The first round also
finds the errors, and by those the meshes that Athena++ needs, without refinement and with it.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pbp import shipped
from pbp.case import Case
from pbp.digits import format_shape
from pbp.errors import InputError, RunError
from pbp.studies.bench import shock_report, timing
from pbp.studies.bench.athena_inputs import Refinement
from pbp.studies.bench.athena_peer import AthenaPeer, Outcome
from pbp.studies.bench.flows import Settings, started
from pbp.studies.bench.same_error import time_ratio
from pbp.studies.bench.shock_meshes import ATHENA_MESHES, MESHES, REFINED_MESHES
from pbp.studies.references import require_reference
from pbp.studies.references.fine_mesh import FINE_CELLS, FineMesh
from pbp.studies.runs import Study, require_full_runs
from pbp.studies.tables import Findings

_Run = Callable[[Case, FineMesh | None], Outcome]


class _Runs:
    """One code on one mesh, which has run once when this exists."""

    def __init__(
        self, case: Case, run: _Run, judge: FineMesh, refinement: Refinement | None = None
    ) -> None:
        self._case, self._run, self._refinement = case, run, refinement
        seconds, self._stages, error, self.has_refined = self._outcome(judge)
        assert error is not None
        self.error = error
        self.seconds = [seconds]

    def repeat(self) -> None:
        self.seconds.append(self._outcome(None).seconds)

    def record(self) -> dict[str, Any]:
        return {
            "cells": self._case.mesh.cells,
            "error": self.error,
            "stages": self._stages,
            "seconds": timing.spread(self.seconds),
            **(self._refinement._asdict() if self._refinement else {}),
        }

    def _outcome(self, judge: FineMesh | None) -> Outcome:
        try:
            return self._run(self._case, judge)
        except RunError as error:
            place = f"{self._case.name} on {format_shape(self._case.mesh.cells)} cells"
            place += ", with refinement" if self._refinement else ""
            raise RunError(f"{place}: {error}") from error.__cause__


def check(settings: Settings, rank_count: int) -> None:
    if rank_count > 1:
        raise InputError("the part `shocks` times single cores: start it without mpirun")
    for name in settings.problems:
        cases = _cases(name, settings)
        if settings.athena is not None:
            AthenaPeer(settings.athena, cases[0])


def measure(study: Study, settings: Settings) -> Findings:
    problems = {}
    for name in dict.fromkeys(settings.problems):
        study.console.say(f"{name}: measuring")
        problems[name] = _measure(_cases(name, settings), settings, study.folder)
    figures = {"shocks.png": partial(shock_report.figure, problems)}
    return Findings(shock_report.tables(problems), {"problems": problems}, figures)


def _cases(name: str, settings: Settings) -> list[Case]:
    case = Case.read(shipped.cases()[name], settings.overrides)
    if case.mesh.cells != _shipped_cells(name):
        raise InputError("--set mesh.cells: the part `shocks` takes its meshes from --cells")
    require_full_runs(case)
    counts = sorted(set(settings.cells)) or MESHES[name][: settings.levels]
    cases = [_with_cells(case, count) for count in counts]
    require_reference(cases[-1])
    return cases


def _shipped_cells(name: str) -> tuple[int, ...]:
    return Case.read(shipped.cases()[name]).mesh.cells


def _with_cells(case: Case, count: int) -> Case:
    cells = _shipped_cells(case.name)
    return case.replace({"mesh.cells": [max(1, round(count * n / cells[0])) for n in cells]})


def _measure(cases: Sequence[Case], settings: Settings, scratch: Path) -> dict[str, Any]:
    first, judge = cases[0], FineMesh(cases[0])
    started(first, MPI.COMM_SELF).advance(first.time.end)  # whatever loads at first use
    ours = [_Runs(case, _run_pbp, judge) for case in cases]
    uniform, refined, configuration = [], [], None
    if settings.athena is not None:
        peer = AthenaPeer(settings.athena, first)
        configuration = peer.configuration

        def series(meshes: dict[int, Any]) -> Iterator[_Runs]:
            for count, refinement in meshes.items():
                run = partial(peer.run, scratch, refinement=refinement)
                runs = _Runs(_with_cells(first, count), run, judge, refinement)
                if refinement and not runs.has_refined:  # it accepts the keys without a criterion
                    return
                yield runs

        errors = [runs.error for runs in ours]
        uniform, refined = (
            _bracket(series(meshes), errors, settings.patience)
            for meshes in (
                dict.fromkeys(ATHENA_MESHES[first.name]),
                REFINED_MESHES.get(first.name, {}),
            )
        )
    backwards = reversed([*ours, *uniform, *refined])
    timing.interleave({runs: runs.repeat for runs in backwards}, settings.rounds - 1)
    pbp, athena, adaptive = ([runs.record() for runs in code] for code in (ours, uniform, refined))
    for mesh in pbp:
        mesh["time_ratio"] = time_ratio(mesh, athena)
        mesh["refined_time_ratio"] = time_ratio(mesh, adaptive)
    return {
        "scheme": first.scheme.model_dump(),
        "fine_cells": FINE_CELLS[first.name],
        "pbp": pbp,
        "athena": athena,
        "athena_refined": adaptive,
        "athena_configuration": configuration,
    }


def _run_pbp(case: Case, judge: FineMesh | None) -> Outcome:
    solver, end = started(case, MPI.COMM_SELF), case.time.end
    start = time.process_time()
    while solver.time < end:
        solver.advance(end)
    seconds, error = time.process_time() - start, None
    if judge:
        whole = tuple(slice(0, count) for count in case.mesh.cells)
        error = judge.polynomial_error(solver.coefficients(whole), case.scheme.degree)
    return Outcome(seconds, solver.statistics()["stages"], error)


def _bracket(series: Iterable[_Runs], errors: Sequence[float], patience: float) -> list[_Runs]:
    """Finer and finer meshes until one beats these errors, less those too coarse to matter."""
    found: list[_Runs] = []
    for runs in series:
        found.append(runs)
        if len(found) > 1 and (runs.error <= min(errors) or runs.seconds[0] > patience):
            break
    while len(found) > 2 and found[1].error >= max(errors):
        del found[0]
    return found
