"""The values of a snapshot's datasets, and the precision that those of a light one need.

A light snapshot's primitive variables are found before the rounding, since a fast flow's pressure
is smaller than the rounding error of its energy.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.equations import BUILT_IN, contract
from pbp.io import snapshot
from pbp.io.snapshot import AVERAGES, CELL_DATA, COEFFICIENTS, DOUBLE, SINGLE, SOLID
from pbp.mesh.cells import Mesh

if TYPE_CHECKING:
    from mpi4py import MPI

_LIMITS = np.finfo(np.float32)
_LARGEST, _SMALLEST, _PRECISION = float(_LIMITS.max), float(_LIMITS.tiny), float(_LIMITS.eps)


class Slab(NamedTuple):
    """A box of a uniform mesh, indexed [x, y, z, ...], or a run of a refined one's rows."""

    region: snapshot.Region
    coefficients: NDArray
    solid: NDArray
    derived: Mapping[str, NDArray] = {}


def dataset_values(equation: contract.Equation, slab: Slab) -> dict[str, NDArray]:
    """For every dataset of a full or a light snapshot, in the file's order of axes."""
    stored = np.ascontiguousarray(snapshot.reverse_axes(slab.coefficients, len(slab.region)))
    averages = list(np.moveaxis(stored[..., 0], -1, 0))
    conserved = zip(contract.conserved_components(equation), averages, strict=True)
    shown = {f"{AVERAGES}/{name}": values for name, values in conserved}
    shown |= {f"{CELL_DATA}/{name}": values.T for name, values in slab.derived.items()}
    with np.errstate(all="ignore"):
        primitive = iter(equation.to_primitive(averages))
    for name in contract.primitive_names(equation):
        is_vector = name in equation.vectors
        values = np.zeros((*averages[0].shape, 3 if is_vector else 1))
        for component in range(contract.vector_length(equation) if is_vector else 1):
            values[..., component] = next(primitive)
        shown[f"{CELL_DATA}/{name}"] = values if is_vector else values[..., 0]
    shown = {name: snapshot.blanked(values, slab.solid.T) for name, values in shown.items()}
    return {**shown, COEFFICIENTS: stored, SOLID: slab.solid.T}


def light_types(
    equation: contract.Equation, slabs: Iterable[Slab], comm: MPI.Comm
) -> dict[str, str]:
    """Collective. The type of each dataset of a light snapshot, from this rank's slabs."""
    largest: dict[str, float] = {}
    smallest: dict[str, float] = {}
    for slab in slabs:
        values = dataset_values(equation, slab)
        for name in _light_datasets(equation, slab.derived):
            sizes = np.abs(values[name])
            counts = np.isfinite(sizes) & (sizes > 0)  # the others are kept by any precision
            largest[name] = sizes.max(where=counts, initial=largest.get(name, 0))
            smallest[name] = sizes.min(where=counts, initial=smallest.get(name, np.inf))
    greatest = comm.allreduce(np.array([*largest.values()]), op=np.maximum)
    least = comm.allreduce(np.array([*smallest.values()]), op=np.minimum)
    # A velocity's tail ahead of a front may vanish, if it is below the rounding of the rest.
    # So may a depth or a scalar, but no variable that must be positive.
    may_vanish = [name.rpartition("/")[2] not in equation.positive for name in largest]
    is_negligible = may_vanish & (_PRECISION * greatest >= _SMALLEST)
    fits = (greatest <= _LARGEST) & ((least >= _SMALLEST) | is_negligible)
    return {name: SINGLE if single else DOUBLE for name, single in zip(largest, fits, strict=True)}


def _light_datasets(equation: contract.Equation, derived: Iterable[str] = ()) -> list[str]:
    names = [f"{CELL_DATA}/{name}" for name in contract.primitive_names(equation)]
    # A reader works out the conserved variables, unless that would run a user's code.
    if type(contract.as_declared(equation)) not in BUILT_IN.values():
        primitive = contract.primitive_components(equation)
        conserved = contract.conserved_components(equation)
        names += [f"{AVERAGES}/{name}" for name in conserved if name not in primitive]
    return names + [f"{CELL_DATA}/{name}" for name in derived]


def snapshot_bytes(mesh: Mesh, degree: int, equation: contract.Equation, is_light: bool) -> int:
    """The size of the arrays without derived fields, if a light one's are all single."""
    light = dict.fromkeys(_light_datasets(equation), SINGLE) if is_light else None
    names = snapshot.VariableNames.of(equation)
    return snapshot.Header(0.0, 0, "", mesh, degree, names, {}, light=light).array_bytes()
