"""What diagnostics need of the cells next to a block. The time loop has its own messages."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.halo import Exchange, Message, Team
from pbp.solver.storage.layout import Region
from pbp.solver.subdomain import Subdomain

_FIRST_TAG = 1000


def swap(team: Team, parts: Iterable[tuple[int, int | None, NDArray, NDArray]]) -> None:
    """Collective. Each part has a side, any rank beyond it, what goes there and what comes back."""
    outgoing, incoming = [], []
    for side, rank, ours, theirs in parts:
        if rank is not None:
            outgoing.append(Message(rank, _FIRST_TAG + side, ours))
            incoming.append(Message(rank, _FIRST_TAG + (side ^ 1), theirs))
    exchange = Exchange(team, outgoing, incoming)
    exchange.start()
    exchange.wait()
    exchange.free()


def layers_beyond(subdomain: Subdomain, values_in: Callable[[Region], NDArray]) -> list[NDArray]:
    """Collective. By side of a uniform mesh's block, the values of the layer beyond it.

    They are indexed [x, y, z, ...], and are NaN outside the domain.
    """
    layout, block = subdomain.layout, subdomain.layout.block
    contacts = layout.partition.contacts(layout.rank, subdomain.problem.periodic)
    sent = [np.ascontiguousarray(values_in(each.cells.slices)) for each in contacts]
    received = [np.full_like(values, np.nan) for values in sent]
    parts = zip(contacts, sent, received, strict=True)
    swap(subdomain.team, [(each.side, each.rank, ours, theirs) for each, ours, theirs in parts])
    dim = len(block.shape)
    shapes = (block.layer(side // 2, 0).shape for side in range(2 * dim))
    layers = [np.empty((*shape, *sent[0].shape[dim:])) for shape in shapes]
    for (side, _, cells), values in zip(contacts, received, strict=True):
        corner = np.subtract(cells.start, block.start)
        corner[side // 2] = 0
        layers[side][tuple(map(slice, corner, corner + cells.shape))] = values
    return layers
