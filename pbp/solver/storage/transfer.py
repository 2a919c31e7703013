"""Moving a state from one partition to another. Both must cut x between batches."""

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.halo import Exchange, Message, Team
from pbp.solver.storage.cargo import Cargo, is_asleep
from pbp.solver.storage.layout import Layout

_CONSTANTS_TAG, _COEFFICIENTS_TAG = 7, 8  # after those of the halos


def _swap(team: Team, tag: int, outgoing: dict[int, NDArray], incoming: dict[int, NDArray]) -> None:
    """The arrays are by rank."""
    sent, received = (
        [Message(rank, tag, values) for rank, values in parts.items() if values.size]
        for parts in (outgoing, incoming)
    )
    exchange = Exchange(team, sent, received)
    exchange.start()
    exchange.wait()
    exchange.free()


def transfer(state: NDArray, constants: NDArray, old: Layout, new: Layout, team: Team) -> Cargo:
    """Collective. Each batch goes straight to the rank that is to hold it."""
    leaving = new.partition.overlaps(old.block.start, old.block.stop)
    arriving = old.partition.overlaps(new.block.start, new.block.stop)
    sources = {rank: old.window(part) for rank, part in leaving}
    places = {rank: new.window(part) for rank, part in arriving}
    result = np.empty((new.batch_count, new.scheme.variables))
    numbers, grid = new.as_grid(np.arange(new.batch_count)), new.as_grid(result)

    outlines = {rank: old.as_grid(constants)[part].copy() for rank, part in sources.items()}
    loads = {
        rank: np.ascontiguousarray(old.as_grid(state)[part][~is_asleep(outlines[rank])])
        for rank, part in sources.items()
    }
    kept_outline, kept_load = outlines.pop(old.rank, None), loads.pop(old.rank, None)
    awake = []
    if kept_outline is not None and kept_load is not None:
        place = places.pop(old.rank)
        grid[place] = kept_outline
        awake.append((numbers[place][~is_asleep(kept_outline)], kept_load))

    arrivals = {rank: np.empty(grid[place].shape) for rank, place in places.items()}
    _swap(team, _CONSTANTS_TAG, outlines, arrivals)
    for rank, place in places.items():
        grid[place] = arrivals[rank]
        batches = numbers[place][~is_asleep(arrivals[rank])]
        arrivals[rank] = np.empty((len(batches), *state.shape[1:]))
        awake.append((batches, arrivals[rank]))
    _swap(team, _COEFFICIENTS_TAG, loads, arrivals)
    return Cargo(result, awake)
