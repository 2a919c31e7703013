"""Passing the leaves between the ranks, so that each writes runs of consecutive rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pbp.io.datasets import Slab
from pbp.io.snapshot import COEFFICIENTS, DOUBLE, Header

if TYPE_CHECKING:
    from mpi4py import MPI

SLAB_BYTES = 2**22


def leaf_slabs(
    header: Header, rows: NDArray, values: Callable[[slice], Slab], comm: MPI.Comm
) -> Iterator[Slab]:
    """Collective, at each slab. Every rank gets the same number of them, a few megabytes each.

    `rows` are those of this rank's leaves, sorted, and `values` gives a span of these leaves.
    """
    count, *shape = header.dataset_shape(COEFFICIENTS)
    share = -(-count // comm.size)
    step = max(SLAB_BYTES // (np.dtype(DOUBLE).itemsize * int(np.prod(shape))), 1)
    for first in range(0, share, step):
        ends = np.arange(comm.size)[:, None] * share + [first, min(first + step, share)]
        ends = np.minimum(ends, count)
        spans = [slice(*span) for span in rows.searchsorted(ends).tolist()]
        # A rank's parcel to itself is never left out, and so gives an empty slab its shapes.
        parcels = comm.alltoall(
            [
                (rows[span], values(span)) if span.stop > span.start or to == comm.rank else None
                for to, span in enumerate(spans)
            ]
        )
        theirs, slabs = zip(*filter(None, parcels), strict=True)
        yield _joined(slice(*ends[comm.rank].tolist()), slabs, np.concatenate(theirs).argsort())


def _joined(rows: slice, slabs: tuple[Slab, ...], order: NDArray) -> Slab:
    def joined(part: Callable[[Slab], NDArray]) -> NDArray:
        return np.asarray(np.concatenate(list(map(part, slabs)))[order])

    derived = {
        name: np.concatenate([slab.derived[name] for slab in slabs])[order]
        for name in slabs[0].derived
    }
    return Slab((rows,), joined(lambda s: s.coefficients), joined(lambda s: s.solid), derived)
