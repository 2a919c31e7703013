"""Writing snapshots from all ranks, a slab at a time, and the index that ParaView opens them by."""

import errno
import fcntl
import json
import math
import operator
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.digits import format_bytes
from pbp.equations import Equation
from pbp.errors import InputError, RunError
from pbp.io import snapshot
from pbp.io.datasets import Slab, dataset_values
from pbp.io.folder import (
    SERIES,
    partial_path,
    publish,
    replacing,
    require_claim,
    snapshot_paths,
    writing,
)
from pbp.io.saved_file import SavedFile, hold_before_replacing
from pbp.io.snapshot import Header, hdf5_as_os_error, partial_checksum
from pbp.io.state import State
from pbp.io.vtk_cells import VtkCells
from pbp.mesh.tree import Tree
from pbp.parallel.together import on_first_rank, together

Index = tuple[int, ...]
Part = tuple[str, Index, Index, NDArray]  # a dataset, its shape, and values from a corner on

INCOMPLETE_WRITE = "only part of the data was stored; is the disk or the quota full?"
PART_TAG = 32767  # the greatest that every MPI allows, far from the solver's
SPARE_BYTES = 2**16  # for the file's own structure, and a summary that says what went wrong
_LONGEST_MPI_PATH = 200  # bytes; Open MPI 4 appends to a path in a buffer of 256
_SERIES_OPENING, _SERIES_CLOSING = b'{"file-series-version": "1.0", "files": [', b"\n]}\n"


def write_snapshot(
    path: Path,
    header: Header,
    equation: Equation,
    slabs: Iterable[Slab],
    comm: MPI.Intracomm,
    attached: Mapping[str, bytes] | None = None,
    tree: Tree | None = None,
) -> None:
    """Collective. Every rank gives the same number of slabs; rank 0's header is stored."""
    partial = path.with_name(comm.bcast(partial_path(path).name))
    hold_before_replacing(path)
    try:
        with writing(path), ExitStack() as stack:
            with together(comm):
                grid = _grid(header, tree)
            contents = header, attached or {}, grid
            offsets = on_first_rank(comm, lambda: _create(path, partial, *contents))
            with together(comm):
                name = _name_for_mpi(partial, stack)
            checksums = _write_parts(
                name, offsets, _parts(header, equation, slabs, grid, comm), comm
            )
            on_first_rank(comm, lambda: snapshot.store_checksums(partial, checksums))
            if MPI.get_vendor()[0] == "Open MPI":
                _read_back(partial, comm)
            on_first_rank(comm, lambda: publish(partial, path))
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def _grid(header: Header, tree: Tree | None) -> VtkCells | None:
    if not (tree and header.levels):
        return None
    return VtkCells(header.mesh, tree, bool(header.light), header.dataset_types())


def _create(
    path: Path, partial: Path, header: Header, attached: Mapping[str, bytes], grid: VtkCells | None
) -> dict[str, int]:
    """A full disk is best found here: MPI libraries cope badly with one in a collective write."""
    needed = header.array_bytes() + sum(map(len, attached.values())) + SPARE_BYTES
    needed += grid.nbytes + grid.tree.splits.nbytes * (1 + grid.tree.dim) if grid else 0
    disk = shutil.disk_usage(path.parent)
    if disk.total and disk.free < needed:
        raise RunError(
            f"cannot write {path}: No space left on device (it needs {format_bytes(needed)}, "
            f"and {format_bytes(disk.free)} are free)"
        )
    # A quota shows only in a write, and HDF5 1.10 crashes after one of its own has failed.
    with open(partial, "wb") as trial:
        trial.write(bytes(SPARE_BYTES))
        trial.truncate(needed)
    return snapshot.create_file(partial, header, attached, grid)


def _name_for_mpi(file: Path, stack: ExitStack) -> str:
    """MPI-IO takes what precedes a colon for a file system's name, so a link may stand in."""
    if ":" not in str(file) and len(os.fsencode(file)) <= _LONGEST_MPI_PATH:
        return str(file)
    link = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pbp-")), "output")
    link.symlink_to(file.parent.absolute())
    return str(link / file.name)


def _parts(
    header: Header,
    equation: Equation,
    slabs: Iterable[Slab],
    grid: VtkCells | None,
    comm: MPI.Intracomm,
) -> Iterator[Part]:
    types = header.dataset_types()
    for slab in slabs:
        values = dataset_values(equation, slab)
        corner = tuple(cells.start for cells in reversed(slab.region))
        for name, dtype in types.items():
            yield (
                name,
                header.dataset_shape(name),
                corner,
                np.ascontiguousarray(values[name], dtype),
            )
    if grid:
        yield from grid.parts(comm.rank, comm.size)


def _write_parts(
    file_name: str, offsets: dict[str, int], parts: Iterable[Part], comm: MPI.Intracomm
) -> dict[str, int]:
    """Returns each dataset's checksum."""
    checksums = dict.fromkeys(offsets, 0)
    with together(comm):
        route = open_route(file_name, offsets, comm)
    try:
        for name, shape, corner, part in parts:
            checksums[name] += partial_checksum(part, corner, shape)
            with together(comm):
                route.write(name, shape, (*corner, 0, 0)[: len(shape)], part)
    except OSError:  # raised on all ranks, so they can still close the file
        with suppress(OSError):
            route.close()
        raise
    with together(comm):
        route.close()
    shares = np.array([each % snapshot.CHECKSUM_MODULUS for each in checksums.values()], np.uint64)
    comm.Allreduce(MPI.IN_PLACE, shares, MPI.SUM)
    return dict(zip(offsets, shares.tolist(), strict=True))


def _read_back(path: Path, comm: MPI.Intracomm) -> None:
    """Open MPI's collective write can report success although the disk had no room."""
    try:
        on_first_rank(comm, lambda: SavedFile(path)).verify(comm)
    except snapshot.DamagedFileError:
        raise OSError(INCOMPLETE_WRITE) from None


def open_route(
    name: str, offsets: dict[str, int], comm: MPI.Intracomm
) -> "MpiIo | MpioDriver | OneWriter":
    """An open file. Its methods are collective, and a rank's part may be empty."""
    if comm.bcast(comm.rank == 0 and _lacks_locks(name)):
        return OneWriter(name, offsets, comm)
    return MpioDriver(name, comm) if h5py.get_config().mpi else MpiIo(name, offsets, comm)


def _lacks_locks(name: str) -> bool:
    """The kind that MPI-IO takes. Without it ROMIO aborts the job, under Intel MPI at any hints."""
    try:
        with open(name, "rb") as file:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError:  # any other trouble with the file shows again when it is written
        return True
    return False


class MpiIo:
    """For a serial h5py: MPI-IO writes straight to the bytes that HDF5 has set aside."""

    def __init__(self, name: str, offsets: dict[str, int], comm: MPI.Intracomm) -> None:
        self._offsets = offsets
        with _mpi_as_os_error():
            self._file = MPI.File.Open(comm, name, MPI.MODE_RDWR)

    def write(self, name: str, shape: Index, start: Index, part: NDArray) -> None:
        # Counting in numbers, not bytes, lets a part pass 2 GiB.
        number = {1: MPI.UNSIGNED_CHAR, 4: MPI.FLOAT, 8: MPI.DOUBLE}[part.itemsize]
        view = number.Create_subarray(shape, part.shape, start) if part.size else None
        status = MPI.Status()
        try:
            with _mpi_as_os_error():
                filetype = number if view is None else view.Commit()
                self._file.Set_view(self._offsets[name], number, filetype)
                self._file.Write_all([part, number], status)
        finally:
            if view is not None:
                view.Free()
        if part.size and status.Get_count(number) != part.size:
            raise OSError(INCOMPLETE_WRITE)

    def close(self) -> None:
        with _mpi_as_os_error():
            self._file.Sync()
            self._file.Close()


class MpioDriver:
    """For a parallel h5py: collective hyperslab writes through HDF5's own mpio driver."""

    @hdf5_as_os_error()
    def __init__(self, name: str, comm: MPI.Intracomm) -> None:
        self._file = h5py.File(name, "r+", driver="mpio", comm=comm)
        self._transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        self._transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)

    @hdf5_as_os_error()
    def write(self, name: str, shape: Index, start: Index, part: NDArray) -> None:
        # The high-level API skips an empty part, which would leave the other ranks waiting.
        in_file, in_memory = h5py.h5s.create_simple(shape), h5py.h5s.create_simple(part.shape)
        if part.size:
            in_file.select_hyperslab(start, part.shape)
        else:
            in_file.select_none()
            in_memory.select_none()
        self._file[name].id.write(in_memory, in_file, part, dxpl=self._transfer)

    @hdf5_as_os_error()
    def close(self) -> None:
        self._file.flush()
        self._file.close()


class OneWriter:
    """For a file system without locks: rank 0 takes the parts one at a time, and writes them."""

    def __init__(self, name: str, offsets: dict[str, int], comm: MPI.Intracomm) -> None:
        self._name, self._offsets, self._comm = name, offsets, comm

    def write(self, name: str, shape: Index, start: Index, part: NDArray) -> None:
        places = self._comm.gather((start, part.shape))
        if places is None:
            self._comm.Ssend(part, dest=0, tag=PART_TAG)
            return
        failure = None
        for rank, (corner, extent) in enumerate(places):
            if rank > 0:
                part = np.empty(extent, part.dtype)
                self._comm.Recv(part, source=rank, tag=PART_TAG)
            if part.size and failure is None:
                try:
                    self._store(self._offsets[name], shape, corner, part)
                except OSError as error:  # the other ranks still wait to be heard
                    failure = error
        if failure is not None:
            raise failure

    def _store(self, offset: int, shape: Index, start: Index, part: NDArray) -> None:
        # From the last axis that is cut onwards, a part's values are consecutive in the file.
        cut = max((axis for axis, n in enumerate(shape) if part.shape[axis] != n), default=0)
        strides = [part.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        first = offset + sum(map(operator.mul, start, strides))
        with open(self._name, "r+b") as file:
            for row in np.ndindex(part.shape[:cut]):
                file.seek(first + sum(map(operator.mul, row, strides)))
                file.write(part[row].data)

    def close(self) -> None:
        """No file stays open between writes."""


@contextmanager
def _mpi_as_os_error() -> Iterator[None]:
    try:
        yield
    except MPI.Exception as error:
        codes = {MPI.ERR_NO_SPACE: errno.ENOSPC, MPI.ERR_QUOTA: errno.EDQUOT}
        if code := codes.get(error.Get_error_class()):
            raise OSError(code, os.strerror(code)) from None
        raise OSError(error.Get_error_string().rpartition(": ")[2].strip()) from None


def write_series(folder: Path) -> None:
    """List the snapshots as a time series. One that does not open is left out."""
    times, files = _times_still_valid(folder / SERIES), []
    with replacing(folder / SERIES) as partial:
        for path in snapshot_paths(folder):
            with suppress(InputError):
                time = times[path.name] if path.name in times else State(path).time
                files.append(_series_entry(path, time))
        partial.write_bytes(_SERIES_OPENING + b",".join(files) + _SERIES_CLOSING)


def extend_series(newest: Path, time: float) -> None:
    """Add the newest snapshot by one short write, whatever the length of the index."""
    index, ending = newest.with_name(SERIES), b"}" + _SERIES_CLOSING
    with writing(index):
        require_claim(index.parent)
        with suppress(FileNotFoundError), open(index, "r+b") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - len(ending), 0))
            if file.read() == ending:
                file.seek(-len(_SERIES_CLOSING), os.SEEK_END)
                file.write(b"," + _series_entry(newest, time) + _SERIES_CLOSING)
                return
        write_series(index.parent)


def _series_entry(path: Path, time: float) -> bytes:
    return b"\n  " + json.dumps({"name": path.name, "time": time}).encode()


def _times_still_valid(index: Path) -> dict[str, float]:
    """The old index's entries for files older than it, which saves opening each one again."""
    try:
        written = index.stat().st_mtime_ns
        return {
            entry["name"]: entry["time"]
            for entry in json.loads(index.read_bytes())["files"]
            if (index.parent / entry["name"]).stat().st_ctime_ns < written
        }
    except (OSError, ValueError, LookupError, TypeError):
        return {}
