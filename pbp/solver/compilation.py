"""Getting compiled kernels onto all ranks."""

from collections.abc import Callable, Mapping
from functools import partial
from time import perf_counter
from typing import Any

from mpi4py import MPI

from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.simd.cache import cache_key, compile_kernels, is_cached
from pbp.simd.routine import routine
from pbp.simd.static import Static
from pbp.solver.cache_key import fingerprint, for_kernels, free_numbers
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Work, parameter

Kernel = Callable[..., Any]
Calls = dict[Kernel, tuple[Any, ...]]  # functions, and samples of their arguments


def load_kernels(key: str, calls: Calls, comm: MPI.Comm) -> list[Any]:
    """Collective. What is not yet cached, one rank compiles while the others wait to load it."""
    with together(comm):
        if comm.rank == 0 and not is_cached(key):
            compile_kernels(key, calls)
    with together(comm):
        return compile_kernels(key, calls)


class Compiler:
    """Specialises kernels for one scheme. Every method is collective."""

    def __init__(self, scheme: Scheme, comm: MPI.Comm) -> None:
        self._scheme, self._comm = for_kernels(scheme), comm
        #: Spent in `load`, which a component may call in the middle of a run.
        self.seconds = 0.0
        with together(comm):
            self._free = free_numbers(scheme)
            self._fingerprint = fingerprint(scheme, self._free)

    def _traced(self, function: Kernel, work: Work, *arguments: Any) -> Any:
        scheme = self._scheme
        slots = {entry: number for number, entry in enumerate(scheme.numbers)}
        values = {entry: parameter(scheme, work, "equation", slots[entry]) for entry in self._free}
        return function(scheme.with_numbers(values), work, *arguments)

    def load(
        self, description: str, routines: Mapping[str, Kernel], calls: Calls, **constants: int
    ) -> list[partial[Any]]:
        """The kernels, which skip Numba's dispatch and check no types.

        Each gets a first argument with the routines and the constants, and each routine gets the
        scheme ahead of its own. `description` is all else that they depend on.
        """
        scheme, key = self._scheme, cache_key(f"{description} {self._fingerprint}")
        cell = Static(
            key,
            batch_size=scheme.variables * scheme.modes * WIDTH,
            trace_size=scheme.trace.size * scheme.face_points * WIDTH,
            **constants,
            **{
                name: routine(name, partial(self._traced, function), inline=scheme.unrolled)
                for name, function in routines.items()
            },
        )
        calls = {kernel: (cell, *arguments) for kernel, arguments in calls.items()}
        began = perf_counter()
        entries = load_kernels(key, calls, self._comm)
        self.seconds += perf_counter() - began
        return [partial(entry, cell) for entry in entries]
