"""The messages of the time loop, and the time that a rank spends waiting for them."""

import weakref
from collections.abc import Iterable
from time import perf_counter
from typing import Any, NamedTuple

from mpi4py import MPI
from numpy.typing import NDArray


def as_buffer(values: NDArray) -> list[Any]:
    """Doubles described once, since mpi4py takes longer to inspect an array than to send it."""
    return [MPI.buffer(values), values.size, MPI.DOUBLE]  # type: ignore[arg-type]


class Message(NamedTuple):
    """A contiguous array that goes to a rank, or comes from it."""

    rank: int
    tag: int
    values: NDArray


def _free(handles: list[Any]) -> None:
    if not MPI.Is_finalized():
        for handle in handles:
            handle.free()


class Team:
    """The ranks of a solver. No message of the caller's can match one of theirs."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm.Dup()
        self.is_alone = comm.size == 1
        self.seconds_waited = 0.0
        weakref.finalize(self, _free, [self.comm])

    def reduce(self, values: Any, operation: MPI.Op) -> None:
        """Collective, and in place."""
        if not self.is_alone:
            began = perf_counter()
            self.comm.Allreduce(MPI.IN_PLACE, values, operation)
            self.seconds_waited += perf_counter() - began

    def broadcast(self, value: Any) -> Any:
        """Collective. Rank 0's value."""
        began = perf_counter()
        value = self.comm.bcast(value)
        self.seconds_waited += perf_counter() - began
        return value


class Exchange:
    """Persistent non-blocking messages. Both ends must list them under the same tags."""

    def __init__(
        self, team: Team, outgoing: Iterable[Message], incoming: Iterable[Message]
    ) -> None:
        self._team, self.is_under_way = team, False
        self.connect(outgoing, incoming)

    def connect(self, outgoing: Iterable[Message], incoming: Iterable[Message]) -> None:
        """At first, or after `free`."""
        comm = self._team.comm
        self._requests: list[Any] = [
            *(comm.Recv_init(values, rank, tag) for rank, tag, values in incoming),
            *(comm.Send_init(values, rank, tag) for rank, tag, values in outgoing),
        ]
        self._finalizer = weakref.finalize(self, _free, self._requests)

    def start(self) -> None:
        if self._requests:
            self._requests[0].Startall(self._requests)
            self.is_under_way = True

    def wait(self) -> None:
        if self.is_under_way:
            began = perf_counter()
            self._requests[0].Waitall(self._requests)
            self._team.seconds_waited += perf_counter() - began
            self.is_under_way = False

    def free(self) -> None:
        self._finalizer()
