"""Whether a problem fits the memory, found out before anything is allocated."""

from __future__ import annotations

import math
import resource
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from pbp.digits import format_bytes, format_count, format_shape
from pbp.errors import InputError
from pbp.parallel.partition import FirstCuts, in_batches
from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.solver.problem import Problem
from pbp.solver.storage.footprint import MOVING_FACTOR, bytes_needed, refined_batch_bytes
from pbp.solver.storage.room import Room
from pbp.solver.storage.tile_search import region_cells

if TYPE_CHECKING:
    from mpi4py import MPI

CGROUP_ROOT = Path("/sys/fs/cgroup")
PRIVATE_PROCESS_BYTES = 80_000_000  # what Python and Numba take beyond their shared libraries
LATER_PROCESS_BYTES = 100_000_000  # what the kernels and the output add after the check


def available_memory(ranks: int = 0) -> int:
    """Bytes free for the arrays of this node's ranks, within a scheduler's or container's limit."""
    allowed = [max(0, limit - ranks * PRIVATE_PROCESS_BYTES) for limit in _cgroup_limits()]
    allowed += [max(ranks, 1) * room for room in _room_under_ulimits().values()]
    return min([psutil.virtual_memory().available, *allowed])


def _room_under_ulimits() -> dict[str, int]:
    """Bytes for the arrays of this process, by the flag of each `ulimit` that is set."""
    used = psutil.Process().memory_info()
    kinds = {"-v": (resource.RLIMIT_AS, "vms"), "-d": (resource.RLIMIT_DATA, "data")}
    return {
        flag: max(0, limit - getattr(used, measure, 0) - LATER_PROCESS_BYTES)
        for flag, (kind, measure) in kinds.items()
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    }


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


def gather_on_node(value: int, comm: MPI.Intracomm) -> list[int]:
    """Collective. The values of the ranks that share this rank's memory."""
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    values = node.allgather(value)
    node.Free()
    return values


def require_memory(problem: Problem, cuts: FirstCuts, comm: MPI.Intracomm) -> FirstCuts:
    """Collective. The ranks that share a node are counted together.

    Returns the cuts, with no larger blocks allowed than fit a rank's share of its node.
    """
    block = cuts.partition().block(comm.rank)
    own = bytes_needed(problem, block.shape, cuts.may_move)
    on_node = gather_on_node(own, comm)
    needed, sharing = sum(on_node), len(on_node)
    demand = f"mesh.cells: {format_shape(problem.case.mesh.cells)} cells need"
    with together(comm):
        for flag, room in _room_under_ulimits().items():
            if own > room:
                raise InputError(
                    f"{demand} {format_bytes(own)} of memory on a rank, and `ulimit {flag}` leaves "
                    f"{format_bytes(room)}; raise that limit, or use fewer cells or more ranks"
                )
        if needed > (available := available_memory(sharing)):
            raise InputError(
                f"{demand} {format_bytes(needed)} of memory on a node with "
                f"{format_count(sharing, 'rank')}, and {format_bytes(available)} are available; "
                "use fewer cells or more nodes"
            )
    per_batch = (
        MOVING_FACTOR * bytes_needed(problem, block.shape) / math.prod(in_batches(block.shape))
    )
    fitting = comm.allreduce(int(available / sharing / per_batch), op=min)
    if problem.levels:
        problem.room = _room_to_refine(problem, available, comm)
    return cuts._replace(most_batches=min(cuts.most_batches, fitting))


def _room_to_refine(problem: Problem, available: int, comm: MPI.Intracomm) -> Room:
    """Collective. It also tells the problem how many cells fit."""
    node, batch_bytes = gather_on_node(comm.rank, comm), refined_batch_bytes(problem)
    free = max(available - len(node) * LATER_PROCESS_BYTES, 0)
    own = min(_room_under_ulimits().values(), default=math.inf)
    shares = comm.allgather(min(free / len(node), own))
    problem.most_cells = WIDTH * sum(shares) / batch_bytes
    with together(comm):
        problem.require_room(region_cells(problem), "refinement.where")
    return Room(batch_bytes, node, free, own, min(shares))
