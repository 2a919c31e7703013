"""Reference solutions of the shipped shock problems, and the error that they define.

`densities.npz` holds cell averages at the cases' ends, computed with Athena++ (PLM, HLLC):
`shu_osher` on 6,400 cells, and `mach2000` on 960 × 480 cells, averaged to 480 × 240.
`double_mach` is from 1920 × 480 cells, averaged to 960 × 240 and rounded to thousandths.
With HLLD: `brio_wu` on 16,384 cells, remapped to 3,200, and `orszag_tang` on 1024 × 1024 cells,
averaged to 512 × 512. A half turn leaves that vortex as it is, so only its half x < 0 is stored.
`kelvin_helmholtz` is from neither code, but from central differences of order 16 on 512 × 1024
points, averaged to 256 × 512. On 384 × 768 points they differ by 5e-9. A mirror in y with a shift
by half the width leaves that flow as it is, so only its half y > 0 is stored.
`turbulence.json` holds statistics of that code's driven turbulence, with their settings.
"""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp import shipped
from pbp.case import Case
from pbp.digits import format_shape
from pbp.errors import InputError
from pbp.mesh.cells import Mesh
from pbp.mesh.remap import Overlap, Series, remap
from pbp.method.basis import modes, tensor_gauss_rule
from pbp.solver.assembly import TERM_SECTIONS
from pbp.studies.meshes import with_finest
from pbp.studies.references import sedov

_STORED = ("shu_osher", "mach2000", "double_mach", "orszag_tang", "brio_wu", "kelvin_helmholtz")
_BLASTS = ("sedov2d", "sedov3d")
_MIDPOINTS = 256  # in a cell of an exact solution with jumps
_GAUSS_POINTS = 5  # per axis, of a wave: exact to round-off from some 16 cells per wavelength

#: Their density is constant, so all their conserved variables count.
WAVES = ("alfven_wave",)
#: Periodic, and kept smooth by diffusion.
SMOOTH = ("kelvin_helmholtz",)

#: A stored reference's own cells. For an exact one, several times those of the runs.
FINE_CELLS = {
    "shu_osher": (6400,),
    "leblanc": (14400,),
    "sedov2d": (384, 384),
    "sedov3d": (96, 96, 96),
    "mach2000": (480, 240),
    "double_mach": (960, 240),
    "alfven_wave": (256, 512),
    "orszag_tang": (512, 512),
    "brio_wu": (3200,),
    "kelvin_helmholtz": (256, 512),
}


class FineMesh:
    """The error of a shipped case's solution on one fine mesh, whatever mesh it was computed on.

    On a run's own mesh, coarse cells would average away the very detail that they miss.
    """

    def __init__(self, case: Case) -> None:
        self._case = with_finest(case, FINE_CELLS[case.name])
        self.mesh = self._case.mesh.build()

    @cached_property
    def _reference(self) -> NDArray:
        return reference_averages(self._case)

    @property
    def variables(self) -> int:
        """How many count, from the first."""
        return len(self._reference)

    def error(self, averages: NDArray) -> float:
        """The root of the summed squares of the variables' mean absolute errors.

        The averages are over the fine cells, indexed [variable, x, y, z].
        """
        if averages.shape != self._reference.shape:
            raise ValueError(f"averages of shape {averages.shape}, not {self._reference.shape}")
        misses = np.abs(averages - self._reference).reshape(len(averages), -1)
        return float(np.linalg.norm(misses.mean(axis=1)))


def polynomial_averages(mesh: Mesh, coefficients: NDArray, degree: int) -> NDArray:
    """Over the mesh's cells, of pbp's coefficients, indexed [x, y, z, variable, mode]."""
    by_mode = np.moveaxis(coefficients, (-1, -2), (0, 1))
    return averages_on(mesh, dict(zip(modes(degree, mesh.dim), by_mode, strict=True)))


def averages_on(mesh: Mesh, series: Series) -> NDArray:
    """Over the mesh's cells, of polynomials on any uniform mesh of the same domain."""
    source = Mesh(mesh.lower, mesh.upper, series[(0,) * mesh.dim].shape[1:])
    transfers = [
        Overlap(source, mesh, axis).onto(slice(0, count), max(map(sum, series)), 0)
        for axis, count in enumerate(mesh.cells)
    ]
    (averages,) = remap(series, [0] * mesh.dim, transfers).values()
    return averages


def reference_averages(case: Case) -> NDArray:
    """At the end of a shipped case, indexed [variable, x, y, z]: the density, or all of a wave."""
    require_reference(case)
    mesh = case.mesh.build()
    if case.name in _STORED:
        return averages_on(mesh, {(0,) * mesh.dim: _stored(case.name)[None]})
    if case.name in _BLASTS:
        return _blast(with_finest(case, mesh.cells))
    return exact_averages(case)[: None if case.name in WAVES else 1]


def require_reference(case: Case) -> None:
    """Refuse a case whose true solution is not the reference's."""
    if case.name not in FINE_CELLS:
        raise InputError(f"{case.name} has no reference; choose from {', '.join(FINE_CELLS)}")
    end = require_shipped_physics(case)
    is_stored = case.name in _STORED
    # Athena++ compares a wave with its start, so it must run for a whole period.
    if case.time.end != end and (is_stored or case.name in WAVES):
        raise InputError(f"time.end: the reference of {case.name} is for t = {end:g} only")
    if is_stored:
        finest = _stored(case.name).shape
        if np.greater(case.mesh.cells, finest).any():
            raise InputError(f"the reference of {case.name} has only {format_shape(finest)} cells")


def require_shipped_physics(case: Case) -> float:
    """Gives the shipped case's end, which this one may not pass."""
    original = Case.read(shipped.cases()[case.name])
    given = _physics(case)
    for key, value in _physics(original).items():
        if given[key] != value:
            raise InputError(f"{key}: the reference of {case.name} holds only for the shipped one")
    end = original.time.end
    if case.time.end > end:  # an exact solution knows nothing of the domain's sides
        raise InputError(f"time.end: the reference of {case.name} ends at {end:g}")
    return end


def _physics(case: Case) -> dict[str, Any]:
    tables = case.to_dict()
    sections = ("constants", "equation", "initial", "boundary", "exact", *TERM_SECTIONS)
    domain = {
        f"mesh.{key}": tables["mesh"].get(key) for key in ("lower", "upper", "geometry", "solid")
    }
    return {name: tables.get(name) for name in sections} | domain | {"time.start": case.time.start}


def _stored(name: str) -> NDArray:
    with np.load(Path(__file__).with_name("densities.npz")) as arrays:
        density = arrays[name].astype(float)
    if name == "kelvin_helmholtz":
        return np.hstack([np.roll(density[:, ::-1], len(density) // 2, axis=0), density])
    return np.concatenate([density, np.flip(density)]) if name == "orszag_tang" else density


def exact_averages(case: Case) -> NDArray:
    """The conserved ones of the case's own [exact]. Only in 1D is the rule one for jumps."""
    assert case.exact is not None
    mesh, cells, averages = case.mesh.build(), np.indices(case.mesh.cells), np.zeros(())
    offsets, weights = tensor_gauss_rule(_GAUSS_POINTS, mesh.dim)
    if mesh.dim == 1:
        offsets = (2 * np.arange(_MIDPOINTS)[:, None] + 1) / _MIDPOINTS - 1
        weights = np.full(_MIDPOINTS, 1 / _MIDPOINTS)
    for offset, weight in zip(offsets, weights, strict=True):
        x = [mesh.coordinate(axis, cells[axis], offset[axis]) for axis in range(mesh.dim)]
        conserved = case.equation.instance.to_conserved(case.exact(x, case.time.end))
        averages = averages + weight * np.stack(np.broadcast_arrays(*conserved))
    return averages


def _blast(case: Case) -> NDArray:
    mesh, gamma = case.mesh.build(), case.equation.parameters["gamma"]
    density, *_, pressure = map(float, case.initial([x[0] for x in mesh.centers()]))
    energy = 2**mesh.dim * mesh.cell_volume * pressure / (gamma - 1)  # with the mirror images
    shock = sedov.shock_radius(mesh.dim, gamma, energy / density, case.time.end)
    return density * sedov.density_averages(mesh, gamma, shock)[None]
