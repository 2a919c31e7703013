"""One case on finer meshes or with each decomposition, and the distances between its states."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.case import Case
from pbp.digits import format_shape
from pbp.driver.resources import require_memory
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.io.evaluation import gather
from pbp.io.state import State
from pbp.method.basis import basis_values, tensor_gauss_rule
from pbp.method.decomposition import KINDS, decompose
from pbp.parallel.partition import FirstCuts
from pbp.parallel.together import together
from pbp.solver.problem import Problem
from pbp.studies import Findings, Table
from pbp.studies.meshes import uniform
from pbp.studies.runs import Study, require_full_runs

NORMS = ("l1", "l2", "linf")
_POINTS_AT_ONCE = 200_000

Norms = dict[str, dict[str, float]]  # by conserved variable, then by norm
#: At offsets [cell, point, axis]: the values [cell, variable, point], and which cells are solid.
Values = tuple[NDArray, NDArray | bool]


def refined(case: Case, factor: int) -> Case:
    """An axis of one cell stays so. A step that is a number shrinks with the cells."""
    cells = [count * factor if count > 1 else 1 for count in case.mesh.cells]
    finer = case.replace({"mesh.cells": cells, "output.snapshots": 1})
    if not isinstance(case.time.step, str) and finer.time.step == case.time.step:
        return finer.replace({"time.step": case.time.step / factor})
    return finer


def _without_levels(study: Study, case: Case) -> Case:
    """Runs that each pick their own cells would tell neither an order nor a step's gain."""
    whole = uniform(case)
    if case.refinement.levels:
        cells = format_shape(whole.mesh.cells)
        study.console.say(f"Without refinement, on the {cells} cells of its finest level")
    return whole


def converge(study: Study, case: Case, levels: int) -> Findings:
    """Collective. Without an exact solution, each mesh is measured against the next."""
    require_full_runs(case)
    case = _without_levels(study, case)
    if max(case.mesh.cells) == 1:
        raise InputError("mesh.cells: an axis needs at least 2 cells to be refined")
    if case.uses_noise:
        raise InputError("random(seed) has other values on each mesh, so nothing can converge")
    cases = [refined(case, 2**level) for level in range(levels)]
    cuts = FirstCuts.of(cases[-1].mesh, study.comm.size)
    require_memory(Problem(cases[-1]), cuts, study.comm)  # before time goes into the others
    results = [study.run("x".join(map(str, each.mesh.cells)), each) for each in cases]
    if case.exact is not None:
        errors = [result.summary["errors"] for result in results]
    else:
        errors = [distance(a.state, b.state, study.comm) for a, b in pairwise(results)] + [{}]
    coarser: list[Norms] = [{}, *errors[:-1]]
    found = [
        {
            "cells": each.mesh.cells,
            "steps": result.summary["steps"],
            "loop_seconds": result.summary["loop_seconds"],
            "errors": fine,
            "orders": {
                name: {norm: _order(coarse[name][norm], fine[name][norm]) for norm in NORMS}
                for name in fine
                if coarse
            },
        }
        for each, result, coarse, fine in zip(cases, results, coarser, errors, strict=True)
    ]
    reference = "exact solution" if case.exact is not None else "next finer mesh"
    header = ["cells", "steps", "L1", "order", "L2", "order", "Linf", "order"]
    tables = [
        Table(
            f"Error of {name} against the {reference}",
            header,
            [_error_row(level, name) for level in found if level["errors"]],
        )
        for name in errors[0]
    ]
    return Findings(tables, {"case": case.to_dict(), "reference": reference, "levels": found})


def _order(coarse: float | None, fine: float | None) -> float | None:
    """None where an error is zero, or not finite."""
    if coarse and fine and math.isfinite(coarse) and math.isfinite(fine):
        return math.log2(coarse) - math.log2(fine)
    return None


def _error_row(level: Mapping[str, Any], name: str) -> Sequence[str]:
    row = [format_shape(level["cells"]), f"{level['steps']:,}"]
    for norm in NORMS:
        error, order = level["errors"][name][norm], level["orders"].get(name, {}).get(norm)
        row += ["nan" if error is None else f"{error:.4e}", "" if order is None else f"{order:.2f}"]
    return row


def compare(study: Study, case: Case) -> Findings:
    """Collective. Each run's summary, with its ratios to the optimal run and distance from it."""
    require_full_runs(case)
    case = _without_levels(study, case)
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
    table = Table(title, [*header, "L1 difference", "Linf difference", "limit ratio"], rows)
    return Findings([table], {"case": case.to_dict(), "decompositions": runs})


def distance(state: State, other: State, comm: MPI.Comm) -> Norms:
    """Collective. `other` is on the same mesh, or on one that splits each cell evenly.

    What is solid in either is left out.
    """
    splits = np.array(other.mesh.cells) // state.mesh.cells

    def in_parents(cells: NDArray, offsets: NDArray) -> Values:
        parents, places = np.divmod(cells, splits)
        return _values(state, parents, (offsets + (2 * places[:, None] + 1 - splits)) / splits)

    return _norms(other, in_parents, comm)


def error(state: State, exact: StateField, comm: MPI.Comm) -> Norms:
    """Collective. The distance from an exact solution."""

    def expected(cells: NDArray, offsets: NDArray) -> Values:
        x = _coordinates(state, cells, offsets)
        primitive = np.broadcast_arrays(*exact(x, state.time), x[0])[:-1]
        return np.stack(state.equation.to_conserved(primitive), axis=1), False

    return _norms(state, expected, comm)


def _coordinates(state: State, cells: NDArray, offsets: NDArray) -> list[NDArray]:
    mesh = state.mesh
    return [mesh.coordinate(a, cells[:, a, None], offsets[..., a]) for a in range(mesh.dim)]


def _values(state: State, cells: NDArray, offsets: NDArray) -> Values:
    basis = basis_values(state.degree, offsets.reshape(-1, state.mesh.dim))
    basis = basis.reshape(*offsets.shape[:2], -1).swapaxes(1, 2)
    coefficients = gather(state.mesh, state.read, cells)
    return coefficients @ basis, gather(state.mesh, state.read_solid, cells)


def _norms(state: State, expected: Callable[[NDArray, NDArray], Values], comm: MPI.Comm) -> Norms:
    """Means over the true volume of the fluid. The ranks take the chunks of cells in turn."""
    variables, mesh = state.header.variables, state.mesh
    names = variables.components(variables.conserved, mesh.dim)
    points, weights = tensor_gauss_rule(state.degree + 3, mesh.dim)
    chunk, volume = _POINTS_AT_ONCE // len(points), 0.0
    sums, largest = np.zeros((2, len(names))), np.zeros(len(names))
    with together(comm):
        for first in range(comm.rank * chunk, mesh.cell_count, comm.size * chunk):
            numbers = np.arange(first, min(first + chunk, mesh.cell_count))
            cells = np.transpose(np.unravel_index(numbers, mesh.cells, order="F"))
            found, solid = _values(state, cells, points[None])
            wanted, other_solid = expected(cells, points[None])
            fluid = ~(solid | other_solid)
            volumes = weights * _coordinates(state, cells[fluid], points)[-1] ** mesh.power
            size = np.abs(found - wanted)[fluid]
            sums += [np.einsum("cvp,cp->v", power, volumes) for power in (size, size**2)]
            largest = np.maximum(largest, size.max(axis=(0, 2), initial=0.0))
            volume += volumes.sum()
    sums = comm.allreduce(sums) / (comm.allreduce(volume) or 1.0)
    largest = comm.allreduce(largest, op=np.maximum)
    rows = np.array([sums[0], np.sqrt(sums[1]), largest]).T.tolist()
    return {name: dict(zip(NORMS, row, strict=True)) for name, row in zip(names, rows, strict=True)}
