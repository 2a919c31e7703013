"""Errors and orders of a case on meshes that are refined by factors of two."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

from pbp.case import Case
from pbp.digits import format_shape
from pbp.driver.resources import require_memory
from pbp.errors import InputError
from pbp.parallel.partition import FirstCuts
from pbp.solver.problem import Problem
from pbp.studies.distance import NORMS, Norms, distance
from pbp.studies.runs import Study, require_full_runs
from pbp.studies.tables import Table


def refined(case: Case, factor: int) -> Case:
    """An axis of one cell stays so. A step that is a number shrinks with the cells."""
    cells = [count * factor if count > 1 else 1 for count in case.mesh.cells]
    finer = case.replace({"mesh.cells": cells, "output.snapshots": 1})
    if not isinstance(case.time.step, str) and finer.time.step == case.time.step:
        return finer.replace({"time.step": case.time.step / factor})
    return finer


def converge(study: Study, case: Case, level_count: int) -> dict[str, Any]:
    """Collective. Without an exact solution, each mesh is measured against the next."""
    require_full_runs(case)
    if max(case.mesh.cells) == 1:
        raise InputError("mesh.cells: an axis needs at least 2 cells to be refined")
    if case.uses_noise:
        raise InputError("random(seed) has other values on each mesh, so nothing can converge")
    cases = [refined(case, 2**level) for level in range(level_count)]
    cuts = FirstCuts.of(cases[-1].mesh, study.comm.size)
    require_memory(Problem(cases[-1]), cuts, study.comm)  # before time goes into the others
    results = [study.run("x".join(map(str, each.mesh.cells)), each) for each in cases]
    if case.exact is not None:
        errors = [result.summary["errors"] for result in results]
    else:
        errors = [distance(a.state, b.state, study.comm) for a, b in pairwise(results)] + [{}]
    coarser: list[Norms] = [{}, *errors[:-1]]
    levels = [
        {
            "cells": each.mesh.cells,
            "steps": result.summary["steps"],
            "loop_seconds": result.summary["loop_seconds"],
            "errors": fine,
            "orders": orders(coarse, fine),
        }
        for each, result, coarse, fine in zip(cases, results, coarser, errors, strict=True)
    ]
    reference = "exact solution" if case.exact is not None else "next finer mesh"
    return {"case": case.to_dict(), "reference": reference, "levels": levels}


def orders(coarse: Norms, fine: Norms) -> dict[str, dict[str, float | None]]:
    """None where an error is zero, or not finite."""

    def order(before: float | None, after: float | None) -> float | None:
        if before and after and math.isfinite(before) and math.isfinite(after):
            return math.log2(before) - math.log2(after)
        return None

    return {
        name: {norm: order(coarse[name][norm], fine[name][norm]) for norm in NORMS}
        for name in fine
        if name in coarse
    }


def tables(findings: Mapping[str, Any]) -> Iterator[Table]:
    levels = findings["levels"]
    header = ["cells", "steps", "L1", "order", "L2", "order", "Linf", "order"]
    for name in levels[0]["errors"]:
        rows = [_row(level, name) for level in levels if level["errors"]]
        yield Table(f"Error of {name} against the {findings['reference']}", header, rows)


def _row(level: Mapping[str, Any], name: str) -> Sequence[str]:
    row = [format_shape(level["cells"]), f"{level['steps']:,}"]
    for norm in NORMS:
        error, order = level["errors"][name][norm], level["orders"].get(name, {}).get(norm)
        row += ["nan" if error is None else f"{error:.4e}", "" if order is None else f"{order:.2f}"]
    return row
