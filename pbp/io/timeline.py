"""A run's states in the order of time."""

import math
import numbers
import os
import warnings

from pbp.errors import InputError
from pbp.io.names import CHECKPOINT
from pbp.io.saved_file import as_path
from pbp.io.state import State, load, newest_first
from pbp.names import quote

_SAME_TIME = 1e-9  # of the times themselves


def states(folder: str | os.PathLike[str], *, run_code: bool | None = None) -> list[State]:
    """An output folder's snapshots in order, and its checkpoint if that is later than all of them.

    Arrays are read when they are asked for. `run_code` is as for `load`.
    """
    folder = as_path(folder)
    if not folder.is_dir():
        lack = "is a file, not a run's output folder" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {lack}")
    latest = load(folder, run_code=run_code)
    earlier: list[State] = []
    has_passed_latest = False
    for state in newest_first(folder, run_code):
        if isinstance(state, State):
            has_passed_latest |= state.step <= latest.step
            if state.step < latest.step and state.path.name != CHECKPOINT:
                earlier.append(state)
        elif has_passed_latest:
            warnings.warn(f"{state}; leaving it out", stacklevel=2)
    return [*reversed(earlier), latest]


def nearest(timeline: list[State], time: float) -> State:
    """Warns of a time that the run did not reach."""
    if isinstance(time, bool) or not isinstance(time, numbers.Real) or not math.isfinite(time):
        raise InputError(f"time: expected a finite number, not {quote(time)}")
    first, last = timeline[0].time, timeline[-1].time
    reached = min(max(time, first), last)
    state = min(timeline, key=lambda state: abs(state.time - reached))
    if not math.isclose(time, reached, rel_tol=_SAME_TIME):
        warnings.warn(
            f"t = {time:g} lies outside this run, whose states go from {first:g} to {last:g}; "
            f"taking that at t = {state.time:g}",
            stacklevel=3,
        )
    return state
