"""Bisecting the run's time until a signal changes little within each piece, or jumps."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.solver.stepping.pulses.signals import Signal

_FIRST_PIECES, _FIRST_PIECES_BY_SAMPLES = 256, 512
_FINEST = 2.0**-40  # of the run's time
_MOST_PIECES, _MOST_PIECES_BY_SAMPLES = 1 << 18, 1 << 11
_SMALL_CHANGE = 1 / 32  # of a component's range
_LARGEST_RAMP = 1 / 2  # the same, for a piece that there is no room to halve
_ROUND_OFF = 1e-10
# Steps for a change by the whole range, and for the time between two jumps. Jumps that travel
# along a side reach each place at another time, so they cannot all be met closely.
_STEPS_PER_RANGE, _STEPS_PER_PULSE, _STEPS_PER_TRAVELLING_PULSE = 8, 512, 4


class Changes(NamedTuple):
    """Fast changes of a signal, with the step that follows each accurately."""

    times: NDArray
    steps: NDArray
    durations: NDArray  # of the pulse or the ramp that each belongs to


class _Pieces(NamedTuple):
    places: NDArray
    starts: NDArray
    ends: NDArray

    def take(self, which: NDArray) -> "_Pieces":
        return _Pieces(*(part[which] for part in self))

    def halved(self) -> "_Pieces":
        middles = (self.starts + self.ends) / 2
        halves = (self.places, self.starts, middles), (self.places, middles, self.ends)
        return _Pieces(*map(np.concatenate, zip(*halves, strict=True)))


class _Extent:
    """Each component's range among the values seen so far. Intervals may overstate it vastly."""

    def __init__(self) -> None:
        self._least: Any = np.inf
        self._most: Any = -np.inf

    def include(self, values: NDArray) -> None:
        seen = {"axis": 1, "where": np.isfinite(values), "keepdims": True}
        self._least = np.minimum(self._least, values.min(initial=np.inf, **seen))
        self._most = np.maximum(self._most, values.max(initial=-np.inf, **seen))

    @property
    def ranges(self) -> NDArray:
        return np.asarray(np.maximum(self._most - self._least, _ROUND_OFF * abs(self._most)))


def _shares(signal: Signal, pieces: _Pieces, ranges: NDArray, nudged: bool = False) -> NDArray:
    """The largest change of any component from a piece's start to its end."""
    if not len(pieces.places):
        return np.zeros(0)
    before, after = (signal.values(pieces.places, t, nudged) for t in pieces[1:])
    return np.asarray(np.nan_to_num(abs(after - before) / ranges, posinf=0.0).max(axis=0))


def _bisect(signal: Signal, end: float) -> tuple[_Pieces, NDArray, _Pieces]:
    """The final pieces, the components' ranges, and the pieces for which there was no room."""
    count = _FIRST_PIECES if signal.has_intervals else _FIRST_PIECES_BY_SAMPLES
    most = _MOST_PIECES if signal.has_intervals else _MOST_PIECES_BY_SAMPLES
    places, numbers = np.divmod(np.arange(signal.place_count * count), count)
    pieces, length = (
        _Pieces(places, numbers * (end / count), (numbers + 1) * (end / count)),
        1 / count,
    )
    extent, final = _Extent(), []
    extent.include(signal.values(pieces.places, pieces.starts))
    while True:
        extent.include(signal.values(pieces.places, pieces.ends))
        (low, high), ranges = signal.bounds(*pieces), extent.ranges
        is_open = ((high - low) > _SMALL_CHANGE * ranges).any(axis=0) & (length > _FINEST)
        final.append(pieces.take(~is_open & (high > low).any(axis=0)))
        pieces = pieces.take(is_open)
        while 2 * len(pieces.places) > most and len(kept := np.unique(pieces.places)) > 1:
            pieces = pieces.take(np.isin(pieces.places, kept[::2]))
        if not 0 < 2 * len(pieces.places) <= most:
            return _Pieces(*map(np.concatenate, zip(*final, strict=True))), ranges, pieces
        pieces, length = pieces.halved(), length / 2


def _time_to_next(pieces: _Pieces, scales: NDArray, is_jump: NDArray) -> NDArray:
    """For pieces in order, the time to the nearest jump at that place, or that of a ramp there."""
    gaps = np.where(np.diff(pieces.places) == 0, np.diff(pieces.starts), np.inf)
    # Two pieces in a row are one jump, through a value in between.
    gaps = np.where(
        is_jump[1:] & is_jump[:-1] & (pieces.starts[1:] == pieces.ends[:-1]), np.inf, gaps
    )
    later = np.maximum(gaps, np.where(is_jump[1:], 0.0, scales[1:]))
    earlier = np.maximum(gaps, np.where(is_jump[:-1], 0.0, scales[:-1]))
    return np.asarray(np.minimum(np.append(later, np.inf), np.append(np.inf, earlier)))


def _are_ramps(signal: Signal, pieces: _Pieces, ranges: NDArray) -> bool:
    """Whether none holds a jump or a whole swing."""
    low, high = signal.bounds(*pieces)
    return bool((high - low <= _LARGEST_RAMP * ranges).all())


def find_changes(signal: Signal, end: float) -> tuple[Changes, Changes]:
    """Those that steps can follow, and those that are too many to be told apart."""
    pieces, ranges, unresolved = _bisect(signal, end)
    shares = _shares(signal, unresolved, ranges)
    if len(shares) and _are_ramps(signal, unresolved, ranges):
        pieces = _Pieces(*map(np.concatenate, zip(pieces, unresolved, strict=True)))
        shares = 0 * shares
    unresolved = unresolved.take(shares > _SMALL_CHANGE)
    lengths = unresolved.ends - unresolved.starts
    too_many = Changes(unresolved.starts, lengths, lengths)
    shares = _shares(signal, pieces, ranges)
    order = np.lexsort((pieces.starts, pieces.places))
    order = order[shares[order] > _SMALL_CHANGE / 4]
    pieces, shares = pieces.take(order), shares[order]
    lengths = pieces.ends - pieces.starts
    durations, is_jump = lengths / shares, lengths < 2 * _FINEST * end
    steps = durations / _STEPS_PER_RANGE
    if is_jump.any():
        jumps = pieces.take(is_jump)
        apart = _time_to_next(pieces, durations, is_jump)[is_jump]
        is_everywhere = _shares(signal, jumps, ranges, nudged=True) > _SMALL_CHANGE / 4
        # A pulse may begin with the run.
        since_start = np.where(is_everywhere & (jumps.starts > 0), jumps.ends, np.inf)
        durations[is_jump] = np.minimum(apart, since_start)
        counts = np.where(is_everywhere, _STEPS_PER_PULSE, _STEPS_PER_TRAVELLING_PULSE)
        steps[is_jump] = durations[is_jump] / counts
    return Changes(pieces.ends, np.maximum(steps, _FINEST * end), durations), too_many
