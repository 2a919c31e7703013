"""The snapshot format: VTKHDF cell data for ParaView, and beside it all that a restart needs.

A light snapshot has the cell data without the coefficients.
Arrays are indexed [x, y, z, ...] in memory and [z, y, x, ...] in the file, as VTK wants them.
In place of those axes, a refined snapshot has one over its leaves, in the order of their keys.
"""

import hashlib
import json
import math
import os
import re
import tomllib
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.user.edits import Code
from pbp.errors import InputError
from pbp.io.vtk_cells import VtkCells
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.method.basis import modes

FORMAT_VERSION = 4  # earlier ones lack entries of the header, which then have their defaults
UNIFORM_VERSION = 3  # which is all that a uniform mesh needs
CODE = "equation_file"  # an entry of the carry
FIELDS = "fields"  # likewise: the names of output.fields
TABLE_DIGESTS = "table_digests"  # likewise: those of [tables], by name
COEFFICIENTS = "pbp/coefficients"
CELL_DATA = "VTKHDF/CellData"
AVERAGES = "pbp/averages"  # in a light snapshot, of conserved variables
SOLID = "pbp/solid"
SPLITS = "pbp/splits"  # the level and the first cell of each tile that is split
ATTACHED = "pbp/attached"  # a group of small files, each as its bytes
BYTE, SINGLE, DOUBLE = "u1", "<f4", "<f8"
# Every HDF5 since 1.8 reads these files, and their structure carries HDF5's own checksums.
HDF5_VERSIONS = ("v108", "v108")
READ_BYTES = 2**24  # how much of a large file is held in memory at a time

CHECKSUM_MODULUS = 2**64
_POSITION_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
_MIXING_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
_WORDS_IN_CACHE = 2**15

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
            tuple(each.name for each in contract.carried_by(equation)),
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
    #: Above `mesh`. With any, the cells are so many leaves.
    levels: int = 0
    leaf_count: int = 0

    @property
    def finest(self) -> Mesh:
        return self.mesh.halved(self.levels)

    @property
    def code(self) -> Code | None:
        """The file of a user's equation, as the run had it."""
        return Code(**self.carry[CODE]) if CODE in self.carry else None

    @property
    def fields(self) -> tuple[str, ...]:
        """The derived fields among the cell data."""
        return tuple(self.carry.get(FIELDS, ()))

    @property
    def tables(self) -> dict[str, Any]:
        return saved_tables(self.case_toml)

    @property
    def periodic(self) -> tuple[bool, ...]:
        sides = self.tables.get("boundary", {})
        return tuple(sides.get(f"{x}_lower") == "periodic" for x in AXIS_NAMES[: self.mesh.dim])

    def dataset_types(self) -> dict[str, str]:
        primitive = [f"{CELL_DATA}/{name}" for name in self.variables.primitive]
        derived = [f"{CELL_DATA}/{name}" for name in self.fields]
        types = self.light or dict.fromkeys([*primitive, COEFFICIENTS, *derived], DOUBLE)
        return {**types, SOLID: BYTE} if self.has_solid else types

    def dataset_shape(self, dataset: str) -> tuple[int, ...]:
        names, cells = self.variables, (self.leaf_count,) if self.levels else self.mesh.cells[::-1]
        if dataset == COEFFICIENTS:
            count = len(names.components(names.conserved, self.mesh.dim))
            return (*cells, count, len(modes(self.degree, self.mesh.dim)))
        name = dataset.removeprefix(f"{CELL_DATA}/")
        return (*cells, 3) if name in names.primitive and name in names.vectors else cells

    def array_bytes(self) -> int:
        return sum(
            np.dtype(dtype).itemsize * math.prod(self.dataset_shape(name))
            for name, dtype in self.dataset_types().items()
        )


def saved_tables(case_toml: str) -> dict[str, Any]:
    """The case in a snapshot, with the keys that early releases lacked set as they acted."""
    tables = tomllib.loads(case_toml)
    tables.setdefault("scheme", {}).setdefault("preset", "paper")
    tables.setdefault("output", {}).setdefault("coefficients", "all")
    tables["output"].setdefault("history_every", 1)
    return tables


def reverse_axes(array: NDArray, dim: int) -> NDArray:
    """From the order in memory to the order in the file, or back."""
    return array.transpose(*reversed(range(dim)), *range(dim, array.ndim))


def blanked(values: NDArray, solid: NDArray) -> NDArray:
    """With NaN where the mask holds, which covers the leading axes."""
    if not solid.any():
        return values
    return np.where(solid.reshape(solid.shape + (1,) * (values.ndim - solid.ndim)), np.nan, values)


def partial_checksum(part: NDArray, start: tuple[int, ...], shape: tuple[int, ...]) -> int:
    """The share of the doubles in `part`, which begins at `start` in an array of `shape`.

    Each value's bits are mixed with its position, and the results are summed modulo 2^64.
    A value in single precision counts as the double that equals it.
    """
    if part.size == 0:
        return 0
    start += (0,) * (len(shape) - len(start))
    axis_keys = [
        np.arange(first, first + count, dtype=np.uint64)
        * _POSITION_FACTOR
        * math.prod(shape[after:])
        for after, (first, count) in enumerate(zip(start, part.shape, strict=True), start=1)
    ]
    row_keys = axis_keys[0]
    keys = reduce(np.add.outer, axis_keys[1:], np.zeros(1, dtype=np.uint64)).ravel()
    words = np.ascontiguousarray(part, dtype="<f8").view("<u8").reshape(len(part), -1)
    rows = max(1, _WORDS_IN_CACHE // len(keys))
    total = 0
    for first in range(0, len(words), rows):
        mixed = words[first : first + rows] + keys
        mixed += row_keys[first : first + rows, None]
        mixed ^= mixed >> np.uint64(32)
        mixed *= _MIXING_FACTOR
        mixed ^= mixed >> np.uint64(29)
        total += int(mixed.sum())
    return total % CHECKSUM_MODULUS


def checksum_share(dataset: h5py.Dataset, rank: int = 0, ranks: int = 1) -> int:
    """That of one among so many readers, who take a few layers at a time."""
    shape = dataset.shape
    layers = max(1, READ_BYTES // (8 * math.prod(shape[1:])))
    firsts = range(0, shape[0], layers)[rank::ranks]
    shares = (partial_checksum(dataset[n : n + layers], (n,), shape) for n in firsts)
    return sum(shares) % CHECKSUM_MODULUS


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
def create_file(
    path: Path, header: Header, attached: Mapping[str, bytes], grid: VtkCells | None
) -> dict[str, int]:
    """Write all but the arrays' values. Returns the byte at which each array begins."""
    with h5py.File(path, "w", libver=HDF5_VERSIONS, locking=False) as file:
        _write_header(file.create_group("pbp"), header)
        layout = {
            name: (header.dataset_shape(name), t) for name, t in header.dataset_types().items()
        }
        if grid:
            grid.describe(file.create_group("VTKHDF"))
            layout |= grid.layout
            level, cells = grid.tree.place(grid.tree.splits)
            _write_checked(file, SPLITS, np.stack([level, *cells], axis=-1).astype("<i8"))
        else:
            _describe_image(file.create_group("VTKHDF"), header.mesh)
        for name, contents in attached.items():
            _write_checked(file, f"{ATTACHED}/{name}", np.frombuffer(contents, BYTE))
        offsets = {}
        for name, (shape, dtype) in layout.items():
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, shape, dtype, dcpl=properties)
            dataset.attrs["checksum"] = np.uint64(0)
            offsets[name] = dataset.id.get_offset()
    return offsets


@hdf5_as_os_error()
def store_checksums(path: Path, checksums: dict[str, int]) -> None:
    with h5py.File(path, "r+", libver=HDF5_VERSIONS, locking=False) as file:
        for name, checksum in checksums.items():
            file[name].attrs.modify("checksum", np.uint64(checksum))


def _write_checked(file: h5py.File, name: str, values: NDArray) -> None:
    file[name] = values
    file[name].attrs["checksum"] = zlib.crc32(values.tobytes())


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
    if not header.levels:
        del entries["levels"], entries["leaf_count"]
    case, text = entries.pop("case_toml").encode(), json.dumps(entries, default=asdict).encode()
    group.attrs["format_version"] = FORMAT_VERSION if header.levels else UNIFORM_VERSION
    group.attrs["time"] = header.time
    group.attrs["step"] = header.step
    group.attrs["case"] = np.bytes_(case)
    group.attrs["header"] = np.bytes_(text)
    group.attrs["checksum"] = zlib.crc32(case + text)


@contextmanager
def open_snapshot(path: Path, stream: BinaryIO | None = None) -> Iterator[h5py.File]:
    """The file, for reading, with HDF5's many ways to fail turned into one message."""
    try:
        with _open_for_reading(stream or path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {path}: {os.strerror(error.errno)}") from None
        raise DamagedFileError(f"{path} is damaged or is no snapshot: {error}") from None


def _open_for_reading(source: Path | BinaryIO) -> h5py.File:
    """HDF5's default comes first: it refuses a file that the user has open with other locking."""
    try:
        return h5py.File(source, "r")
    except OSError as error:
        is_being_written = isinstance(error, BlockingIOError)
        if is_being_written or not re.search("unable to lock|file locking", str(error)):
            raise
    return h5py.File(source, "r", locking=False)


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


def read_checked(file: h5py.File, name: str) -> NDArray:
    """A dataset that one rank has written whole."""
    values: NDArray = file[name][...]
    if zlib.crc32(values.tobytes()) != file[name].attrs["checksum"]:
        raise DamagedFileError(f"{file.filename} is damaged: /{name} fails its checksum")
    return values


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
