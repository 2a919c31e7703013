"""Failing together: one rank's exception is raised on all, or else it ends the whole job."""

from __future__ import annotations

import math
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pbp.errors import PbpError, describe_failure, exit_status

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

SPIN_SECONDS = 1e-3
LONGEST_NAP_SECONDS = 0.01
PATIENCE_SECONDS = 3.0  # for the other ranks to fail too
ELECTION_SECONDS = 0.5


def wait_idly(request: MPI.Request, timeout: float = math.inf) -> bool:
    """Wait for a request without taking the core from a rank that works. False on a timeout."""
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > timeout:
            return False
        if waited > SPIN_SECONDS:
            time.sleep(min(waited / 20, LONGEST_NAP_SECONDS))
    return True


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Collective at exit: every rank raises the exception of the lowest rank that had one.

    The body must hold no collective call that a failing rank could skip.
    """
    if comm.size == 1:
        yield
        return
    from mpi4py import MPI

    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    lowest = np.array([comm.size if error is None else comm.rank])
    wait_idly(comm.Iallreduce(MPI.IN_PLACE, lowest, MPI.MIN))
    origin = int(lowest[0])
    if origin == comm.size:
        return
    if error is not None and origin == comm.rank:
        comm.bcast(_portable(error, origin), root=origin)
        raise error
    raise comm.bcast(None, root=origin)


def on_first_rank(comm: MPI.Comm, job: Callable[[], T]) -> T:
    """Collective: rank 0 does the job, and every rank gets its result or its exception."""
    with together(comm):
        result = job() if comm.rank == 0 else None
    return comm.bcast(result)


def _portable(error: Exception, rank: int) -> Exception:
    """A copy that survives pickling, with the traceback of anything unexpected as a note."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, PbpError):
        copy.add_note(f"Raised on rank {rank}:\n{''.join(traceback.format_exception(error))}")
    return copy


@contextmanager
def abort_if_alone(
    comm: MPI.Comm, last_words: Callable[[BaseException], None] | None = None
) -> Iterator[None]:
    """Let an exception pass if every rank has one. Otherwise print it, once, and abort.

    The rank that prints also calls `last_words`, which can count on no other rank.
    """
    if comm.size == 1:
        yield
        return
    side_channel = comm.Dup()  # the others may be stuck in a collective on `comm` itself
    try:
        yield
    except BaseException as error:
        if not wait_idly(side_channel.Ibarrier(), PATIENCE_SECONDS):
            _abort(side_channel, error, last_words)
        raise
    finally:
        side_channel.Free()


def _abort(
    comm: MPI.Comm, error: BaseException, last_words: Callable[[BaseException], None] | None
) -> None:
    if _elected_to_speak(comm):
        print(describe_failure(error), file=sys.stderr)
        print(f"pbp: rank {comm.rank} failed, so all ranks are ended.", file=sys.stderr, flush=True)
        if last_words is not None:
            with suppress(Exception):
                last_words(error)
        time.sleep(ELECTION_SECONDS)  # launchers drop output that is in flight at an abort
    else:
        time.sleep(PATIENCE_SECONDS)
    comm.Abort(exit_status(error))


def _elected_to_speak(comm: MPI.Comm) -> bool:
    """Choose one of the failed ranks, with no help from those that have not failed."""
    from mpi4py import MPI

    def claimed_by(ranks: range | list[int], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not any(comm.Iprobe(source=rank) for rank in ranks):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    # Low ranks claim first, so that few claims are sent even when thousands of ranks fail.
    if claimed_by([MPI.ANY_SOURCE], ELECTION_SECONDS * (1 + comm.rank / comm.size)):
        return False
    for rank in range(comm.size):
        if rank != comm.rank:
            comm.Isend(b"", dest=rank).Free()
    return not claimed_by(range(comm.rank), ELECTION_SECONDS)
