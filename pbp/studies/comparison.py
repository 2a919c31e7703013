"""One case on refined meshes or with each decomposition, and the distances between its states."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.case import Case
from pbp.digits import format_shape
from pbp.driver.resources import require_memory
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.io.snapshot import Region
from pbp.io.state import State
from pbp.method.basis import basis_values, tensor_gauss_rule
from pbp.method.decomposition import KINDS, decompose
from pbp.parallel.partition import Block, FirstCuts, Partition, choose_ranks
from pbp.parallel.together import together
from pbp.solver.problem import Problem
from pbp.studies import Findings, Table
from pbp.studies.runs import Study, require_full_runs

NORMS = ("l1", "l2", "linf")
_POINTS_PER_SLAB = 200_000

Norms = dict[str, dict[str, float]]  # by conserved variable, then by norm


def refined(case: Case, factor: int) -> Case:
    """An axis of one cell stays so. A step that is a number shrinks with the cells."""
    cells = [count * factor if count > 1 else 1 for count in case.mesh.cells]
    finer = case.replace({"mesh.cells": cells, "output.snapshots": 1})
    if not isinstance(case.time.step, str) and finer.time.step == case.time.step:
        return finer.replace({"time.step": case.time.step / factor})
    return finer


def converge(study: Study, case: Case, levels: int) -> Findings:
    """Collective. Without an exact solution, each mesh is measured against the next."""
    require_full_runs(case)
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


class _Subcells(NamedTuple):
    """The same part of each cell in a region."""

    difference: NDArray  # [x, y, z, variable, point]
    offsets: NDArray  # of the points in the whole cell
    solid: NDArray


def distance(state: State, other: State, comm: MPI.Comm) -> Norms:
    """Collective. `other` is on the same mesh, or on one that splits each cell evenly.

    What is solid in either is left out.
    """
    splits = np.array(other.mesh.cells) // state.mesh.cells

    def differences(region: Region, points: NDArray) -> Iterator[_Subcells]:
        spans = zip(region, splits, strict=True)
        fine_region = tuple(slice(span.start * n, span.stop * n) for span, n in spans)
        coarse, coarse_solid = state.read(region), state.read_solid(region)
        fine, fine_solid = other.read(fine_region), other.read_solid(fine_region)
        for child in itertools.product(*map(range, splits)):
            in_parent = (
                (points + 2 * np.array(child) + 1) / splits - 1 if splits.max() > 1 else points
            )
            children = tuple(map(slice, child, fine.shape, splits))
            difference = _values(state, coarse, in_parent) - _values(other, fine[children], points)
            yield _Subcells(difference, in_parent, coarse_solid | fine_solid[children])

    return _norms(state, differences, comm)


def error(state: State, exact: StateField, comm: MPI.Comm) -> Norms:
    """Collective. The distance from an exact solution."""

    def differences(region: Region, points: NDArray) -> Iterator[_Subcells]:
        coordinates = [
            state.mesh.coordinate(axis, cells[..., None], points[:, axis])
            for axis, cells in enumerate(np.mgrid[region])
        ]
        primitive = np.broadcast_arrays(*exact(coordinates, state.time), coordinates[0])[:-1]
        expected = np.stack(state.equation.to_conserved(primitive), axis=-2)
        difference = _values(state, state.read(region), points) - expected
        yield _Subcells(difference, points, state.read_solid(region))

    return _norms(state, differences, comm)


def _values(state: State, coefficients: NDArray, points: NDArray) -> NDArray:
    return coefficients @ basis_values(state.degree, points).T


def _norms(
    state: State, differences: Callable[[Region, NDArray], Iterator[_Subcells]], comm: MPI.Comm
) -> Norms:
    """Means over the true volume of the fluid. The parts of a cell have equal widths."""
    variables, mesh = state.header.variables, state.mesh
    names = variables.components(variables.conserved, mesh.dim)
    points, weights = tensor_gauss_rule(state.degree + 3, mesh.dim)
    volume = 0.0
    sums, largest = np.zeros((2, len(names))), np.zeros(len(names))
    with together(comm):
        block = Partition.grid(mesh.cells, choose_ranks(mesh.cells, comm.size)).block(comm.rank)
        for region in _slabs(block, _POINTS_PER_SLAB // len(points)):
            for difference, offsets, solid in differences(region, points):
                radial_cells = region[-1].start + np.nonzero(~solid)[-1]
                radii = mesh.coordinate(mesh.dim - 1, radial_cells[:, None], offsets[:, -1])
                volumes = weights * radii**mesh.power
                size = np.abs(difference[~solid])
                sums += [np.einsum("cvp,cp->v", power, volumes) for power in (size, size**2)]
                largest = np.maximum(largest, size.max(axis=(0, 2), initial=0.0))
                volume += volumes.sum()
    sums = comm.allreduce(sums) / (comm.allreduce(volume) or 1.0)
    largest = comm.allreduce(largest, op=np.maximum)
    rows = np.array([sums[0], np.sqrt(sums[1]), largest]).T.tolist()
    return {name: dict(zip(NORMS, row, strict=True)) for name, row in zip(names, rows, strict=True)}


def _slabs(block: Block, most_cells: int) -> Iterator[Region]:
    *across, along = block.slices
    layers = max(1, most_cells // math.prod(block.shape[:-1]))
    for first in range(along.start, along.stop, layers):
        yield (*across, slice(first, min(first + layers, along.stop)))
