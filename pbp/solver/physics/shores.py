"""The bed that water sees in a cell which it does not fill, on arrays and SIMD lanes alike.

A polynomial depth cannot be level and dry in one cell. So the bed there is flattened until level
water just covers it, and lowered until that water stands as high as it would in the true bed.
"""

from typing import Any

import numpy as np

from pbp.equations.contract import State, Value, per_amount

#: The least depth at a limiter's node, as a share of the cell's mean depth.
DEPTH_FLOOR = 2.0**-40


def effective_bed(bed: State, relief: State, depth: Value) -> list[Value]:
    """The stored series under a mean depth. It is `bed` itself where that covers the crest.

    `relief` has the heights over the mean bed of the highest node and of the true crest, and the
    true trough's depth under it. The level is exact for a straight bed in 1D.
    """
    highest_node, crest, trough = relief
    depth = np.maximum(depth, 0.0)
    covering = (1 - 4 * DEPTH_FLOOR) * depth
    flattening = np.where(covering < highest_node, per_amount(covering, highest_node), 1.0)
    dry_share = np.where(depth < crest, 1 - np.sqrt(per_amount(depth, crest)), 0.0)
    return [bed[0] - trough * dry_share * dry_share, *[+(flattening * mode) for mode in bed[1:]]]


def depth_at_level(level: Any, mean_bed: Any, relief: State) -> Any:
    """The mean depth whose surface over the `effective_bed` is at this level."""
    _, crest, trough = relief
    deepest = np.clip(level - (mean_bed - trough), 0.0, crest + trough)
    root = trough + np.sqrt(np.maximum(trough * trough + (crest - trough) * deepest, 0.0))
    partial = crest * per_amount(deepest, root) ** 2
    return np.where(level - mean_bed >= crest, level - mean_bed, partial)
