"""The longest step at each time that passes over no fast change of a side or a source."""

import math
from contextlib import suppress

import numpy as np

from pbp.errors import InputError
from pbp.solver.problem import Problem
from pbp.solver.stepping.pulses.search import Changes, find_changes
from pbp.solver.stepping.pulses.signals import find_signals

_GRADING = 0.5  # a step may be longer by this share of its distance from a change


class _Limits:
    """min over the changes of step + grading·distance, from running minima."""

    def __init__(self, changes: Changes) -> None:
        order = np.argsort(changes.times, kind="stable")
        self._times = changes.times[order]
        steps, slope = changes.steps[order], _GRADING * self._times
        self._past = np.append(np.inf, np.minimum.accumulate(steps - slope))
        self._ahead = np.append(np.minimum.accumulate((steps + slope)[::-1])[::-1], np.inf)

    def at(self, time: float) -> float:
        passed, slope = self._times.searchsorted(time, "right"), _GRADING * time
        return float(min(self._past[passed] + slope, self._ahead[passed] - slope))


class PulseSchedule:
    """It follows from the case alone, so it is the same on any ranks and after a restart."""

    def __init__(self, problem: Problem) -> None:
        span, is_fixed = problem.case.time, not isinstance(problem.case.time.step, str)
        self._limits: list[_Limits] = []
        #: Changes that no step will follow, each with the advice that goes with it.
        self._at_risk: list[tuple[str, Changes, str]] = []
        with np.errstate(all="ignore"):
            for signal in find_signals(problem):
                with suppress(InputError):  # the run reports it if it gets there
                    signal.count_from(span.start)
                    signal.narrow(span.duration)
                    if signal.place_count:
                        changes, too_many = (
                            each._replace(times=span.start + each.times)
                            for each in find_changes(signal, span.duration)
                        )
                        self._include(signal.key, changes, too_many, is_fixed)

    def _include(self, key: str, changes: Changes, too_many: Changes, is_fixed: bool) -> None:
        if len(too_many.times):
            self._at_risk.append((key, too_many, "give a time.step that resolves it"))
        if len(changes.times) and is_fixed:
            self._at_risk.append((key, changes, 'shorten time.step, or set it to "auto"'))
        elif len(changes.times):
            self._limits.append(_Limits(changes))

    def longest_step(self, time: float) -> float:
        return min([limits.at(time) for limits in self._limits], default=math.inf)

    def missed_by(self, size: float) -> dict[str, str]:
        """By key, of data that change within a step of this size. Only the first call has any."""
        at_risk, self._at_risk = self._at_risk, []
        briefest = [
            (key, changes, changes.durations.argmin(), cure) for key, changes, cure in at_risk
        ]
        return {
            key: f"{key} changes within {changes.durations[n]:.3g} near t = "
            f"{changes.times[n]:.6g}, and a step of {size:.3g} may miss that; {cure}"
            for key, changes, n, cure in briefest
            if 2 * size > changes.durations[n]
        }
