"""How a field's values are spread over the volume, and its power over the wavenumbers."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.mesh.cells import Mesh
from pbp.mesh.geometry import relative_volumes


def distribution(
    mesh: Mesh, values: NDArray, bins: int | Sequence[float], log: bool
) -> tuple[NDArray, NDArray]:
    """Over a uniform mesh."""
    volumes = relative_volumes(mesh, np.arange(mesh.cells[-1]))
    return by_volume(values, np.broadcast_to(volumes, mesh.cells), bins, log)


def by_volume(
    values: NDArray, volumes: NDArray, bins: int | Sequence[float], log: bool
) -> tuple[NDArray, NDArray]:
    """The bins' centres and the probability density, of cell values that are NaN in solids."""
    if values.ndim > volumes.ndim:
        raise InputError("a distribution is of one number per cell: name a component of the vector")
    is_fluid = ~np.isnan(values)
    values, volumes = values[is_fluid], volumes[is_fluid]
    if log and values.min() <= 0:
        raise InputError(f"log=True needs a positive field, and this one reaches {values.min():g}")
    shares, edges = np.histogram(np.log(values) if log else values, bins, weights=volumes)
    return (edges[:-1] + edges[1:]) / 2, shares / (volumes.sum() * np.diff(edges))


def spectrum(mesh: Mesh, values: NDArray) -> tuple[NDArray, NDArray]:
    """The wavenumbers 0, 1, ..., and the part of ½·mean|values|² that lies nearest to each."""
    if np.isnan(values).any():
        raise InputError("a spectrum needs a value in every cell, so the box can hold no solid")
    lengths = np.subtract(mesh.upper, mesh.lower)
    along_axes = [
        np.fft.fftfreq(count, 1 / count) * lengths.max() / length
        for count, length in zip(mesh.cells, lengths, strict=True)
    ]
    shells = np.rint(np.sqrt(sum(k**2 for k in np.ix_(*along_axes)))).astype(int)
    components = np.moveaxis(values.reshape(*mesh.cells, -1), -1, 0)
    power = sum(abs(np.fft.fftn(each, norm="forward")) ** 2 for each in components)
    energy = np.bincount(shells.ravel(), np.ravel(power) / 2)
    return np.arange(len(energy)), energy
