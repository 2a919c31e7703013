"""Two ways for all ranks to write their parts of an HDF5 file's contiguous datasets."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import h5py
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.output.snapshot import hdf5_as_os_error

INCOMPLETE_WRITE = "only part of the data was stored; is the disk or the quota full?"


class Route(Protocol):
    """An open file. Every method is collective; a rank's part may be empty."""

    def write(
        self, name: str, shape: tuple[int, ...], start: tuple[int, ...], part: NDArray
    ) -> None: ...

    def close(self) -> None: ...


def open_route(name: str, offsets: dict[str, int], comm: MPI.Intracomm) -> Route:
    return MpioDriver(name, comm) if h5py.get_config().mpi else MpiIo(name, offsets, comm)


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
        number = MPI.FLOAT if part.itemsize == 4 else MPI.DOUBLE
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


@contextmanager
def _mpi_as_os_error() -> Iterator[None]:
    try:
        yield
    except MPI.Exception as error:
        codes = {MPI.ERR_NO_SPACE: errno.ENOSPC, MPI.ERR_QUOTA: errno.EDQUOT}
        if code := codes.get(error.Get_error_class()):
            raise OSError(code, os.strerror(code)) from None
        raise OSError(error.Get_error_string().rpartition(": ")[2].strip()) from None
