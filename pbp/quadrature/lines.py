"""Cutting lines, by bisection, into pieces on which the data are smooth and resolved."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.intervals import Interval
from pbp.method.tensor import combine
from pbp.quadrature.columns import concatenate, finite, take
from pbp.quadrature.integrand import TOLERANCE, Boxes, Integrand, Range

# By dimension, the share of a line's integral that a misplaced jump may cost.
_PRECISION = {1: 1e-13, 2: 1e-9, 3: 1e-4}
_SEARCH_PARTS = {1: 16, 2: 8, 3: 4}  # fewer lines make it pay to take longer strides to a switch
_MOST_OPEN_PIECES = 24  # at once on a line; with more, its box is halved instead
_LOBATTO = 0.5 + 0.5 * np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])
_QUARTIC = np.array([3, -7, 8, -7, 3]) / 15  # from values there to the coefficient of P_4
_QUARTIC_TOLERANCE = 3 * TOLERANCE  # the Gauss rules integrate that term exactly
_MARK_TOLERANCE = 0.1
_JUMP_LIKE = 0.1  # a step's quartic coefficient is at least twice this share of its height


class _Spans(NamedTuple):
    """Pieces of lines."""

    line: NDArray
    start: NDArray
    stop: NDArray

    def middles(self) -> "_Spans":
        middle = 0.5 * (self.start + self.stop)
        return _Spans(self.line, middle, middle)

    def ends(self) -> list["_Spans"]:
        return [_Spans(self.line, end, end) for end in (self.start, self.stop)]

    def parts(self, count: int) -> "_Spans":
        """Indexed by part, then by piece."""
        cuts = self.start + np.arange(count + 1)[:, None] / count * (self.stop - self.start)
        cuts[-1] = self.stop
        return _Spans(np.tile(self.line, count), cuts[:-1].ravel(), cuts[1:].ravel())


class _Assessment(NamedTuple):
    is_unresolved: NDArray
    is_located: NDArray  # unresolved, but so short that it no longer matters where in it
    error: NDArray  # [variable, piece]: how wrong an unresolved piece's mean may be
    least: NDArray  # [variable, piece]: the smallest |u|


class LineBisection:
    """Boxes that each extend along one axis. Errors are judged against `scale`, or a line's mean.

    A line is given up when it has taken its `budget` of evaluations.
    """

    def __init__(
        self, data: Integrand, boxes: Boxes, axis: NDArray, scale: NDArray, budget: NDArray
    ) -> None:
        self._data, self._boxes, self._budget, self._scale = data, boxes, budget, scale
        each = np.arange(boxes.number)
        self._whole = _Spans(each, boxes.lower[axis, each], boxes.upper[axis, each])
        self._round_off = data.round_off[axis]
        self._is_along = np.arange(data.dim)[:, None] == axis
        # A place s on a line lies at origin + s·direction.
        self._origin = np.where(self._is_along, boxes.corner, data.positions(*boxes[:2]))
        self._direction = self._is_along * data.spacing[:, None]
        self._length = self._whole.stop - self._whole.start
        self._breaks = self._whole.ends()  # each with the width to which it is known
        self._is_given_up = np.zeros(boxes.number, dtype=bool)
        self.work, self.is_over_budget = np.zeros(boxes.number), np.zeros(boxes.number, dtype=bool)
        #: How wrong each integral may be: for too many features, and for too narrow ones.
        self.error, self.singular = np.zeros_like(scale), np.zeros_like(scale)

    def cut(self, only_marks: bool) -> tuple[NDArray, NDArray]:
        """The line and the place of each break, the lines' ends included.

        With `only_marks`, a narrow peak is fenced in by a few breaks, and is not resolved.
        """
        self._tolerance = _MARK_TOLERANCE if only_marks else _QUARTIC_TOLERANCE
        if self._data.has_intervals:
            bounds = self._enclose(self._whole)
            self._span, switching = bounds.span, take(self._whole, bounds.switches)
            self._scale = np.fmax(self._scale, bounds.least)
            self._search(switching, self._assess_switches, _SEARCH_PARTS[self._data.dim])
        # Keeping only where a search ends leaves few pieces; the last pass mends what that missed.
        is_open = np.ones(self._boxes.number, dtype=bool)
        passes = [self._keep_ends, self._keep_ends, self._keep_path]
        for keep in passes[:1] if only_marks else passes:
            found = self._merged_breaks()
            gaps = _Spans(found.line[1:], found.stop[:-1], found.start[1:])
            is_open &= ~self._is_given_up
            gaps = take(gaps, (found.line[1:] == found.line[:-1]) & is_open[gaps.line])
            is_open = self._search(gaps, self._assess_shape, 2, keep)
            if not is_open.any():
                break
        else:  # the last pass has added breaks
            found = self._merged_breaks()
        line, start, stop = found
        place = np.where(start == self._whole.start[line], start, 0.5 * (start + stop))
        return line, np.where(stop == self._whole.stop[line], stop, place)

    def _merged_breaks(self) -> _Spans:
        breaks = concatenate(self._breaks)
        line, start, stop = take(breaks, np.lexsort(breaks[::-1]))
        # The ends stay apart even if all between them is one blurred break.
        is_end = (start == self._whole.stop[line]) | (stop == self._whole.start[line])
        is_new = np.append(True, (line[1:] != line[:-1]) | (start[1:] > stop[:-1]))
        is_new[1:] |= (is_end[1:] != is_end[:-1]) & ((stop > start)[1:] | (stop > start)[:-1])
        first = np.flatnonzero(is_new)
        return _Spans(line[first], start[first], np.maximum.reduceat(stop, first))

    def _per_line(self, line: NDArray, values: NDArray) -> NDArray:
        return np.array([np.bincount(line, row, self._boxes.number) for row in values])

    def _keep_ends(self, parents: _Spans, is_unresolved: NDArray) -> None:
        resolved = take(parents, ~is_unresolved.reshape(2, -1).any(axis=0))
        self._breaks += [resolved.middles(), *resolved.ends()]

    def _keep_path(self, parents: _Spans, is_unresolved: NDArray) -> None:
        self._breaks.append(parents.middles())

    def _search(
        self,
        pieces: _Spans,
        assess: Callable[[_Spans, NDArray], _Assessment],
        parts: int,
        keep: Callable[[_Spans, NDArray], None] | None = None,
    ) -> NDArray:
        """Add breaks where the pieces are unresolved. Returns which lines had such a piece."""
        count, parents = self._boxes.number, None
        was_unresolved, settled = np.zeros(count, dtype=bool), np.zeros_like(self._scale)
        while len(pieces.line):
            line, width = pieces.line, pieces.stop - pieces.start
            share = width / self._length[line]
            is_unresolved, is_located, error, least = assess(pieces, share)
            held = least * share
            self._scale = np.fmax(self._scale, settled + self._per_line(line, held))
            settled += self._per_line(line, held * ~is_unresolved)
            if parents is None:
                is_unresolved = is_unresolved & ~is_located
                was_unresolved[line[is_unresolved]] = True
            elif keep:
                keep(parents, is_unresolved)
            is_finest = is_unresolved & ~is_located & (width <= self._round_off[line])
            if len(which := np.flatnonzero(is_finest)):
                self.singular += self._per_line(line[which], finite(error * width)[:, which])
            if len(which := np.flatnonzero(is_unresolved & is_located | is_finest)):
                self._breaks.append(take(pieces, which))
            going = np.flatnonzero(is_unresolved & ~is_located & ~is_finest)
            parents = take(pieces, self._affordable(going, pieces, error))
            pieces = parents.parts(parts)
        return was_unresolved

    def _affordable(self, going: NDArray, pieces: _Spans, error: NDArray) -> NDArray:
        """Those pieces whose lines go on. The others add to their lines' errors."""
        line = pieces.line[going]
        is_over_budget = self.work[line] > self._budget[line]
        is_dropped = is_over_budget | (np.bincount(line)[line] > _MOST_OPEN_PIECES)
        if is_dropped.any():
            errors = finite(error * (pieces.stop - pieces.start))[:, going[is_dropped]]
            self.error += self._per_line(line[is_dropped], errors)
            self._is_given_up[line[is_dropped]] = self.is_over_budget[line[is_over_budget]] = True
        return going[~is_dropped]

    def _coords(self, line: NDArray, places: NDArray) -> NDArray:
        """[axis, place, piece]."""
        self.work += np.bincount(line, minlength=len(self.work)) * (len(places) - 1)
        round_off = self._round_off[line]
        inside = np.minimum(np.maximum(places, round_off), 1 - round_off)
        return take(self._origin, line)[:, None] + take(self._direction, line)[:, None] * inside

    def _enclose(self, pieces: _Spans, overlap: Any = 0.0) -> Range:
        ends = np.array([pieces.start - overlap, pieces.stop + overlap])
        return self._data.enclose([Interval(*x) for x in self._coords(pieces.line, ends)])

    def _assess_switches(self, pieces: _Spans, share: NDArray) -> _Assessment:
        # With the overlap, round-off does not decide which half gets a jump at their middle.
        bounds = self._enclose(pieces, self._round_off[pieces.line] / 2)
        span, error_scale = bounds.span, np.minimum(self._scale, self._span).take(pieces.line, 1)
        is_located = (span * share <= _PRECISION[self._data.dim] * error_scale).all(axis=0)
        return _Assessment(bounds.switches, is_located, span, bounds.least)

    def _assess_shape(self, pieces: _Spans, share: NDArray) -> _Assessment:
        data, scale = self._data, self._scale.take(pieces.line, 1)
        if not data.has_intervals:
            low, high, quartic = self._sample(pieces)
            least = Range(low, high).least
            scale = np.fmax(scale, least * share)
            matters = (high - low) * share > _PRECISION[data.dim] * scale
            is_unresolved = quartic * share > self._tolerance * scale
            is_unresolved |= (quartic > _JUMP_LIKE * (high - low)) & (
                matters | ~matters.any(axis=0)
            )
            return _Assessment(is_unresolved.any(axis=0), ~matters.any(axis=0), quartic, least)
        bounds = self._enclose(pieces)
        least, error = bounds.least, np.zeros_like(scale)
        is_unresolved = (bounds.span * share > TOLERANCE * np.fmax(scale, least * share)).any(
            axis=0
        )
        if len(which := np.flatnonzero(is_unresolved)):
            varied, bounds = take(pieces, which), take(bounds, which)
            low, high, quartic = self._sample(varied)
            least[:, which] = Range(low, high).least
            corner, *ends = take(self._boxes, varied.line)
            is_along = take(self._is_along, varied.line)
            boxes = Boxes(corner, *np.where(is_along, np.array(varied[1:])[:, None], ends))
            # Beside a switch, the range may still hold the branch that is not taken.
            unseen = data.unseen(boxes, bounds, low, high, are_lines=True)
            error[:, which] = np.fmax(quartic, np.where(bounds.switches, 0.0, unseen))
            is_unresolved = (error > self._tolerance * np.fmax(scale / share, least)).any(axis=0)
        return _Assessment(is_unresolved, np.zeros_like(is_unresolved), error, least)

    def _sample(self, pieces: _Spans) -> tuple[NDArray, NDArray, NDArray]:
        """The least and the greatest of five values, and what a cubic leaves of them."""
        line, start, stop = pieces
        coords = self._coords(line, start + _LOBATTO[:, None] * (stop - start))
        values = self._data.values(list(coords)).swapaxes(0, 1)
        quartic = abs(combine(_QUARTIC, list(values - values[2])))
        # A pole that a sample hits must be closed in on like one that it misses.
        quartic[np.isinf(values).any(axis=0)] = np.inf
        return np.fmin.reduce(values), np.fmax.reduce(values), quartic
