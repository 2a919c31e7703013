"""The messages that carry a block's traces, and that leave out the faces at rest.

A trace at rest is where it belongs already. So a long segment's message is *thinned*: it has the
number of face batches that follow, and each with its index. A receive takes a message of any
length up to its own, so the two ranks need not agree on one. Copying costs more than it saves once
half of the faces are awake. The message then lists them all, which tells both ranks to pass
that segment whole and in place from then on.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.halo import Exchange, Message, Team
from pbp.simd.cache import shared
from pbp.solver.storage.connectivity import FACE_BATCH
from pbp.solver.storage.linking import Links

_FEWEST_THINNED = 1024  # values in a segment: fewer travel in the time of a kernel's call
_GROWTH = 1.15  # of a message that has become too short
_WHOLE = -1
_ROUTE = np.dtype(
    [
        ("first", "i8"),  # of its face batches
        ("length", "i8"),
        ("place", "i8"),  # of its thinned messages
        ("sent", "i8"),  # how many face batches the outgoing message has room for, or _WHOLE
        ("received", "i8"),  # and the incoming one
    ],
    align=True,
)


@shared
def _copy(source: NDArray, target: NDArray) -> None:
    for n in range(len(target)):
        target[n] = source[n]


@shared
def _list_awake(route: np.record, faces: NDArray, resting: NDArray, message: NDArray) -> int:
    """Into a message's [entry, value]. A face batch that only makes room goes with the last."""
    count, is_awake = 0, True
    for number in range(route.first, route.first + route.length):
        if faces[number].filled_lanes:
            is_awake = resting[number] != (1 << faces[number].filled_lanes) - 1
        if is_awake:
            message[count, 1] = number - route.first
            count += 1
    return count


def gather_traces(
    routes: NDArray, faces: NDArray, resting: NDArray, traces: NDArray, outbox: NDArray
) -> bool:
    """A kernel. Returns whether a message has outgrown its room."""
    has_grown = False
    for route in routes:
        if route.sent == _WHOLE:
            continue
        message = outbox[route.place :]
        count = _list_awake(route, faces, resting, message)
        if 2 * count > route.length:
            count = route.length
            for entry in range(count):
                message[entry, 1] = entry
        message[0, 0] = count
        for entry in range(count):
            _copy(traces[route.first + int(message[entry, 1])], message[entry, 2:])
        if count > route.sent:
            route.sent, has_grown = min(int(_GROWTH * count) + 1, route.length), True
    return has_grown


def scatter_traces(routes: NDArray, inbox: NDArray, outbox: NDArray, ghosts: NDArray) -> bool:
    """A kernel. Returns whether a segment is to be passed whole from now on."""
    has_filled = False
    for route in routes:
        if route.sent != _WHOLE and outbox[route.place, 0] == route.length:
            route.sent, has_filled = _WHOLE, True
        if route.received != _WHOLE:
            message = inbox[route.place :]
            for entry in range(int(message[0, 0])):
                _copy(message[entry, 2:], ghosts[route.first + int(message[entry, 1])])
            if message[0, 0] == route.length:
                route.received, has_filled = _WHOLE, True
    return has_filled


def exchange_calls() -> dict[Callable[..., Any], tuple[Any, ...]]:
    """For compiling the two kernels."""
    routes, table = np.zeros(1, _ROUTE), np.zeros((1, 1))
    return {
        gather_traces: (routes, np.zeros(1, FACE_BATCH), np.zeros(1, np.int64), table, table),
        scatter_traces: (routes, table, table, table),
    }


class TraceExchange(Exchange):
    def __init__(
        self,
        team: Team,
        links: Links,
        traces: NDArray,
        gather: Callable[..., bool],
        scatter: Callable[..., bool],
    ) -> None:
        """The kernels are `gather_traces` and `scatter_traces`, compiled."""
        self._gather, self._scatter, self._faces = gather, scatter, links.faces
        self._segments = [s for s in links.segments if s.rank not in (None, team.comm.rank)]
        self._ghosts, self._traces = traces.reshape(2, len(links.faces), links.sizes.trace)
        rows = [
            (s.faces.start, s.faces.stop - s.faces.start, 0, _WHOLE, _WHOLE) for s in self._segments
        ]
        self.routes = np.array(rows, _ROUTE)
        self._thins_out = self._thins = False
        super().__init__(team, *self._messages())

    def leave_out(self, resting: NDArray) -> None:
        """Collective, once all traces have arrived. `resting` is that of `Activity`."""
        size, routes = self._traces.shape[1], self.routes
        is_long = routes["length"] * size >= _FEWEST_THINNED
        if is_long.any():
            counts = routes["length"] * is_long
            routes["place"] = counts.cumsum() - counts
            routes["sent"][is_long], routes["received"][is_long] = 1, counts[is_long]
            self._inbox, self._outbox = np.empty((2, counts.sum(), 2 + size))
            self._resting = resting
            self._reconnect()

    def start(self) -> None:
        if self._thins_out and self._gather(
            self.routes, self._faces, self._resting, self._traces, self._outbox
        ):
            self._reconnect()
        Exchange.start(self)

    def wait(self) -> None:
        is_thinned = self._thins and self.is_under_way
        Exchange.wait(self)
        if is_thinned and self._scatter(self.routes, self._inbox, self._outbox, self._ghosts):
            self._reconnect()

    def _reconnect(self) -> None:
        rooms = self.routes[["sent", "received"]].tolist()
        self._thins_out = any(sent != _WHOLE for sent, _ in rooms)
        self._thins = any(pair != (_WHOLE, _WHOLE) for pair in rooms)
        self.free()
        self.connect(*self._messages())

    def _messages(self) -> tuple[list[Message], list[Message]]:
        """The tag tells two sides apart that have the same neighbour."""
        outgoing, incoming = [], []
        for (side, rank, _, faces), route in zip(self._segments, self.routes.tolist(), strict=True):
            assert rank is not None
            *_, place, sent, received = route
            own = self._traces[faces] if sent == _WHOLE else self._outbox[place:][:sent]
            other = self._ghosts[faces] if received == _WHOLE else self._inbox[place:][:received]
            outgoing.append(Message(rank, side, own))
            incoming.append(Message(rank, side ^ 1, other))
        return outgoing, incoming
