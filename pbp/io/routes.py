"""Three ways for all ranks to write their parts of an HDF5 file's contiguous datasets."""

import errno
import fcntl
import math
import operator
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.io.snapshot import hdf5_as_os_error

INCOMPLETE_WRITE = "only part of the data was stored; is the disk or the quota full?"
PART_TAG = 32767  # the greatest that every MPI allows, far from the solver's


class Route(Protocol):
    """An open file. Every method is collective; a rank's part may be empty."""

    def write(
        self, name: str, shape: tuple[int, ...], start: tuple[int, ...], part: NDArray
    ) -> None: ...

    def close(self) -> None: ...


def open_route(name: str, offsets: dict[str, int], comm: MPI.Intracomm) -> Route:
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

    def write(
        self, name: str, shape: tuple[int, ...], start: tuple[int, ...], part: NDArray
    ) -> None:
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
    def write(
        self, name: str, shape: tuple[int, ...], start: tuple[int, ...], part: NDArray
    ) -> None:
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
        self._name = name
        self._offsets = offsets
        self._comm = comm

    def write(
        self, name: str, shape: tuple[int, ...], start: tuple[int, ...], part: NDArray
    ) -> None:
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

    def _store(
        self, offset: int, shape: tuple[int, ...], start: tuple[int, ...], part: NDArray
    ) -> None:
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
