"""Error against time on the shipped problems, on one core, beside Athena++ if there is one.

Both codes are timed by the processor's clock over their whole time loop. The first round also
finds the errors, and by those the meshes that Athena++ needs.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pbp import shipped
from pbp.case import Case
from pbp.errors import InputError, RunError
from pbp.output.units import format_shape
from pbp.studies.bench import shock_report, timing
from pbp.studies.bench.athena_peer import AthenaPeer, Outcome
from pbp.studies.bench.flows import Settings, started
from pbp.studies.bench.same_error import time_ratio
from pbp.studies.references import WAVES, density_error, require_reference
from pbp.studies.references.waves import wave_error
from pbp.studies.runs import Study, require_full_runs
from pbp.studies.tables import Findings

#: Cells along x. The other axes keep the shipped mesh's proportions.
MESHES = {
    "shu_osher": (200, 400, 800),
    "leblanc": (450, 900, 1800),
    "sedov2d": (48, 64, 96),
    "sedov3d": (16, 24, 32),
    "mach2000": (120, 160, 240),
    "alfven_wave": (10, 12, 16),  # errors around 1e-5
    "orszag_tang": (64, 96, 128),
    "brio_wu": (200, 400, 800),
}
#: Initial jumps and the nozzle's edges lie on faces. On coarser meshes the error hardly grows,
#: since the reference's own averages blur.
ATHENA_MESHES = {
    "shu_osher": (200, 400, 600, 800, 1200, 1600, 2400, 3200),
    "leblanc": (54, 108, 225, 450, 900, 1800, 3600, 7200, 14400),
    "sedov2d": (12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384),
    "sedov3d": (12, 16, 24, 32, 48, 64, 96),
    "mach2000": (20, 30, 40, 60, 80, 120, 160, 240, 480),
    "alfven_wave": (32, 64, 128, 256, 384, 512, 768),
    # Cutting the reference's cells blurs it, which lowers an error by 1% at 96, and more beyond.
    "orszag_tang": (48, 64, 96, 128, 256, 512),
    "brio_wu": (100, 200, 400, 800, 1600, 3200),
}


class _Runs:
    """One code on one mesh, which has run once when this exists."""

    def __init__(self, case: Case, run: Callable[[Case, bool], Outcome]) -> None:
        self._case, self._run = case, run
        seconds, self._stages, density, error = self._outcome(with_result=True)
        if error is None:
            assert density is not None
            error = density_error(case, density)
        self.error = error
        self.seconds = [seconds]

    def repeat(self) -> None:
        self.seconds.append(self._outcome(with_result=False).seconds)

    def record(self) -> dict[str, Any]:
        return {
            "cells": self._case.mesh.cells,
            "error": self.error,
            "stages": self._stages,
            "seconds": timing.spread(self.seconds),
        }

    def _outcome(self, with_result: bool) -> Outcome:
        try:
            return self._run(self._case, with_result)
        except RunError as error:
            place = f"{self._case.name} on {format_shape(self._case.mesh.cells)} cells"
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
    case = Case.read(shipped.cases()[name], settings.jet_overrides)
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
    started(cases[0], MPI.COMM_SELF).advance(cases[0].time.end)  # whatever loads at first use
    ours = [_Runs(case, _run_pbp) for case in cases]
    theirs, configuration = [], None
    if settings.athena is not None:
        peer = AthenaPeer(settings.athena, cases[0])
        errors = [runs.error for runs in ours]
        theirs = _bracket(cases[0], partial(peer.run, scratch), errors, settings.patience)
        configuration = peer.configuration
    backwards = reversed([*ours, *theirs])
    timing.interleave({runs: runs.repeat for runs in backwards}, settings.rounds - 1)
    pbp, athena = ([runs.record() for runs in code] for code in (ours, theirs))
    return {
        "scheme": cases[0].scheme.model_dump(),
        "pbp": [mesh | {"time_ratio": time_ratio(mesh, athena)} for mesh in pbp],
        "athena": athena,
        "athena_configuration": configuration,
    }


def _run_pbp(case: Case, with_result: bool) -> Outcome:
    solver, end = started(case, MPI.COMM_SELF), case.time.end
    start = time.process_time()
    while solver.time < end:
        solver.advance(end)
    seconds = time.process_time() - start
    stages = solver.statistics()["stages"]
    if not with_result:
        return Outcome(seconds, stages, None)
    whole = tuple(slice(0, count) for count in case.mesh.cells)
    averages = solver.coefficients(whole)[..., 0]
    if case.name in WAVES:
        return Outcome(seconds, stages, None, wave_error(case, averages))
    return Outcome(seconds, stages, averages[..., 0])


def _bracket(
    case: Case, run: Callable[[Case, bool], Outcome], errors: Sequence[float], patience: float
) -> list[_Runs]:
    """Finer and finer meshes until one beats these errors, less those too coarse to matter."""
    found: list[_Runs] = []
    for count in ATHENA_MESHES[case.name]:
        found.append(_Runs(_with_cells(case, count), run))
        is_enough = found[-1].error <= min(errors) or found[-1].seconds[0] > patience
        if is_enough and len(found) > 1:
            break
    while len(found) > 2 and found[1].error >= max(errors):
        del found[0]
    return found
