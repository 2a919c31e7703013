"""Cutting lines, by bisection, into pieces on which the data are smooth and resolved."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.method.intervals import Interval
from pbp.method.tensor import combine
from pbp.solver.initial.rough.data import TOLERANCE, Boxes, InitialData, Range, finite, picked

# By dimension, the share of a line's integral that a misplaced jump may cost.
_PRECISION = {1: 1e-13, 2: 1e-9, 3: 1e-4}
_SEARCH_PARTS = {1: 16, 2: 8, 3: 4}  # fewer lines make it pay to take longer strides to a switch
_MOST_ROUGH_PIECES = 24  # at once on a line; with more, its box is halved instead
_LOBATTO = 0.5 + 0.5 * np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])
_QUARTIC = np.array([3, -7, 8, -7, 3]) / 15  # from values there to the coefficient of P_4
_QUARTIC_TOLERANCE = 3 * TOLERANCE  # the Gauss rules integrate that term exactly
_MARK_TOLERANCE = 0.1
_JUMP_LIKE = 0.1  # a step's quartic coefficient is at least twice this share of its height


class Pieces(NamedTuple):
    line: NDArray
    start: NDArray
    stop: NDArray

    def take(self, which: Any) -> "Pieces":
        return Pieces(*(part[which] for part in self))

    def middles(self) -> "Pieces":
        middle = 0.5 * (self.start + self.stop)
        return Pieces(self.line, middle, middle)

    def ends(self) -> list["Pieces"]:
        return [Pieces(self.line, end, end) for end in (self.start, self.stop)]

    def parts(self, count: int) -> "Pieces":
        """Indexed by part, then by piece."""
        cuts = self.start + np.arange(count + 1)[:, None] / count * (self.stop - self.start)
        cuts[-1] = self.stop
        return Pieces(np.tile(self.line, count), cuts[:-1].ravel(), cuts[1:].ravel())


def _joined(parts: list[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


class _Verdict(NamedTuple):
    is_rough: NDArray
    is_pinned: NDArray  # rough, but so short that it no longer matters where in it
    error: NDArray  # [variable, piece]: how wrong a rough piece's mean may be
    least: NDArray  # [variable, piece]: the smallest |u|


class Lines:
    """Boxes that each extend along one axis. Errors are judged against `scale`, or a line's mean.

    A line is given up when it has taken its `allowance` of evaluations.
    """

    def __init__(
        self, data: InitialData, boxes: Boxes, axis: NDArray, scale: NDArray, allowance: NDArray
    ) -> None:
        self._data, self._boxes, self._allowance, self._scale = data, boxes, allowance, scale
        each = np.arange(boxes.number)
        self._whole = Pieces(each, boxes.lower[axis, each], boxes.upper[axis, each])
        self._grain = data.grain[axis]
        self._is_along = np.arange(data.dim)[:, None] == axis
        # A place s on a line lies at origin + s·direction.
        self._origin = np.where(self._is_along, boxes.corner, data.positions(*boxes[:2]))
        self._direction = self._is_along * data.spacing[:, None]
        self._length = self._whole.stop - self._whole.start
        self._breaks = self._whole.ends()  # each with the width to which it is known
        self._is_given_up = np.zeros(boxes.number, dtype=bool)
        self.work, self.is_starved = np.zeros(boxes.number), np.zeros(boxes.number, dtype=bool)
        #: How wrong each integral may be: for too many features, and for too narrow ones.
        self.doubt, self.singular = np.zeros_like(scale), np.zeros_like(scale)

    def cut(self, only_marks: bool) -> tuple[NDArray, NDArray]:
        """The line and the place of each break, the lines' ends included.

        With `only_marks`, a narrow peak is fenced in by a few breaks, and is not resolved.
        """
        self._tolerance = _MARK_TOLERANCE if only_marks else _QUARTIC_TOLERANCE
        if self._data.has_intervals:
            bounds = self._enclose(self._whole)
            self._span, switching = bounds.span, self._whole.take(bounds.switches)
            self._scale = np.fmax(self._scale, bounds.least)
            self._search(switching, self._judge_switches, _SEARCH_PARTS[self._data.dim])
        # Keeping only where a search ends leaves few pieces; the last pass mends what that missed.
        is_open = np.ones(self._boxes.number, dtype=bool)
        passes = [self._keep_ends, self._keep_ends, self._keep_path]
        for keep in passes[:1] if only_marks else passes:
            found = self._merged_breaks()
            gaps = Pieces(found.line[1:], found.stop[:-1], found.start[1:])
            is_open &= ~self._is_given_up
            gaps = gaps.take((found.line[1:] == found.line[:-1]) & is_open[gaps.line])
            is_open = self._search(gaps, self._judge_shape, 2, keep)
            if not is_open.any():
                break
        else:  # the last pass has added breaks
            found = self._merged_breaks()
        line, start, stop = found
        place = np.where(start == self._whole.start[line], start, 0.5 * (start + stop))
        return line, np.where(stop == self._whole.stop[line], stop, place)

    def _merged_breaks(self) -> Pieces:
        breaks = _joined(self._breaks)
        line, start, stop = breaks.take(np.lexsort(breaks[::-1]))
        # The ends stay apart even if all between them is one blurred break.
        is_end = (start == self._whole.stop[line]) | (stop == self._whole.start[line])
        is_new = np.append(True, (line[1:] != line[:-1]) | (start[1:] > stop[:-1]))
        is_new[1:] |= (is_end[1:] != is_end[:-1]) & ((stop > start)[1:] | (stop > start)[:-1])
        first = np.flatnonzero(is_new)
        return Pieces(line[first], start[first], np.maximum.reduceat(stop, first))

    def _per_line(self, line: NDArray, values: NDArray) -> NDArray:
        return np.array([np.bincount(line, row, self._boxes.number) for row in values])

    def _keep_ends(self, parents: Pieces, is_rough: NDArray) -> None:
        resolved = parents.take(~is_rough.reshape(2, -1).any(axis=0))
        self._breaks += [resolved.middles(), *resolved.ends()]

    def _keep_path(self, parents: Pieces, is_rough: NDArray) -> None:
        self._breaks.append(parents.middles())

    def _search(
        self,
        pieces: Pieces,
        judge: Callable[[Pieces, NDArray], _Verdict],
        parts: int,
        keep: Callable[[Pieces, NDArray], None] | None = None,
    ) -> NDArray:
        """Add breaks where the pieces are rough. Returns which lines had such a piece."""
        count, parents = self._boxes.number, None
        was_rough, settled = np.zeros(count, dtype=bool), np.zeros_like(self._scale)
        while len(pieces.line):
            line, width = pieces.line, pieces.stop - pieces.start
            share = width / self._length[line]
            is_rough, is_pinned, error, least = judge(pieces, share)
            held = least * share
            self._scale = np.fmax(self._scale, settled + self._per_line(line, held))
            settled += self._per_line(line, held * ~is_rough)
            if parents is None:
                is_rough = is_rough & ~is_pinned
                was_rough[line[is_rough]] = True
            elif keep:
                keep(parents, is_rough)
            is_finest = is_rough & ~is_pinned & (width <= self._grain[line])
            if len(which := np.flatnonzero(is_finest)):
                self.singular += self._per_line(line[which], finite(error * width)[:, which])
            if len(which := np.flatnonzero(is_rough & is_pinned | is_finest)):
                self._breaks.append(pieces.take(which))
            going = np.flatnonzero(is_rough & ~is_pinned & ~is_finest)
            parents = pieces.take(self._affordable(going, pieces, error))
            pieces = parents.parts(parts)
        return was_rough

    def _affordable(self, going: NDArray, pieces: Pieces, error: NDArray) -> NDArray:
        """Those pieces whose lines go on. The others' errors become doubts."""
        line = pieces.line[going]
        is_starved = self.work[line] > self._allowance[line]
        is_dropped = is_starved | (np.bincount(line)[line] > _MOST_ROUGH_PIECES)
        if is_dropped.any():
            doubts = finite(error * (pieces.stop - pieces.start))[:, going[is_dropped]]
            self.doubt += self._per_line(line[is_dropped], doubts)
            self._is_given_up[line[is_dropped]] = self.is_starved[line[is_starved]] = True
        return going[~is_dropped]

    def _coords(self, line: NDArray, places: NDArray) -> NDArray:
        """[axis, place, piece]."""
        self.work += np.bincount(line, minlength=len(self.work)) * (len(places) - 1)
        grain = self._grain[line]
        inside = np.minimum(np.maximum(places, grain), 1 - grain)
        return picked(self._origin, line)[:, None] + picked(self._direction, line)[:, None] * inside

    def _enclose(self, pieces: Pieces, overlap: Any = 0.0) -> Range:
        ends = np.array([pieces.start - overlap, pieces.stop + overlap])
        return self._data.enclose([Interval(*x) for x in self._coords(pieces.line, ends)])

    def _judge_switches(self, pieces: Pieces, share: NDArray) -> _Verdict:
        # With the overlap, round-off does not decide which half gets a jump at their middle.
        bounds = self._enclose(pieces, self._grain[pieces.line] / 2)
        span, yardstick = bounds.span, np.minimum(self._scale, self._span).take(pieces.line, 1)
        is_pinned = (span * share <= _PRECISION[self._data.dim] * yardstick).all(axis=0)
        return _Verdict(bounds.switches, is_pinned, span, bounds.least)

    def _judge_shape(self, pieces: Pieces, share: NDArray) -> _Verdict:
        data, scale = self._data, self._scale.take(pieces.line, 1)
        if not data.has_intervals:
            low, high, quartic = self._sample(pieces)
            least = Range(low, high).least
            scale = np.fmax(scale, least * share)
            matters = (high - low) * share > _PRECISION[data.dim] * scale
            is_rough = quartic * share > self._tolerance * scale
            is_rough |= (quartic > _JUMP_LIKE * (high - low)) & (matters | ~matters.any(axis=0))
            return _Verdict(is_rough.any(axis=0), ~matters.any(axis=0), quartic, least)
        bounds = self._enclose(pieces)
        least, error = bounds.least, np.zeros_like(scale)
        is_rough = (bounds.span * share > TOLERANCE * np.fmax(scale, least * share)).any(axis=0)
        if len(which := np.flatnonzero(is_rough)):
            varied, bounds = pieces.take(which), bounds.take(which)
            low, high, quartic = self._sample(varied)
            least[:, which] = Range(low, high).least
            corner, *ends = self._boxes.take(varied.line)
            is_along = picked(self._is_along, varied.line)
            boxes = Boxes(corner, *np.where(is_along, np.array(varied[1:])[:, None], ends))
            # Beside a switch, the range may still hold the branch that is not taken.
            unseen = data.unseen(boxes, bounds, low, high, are_lines=True)
            error[:, which] = np.fmax(quartic, np.where(bounds.switches, 0.0, unseen))
            is_rough = (error > self._tolerance * np.fmax(scale / share, least)).any(axis=0)
        return _Verdict(is_rough, np.zeros_like(is_rough), error, least)

    def _sample(self, pieces: Pieces) -> tuple[NDArray, NDArray, NDArray]:
        """The least and the greatest of five values, and what a cubic leaves of them."""
        line, start, stop = pieces
        coords = self._coords(line, start + _LOBATTO[:, None] * (stop - start))
        values = self._data.values(list(coords)).swapaxes(0, 1)
        quartic = abs(combine(_QUARTIC, list(values - values[2])))
        # A pole that a sample hits must be closed in on like one that it misses.
        quartic[np.isinf(values).any(axis=0)] = np.inf
        return np.fmin.reduce(values), np.fmax.reduce(values), quartic
