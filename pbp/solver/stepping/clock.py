"""The time of a run: steps that land on output times, and whether such steps can reach the end."""

import math
from typing import NamedTuple

_STRETCH = 1e-9  # a step may be this much longer, rather than leave a sliver of round-off
_RESOLUTION = 2.0**-46

MANY_STEPS = 1e8  # hours on the smallest mesh, and a history of tens of gigabytes
_HOPELESS_STEPS = 1e12
_COLLAPSE, _STEPS_AFTER_COLLAPSE = 1e-3, 1e6
_PATIENCE, _RECOVERY = 20, 1.5  # a blast's first steps are tiny, but soon grow


class Clock(NamedTuple):
    time: float = 0.0
    residue: float = 0.0  # what rounding has dropped from `time`, so that equal steps add up

    def plan(self, size: float, until: float) -> tuple[float, "Clock"]:
        """A step of at most `size`, and the clock after it. The last two share what is left."""
        remaining = (until - self.time) - self.residue
        if remaining <= size * (1 + _STRETCH):
            return remaining, Clock(until)
        size = min(size, remaining / 2)
        time = self.time + (size + self.residue)
        return size, Clock(time, (size + self.residue) - (time - self.time))

    def can_tell(self, size: float) -> bool:
        """Whether a step of this size stands out from the round-off of the time."""
        return size > _RESOLUTION * abs(self.time)


def describe_reach(steps: float) -> str:
    return f"{steps:.1e} such steps away" if math.isfinite(steps) else "out of reach"


class StepsLeft:
    """It judges from the steps alone, so that all ranks agree."""

    def __init__(self, end: float, is_fixed: bool, start: float = 0.0) -> None:
        self._end, self._is_fixed = end, is_fixed
        self._duration = end - start
        self._longest = 0.0
        self._streak, self._size_at_first = 0, math.inf
        self._reported = math.inf

    def concern(self, time: float, size: float) -> str:
        """What to tell the user after a step; again only if the step collapses once more."""
        steps = (self._end - time) / size
        self._longest = max(self._longest, min(size, self._duration))
        has_collapsed = size < _COLLAPSE * self._longest
        if steps < (_STEPS_AFTER_COLLAPSE if has_collapsed else MANY_STEPS):
            self._streak = 0
            return ""
        if not self._streak or size > _RECOVERY * self._size_at_first:
            self._streak, self._size_at_first = 0, size
        self._streak += 1
        is_sure = self._streak >= _PATIENCE or self._is_fixed or steps > _HOPELESS_STEPS
        if not is_sure or size > _COLLAPSE**2 * self._reported:
            return ""
        self._reported = size
        how = f"has collapsed from {self._longest:.4g} to" if has_collapsed else "is"
        return f"at t = {time:.6g} the step {how} {size:.4g}, so the end is {describe_reach(steps)}"
