"""Moving a state from one partition to another. Both must cut x between batches."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.halo import Exchange, Message, Team
from pbp.simd import WIDTH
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


def _by_rank(ranks: NDArray) -> dict[int, NDArray]:
    return {
        rank: np.flatnonzero(ranks == rank) for rank in np.flatnonzero(np.bincount(ranks)).tolist()
    }


def transfer(
    state: NDArray, constants: NDArray, destinations: NDArray, origins: NDArray, team: Team
) -> MigrationBuffer:
    """Collective. Each batch goes straight to the rank that is to hold it.

    `destinations` are the ranks for the batches held so far, and `origins` those of the new ones.
    """
    sources, places, own = _by_rank(destinations), _by_rank(origins), team.comm.rank
    result = np.empty((len(origins), constants.shape[1]))
    outlines = {rank: constants[batches] for rank, batches in sources.items()}
    loads = {rank: state[batches[~is_asleep(outlines[rank])]] for rank, batches in sources.items()}
    awake = []
    if own in sources:
        place = places.pop(own)
        result[place] = outlines.pop(own)
        awake.append((place[~is_asleep(result[place])], loads.pop(own)))

    arrivals = {rank: np.empty((len(place), result.shape[1])) for rank, place in places.items()}
    _swap(team, _CONSTANTS_TAG, outlines, arrivals)
    for rank, place in places.items():
        result[place] = arrivals[rank]
        batches = place[~is_asleep(arrivals[rank])]
        arrivals[rank] = np.empty((len(batches), *state.shape[1:]))
        awake.append((batches, arrivals[rank]))
    _swap(team, _COEFFICIENTS_TAG, loads, arrivals)
    return MigrationBuffer(result, awake)


class Store:
    """Room for one register, which a moved block uses again: fresh pages cost more than all else.

    It grows to the most at once, or by half if none is known: pages take no memory until written.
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
            self._values = aligned_zeros(max(size, self._most_values or size * 3 // 2))
        shape = layout.batch_count, layout.scheme.variables, layout.scheme.modes, WIDTH
        return self._values[:size].reshape(shape)
