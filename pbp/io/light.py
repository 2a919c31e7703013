"""What a light snapshot holds: the cell averages, in single precision where that can hold them.

The primitive variables are found before the rounding, since a fast flow's pressure is smaller
than the rounding error of its energy.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pbp.equations import BUILT_IN, contract
from pbp.io.snapshot import (
    AVERAGES,
    CELL_DATA,
    DOUBLE,
    SINGLE,
    VariableNames,
    cell_data_parts,
    light_shapes,
    reverse_axes,
)
from pbp.mesh.cells import Mesh

if TYPE_CHECKING:
    from mpi4py import MPI

LIMITS = np.finfo(np.float32)
LARGEST, SMALLEST, PRECISION = float(LIMITS.max), float(LIMITS.tiny), float(LIMITS.eps)


def light_bytes(mesh: Mesh, equation: contract.Equation) -> int:
    """The size of the arrays, if all are in single precision."""
    shapes = light_shapes(mesh, VariableNames.of(equation), _dataset_names(equation))
    return np.dtype(SINGLE).itemsize * sum(map(math.prod, shapes.values()))


def choose_types(
    equation: contract.Equation, slabs: Iterable[NDArray], comm: MPI.Comm
) -> dict[str, str]:
    """Collective. The type of each dataset, given the coefficients of this rank's cells."""
    # A variable that may be zero, such as a depth or a scalar, may also be rounded to it.
    positive = {f"{group}/{name}" for group in (CELL_DATA, AVERAGES) for name in equation.positive}
    parts = (_exact_parts(equation, coefficients) for coefficients in slabs)
    return types_for(_dataset_names(equation), parts, comm, positive)


def types_for(
    names: list[str],
    slabs: Iterable[dict[str, NDArray]],
    comm: MPI.Comm,
    positive: Collection[str] = (),
) -> dict[str, str]:
    """Collective. From the datasets' values in this rank's cells."""
    largest = np.zeros(len(names))
    smallest = np.full(len(names), np.inf)
    for parts in slabs:
        for index, name in enumerate(names):
            sizes = np.abs(parts[name])
            counts = np.isfinite(sizes) & (sizes > 0)  # the others are kept by any precision
            largest[index] = sizes.max(where=counts, initial=largest[index])
            smallest[index] = sizes.min(where=counts, initial=smallest[index])
    largest = comm.allreduce(largest, op=np.maximum)
    smallest = comm.allreduce(smallest, op=np.minimum)
    return {
        name: SINGLE if _fits_single(least, greatest, name in positive) else DOUBLE
        for name, least, greatest in zip(names, smallest, largest, strict=True)
    }


def light_parts(
    equation: contract.Equation,
    coefficients: NDArray,
    types: dict[str, str],
    derived: dict[str, NDArray],
) -> dict[str, NDArray]:
    """Each dataset's values, in the file's order, for the cells with these coefficients."""
    parts = _exact_parts(equation, coefficients) | derived
    with np.errstate(over="ignore"):  # only in a solid, whose values had no say in the types
        return {name: np.ascontiguousarray(parts[name], dtype) for name, dtype in types.items()}


def _fits_single(smallest: float, largest: float, is_positive: bool) -> bool:
    if largest > LARGEST:
        return False
    if smallest >= SMALLEST:
        return True
    # A velocity's tail ahead of a front may vanish, if it is below the rounding of the rest.
    return not is_positive and PRECISION * largest >= SMALLEST


def _dataset_names(equation: contract.Equation) -> list[str]:
    names = [f"{CELL_DATA}/{name}" for name in contract.primitive_names(equation)]
    # A reader works out the conserved variables, unless that would run a user's code.
    if type(contract.flow_of(equation)) in BUILT_IN.values():
        return names
    primitive = contract.primitive_components(equation)
    conserved = contract.conserved_components(equation)
    return names + [f"{AVERAGES}/{name}" for name in conserved if name not in primitive]


def _exact_parts(equation: contract.Equation, coefficients: NDArray) -> dict[str, NDArray]:
    averages = reverse_axes(coefficients[..., 0], equation.dim)
    parts = cell_data_parts(equation, averages)
    for index, name in enumerate(contract.conserved_components(equation)):
        parts[f"{AVERAGES}/{name}"] = averages[..., index]
    return parts
