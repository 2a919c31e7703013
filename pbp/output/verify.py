"""Checking a whole snapshot, with the reading shared between the ranks."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from pbp.output.checksum import MODULUS, partial_checksum
from pbp.output.saved_file import open_snapshot
from pbp.output.snapshot import READ_BYTES, DamagedFileError, Header
from pbp.parallel.together import together

if TYPE_CHECKING:
    from pathlib import Path

    from mpi4py import MPI


def verify(path: Path, header: Header, comm: MPI.Comm) -> None:
    """Collective. Raises DamagedFileError unless every dataset has its stored checksum."""
    shares, stored = {}, {}
    with together(comm), open_snapshot(path) as file:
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
            raise DamagedFileError(f"{path} is damaged: {name} fails its checksum")
