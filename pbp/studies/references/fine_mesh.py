"""The error of a solution on its problem's one fine mesh, whatever mesh it was computed on.

On a run's own mesh, coarse cells would average away the very detail that they miss.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pbp.case import Case
from pbp.mesh.cells import Mesh
from pbp.mesh.remap import Overlap, Series, remap
from pbp.method.basis import modes
from pbp.studies.references import WAVES, reference_density, waves

#: A stored reference's own cells. For an exact one, several times those of the runs.
FINE_CELLS = {
    "shu_osher": (6400,),
    "leblanc": (14400,),
    "sedov2d": (384, 384),
    "sedov3d": (96, 96, 96),
    "mach2000": (480, 240),
    "alfven_wave": (256, 512),
    "orszag_tang": (512, 512),
    "brio_wu": (3200,),
}


class FineMesh:
    """For a shipped case, on any cells. It judges the density, or all variables of a wave."""

    def __init__(self, case: Case) -> None:
        self._case = case.replace({"mesh.cells": FINE_CELLS[case.name]})
        self._mesh = self._case.mesh.build()

    @cached_property
    def _reference(self) -> NDArray:
        if self._case.name in WAVES:
            return np.moveaxis(waves.exact_averages(self._case), -1, 0)
        return reference_density(self._case)[None]

    def error(self, averages: NDArray) -> float:
        """The root of the summed squares of the variables' mean absolute errors.

        The averages are over the fine cells, indexed [variable, x, y, z].
        """
        if averages.shape != self._reference.shape:
            raise ValueError(f"averages of shape {averages.shape}, not {self._reference.shape}")
        misses = np.abs(averages - self._reference).reshape(len(averages), -1)
        return float(np.linalg.norm(misses.mean(axis=1)))

    def polynomial_error(self, coefficients: NDArray, degree: int) -> float:
        """Of pbp's coefficients, indexed [x, y, z, variable, mode]."""
        judged = np.moveaxis(coefficients[..., : len(self._reference), :], (-1, -2), (0, 1))
        series = dict(zip(modes(degree, self._mesh.dim), judged, strict=True))
        return self.error(self.averages(series))

    def averages(self, series: Series) -> NDArray:
        """Over the fine cells, of polynomials on any uniform mesh of the domain."""
        fine, degree = self._mesh, max(map(sum, series))
        source = Mesh(fine.lower, fine.upper, series[(0,) * fine.dim].shape[1:])
        transfers = [
            Overlap(source, fine, axis).onto(slice(0, count), degree, 0)
            for axis, count in enumerate(fine.cells)
        ]
        (averages,) = remap(series, [0] * fine.dim, transfers).values()
        return averages
