"""Which batches a sweep may skip: those inside a constant state, which no stage would change."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.simd.cache import shared
from pbp.solver.block.layout import Layout
from pbp.solver.block.tables import filled_lanes

# A watched batch is computed, but its neighbours may still be asleep.
ASLEEP, WATCHED, ACTIVE = 0, 1, 2


class Activity(NamedTuple):
    levels: NDArray
    pending: NDArray  # batches that still need their limiters
    stirred: NDArray  # watched batches that have just changed

    @classmethod
    def of(cls, layout: Layout) -> Self:
        pending, stirred = np.zeros((2, layout.batch_count), dtype=np.int64)
        return cls(np.full(layout.batch_count, ACTIVE), pending, stirred)


@shared
def wake_neighbours(
    activity: Activity, batches: NDArray, dim: int, stirred: int, pending: int
) -> int:
    """Those that wake are measured in this stage, as no batch like them may be left."""
    for batch in activity.stirred[:stirred]:
        activity.levels[batch] = ACTIVE
        for link in batches[batch].links[: 2 * dim]:
            if link >= 0 and activity.levels[link] == ASLEEP:
                activity.levels[link] = WATCHED
                activity.pending[pending] = link
                pending += 1
    return pending


def find_activity(layout: Layout, batches: NDArray, state: NDArray, may_rest: ArrayLike) -> NDArray:
    """Asleep is a constant batch among equal ones. Those on the block's sides never are."""
    is_spare = ~filled_lanes(batches)
    # By bits, since a stage would turn a -0.0 into 0.0.
    has_shape = state.view(np.int64)[:, :, 1:].any(axis=(1, 2))
    first = state[:, :, 0, 0]
    is_like_first = (state[:, :, 0] == first[:, :, None]).all(axis=1)
    is_constant = (is_spare | (is_like_first & ~has_shape)).all(axis=1) & np.asarray(may_rest)
    sleeps = is_constant.copy()
    for links in batches["links"][:, : 2 * layout.scheme.dim].T:
        neighbour = np.maximum(links, 0)
        sleeps &= (links >= 0) & is_constant[neighbour] & (first[neighbour] == first).all(axis=1)
    return np.where(sleeps, ASLEEP, WATCHED)
