"""Many ranks in one process, taking turns, each with a clock of its own.

A rank's clock runs while it computes, which it really does. Messages really carry their data, and
take the time of a stated network. So the clocks show what a job with a core per rank would take.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import reduce
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from greenlet import getcurrent, greenlet
from mpi4py import MPI
from numpy.typing import NDArray

_OPERATIONS = [(MPI.SUM, np.add), (MPI.MAX, np.maximum), (MPI.MIN, np.minimum)]


class Network(NamedTuple):
    latency: float = 2e-6
    bandwidth: float = 1e10  # in bytes per second. A sender's core is busy for that time.
    overhead: float = 0.5e-6  # of the core, for each message that it sends or receives

    def collective_seconds(self, ranks: int, size: int) -> float:
        """A tree of messages, in which the data pass twice."""
        levels = (ranks - 1).bit_length()
        return levels * (self.latency + self.overhead) + 2 * size / self.bandwidth * (ranks > 1)


class Cluster:
    def __init__(self, size: int, network: Network) -> None:
        self.network = network
        self.ranks = [Rank(self, number, size) for number in range(size)]
        #: By source, destination and tag: the messages under way, and when each arrives.
        self.mail: dict[tuple[int, int, int], deque[tuple[NDArray, float]]] = defaultdict(deque)
        self.meeting = _Meeting()
        self.events = 0

    @property
    def time(self) -> float:
        return max(rank.clock for rank in self.ranks)

    def run(self, job: Callable[[Any], Any]) -> list[Any]:
        """Call the job with each rank as its communicator. An exception on any ends all."""
        results: list[Any] = [None] * len(self.ranks)
        tasks = {rank: greenlet(rank.timed) for rank in self.ranks}
        while tasks:
            events = self.events, len(tasks)
            for rank, task in list(tasks.items()):
                results[rank.rank] = task.switch(job)
                if task.dead:
                    del tasks[rank]
            if events == (self.events, len(tasks)):
                raise RuntimeError(
                    f"{len(tasks)} simulated ranks wait for messages that never come"
                )
        return results


class _Meeting:
    """One collective call."""

    def __init__(self) -> None:
        self.values: dict[int, Any] = {}
        self.result: Any = None
        self.end: float | None = None


class _Request:
    def __init__(
        self, owner: "Rank", values: NDArray, route: tuple[int, int, int], sends: bool
    ) -> None:
        self.owner, self.values, self.route, self.sends = owner, values, route, sends

    def Startall(self, requests: Sequence["_Request"]) -> None:
        self.owner.send([request for request in requests if request.sends])

    def Waitall(self, requests: Sequence["_Request"]) -> None:
        self.owner.receive([request for request in requests if not request.sends])

    def free(self) -> None:
        """It holds nothing of MPI's."""


class _Done:
    def Test(self) -> bool:
        return True


class Rank:
    """As much of an MPI communicator as a solver uses."""

    def __init__(self, cluster: Cluster, rank: int, size: int) -> None:
        self._cluster, self.rank, self.size = cluster, rank, size
        self.clock = 0.0
        self.computing = 0.0
        self.in_network = 0.0  # had it never waited for a slower rank
        self._resumed = 0.0

    def timed(self, job: Callable[[Any], Any]) -> Any:
        self._resumed = perf_counter()
        result = job(self)
        self.read_clock()
        return result

    def read_clock(self) -> float:
        now = perf_counter()
        self.clock += now - self._resumed
        self.computing += now - self._resumed
        self._resumed = now
        return self.clock

    def _give_way(self) -> None:
        scheduler = getcurrent().parent
        assert scheduler is not None
        scheduler.switch()

    def _spend(self, seconds: float) -> None:
        self.clock += seconds
        self.in_network += seconds

    def send(self, requests: Sequence[_Request]) -> None:
        self.read_clock()
        network = self._cluster.network
        for request in requests:
            self._spend(network.overhead + request.values.nbytes / network.bandwidth)
            arrival = self.clock + network.latency
            self._cluster.mail[request.route].append((request.values.copy(), arrival))
        self._cluster.events += 1
        self._resumed = perf_counter()

    def receive(self, requests: Sequence[_Request]) -> None:
        self.read_clock()
        for request in requests:
            while not self._cluster.mail[request.route]:
                self._give_way()
            values, arrival = self._cluster.mail[request.route].popleft()
            request.values[...] = values
            self.clock = max(self.clock, arrival)
            self._spend(self._cluster.network.overhead)
        self._cluster.events += 1
        self._resumed = perf_counter()

    def _meet(self, value: Any, combine: Callable[[list[Any]], Any], size: int = 0) -> Any:
        self.read_clock()
        cluster, meeting = self._cluster, self._cluster.meeting
        meeting.values[self.rank] = value
        cluster.events += 1
        seconds = cluster.network.collective_seconds(self.size, size)
        if len(meeting.values) == self.size:
            meeting.result = combine([meeting.values[rank] for rank in range(self.size)])
            meeting.end = cluster.time
            cluster.meeting = _Meeting()
        while meeting.end is None:
            self._give_way()
        self.clock = meeting.end
        self._spend(seconds)
        self._resumed = perf_counter()
        return meeting.result

    def Dup(self) -> "Rank":
        return self

    def free(self) -> None:
        """It holds nothing of MPI's."""

    def Send_init(self, values: NDArray, rank: int, tag: int) -> _Request:
        return _Request(self, values, (self.rank, rank, tag), sends=True)

    def Recv_init(self, values: NDArray, rank: int, tag: int) -> _Request:
        return _Request(self, values, (rank, self.rank, tag), sends=False)

    def allgather(self, value: Any) -> list[Any]:
        return list(self._meet(value, list))

    def bcast(self, value: Any, root: int = 0) -> Any:
        return self._meet(value, lambda values: values[root])

    def allreduce(self, value: Any, op: MPI.Op = MPI.SUM) -> Any:
        return self._meet(value, lambda values: reduce(op, values))

    def Allreduce(self, _in_place: Any, values: Any, op: MPI.Op) -> None:
        array = np.frombuffer(values[0]) if isinstance(values, list) else values

        def combine(arrays: list[NDArray]) -> NDArray:
            return np.array(reduce(next(f for each, f in _OPERATIONS if each == op), arrays))

        array[...] = self._meet(array, combine, array.nbytes)

    def Iallreduce(self, in_place: Any, values: Any, op: MPI.Op) -> _Done:
        self.Allreduce(in_place, values, op)
        return _Done()
