"""The snapshot format: VTKHDF cell data for ParaView, and beside it all that a restart needs.

A light snapshot has the cell data without the coefficients.
Arrays are indexed [x, y, z, ...] in memory and [z, y, x, ...] in the file, as VTK wants them.
"""

import hashlib
import json
import math
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.user.edits import Code
from pbp.errors import InputError
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.method.basis import modes

FORMAT_VERSION = 3  # earlier ones lack entries of the header, which then have their defaults
CODE = "equation_file"  # an entry of the carry
FIELDS = "fields"  # likewise: the names of output.fields
COEFFICIENTS = "pbp/coefficients"
CELL_DATA = "VTKHDF/CellData"
AVERAGES = "pbp/averages"  # in a light snapshot, of conserved variables
SOLID = "pbp/solid"
BYTE, SINGLE, DOUBLE = "u1", "<f4", "<f8"
# Every HDF5 since 1.8 reads these files, and their structure carries HDF5's own checksums.
HDF5_VERSIONS = ("v108", "v108")
READ_BYTES = 2**24  # how much of a large file is held in memory at a time

Region = tuple[slice, ...]


class DamagedFileError(InputError):
    """A snapshot is cut short or its contents have changed."""


@dataclass(frozen=True)
class VariableNames:
    """An equation's names, stored so that a snapshot can be read without the equation."""

    conserved: tuple[str, ...]
    primitive: tuple[str, ...]
    vectors: tuple[str, ...]
    has_three_components: bool = False
    non_negative: tuple[str, ...] = ()
    scalars: tuple[str, ...] = ()

    @classmethod
    def of(cls, equation: contract.Equation) -> "VariableNames":
        return cls(
            tuple(equation.conserved),
            tuple(contract.primitive_names(equation)),
            tuple(equation.vectors),
            bool(equation.has_three_components),
            contract.non_negative_names(equation),
            contract.scalar_names(equation),
        )

    def components(self, names: tuple[str, ...], dim: int) -> list[str]:
        """The names with vectors spelt out."""
        suffixes = [f"_{axis}" for axis in AXIS_NAMES[: 3 if self.has_three_components else dim]]
        return [n + suffix for n in names for suffix in (suffixes if n in self.vectors else [""])]


@dataclass(frozen=True)
class Header:
    """Everything in a snapshot but its arrays."""

    time: float
    step: int
    case_toml: str
    mesh: Mesh
    degree: int
    variables: VariableNames
    #: The least and greatest value so far of each variable that the limiter watches, or scalar.
    bounds: dict[str, tuple[float, float]]
    #: What the solver and the driver need to go on.
    carry: dict[str, Any] = field(default_factory=dict)
    #: In a light snapshot, the type of each dataset.
    light: dict[str, str] | None = None
    has_solid: bool = False

    @property
    def code(self) -> Code | None:
        """The file of a user's equation, as the run had it."""
        return Code.from_record(self.carry.get(CODE))

    @property
    def fields(self) -> tuple[str, ...]:
        """The derived fields among the cell data."""
        return tuple(self.carry.get(FIELDS, ()))

    def dataset_shapes(self) -> dict[str, tuple[int, ...]]:
        more = [*(f"{CELL_DATA}/{name}" for name in self.fields), *[SOLID] * self.has_solid]
        extra = dict.fromkeys(more, self.mesh.cells[::-1])
        if self.light:
            return light_shapes(self.mesh, self.variables, self.light) | extra
        return dataset_shapes(self.mesh, self.degree, self.variables) | extra

    def dataset_type(self, name: str) -> np.dtype:
        if name == SOLID:
            return np.dtype(BYTE)
        return np.dtype(self.light[name] if self.light else DOUBLE)

    def array_bytes(self) -> int:
        shapes = self.dataset_shapes()
        return sum(self.dataset_type(name).itemsize * math.prod(shapes[name]) for name in shapes)


def dataset_shapes(mesh: Mesh, degree: int, variables: VariableNames) -> dict[str, tuple[int, ...]]:
    cells = mesh.cells[::-1]
    count = len(variables.components(variables.conserved, mesh.dim))
    cell_data = {
        f"{CELL_DATA}/{name}": (*cells, 3) if name in variables.vectors else cells
        for name in variables.primitive
    }
    return {**cell_data, COEFFICIENTS: (*cells, count, len(modes(degree, mesh.dim)))}


def light_shapes(
    mesh: Mesh, variables: VariableNames, names: Iterable[str]
) -> dict[str, tuple[int, ...]]:
    cells = mesh.cells[::-1]
    vectors = [f"{CELL_DATA}/{name}" for name in variables.vectors]
    return {name: (*cells, 3) if name in vectors else cells for name in names}


def snapshot_bytes(mesh: Mesh, degree: int, variables: VariableNames) -> int:
    return 8 * sum(map(math.prod, dataset_shapes(mesh, degree, variables).values()))


def reverse_axes(array: NDArray, dim: int) -> NDArray:
    """From the order in memory to the order in the file, or back."""
    return array.transpose(*reversed(range(dim)), *range(dim, array.ndim))


def dataset_parts(equation: contract.Equation, coefficients: NDArray) -> dict[str, NDArray]:
    """Each dataset's values, in the file's order, for the cells with these coefficients."""
    stored = np.ascontiguousarray(reverse_axes(coefficients, equation.dim))
    return {**cell_data_parts(equation, stored[..., 0]), COEFFICIENTS: stored}


def cell_data_parts(equation: contract.Equation, conserved: NDArray) -> dict[str, NDArray]:
    """The primitive datasets' values, from averages that are indexed [z, y, x, variable]."""
    averages = list(np.moveaxis(conserved, -1, 0))
    with np.errstate(all="ignore"):
        primitive = iter(equation.to_primitive(averages))
    parts = {}
    for name in contract.primitive_names(equation):
        is_vector = name in equation.vectors
        values = np.zeros((*averages[0].shape, 3 if is_vector else 1))
        for component in range(contract.vector_length(equation) if is_vector else 1):
            values[..., component] = next(primitive)
        parts[f"{CELL_DATA}/{name}"] = values if is_vector else values[..., 0]
    return parts


def with_solid(parts: dict[str, NDArray], solid: NDArray) -> dict[str, NDArray]:
    """The datasets' values with the mask, which is indexed [x, y, z], and with NaN under it."""
    mask = np.ascontiguousarray(solid.T)
    shown = {name: blanked(part, mask) for name, part in parts.items() if name != COEFFICIENTS}
    return {**parts, **shown, SOLID: mask.astype(BYTE)}


@contextmanager
def hdf5_as_os_error() -> Iterator[None]:
    """h5py reports some failures to write as other errors, with the errno in their text."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if code := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(code[1]), os.strerror(int(code[1]))) from None
        raise OSError(str(error)) from None


@hdf5_as_os_error()
def create_file(path: Path, header: Header) -> dict[str, int]:
    """Write all but the arrays' values. Returns the byte at which each array begins."""
    with h5py.File(path, "w", libver=HDF5_VERSIONS, locking=False) as file:
        _describe_image(file.create_group("VTKHDF"), header.mesh)
        _write_header(file.create_group("pbp"), header)
        offsets = {}
        for name, shape in header.dataset_shapes().items():
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, shape, header.dataset_type(name), dcpl=properties)
            dataset.attrs["checksum"] = np.uint64(0)
            offsets[name] = dataset.id.get_offset()
    return offsets


@hdf5_as_os_error()
def store_checksums(path: Path, checksums: dict[str, int]) -> None:
    with h5py.File(path, "r+", libver=HDF5_VERSIONS, locking=False) as file:
        for name, checksum in checksums.items():
            file[name].attrs.modify("checksum", np.uint64(checksum))


def _describe_image(group: h5py.Group, mesh: Mesh) -> None:
    unused = 3 - mesh.dim
    group.attrs["Version"] = (1, 0)
    group.attrs["Type"] = np.bytes_("ImageData")
    group.attrs["WholeExtent"] = [end for n in mesh.cells + (0,) * unused for end in (0, n)]
    group.attrs["Origin"] = np.array(mesh.lower + (0,) * unused, dtype=float)
    group.attrs["Spacing"] = np.array(mesh.spacing + (1,) * unused, dtype=float)
    group.attrs["Direction"] = np.eye(3).ravel()


def _write_header(group: h5py.Group, header: Header) -> None:
    entries = dict(vars(header))
    case, text = entries.pop("case_toml").encode(), json.dumps(entries, default=asdict).encode()
    group.attrs["format_version"] = FORMAT_VERSION
    group.attrs["time"] = header.time
    group.attrs["step"] = header.step
    group.attrs["case"] = np.bytes_(case)
    group.attrs["header"] = np.bytes_(text)
    group.attrs["checksum"] = zlib.crc32(case + text)


def read_header(file: h5py.File) -> Header:
    if "pbp" not in file:
        raise InputError(f"{file.filename} is an HDF5 file, but not a snapshot of pbp")
    attributes = file["pbp"].attrs
    if (version := attributes["format_version"]) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{file.filename} has format version {version}, and this pbp reads versions "
            f"1 to {FORMAT_VERSION}: upgrade pbp"
        )
    case, text = bytes(attributes["case"]), bytes(attributes["header"])
    if zlib.crc32(case + text) != attributes["checksum"]:
        raise DamagedFileError(f"{file.filename} is damaged: its header fails its checksum")
    entries = json.loads(text)
    for name, kind in (("mesh", Mesh), ("variables", VariableNames), ("bounds", dict)):
        entries[name] = kind(**{key: _frozen(value) for key, value in entries[name].items()})
    return Header(case_toml=case.decode(), **entries)


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def identity(file: h5py.File) -> bytes:
    """What tells two states apart: the case, the header and the checksum of the values."""
    attributes = file["pbp"].attrs
    if COEFFICIENTS in file:
        values = file[COEFFICIENTS].attrs["checksum"]
    else:
        values = [int(dataset.attrs["checksum"]) for dataset in file.get(CELL_DATA, {}).values()]
    described = bytes(attributes["case"]) + bytes(attributes["header"])
    return hashlib.sha256(described + str(values).encode()).digest()


def blanked(values: NDArray, solid: NDArray) -> NDArray:
    """With NaN where the mask holds, which covers the leading axes."""
    if not solid.any():
        return values
    return np.where(solid.reshape(solid.shape + (1,) * (values.ndim - solid.ndim)), np.nan, values)
