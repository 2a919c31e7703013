"""Writing one snapshot from all ranks, a slab at a time."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.digits import format_bytes
from pbp.equations import Equation
from pbp.errors import RunError
from pbp.io import snapshot
from pbp.io.checksum import partial_checksum
from pbp.io.derived_fields import DerivedFields, derived_parts
from pbp.io.folder import partial_path, publish, writing
from pbp.io.held_files import hold_before_replacing
from pbp.io.light import light_parts
from pbp.io.routes import INCOMPLETE_WRITE, open_route
from pbp.io.verify import verify
from pbp.parallel.together import on_first_rank, together

Slab = tuple[snapshot.Region, NDArray]  # cells of the whole mesh, and their coefficients
SolidIn = Callable[[snapshot.Region], NDArray]

SPARE_BYTES = 2**16  # for the file's own structure, and a summary that says what went wrong
_LONGEST_MPI_PATH = 200  # bytes; Open MPI 4 appends to a path in a buffer of 256


def write_snapshot(
    path: Path,
    header: snapshot.Header,
    equation: Equation,
    slabs: Iterable[Slab],
    comm: MPI.Intracomm,
    solid_in: SolidIn | None = None,
    fields: DerivedFields | None = None,
) -> None:
    """Collective. Every rank gives the same number of slabs; rank 0's header is stored.

    If the header has a solid, `solid_in` gives its mask for a slab's cells. If it has
    derived fields, `fields` gives them.
    """
    partial = path.with_name(comm.bcast(partial_path(path).name))

    def create() -> dict[str, int]:
        _require_space(path, partial, header)
        return snapshot.create_file(partial, header)

    hold_before_replacing(path)
    try:
        with writing(path):
            offsets = on_first_rank(comm, create)
            with contextlib.ExitStack() as stack:
                with together(comm):
                    name = _name_for_mpi(partial, stack)
                parts = (_parts(header, equation, slab, solid_in, fields) for slab in slabs)
                checksums = _write_slabs(name, offsets, header, parts, comm)
            on_first_rank(comm, lambda: snapshot.store_checksums(partial, checksums))
            if MPI.get_vendor()[0] == "Open MPI":
                _read_back(partial, header, comm)
            on_first_rank(comm, lambda: publish(partial, path))
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                partial.unlink()


def _name_for_mpi(file: Path, stack: contextlib.ExitStack) -> str:
    """MPI-IO takes what precedes a colon for a file system's name, so a link may stand in."""
    if ":" not in str(file) and len(os.fsencode(file)) <= _LONGEST_MPI_PATH:
        return str(file)
    link = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pbp-")), "output")
    link.symlink_to(file.parent.absolute())
    return str(link / file.name)


def _require_space(path: Path, partial: Path, header: snapshot.Header) -> None:
    """A full disk is best found here: MPI libraries cope badly with one in a collective write."""
    needed = header.array_bytes() + SPARE_BYTES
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


def _read_back(path: Path, header: snapshot.Header, comm: MPI.Intracomm) -> None:
    """Open MPI's collective write can report success although the disk had no room."""
    try:
        verify(path, header, comm)
    except snapshot.DamagedFileError:
        raise OSError(INCOMPLETE_WRITE) from None


def _parts(
    header: snapshot.Header,
    equation: Equation,
    slab: Slab,
    solid_in: SolidIn | None,
    fields: DerivedFields | None,
) -> tuple[snapshot.Region, dict[str, NDArray]]:
    """Each dataset's values in the slab, in the file's order."""
    region, coefficients = slab
    derived = derived_parts(fields, coefficients, region)
    if header.light:
        parts = light_parts(equation, coefficients, header.light, derived)
    else:
        parts = snapshot.dataset_parts(equation, coefficients) | derived
    if header.has_solid and solid_in:
        parts = snapshot.with_solid(parts, solid_in(region))
    return region, parts


def _write_slabs(
    file_name: str,
    offsets: dict[str, int],
    header: snapshot.Header,
    slabs: Iterable[tuple[snapshot.Region, dict[str, NDArray]]],
    comm: MPI.Intracomm,
) -> dict[str, int]:
    """Returns each dataset's checksum."""
    shapes = header.dataset_shapes()
    checksums = np.zeros(len(shapes), dtype=np.uint64)
    with together(comm):
        route = open_route(file_name, offsets, comm)
    for region, parts in slabs:
        corner = tuple(cells.start for cells in reversed(region))
        shares = [partial_checksum(parts[name], corner, shape) for name, shape in shapes.items()]
        checksums += np.array(shares, dtype=np.uint64)
        try:
            for name, shape in shapes.items():
                with together(comm):
                    route.write(name, shape, (*corner, 0, 0)[: len(shape)], parts[name])
        except OSError:  # raised on all ranks, so they can still close the file
            with contextlib.suppress(OSError):
                route.close()
            raise
    with together(comm):
        route.close()
    comm.Allreduce(MPI.IN_PLACE, checksums, MPI.SUM)
    return dict(zip(shapes, checksums.tolist(), strict=True))
