"""A state's cell averages as an xarray Dataset, or as a dataset of yt. Both are optional."""

import math
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.io.snapshot import Header
from pbp.io.yt_grids import load_refined
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.mesh.tree import Tree

SOLID = "solid"
# yt's name for a geometry, and its axes in the order of the mesh's: by geometry and dimension.
_YT_GEOMETRIES = {
    ("axisymmetric", 1): ("cylindrical", ("r", "z", "theta")),
    ("axisymmetric", 2): ("cylindrical", ("z", "r", "theta")),
    ("spherical", 1): ("spherical", ("r", "theta", "phi")),
}
_ISOTHERMAL = "isothermal", "isothermal-mhd"
_YT_UNITS = {
    "density": "code_mass/code_length**3",
    "velocity": "code_length/code_time",
    "pressure": "code_pressure",
    "momentum": "code_mass/code_length**2/code_time",
    "energy": "code_pressure",
    "magnetic_field": "code_magnetic",
    "temperature": "code_temperature",
    "depth": "code_length",
    "discharge": "code_length**2/code_time",
}


class MissingPackageError(InputError, ImportError):
    """An optional package is not installed."""


def _optional(package: str) -> Any:
    try:
        return import_module(package)
    except ImportError as error:
        cause = "is not installed" if error.name == package else f"does not load ({error})"
        raise MissingPackageError(
            f"to_{package} needs {package}, which {cause}; run: pip install {package}"
        ) from error


def to_xarray(header: Header, mesh: Mesh, averages: dict[str, NDArray], solid: NDArray) -> Any:
    xarray = _optional("xarray")
    tables = header.tables
    axes = AXIS_NAMES[: mesh.dim]
    dims = axes[::-1]  # xarray draws the last one across
    coordinates: dict[str, Any] = dict(zip(axes, mesh.centers(), strict=True))
    coordinates["time"] = header.time
    if mesh.power:
        coordinates["cell_volume"] = axes[-1], _shell_volumes(mesh)
    if header.has_solid:
        coordinates[SOLID] = dims, solid.T
    fields = {
        _apart(name, coordinates): (dims, np.ascontiguousarray(values.T))
        for name, values in averages.items()
    }
    # Only strings and numbers, which is all that netCDF takes.
    attributes = {
        "title": tables.get("title", ""),
        "step": header.step,
        "degree": header.degree,
        "geometry": mesh.geometry,
        "lower": list(mesh.lower),
        "upper": list(mesh.upper),
        "case_toml": header.case_toml,
    }
    return xarray.Dataset(fields, coordinates, attributes)


def _apart(name: str, taken: Any) -> str:
    """A user's variable may have the name of a coordinate."""
    return f"{name}_" if name in taken else name


def _shell_volumes(mesh: Mesh) -> NDArray:
    faces = mesh.coordinate(mesh.dim - 1, np.arange(mesh.cells[-1] + 1), -1.0)
    enclosed = 2 * mesh.power * math.pi * faces ** (mesh.power + 1) / (mesh.power + 1)
    return np.diff(enclosed) * math.prod(mesh.spacing[:-1])


def to_yt(
    header: Header, tree: Tree, averages: dict[str, NDArray], solid: NDArray, title: str
) -> Any:
    """The arrays of a refined snapshot are those of its leaves."""
    yt = _optional("yt")
    mesh, tables = header.mesh, header.tables
    geometry, axes = _YT_GEOMETRIES.get((mesh.geometry, mesh.dim), ("cartesian", AXIS_NAMES))
    # The axes that the mesh lacks have one cell, whose extent makes the volumes pbp's.
    extents = {"theta": math.pi if geometry == "spherical" else 2 * math.pi, "phi": 2 * math.pi}
    box = [*zip(mesh.lower, mesh.upper, strict=True)]
    box += [(0.0, extents.get(axis, 1.0)) for axis in axes[mesh.dim :]]
    periodic = list(header.periodic)
    periodic += [(geometry, axis) != ("spherical", "theta") for axis in axes[mesh.dim :]]
    fields = _yt_fields(header, averages, solid)
    if header.levels:
        load = partial(load_refined, yt, mesh, tree, fields, solid)
    else:
        shape = (*mesh.cells, 1, 1)[:3]
        data = {name: (values.reshape(shape), unit) for name, (values, unit) in fields.items()}
        load = partial(yt.load_uniform_grid, data, shape)
    dataset = load(
        bbox=np.array(box),
        sim_time=header.time,
        periodicity=tuple(periodic),
        geometry=geometry,
        axis_order=axes,
        unit_system="code",
        dataset_name=title,
    )
    if isinstance(gamma := tables["equation"].get("gamma"), int | float):
        dataset.gamma = gamma
    elif tables["equation"]["system"] in _ISOTHERMAL:
        dataset.gamma = 1.0  # for the speed of sound, which yt takes from the pressure
    _derive_from_all_components(dataset)
    vectors = header.variables.vectors
    along = {f"{v}_{ours}": f"{v}_{axes[i]}" for v in vectors for i, ours in enumerate(AXIS_NAMES)}
    for name in fields:
        # yt has done so for the names that it knows, and has its own meaning for a few.
        if (alias := ("gas", along.get(name, name))) not in dataset.derived_field_list:
            dataset.field_info.alias(alias, ("stream", name))
            dataset.derived_field_list.append(alias)
    return dataset


def _derive_from_all_components(dataset: Any) -> None:
    """yt takes a vector to have only as many components as the mesh has axes."""
    dim = dataset.dimensionality
    if dataset.geometry == "cartesian":  # for what it settles now, such as the radial velocity
        dataset.dimensionality = 3
    known = list(dataset.derived_field_list)
    dataset.dimensionality = dim
    for kind, name in known:
        vector, _, measure = name.rpartition("_")
        parts = [f"{vector}_{axis}" for axis in dataset.coordinates.axis_order]
        if measure in ("magnitude", "squared") and all((kind, part) in known for part in parts):
            field = dataset.field_info[kind, name]
            dataset.add_field(
                field.name,
                _yt_length(kind, vector, parts, measure),
                field.sampling_type,
                units=field.units,
                validators=field.validators,
                force_override=True,
            )
    dataset.field_dependencies.clear()  # the Mach number, for one, now needs more components


def _yt_length(kind: str, vector: str, parts: list[str], measure: str) -> Callable[..., Any]:
    def length(field: Any, data: Any) -> Any:
        prefix = "relative_" if data.has_field_parameter(f"bulk_{vector}") else ""
        first, *others = (data[kind, prefix + part] ** 2 for part in parts)
        squared = sum(others, first)
        return squared if measure == "squared" else np.sqrt(squared)

    return length


def _yt_fields(
    header: Header, averages: dict[str, NDArray], solid: NDArray
) -> dict[str, tuple[NDArray, str]]:
    """Values and units. yt derives nothing from a vector with fewer than three components."""
    values, units = dict(averages), dict(_YT_UNITS)
    for vector in header.variables.vectors:
        for part in (f"{vector}_{axis}" for axis in AXIS_NAMES):
            values.setdefault(part, 0 * values[f"{vector}_x"])
            units[part] = units.get(vector, "dimensionless")
    if (equation := header.tables["equation"])["system"] in _ISOTHERMAL:
        values.setdefault("pressure", equation["sound_speed"] ** 2 * values["density"])
    if header.has_solid:
        values[_apart(SOLID, values)] = solid.astype(float)
    return {name: (values[name], units.get(name, "dimensionless")) for name in values}
