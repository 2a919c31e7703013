"""Getting compiled kernels onto all ranks."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from pbp.parallel.together import together
from pbp.simd.cache import compile_kernels, is_cached

Calls = dict[Callable[..., Any], tuple[Any, ...]]  # functions, and samples of their arguments


def load_kernels(key: str, calls: Calls, comm: MPI.Comm) -> list[Any]:
    """Collective. What is not yet cached, one rank compiles while the others wait to load it."""
    with together(comm):
        if comm.rank == 0 and not is_cached(key):
            compile_kernels(key, calls)
    with together(comm):
        return compile_kernels(key, calls)
