"""For how long new cuts should last, and what a stage would then cost with the moves counted."""

import math
from typing import NamedTuple

_LEAST_GAIN = 1.01  # below this, the count of the work cannot be trusted


class Timeline(NamedTuple):
    steps_taken: int  # by this job
    steps_left: float
    step_seconds: float  # of one unit of work


class Prospect(NamedTuple):
    """What new cuts would bring, by the last search for them."""

    unevenness: float = 1.0  # the slowest block's cost over the mean work
    growth: float = 0.0  # of the mean work, per step

    def horizon(self, timeline: Timeline, move_seconds: float) -> float:
        """In steps. Blocks at a front start short of work: that loss is weighed against moves.

        A job that has just begun has seen too little to plan far ahead.
        """
        steps = min(timeline.steps_left, 2 * timeline.steps_taken)
        if self.growth:
            steps = min(steps, math.sqrt(2 * move_seconds / (self.growth * timeline.step_seconds)))
        return max(steps, 1.0)

    def break_even(
        self, mean: float, timeline: Timeline, steps: float, move_seconds: float
    ) -> float:
        """The cost of the slowest block above which it pays to move, for so many steps."""
        with_new_cuts = self.unevenness * (mean + self.growth * steps / 2)
        return _LEAST_GAIN * with_new_cuts + move_seconds / (steps * timeline.step_seconds)

    def accepting(self, slowest: float, mean: float, steps: float) -> "Prospect":
        """Once a search has found nothing that is better than this slowest block."""
        unevenness = slowest / (mean + self.growth * steps / 2)
        return self._replace(unevenness=max(unevenness, self.unevenness))
