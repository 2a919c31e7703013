"""Moving a state from one partition to another. Both must cut x between batches."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.halo import Exchange, Message, Team
from pbp.solver.storage.layout import Layout, aligned_zeros


class MigrationBuffer(NamedTuple):
    """The largest blocks are asleep, so such batches travel as their constants alone."""

    constants: NDArray  # [batch, variable]; NaN for a batch that is awake
    awake: list[tuple[NDArray, NDArray]]  # groups of those: their numbers and their coefficients


def is_asleep(constants: NDArray) -> NDArray:
    return np.asarray(~np.isnan(constants[..., 0]))


def unpack(buffer: MigrationBuffer, registers: list[NDArray], held: NDArray) -> None:
    """Put a state into every register. `held` has the constants that they hold already, or NaN."""
    constants, count = buffer.constants, min(len(held), len(buffer.constants))
    differences = np.ones(len(constants), dtype=bool)
    differences[:count] = False
    for new, old in zip(constants.view(np.int64).T, held.view(np.int64).T, strict=True):
        differences[:count] |= new[:count] != old[:count]
    stale = np.flatnonzero(differences & is_asleep(constants))
    for register in registers:
        register[stale] = 0.0
        register[stale, :, 0] = constants[stale, :, None]
        for batches, values in buffer.awake:
            register[batches] = values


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


def transfer(
    state: NDArray, constants: NDArray, old: Layout, new: Layout, team: Team
) -> MigrationBuffer:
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
    return MigrationBuffer(result, awake)


class Store:
    """Room for one register, which a moved block uses again: fresh pages cost more than all else.

    It grows once, to the most, since pages take no memory until they are written.
    """

    def __init__(self, values: int, most_values: int) -> None:
        self._values, self._most_values = aligned_zeros(values), most_values
        self._values[:] = 0.0  # so that the pages exist

    def suits(self, layout: Layout) -> bool:
        return layout.batch_count * layout.batch_size <= len(self._values)

    def state_for(self, layout: Layout) -> NDArray:
        """Each batch has what that of its number had, if the store suits the layout."""
        size = layout.batch_count * layout.batch_size
        if not self.suits(layout):
            del self._values
            self._values = aligned_zeros(max(size, self._most_values))
        shape = layout.batch_count, layout.scheme.variables, layout.scheme.modes, -1
        return self._values[:size].reshape(shape)
