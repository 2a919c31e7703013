"""Whether a problem fits the memory, found out before anything is allocated."""

from __future__ import annotations

import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from pbp.case.problem import Problem
from pbp.errors import InputError
from pbp.output.units import format_bytes, format_count, format_shape
from pbp.parallel.together import together
from pbp.solver.balance.first_cuts import FirstCuts, in_batches
from pbp.solver.block.memory import MOVING_FACTOR, bytes_needed

if TYPE_CHECKING:
    from mpi4py import MPI

CGROUP_ROOT = Path("/sys/fs/cgroup")
PRIVATE_PROCESS_BYTES = 80_000_000  # what Python and Numba take beyond their shared libraries


def available_memory(ranks: int = 0) -> int:
    """Bytes free for the arrays of this node's ranks, within a scheduler's or container's limit."""
    allowed = [max(0, limit - ranks * PRIVATE_PROCESS_BYTES) for limit in _cgroup_limits()]
    return min([psutil.virtual_memory().available, *allowed])


def _cgroup_limits() -> list[int]:
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
            own = Path(group.lstrip("/"))
            for level in (own, *own.parents) if name else ():
                with suppress(OSError, ValueError):  # absent, or "max"
                    limits.append(int((CGROUP_ROOT / controllers / level / str(name)).read_text()))
    return limits


def require_memory(problem: Problem, cuts: FirstCuts, comm: MPI.Intracomm) -> FirstCuts:
    """Collective. The ranks that share a node are counted together.

    Returns the cuts, with no larger blocks allowed than fit a rank's share of its node.
    """
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    block = cuts.partition().block(comm.rank)
    own = bytes_needed(problem, block.shape, cuts.may_move)
    needed, sharing = node.allreduce(own), node.size
    node.Free()
    with together(comm):
        if needed > (available := available_memory(sharing)):
            raise InputError(
                f"mesh.cells: {format_shape(problem.mesh.cells)} cells need "
                f"{format_bytes(needed)} of memory on a node with {format_count(sharing, 'rank')}, "
                f"and {format_bytes(available)} are available; use fewer cells or more nodes"
            )
    per_batch = (
        MOVING_FACTOR * bytes_needed(problem, block.shape) / math.prod(in_batches(block.shape))
    )
    fitting = comm.allreduce(int(available / sharing / per_batch), MPI.MIN)
    return cuts._replace(most_batches=min(cuts.most_batches, fitting))
