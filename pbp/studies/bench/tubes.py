"""A survey of random shock tubes, beside Athena++ if there is one. Nothing here is timed."""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pbp.case import Case
from pbp.case.overrides import parse_override
from pbp.digits import format_count
from pbp.errors import InputError, RunError
from pbp.inputs.keys import dotted
from pbp.names import match
from pbp.studies.bench import athena_inputs
from pbp.studies.bench.athena_program import AthenaProgram
from pbp.studies.bench.flows import Settings, started
from pbp.studies.references.tubes import (
    CELLS,
    LARGE_ERROR,
    MOST_STEPS,
    Tube,
    bad_tubes,
    random_tubes,
    tube_error,
)
from pbp.studies.runs import Study, require_full_runs
from pbp.studies.tables import Findings, Table

_LISTED = 10  # of the worst tubes; the data have them all
_LARGE = f"above {LARGE_ERROR:.0%}"


def check(settings: Settings, rank_count: int) -> None:
    if rank_count > 1:
        raise InputError("the part `tubes` runs on one core: start it without mpirun")
    (tube,) = random_tubes(settings.seed, 1)
    for key, _ in map(parse_override, settings.overrides):
        if not match(str(key[0]), ["scheme", "time"]):
            raise InputError(f"--set {dotted(key)}: the part `tubes` sets up its own problems")
    case = _case(tube, settings.overrides)
    require_full_runs(case)
    if (case.time.start, case.time.end) != (0, tube.end):
        raise InputError("--set: each of the tubes has its own time.start and time.end")
    if settings.athena is not None:
        AthenaProgram(settings.athena, "shock_tube")


def measure(study: Study, settings: Settings) -> Findings:
    tubes = random_tubes(settings.seed, settings.count)
    errors = {"pbp": [pbp_error(tube, settings.overrides) for tube in tubes]}
    data: dict[str, Any] = {"scheme": _case(tubes[0], settings.overrides).scheme.model_dump()}
    if settings.athena is not None:
        program = AthenaProgram(settings.athena, "shock_tube")
        errors["athena"] = [athena_error(tube, program, study.folder) for tube in tubes]
        data["athena_configuration"] = program.configuration
        data["bad"] = bad_tubes(errors["pbp"], errors["athena"])
        solved = list(filter(math.isfinite, errors["athena"]))
        ratio = np.median(errors["pbp"]) / np.median(solved) if solved else math.inf
        data["median_ratio"] = _finite(ratio)
    data |= {code: _summary(found) for code, found in errors.items()}
    data["tubes"] = [tube._asdict() for tube in tubes]
    return Findings([_overview(data, settings), *_worst(tubes, errors, data.get("bad"))], data)


def pbp_error(tube: Tube, overrides: Sequence[str] = ()) -> float:
    """Infinite if the run fails or stalls. The overrides are those of `--set`."""
    case = _case(tube, overrides)
    try:
        solver = started(case, MPI.COMM_SELF)
        while solver.time < tube.end and solver.step < MOST_STEPS:
            solver.advance(tube.end)
    except RunError:
        return math.inf
    if solver.time < tube.end:
        return math.inf
    averages = solver.coefficients((slice(0, CELLS),))[..., 0]
    return tube_error(tube, *case.equation.instance.to_primitive(list(averages.T)))


def athena_error(tube: Tube, program: AthenaProgram, scratch: Path) -> float:
    """Infinite if the run stalls or ends with values that are not finite."""
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        if program.solve(Path(name), athena_inputs.tube_blocks(tube)).limit != "time":
            return math.inf
        fields = program.last_output(Path(name))[0].fields
    return tube_error(tube, *(fields[name][:, 0, 0, 0] for name in ("rho", "vel", "press")))


def _case(tube: Tube, overrides: Sequence[str]) -> Case:
    return tube.case().replace({dotted(k): value for k, value in map(parse_override, overrides)})


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _summary(errors: Sequence[float]) -> dict[str, Any]:
    solved = list(filter(math.isfinite, errors))
    return {
        "median": _finite(np.median(errors)),
        "worst": max(solved, default=None),
        "large": sum(error > LARGE_ERROR for error in errors),
        "failures": len(errors) - len(solved),
        "errors": list(map(_finite, errors)),
    }


def _format(error: float | None) -> str:
    return "failed" if error is None or math.isinf(error) else f"{error:.3g}"


def _overview(data: dict[str, Any], settings: Settings) -> Table:
    title = (
        f"{format_count(settings.count, 'tube')} of {CELLS} cells, from the seed {settings.seed}"
    )
    if "bad" in data:
        title += f": {len(data['bad'])} bad"
    if data.get("median_ratio") is not None:
        title += f", and the median error is {data['median_ratio']:.2f} of Athena++'s"
    rows = [
        [name, _format(of["median"]), _format(of["worst"]), str(of["large"]), str(of["failures"])]
        for name, code in [("pbp", "pbp"), ("Athena++", "athena")]
        if (of := data.get(code))
    ]
    return Table(title, ["code", "median error", "worst error", _LARGE, "of which failed"], rows)


def _worst(
    tubes: Sequence[Tube], errors: dict[str, list[float]], bad: list[int] | None
) -> list[Table]:
    ours = errors["pbp"]
    chosen = [i for i, error in enumerate(ours) if error > LARGE_ERROR] if bad is None else bad
    rows = [
        [
            str(i),
            f"{tubes[i].gamma:.4g}",
            *(", ".join(f"{v:.3g}" for v in gas) for gas in (tubes[i].left, tubes[i].right)),
            *(_format(found[i]) for found in errors.values()),
        ]
        for i in sorted(chosen, key=lambda i: -ours[i])[:_LISTED]
    ]
    title = f"The worst of the tubes {_LARGE}" if bad is None else "The worst of the bad tubes"
    header = ["tube", "γ", "left ρ, u, p", "right ρ, u, p", "error"]
    return [Table(title, header if bad is None else [*header, "Athena++'s"], rows)] if rows else []
