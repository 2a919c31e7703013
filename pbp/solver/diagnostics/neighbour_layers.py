"""What diagnostics need of the cells next to a block. The time loop has its own messages."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.halo import Exchange, Message
from pbp.solver.storage.layout import Region
from pbp.solver.subdomain import Subdomain

_FIRST_TAG = 1000


def layers_beyond(
    subdomain: Subdomain, values_behind: Callable[[int, Region], NDArray]
) -> list[NDArray]:
    """Collective. By side, the values of the layer beyond it, which are NaN outside the domain.

    `values_behind` takes a side and a part of the block's layer there, and gives [x, y, z, ...].
    """
    layout, block = subdomain.layout, subdomain.layout.block
    contacts = layout.partition.contacts(layout.rank, subdomain.problem.periodic)
    sent = [np.ascontiguousarray(values_behind(each.side, each.cells.slices)) for each in contacts]
    received = [np.full_like(values, np.nan) for values in sent]
    outgoing, incoming = [], []
    for (side, rank, _), ours, theirs in zip(contacts, sent, received, strict=True):
        if rank is not None:
            outgoing.append(Message(rank, _FIRST_TAG + side, ours))
            incoming.append(Message(rank, _FIRST_TAG + (side ^ 1), theirs))
    exchange = Exchange(subdomain.team, outgoing, incoming)
    exchange.start()
    exchange.wait()
    exchange.free()
    dim = len(block.shape)
    shapes = (block.layer(side // 2, 0).shape for side in range(2 * dim))
    layers = [np.empty((*shape, *sent[0].shape[dim:])) for shape in shapes]
    for (side, _, cells), values in zip(contacts, received, strict=True):
        corner = np.subtract(cells.start, block.start)
        corner[side // 2] = 0
        layers[side][tuple(map(slice, corner, corner + cells.shape))] = values
    return layers
