"""The kernels that are the same for every scheme, and are compiled once for all."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from pbp.simd.cache import cache_key
from pbp.solver.boundaries.ghost_averages import fill_ghosts
from pbp.solver.compilation import Calls, load_kernels
from pbp.solver.scheme import Scheme
from pbp.solver.storage.activity import Activity, fall_asleep
from pbp.solver.storage.connectivity import (
    BATCH,
    Sizes,
)
from pbp.solver.storage.layout import one_batch
from pbp.solver.storage.linking import sample_calls
from pbp.solver.storage.trace_exchange import exchange_calls


class CommonKernels(NamedTuple):
    find_open_faces: Callable[..., int]
    fill_tables: Callable[..., tuple[int, int]]
    gather_traces: Callable[..., bool]
    scatter_traces: Callable[..., bool]
    fall_asleep: Callable[..., None]
    fill_ghosts: Callable[..., None]


def load_common_kernels(scheme: Scheme, comm: MPI.Comm) -> CommonKernels:
    """Collective."""
    layout = one_batch(scheme)
    sizes, batches, flags = Sizes.of(layout), np.zeros(1, BATCH), np.zeros(1, dtype=np.int8)
    bits, constants = layout.new_state().view(np.int64), np.zeros((1, 1), dtype=np.int64)
    calls: Calls = {
        **sample_calls(layout),
        **exchange_calls(),
        fall_asleep: (sizes, Activity.of(layout, batches, 1), batches, bits, constants, flags),
        fill_ghosts: (np.zeros(1), np.zeros((1, 2), dtype=np.int64), np.zeros((1, 2))),
    }
    return CommonKernels(*load_kernels(cache_key("common"), calls, comm))
