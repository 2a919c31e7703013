"""Many ranks in one process. They take turns, really compute, and really pass their data on.

Each counts the CPU time that it computes, and the time that a stated network would take for it.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, reduce
from time import thread_time
from typing import Any, NamedTuple

import numpy as np
from greenlet import getcurrent, greenlet
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.solver.balance import costs

Route = tuple[int, int, int]  # the source, the destination and the tag

_OPERATIONS = [(MPI.SUM, np.add), (MPI.MAX, np.maximum), (MPI.MIN, np.minimum)]


@cache
def _reading_seconds() -> float:
    """What a look at the clock adds to the time between two. A real rank takes none."""
    return min(-thread_time() + thread_time() for _ in range(100))


class Network(NamedTuple):
    latency: float = costs.LATENCY
    bandwidth: float = 1e10  # in bytes per second
    overhead: float = costs.MESSAGE_SECONDS  # for each message that a rank sends or receives

    def exchange_seconds(self, sent: list[int], received: list[int], overlap: float) -> float:
        """For messages of so many bytes.

        While the rank computes for `overlap` seconds, the latency passes, but no data flow.
        """
        handling = self.overhead * len(sent + received)
        handling += max(sum(sent), sum(received)) / self.bandwidth
        return handling + max(self.latency - overlap, 0.0)

    def collective_seconds(self, ranks: int, size: int) -> float:
        """A tree of messages, in which the data pass twice."""
        levels = (ranks - 1).bit_length()
        return levels * (self.latency + self.overhead) + 2 * size / self.bandwidth * (ranks > 1)


class _Request(NamedTuple):
    owner: "Rank"
    values: NDArray
    route: Route
    sends: bool

    def Startall(self, requests: Sequence["_Request"]) -> None:
        self.owner.off_the_clock(self.owner.send, requests)

    def Waitall(self, requests: Sequence["_Request"]) -> None:
        self.owner.off_the_clock(self.owner.receive, requests)

    def free(self) -> None:
        """It holds nothing of MPI's."""


class Rank:
    """As much of an MPI communicator as a solver uses. Its times are those of its last job."""

    def __init__(self, cluster: "Cluster", rank: int, size: int) -> None:
        self._cluster, self.rank, self.size = cluster, rank, size
        self.computing = self.in_network = self._resumed = self._sent_at = 0.0
        #: The sum of those two, split at each collective call.
        self.phases: list[float] = []
        self.recorded: list[Any] = []
        self._replayed: Iterator[Any] | None = None

    def timed(self, job: Callable[[Any], Any]) -> Any:
        self.computing = self.in_network = 0.0
        self.phases = []
        self._resumed = thread_time()
        result = job(self)
        self.off_the_clock(self._end_phase)
        return result

    def replaying(self, job: Callable[[], Any]) -> Any:
        """Time a job alone, with what came from the others while the cluster was recording."""
        self._replayed = iter(self.recorded)
        result = self.timed(lambda _: job())
        self._replayed = None
        return result

    def off_the_clock(self, job: Callable[..., Any], *arguments: Any) -> Any:
        self.computing += thread_time() - self._resumed - _reading_seconds()
        result = job(*arguments)
        self._resumed = thread_time()
        return result

    def _end_phase(self) -> None:
        self.phases.append(self.computing + self.in_network - sum(self.phases))

    def _wait_for(self, source: deque[Any]) -> Any:
        while not source:
            scheduler = getcurrent().parent
            assert scheduler is not None
            scheduler.switch()
        self._cluster.events += 1
        if self._cluster.is_recording:
            self.recorded.append(source[0])
        return source.popleft()

    def send(self, requests: Sequence[_Request]) -> None:
        self._sent_at = self.computing
        self._cluster.events += 1
        for request in requests:
            if request.sends and not self._replayed:
                self._cluster.mail[request.route].append(request.values.copy())

    def receive(self, requests: Sequence[_Request]) -> None:
        """As with MPI, a message may be shorter than the room for it."""
        sent, received = [each.values.nbytes for each in requests if each.sends], []
        for _, values, route, sends in requests:
            if not sends:
                mailbox = self._cluster.mail[route]
                message = next(self._replayed) if self._replayed else self._wait_for(mailbox)
                values[: len(message)] = message
                received.append(message.nbytes)
        overlap = self.computing - self._sent_at
        self.in_network += self._cluster.network.exchange_seconds(sent, received, overlap)

    def _combined(self, value: Any, combine: Callable[[list[Any]], Any], size: int) -> Any:
        self.in_network += self._cluster.network.collective_seconds(self.size, size)
        self._end_phase()
        if self._replayed:
            return next(self._replayed)
        return self._wait_for(self._cluster.contribute(self.rank, value, combine))

    def _meet(self, value: Any, combine: Callable[[list[Any]], Any], size: int = 0) -> Any:
        return self.off_the_clock(self._combined, value, combine, size)

    def Dup(self) -> "Rank":
        return self

    def free(self) -> None:
        """It holds nothing of MPI's."""

    def Send_init(self, values: NDArray, rank: int, tag: int) -> _Request:
        return _Request(self, values, (self.rank, rank, tag), sends=True)

    def Recv_init(self, values: NDArray, rank: int, tag: int) -> _Request:
        return _Request(self, values, (rank, self.rank, tag), sends=False)

    def allgather(self, value: Any) -> list[Any]:
        return list(self._meet(value, list, self.size * getattr(value, "nbytes", 0) // 2))

    def bcast(self, value: Any, root: int = 0) -> Any:
        return self._meet(value, lambda values: values[root])

    def allreduce(self, value: Any, op: MPI.Op = MPI.SUM) -> Any:
        return self._meet(value, lambda values: reduce(op, values))

    def Allreduce(self, _in_place: Any, values: Any, op: MPI.Op) -> None:
        array = np.frombuffer(values[0]) if isinstance(values, list) else values

        def combine(arrays: list[NDArray]) -> NDArray:
            return np.array(reduce(next(f for each, f in _OPERATIONS if each == op), arrays))

        array[...] = self._meet(array, combine, array.nbytes)

    def Iallreduce(self, in_place: Any, values: Any, op: MPI.Op) -> MPI.Request:
        self.Allreduce(in_place, values, op)
        return MPI.REQUEST_NULL


class Cluster:
    def __init__(self, size: int, network: Network) -> None:
        self.network = network
        self.ranks = [Rank(self, number, size) for number in range(size)]
        self.mail: dict[Route, deque[NDArray]] = defaultdict(deque)
        self.events = 0
        self.is_recording = False
        self._contributions: dict[int, Any] = {}
        self._results: list[deque[Any]] = [deque() for _ in range(size)]

    def contribute(self, rank: int, value: Any, combine: Callable[[list[Any]], Any]) -> deque[Any]:
        """To a collective call. Returns where the rank will find the result."""
        self._contributions[rank] = value
        self.events += 1
        if len(self._contributions) == len(self.ranks):
            result = combine([self._contributions.pop(each.rank) for each in self.ranks])
            for results in self._results:
                results.append(result)
        return self._results[rank]

    @contextmanager
    def recording(self) -> Iterator[None]:
        for rank in self.ranks:
            rank.recorded = []
        self.is_recording = True
        yield
        self.is_recording = False

    def run(self, job: Callable[[Any], Any]) -> list[Any]:
        """Call the job with each rank as its communicator. An exception on any ends all."""
        results: list[Any] = [None] * len(self.ranks)
        tasks = {rank: greenlet(rank.timed) for rank in self.ranks}
        while tasks:
            progress = self.events, len(tasks)
            for rank, task in list(tasks.items()):
                results[rank.rank] = task.switch(job)
                if task.dead:
                    del tasks[rank]
            if progress == (self.events, len(tasks)):
                raise RuntimeError(f"{len(tasks)} simulated ranks wait for what never comes")
        return results
