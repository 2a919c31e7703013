"""Which batches a sweep may skip: those inside a constant state, which no stage would change."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.solver.workspace import ASLEEP, LINKS, WATCHED, Layout, Workspace, filled_lanes


def find_activity(layout: Layout, work: Workspace, state: NDArray, may_rest: ArrayLike) -> NDArray:
    """Asleep is a constant batch among equal ones. Those on the block's sides never are."""
    is_spare = ~filled_lanes(work.batches)
    # By bits, since a stage would turn a -0.0 into 0.0.
    has_shape = state.view(np.int64)[:, :, 1:].any(axis=(1, 2))
    first = state[:, :, 0, 0]
    is_like_first = (state[:, :, 0] == first[:, :, None]).all(axis=1)
    is_constant = (is_spare | (is_like_first & ~has_shape)).all(axis=1) & np.asarray(may_rest)
    sleeps = is_constant.copy()
    for links in work.batches[:, LINKS : LINKS + 2 * layout.scheme.dim].T:
        neighbour = np.maximum(links, 0)
        sleeps &= (links >= 0) & is_constant[neighbour] & (first[neighbour] == first).all(axis=1)
    return np.where(sleeps, ASLEEP, WATCHED)
