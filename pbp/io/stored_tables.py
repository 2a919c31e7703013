"""The copies of a case's tables that let a snapshot restart and load without their files.

A snapshot holds a table's values if they are few. Otherwise they lie beside it, once for all
snapshots, in a file that is named by their digest.
"""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.inputs.table_section import SavedGrid
from pbp.io.folder import partial_path, publish, writing
from pbp.io.saved_file import SavedFile
from pbp.io.snapshot import ATTACHED, TABLE_DIGESTS, read_checked
from pbp.parallel.launcher import launched_as
from pbp.parallel.together import on_first_rank, together
from pbp.tables.grid import READ_AT_ONCE, Axis, Grid, Window
from pbp.tables.rasters import NumpyFile
from pbp.tables.table import MOST_IN_KERNELS, Table

if TYPE_CHECKING:
    from mpi4py import MPI

MOST_IN_LIGHT_SNAPSHOT = 2**15


def _file_name(digest: str) -> str:
    return f"table_{digest}.npy"


def _has_shape(path: Path, shape: tuple[int, ...]) -> bool:
    """A copy that is missing or cut short has none."""
    with suppress(InputError, OSError):
        return NumpyFile(path).mapped().shape == shape
    return False


def settle_digests(tables: Mapping[str, Table], comm: MPI.Comm) -> None:
    """Collective. The ranks share the reading of a large table, and compare any other."""
    for name, table in tables.items():
        grid, slabs = table.grid, table.grid.slabs()
        if grid.is_large and not comm.allreduce(grid.has_digest, min):
            with together(comm):
                own = [grid.slab_digest(slab) for slab in slabs[comm.rank :: comm.size]]
            found = comm.allgather(own)
            grid.join_digests([found[n % comm.size][n // comm.size] for n in range(len(slabs))])
        if len(set(comm.allgather(grid.digest))) > 1:
            raise InputError(f"tables.{name}: the ranks have different values, and need the same")


class TableCopies:
    def __init__(
        self, tables: Mapping[str, Table], folder: Path, is_temporary: bool, comm: MPI.Comm
    ) -> None:
        self._grids = {name: table.grid for name, table in tables.items()}
        self._folder, self._is_temporary, self._comm = folder, is_temporary, comm
        self._packed = cache(_packed)

    def carry(self) -> dict[str, Any]:
        digests = {name: grid.digest for name, grid in self._grids.items()}
        return {TABLE_DIGESTS: digests} if digests else {}

    def attachments(self, is_light: bool) -> dict[str, bytes]:
        """Collective. What rank 0 puts into a snapshot, once the rest lies beside that."""
        most = MOST_IN_LIGHT_SNAPSHOT if is_light else READ_AT_ONCE
        most = MOST_IN_KERNELS if self._is_temporary else most
        for grid in self._grids.values():
            if grid.size > most and not self._is_temporary:
                self._put_beside(grid)
        with together(self._comm):
            grids = self._grids.items() if self._comm.rank == 0 else ()
            return {name: self._packed(grid, grid.size <= most) for name, grid in grids}

    def _put_beside(self, grid: Grid) -> None:
        """The ranks take turns, which is safe on any file system."""
        comm, path, slabs = self._comm, self._folder / _file_name(grid.digest), grid.slabs()
        if on_first_rank(comm, lambda: _has_shape(path, grid.shape)):
            return
        partial = comm.bcast(partial_path(path))
        header = {"descr": grid.dtype.str, "fortran_order": True, "shape": grid.shape}
        share = -(-len(slabs) // comm.size)
        for rank, first in enumerate(range(0, len(slabs), share)):
            with together(comm), writing(path):
                if comm.rank == rank:
                    with open(partial, "ab") as file:
                        if rank == 0:
                            np.lib.format.write_array_header_1_0(file, header)
                        for slab in slabs[first : first + share]:
                            file.write(grid.read(slab).tobytes(order="F"))
        with writing(path):
            on_first_rank(comm, lambda: publish(partial, path))


def _packed(grid: Grid, with_values: bool) -> bytes:
    """As a .npz file."""
    arrays: dict[str, Any] = {"axes": [[a.lower, a.upper, a.count] for a in grid.axes]}
    arrays |= {f"points_{n}": a.points for n, a in enumerate(grid.axes) if a.points is not None}
    arrays["values"] = grid.whole() if with_values else np.empty(0, grid.dtype)
    np.savez_compressed(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


class _Beside:
    """A file that is missed only when it is needed. Later runs move a snapshot one folder down."""

    def __init__(self, name: str, snapshot: Path, digest: str, axes: Sequence[Axis]) -> None:
        self._name, self._snapshot, self._digest, self._axes = name, snapshot, digest, axes

    @cached_property
    def _file(self) -> NumpyFile:
        file_name = _file_name(self._digest)
        paths = [folder / file_name for folder in self._snapshot.resolve().parents[:2]]
        if not (path := next(filter(Path.is_file, paths), None)):
            raise InputError(
                f"the table {self._name} is too large for {self._snapshot.name}, whose run kept it "
                f"in {file_name}; copy that file beside the snapshot"
            )
        grid = Grid(self._axes, np.dtype(float), file := NumpyFile(path))
        # Several ranks share the checksum instead, and their restart compares it.
        is_alone = launched_as()[1] == 1
        if not _has_shape(path, grid.shape) or (is_alone and grid.digest != self._digest):
            raise InputError(f"{path} is damaged: it is no longer the table {self._name}")
        return file

    def __call__(self, window: Window) -> NDArray:
        return self._file(window)


def saved_grids(file: SavedFile, come_first: bool) -> dict[str, SavedGrid]:
    """Unless they `come_first`, they serve only where a table's own file has gone."""
    grids, entries = {}, file.header.tables.get("tables", {})
    for name, digest in file.header.carry.get(TABLE_DIGESTS, {}).items():
        with file.open() as opened:
            arrays = dict(np.load(io.BytesIO(read_checked(opened, f"{ATTACHED}/{name}").tobytes())))
        axes = [
            Axis(lower, upper, int(count), arrays.get(f"points_{n}"))
            for n, (lower, upper, count) in enumerate(arrays["axes"].tolist())
        ]
        values = arrays["values"]
        read = values.__getitem__ if values.size else _Beside(name, file.locate(), digest, axes)
        grids[name] = SavedGrid(entries[name], Grid(axes, values.dtype, read), come_first)
    return grids


class CaseToml(str):
    """The text of a snapshot's case, from which `Case.from_toml` also gets its tables."""

    _file: SavedFile

    @classmethod
    def of(cls, file: SavedFile) -> CaseToml:
        text = cls(file.header.case_toml)
        text._file = file
        return text

    def saved_grids(self) -> dict[str, SavedGrid]:
        return saved_grids(self._file, come_first=True)
