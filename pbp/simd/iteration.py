"""An iteration that runs alike on arrays and on lanes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pbp.simd.control import Symbol, loop
from pbp.simd.lanes import as_mask, where
from pbp.simd.memory import variables

#: From the values to better ones, and where those are final.
Step = Callable[[Sequence[Any]], tuple[Sequence[Any], Any]]


def iterate(step: Step, start: Sequence[Any], most: int) -> Sequence[Any]:
    """Each entry stops on its own, so its bits do not depend on the others."""
    if any(isinstance(value, Symbol) for value in start):
        kept = variables([0.0, *start])
        for counter in loop(most):
            flag, *values = kept.read(0, 1 + len(start))
            better, is_final = step(values)
            kept.write(1, [where(flag, *pair) for pair in zip(values, better, strict=True)])
            kept[0] = has_ended = as_mask(flag) | is_final
            counter.leave_if(~(~has_ended).any())
        return kept.read(1, len(start))
    found: Sequence[Any] = np.broadcast_arrays(*start)
    has_stopped = np.False_
    with np.errstate(all="ignore"):
        for _ in range(most):
            better, is_final = step(found)
            found = [np.where(has_stopped, *pair) for pair in zip(found, better, strict=True)]
            if np.all(has_stopped := has_stopped | is_final):
                break
    return found
