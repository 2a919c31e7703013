"""Reference densities for the shipped shock problems, and the error that they define.

`densities.npz` holds cell averages at the cases' ends, computed with Athena++ (PLM, HLLC):
`shu_osher` on 6,400 cells, and `mach2000` on 960 × 480 cells, averaged to 480 × 240.
With HLLD: `brio_wu` on 16,384 cells, remapped to 3,200, and `orszag_tang` on 1024 × 1024 cells,
averaged to 512 × 512. A half turn leaves that vortex as it is, so only its half x < 0 is stored.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp import shipped
from pbp.case import Case
from pbp.digits import format_shape
from pbp.errors import InputError
from pbp.studies.references import sedov, waves

_STORED = Path(__file__).with_name("densities.npz")
_SAMPLES_PER_CELL = 256

#: Their density is constant, so all their conserved variables are judged.
WAVES = ("alfven_wave",)


def density_error(case: Case, averages: NDArray) -> float:
    """The mean absolute difference of cell averages, indexed [x, y, z], from the true ones.

    This is on the case's own mesh. `fine_mesh` compares runs on different ones.
    """
    if averages.shape != case.mesh.cells:
        raise ValueError(f"averages of shape {averages.shape} for {case.mesh.cells} cells")
    return float(np.abs(averages - reference_density(case)).mean())


def reference_density(case: Case) -> NDArray:
    """The cell averages at the end of a shipped case, whatever its cells and its scheme."""
    require_reference(case)
    if case.name in WAVES:
        return waves.exact_averages(case)[..., 0]
    return _REFERENCES[case.name](case)


def require_reference(case: Case) -> None:
    """Refuse a case whose true solution is not the reference's."""
    names = [*_REFERENCES, *WAVES]
    if case.name not in names:
        raise InputError(f"{case.name} has no reference; choose from {', '.join(names)}")
    original = Case.read(shipped.cases()[case.name])
    given = _physics(case)
    for key, value in _physics(original).items():
        if given[key] != value:
            raise InputError(f"{key}: the reference of {case.name} holds only for the shipped one")
    end = original.time.end
    if case.time.end > end:  # an exact solution knows nothing of the domain's sides
        raise InputError(f"time.end: the reference of {case.name} ends at {end:g}")
    is_stored = _REFERENCES.get(case.name) is _remapped
    # Athena++ compares a wave with its start, so it must run for a whole period.
    if case.time.end != end and (is_stored or case.name in WAVES):
        raise InputError(f"time.end: the reference of {case.name} is for t = {end:g} only")
    if is_stored:
        finest = _stored(case.name).shape
        if np.greater(case.mesh.cells, finest).any():
            raise InputError(f"the reference of {case.name} has only {format_shape(finest)} cells")


def _physics(case: Case) -> dict[str, Any]:
    tables = case.to_dict()
    sections = ("constants", "equation", "initial", "boundary", "source", "gravity", "exact")
    domain = {
        f"mesh.{key}": tables["mesh"].get(key) for key in ("lower", "upper", "geometry", "solid")
    }
    return {name: tables.get(name) for name in sections} | domain | {"time.start": case.time.start}


def _stored(name: str) -> NDArray:
    with np.load(_STORED) as arrays:
        density = arrays[name].astype(float)
    return np.concatenate([density, np.flip(density)]) if name == "orszag_tang" else density


def _remapped(case: Case) -> NDArray:
    """Each cell gets the mass of the stored cells, or of their parts, that it covers."""
    density = _stored(case.name)
    for axis, count in enumerate(case.mesh.cells):
        fine = np.moveaxis(density, axis, -1)
        stored_count = fine.shape[-1]
        faces = np.linspace(0, stored_count, count + 1)
        cut = np.minimum(faces.astype(int), stored_count - 1)
        mass_below = fine.cumsum(axis=-1)[..., cut] - (cut + 1 - faces) * fine[..., cut]
        density = np.moveaxis(np.diff(mass_below) * count / stored_count, -1, axis)
    return density


def _sampled(case: Case) -> NDArray:
    """The case's own [exact] in 1D, by the midpoint rule, since it has jumps."""
    assert case.exact is not None
    mesh = case.mesh.build()
    offsets = (2 * np.arange(_SAMPLES_PER_CELL) + 1) / _SAMPLES_PER_CELL - 1
    x = mesh.coordinate(0, np.arange(mesh.cell_count)[:, None], offsets)
    return np.mean(case.exact([x], case.time.end)[0], axis=1)


def _blast(case: Case) -> NDArray:
    mesh, gamma = case.mesh.build(), case.equation.parameters["gamma"]
    density, *_, pressure = map(float, case.initial([x[0] for x in mesh.centers()]))
    energy = 2**mesh.dim * mesh.cell_volume * pressure / (gamma - 1)  # with the mirror images
    shock = sedov.shock_radius(mesh.dim, gamma, energy / density, case.time.end)
    return density * sedov.density_averages(mesh, gamma, shock)


_REFERENCES = {
    "shu_osher": _remapped,
    "leblanc": _sampled,
    "sedov2d": _blast,
    "sedov3d": _blast,
    "mach2000": _remapped,
    "orszag_tang": _remapped,
    "brio_wu": _remapped,
}
