"""Checking a whole snapshot, with the reading shared between the ranks."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from pbp.io.checksum import MODULUS, partial_checksum
from pbp.io.saved_file import open_snapshot
from pbp.io.snapshot import READ_BYTES, DamagedFileError, Header
from pbp.parallel.together import together

if TYPE_CHECKING:
    from pathlib import Path

    import h5py
    from mpi4py import MPI


def verify(path: Path, header: Header, comm: MPI.Comm) -> None:
    """Collective. Raises DamagedFileError unless every dataset has its stored checksum."""
    verify_file(lambda: open_snapshot(path), str(path), header, comm)


def verify_file(
    opener: Callable[[], AbstractContextManager[h5py.File]],
    label: str,
    header: Header,
    comm: MPI.Comm,
) -> None:
    shares, stored = {}, {}
    with together(comm), opener() as file:
        for name, shape in header.dataset_shapes().items():
            dataset = file[name]
            layers = max(1, READ_BYTES // (8 * math.prod(shape[1:])))
            stored[name] = int(dataset.attrs["checksum"])
            shares[name] = sum(
                partial_checksum(dataset[first : first + layers], (first,), shape)
                for first in range(0, shape[0], layers)[comm.rank :: comm.size]
            )
    for name, share in shares.items():
        if comm.allreduce(share) % MODULUS != stored[name]:
            raise DamagedFileError(f"{label} is damaged: {name} fails its checksum")
