"""What refinement gains on a case, beside the uniform mesh of its finest cells."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.case import Case
from pbp.digits import format_bytes, format_shape
from pbp.errors import InputError
from pbp.inputs.initial_from import Origin
from pbp.mesh.cells import Mesh
from pbp.studies import Findings, Table, references
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Settings
from pbp.studies.bench.lone_run import STATUS, LoneRun, run_alone
from pbp.studies.meshes import finest_cells, in_proportion, uniform, with_finest
from pbp.studies.runs import Study

_LEVELS = 2  # for a case that has none


def check(settings: Settings) -> None:
    _cases(settings)
    if not STATUS.exists():
        raise InputError(f"the part `refinement` reads the peak memory from {STATUS}, on Linux")


def _cases(settings: Settings) -> list[Case]:
    """Refined, from coarse to fine."""
    case = settings.read(settings.case)
    if isinstance(case.initial, Origin):
        raise InputError("initial.from: this part needs a case that starts from its own data")
    meshes = [in_proportion(case, count) for count in sorted(set(settings.cells))]
    levels = case.refinement.levels or _LEVELS
    cases = [with_finest(case, cells, levels) for cells in meshes or [finest_cells(case)]]
    for each in cases:
        if not each.refinement.levels:
            cells = format_shape(each.mesh.cells)
            raise InputError(f"--cells: a finest level needs even counts of cells, not {cells}")
    return cases


def measure(study: Study, settings: Settings) -> Findings:
    cases = _cases(settings)
    for case in (uniform(cases[0]), cases[0]):  # or compiling would set the peak of the memory
        run_alone(study.folder, case, steps=timing.WARMING_STEPS)
    source, mesh, reference = _reference(uniform(cases[-1]), study)
    found = []
    for case in cases:
        study.console.say(f"{case.name}, {format_shape(uniform(case).mesh.cells)}: measuring")
        found.append(_compare(case, mesh, reference, settings.rounds, study.folder))
    variable = cases[0].equation.instance.conserved[0]
    title = (
        f"{cases[0].name}, with a process for each run. The error is the mean one of {variable} on "
        f"{format_shape(mesh.cells)} cells, against {source}. The seconds are the time loop's"
    )
    data = {"reference": source, "fine_cells": mesh.cells, "meshes": found}
    return Findings([_table(title, found)], data)


def _reference(finest: Case, study: Study) -> tuple[str, Mesh, NDArray]:
    """Where it comes from, its mesh, and the first variable's averages there."""
    with suppress(InputError):
        references.require_reference(finest)
        cells = np.maximum(references.FINE_CELLS[finest.name], finest.mesh.cells).tolist()
        fine = with_finest(finest, cells)
        averages = references.reference_averages(fine)[:1]
        return "the reference of the part `shocks`", fine.mesh.build(), averages
    finer = with_finest(finest, [2 * count for count in finest.mesh.cells])
    mesh = finer.mesh.build()
    if finer.exact is not None:
        return "the exact solution", mesh, references.exact_averages(finer)[:1]
    study.console.say(f"{finer.name}, {format_shape(mesh.cells)}: running, as the reference")
    run = run_alone(study.folder, finer, mesh)
    assert run.averages is not None
    return "a uniform run on those", mesh, run.averages


def _compare(
    case: Case, mesh: Mesh, reference: NDArray, rounds: int, scratch: Path
) -> dict[str, Any]:
    cases = {"refined": case, "uniform": uniform(case)}
    first = {kind: run_alone(scratch, each, mesh) for kind, each in cases.items()}
    jobs = {kind: partial(run_alone, scratch, cases[kind]) for kind in reversed(cases)}
    later = timing.interleave(jobs, rounds - 1)
    refined, whole = (_record([first[kind], *later[kind]], reference) for kind in cases)
    ratios = {
        "seconds": timing.ratio(refined["seconds"]["samples"], whole["seconds"]["samples"]),
        **{
            key: refined[key] / whole[key] if whole[key] else math.nan
            for key in ("error", "mean_cells", "steps", "peak_bytes")
        },
    }
    place = {"cells": finest_cells(case), "levels": case.refinement.levels}
    return place | {"uniform": whole, "refined": refined, "ratios": ratios}


def _record(runs: Sequence[LoneRun], reference: NDArray) -> dict[str, Any]:
    """The error leaves out what is solid in the run or in the reference."""
    return {
        "error": float(np.nanmean(np.abs(runs[0].averages - reference))),
        "mean_cells": runs[0].mean_cells,
        "steps": runs[0].steps,
        "peak_bytes": max(run.peak_bytes for run in runs),
        "seconds": timing.spread(run.seconds for run in runs),
        "adapting": timing.spread(run.adapting for run in runs),
    }


def _table(title: str, found: Sequence[Mapping[str, Any]]) -> Table:
    rows = []
    for mesh in found:
        cells, ratios = format_shape(mesh["cells"]), mesh["ratios"]
        for kind, levels in [("uniform", 0), ("refined", mesh["levels"])]:
            run = mesh[kind]
            counts = f"{run['error']:.3e}", f"{run['mean_cells']:,.0f}", f"{run['steps']:,}"
            costs = format_bytes(run["peak_bytes"]), timing.format_spread(run["seconds"])
            rows.append([cells, str(levels), *counts, *costs, f"{run['adapting']['median']:.1%}"])
        plain = (f"{ratios[key]:.3f}" for key in ("error", "mean_cells", "steps", "peak_bytes"))
        rows.append(["ratio", "", *plain, timing.format_spread(ratios["seconds"], 3), ""])
    header = ["finest mesh", "levels", "error", "mean cells", "steps", "peak memory", "seconds"]
    return Table(title, [*header, "changing the mesh"], rows)
