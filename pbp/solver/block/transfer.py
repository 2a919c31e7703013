"""Moving a state from one partition to another. Both must cut x between batches."""

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.halo import Exchange, Parcel, Team
from pbp.solver.block.layout import Layout

_TAG = 7  # after those of the halos


def transfer(
    state: NDArray, old: Layout, result: NDArray, new: Layout, staging: NDArray, team: Team
) -> None:
    """Collective. Each batch goes straight to the rank that is to hold it.

    `staging` is as large as the result, and takes the parts that are not contiguous there.
    """
    before, after = old.as_grid(state), new.as_grid(result)
    leaving = dict(new.partition.overlaps(old.block.start, old.block.stop))
    arriving = dict(old.partition.overlaps(new.block.start, new.block.stop))
    kept = leaving.pop(old.rank, None)
    arriving.pop(old.rank, None)
    places = {rank: after[new.window(part)] for rank, part in arriving.items()}
    incoming, room = [], staging.reshape(-1)
    for rank, place in places.items():
        values = place if place.flags.c_contiguous else room[: place.size].reshape(place.shape)
        incoming.append(Parcel(rank, _TAG, values))
        room = room[place.size :]
    outgoing = [
        Parcel(rank, _TAG, np.ascontiguousarray(before[old.window(part)]))
        for rank, part in leaving.items()
    ]
    exchange = Exchange(team, outgoing, incoming)
    exchange.start()
    if kept:
        after[new.window(kept)] = before[old.window(kept)]
    exchange.wait()
    exchange.free()
    for rank, _, values in incoming:
        if values is not places[rank]:
            places[rank][...] = values
