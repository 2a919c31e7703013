"""Cutting lines, by bisection, into pieces on which the data are smooth and resolved."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.method.intervals import Interval
from pbp.method.tensor import combine
from pbp.solver.rough.data import TOLERANCE, Boxes, InitialData, Range, finite

# By dimension, the share of a line's integral that a misplaced jump may cost.
_PRECISION = {1: 1e-13, 2: 1e-9, 3: 1e-5}
_MOST_ROUGH_PIECES = 24  # at once on a line; with more, its box is halved instead
_LOBATTO = 0.5 + 0.5 * np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])
_QUARTIC = np.array([3, -7, 8, -7, 3]) / 15  # from values there to the coefficient of P_4
_QUARTIC_TOLERANCE = 3 * TOLERANCE  # the Gauss rules integrate that term exactly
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

    def halves(self) -> "Pieces":
        middle = self.middles().start
        return _joined([self._replace(stop=middle), self._replace(start=middle)])


def _joined(parts: list[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


class _Verdict(NamedTuple):
    is_rough: NDArray
    is_pinned: NDArray  # rough, but so short that it no longer matters where in it
    error: NDArray  # [variable, piece]: how wrong a rough piece's mean may be
    least: NDArray  # [variable, piece]: the smallest |u|


class Lines:
    """Boxes that extend along one axis. Errors are judged against `scale`, or a line's own mean.

    A line is given up when it has taken its `allowance` of evaluations.
    """

    def __init__(
        self, data: InitialData, boxes: Boxes, axis: int, scale: NDArray, allowance: NDArray
    ) -> None:
        self._data, self._boxes, self._axis, self._allowance = data, boxes, axis, allowance
        self._scale = scale
        self._origin = data.positions(boxes.corner, boxes.lower)
        self._whole = Pieces(np.arange(boxes.number), boxes.lower[axis], boxes.upper[axis])
        self._length = self._whole.stop - self._whole.start
        self._breaks = self._whole.ends()  # each with the width to which it is known
        self._is_given_up = np.zeros(boxes.number, dtype=bool)
        self.work = np.zeros(boxes.number)
        #: How wrong each integral may be: for too many features, and for too narrow ones.
        self.doubt, self.singular = np.zeros_like(scale), np.zeros_like(scale)

    def cut(self) -> tuple[NDArray, NDArray]:
        """The line and the place of each break, the lines' ends included."""
        if self._data.has_intervals:
            self._span = self._enclose(self._whole).span
            self._bisect(self._whole, self._judge_switches, keeps_path=False)
        # Keeping only where a search ends leaves few pieces; the last pass mends what that missed.
        is_open = np.ones(self._boxes.number, dtype=bool)
        for keeps_path in (False, False, True):
            found = self._merged_breaks()
            gaps = Pieces(found.line[1:], found.stop[:-1], found.start[1:])
            is_open &= ~self._is_given_up
            gaps = gaps.take((found.line[1:] == found.line[:-1]) & is_open[gaps.line])
            is_open = self._bisect(gaps, self._judge_shape, keeps_path)
            if not is_open.any():
                break
        else:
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

    def _bisect(
        self, pieces: Pieces, judge: Callable[[Pieces, NDArray], _Verdict], keeps_path: bool
    ) -> NDArray:
        """Add breaks where the pieces are rough. Returns which lines had such a piece."""
        count, parents = self._boxes.number, None
        was_rough, mean = np.zeros(count, dtype=bool), np.zeros_like(self._scale)
        while len(pieces.line):
            line, width = pieces.line, pieces.stop - pieces.start
            share = width / self._length[line]
            is_rough, is_pinned, error, least = judge(pieces, share)
            mean += self._per_line(line, np.where(is_rough, 0.0, least * share))
            self._scale = np.fmax(self._scale, mean)
            if parents is None:
                is_rough = is_rough & ~is_pinned
                was_rough[line[is_rough]] = True
            elif keeps_path:
                self._breaks.append(parents.middles())
            elif judge == self._judge_shape:
                resolved = parents.take(~is_rough.reshape(2, -1).any(axis=0))
                self._breaks += [resolved.middles(), *resolved.ends()]
            goes_on = is_rough & ~is_pinned
            is_crowded = np.bincount(line, goes_on, count) > _MOST_ROUGH_PIECES
            is_dropped = goes_on & (is_crowded | (self.work > self._allowance))[line]
            is_finest = goes_on & ~is_dropped & (width <= self._data.grain[self._axis])
            for total, which in ((self.doubt, is_dropped), (self.singular, is_finest)):
                if which.any():
                    total += self._per_line(line[which], finite(error[:, which]) * width[which])
            self._is_given_up[line[is_dropped]] = True
            self._breaks.append(pieces.take(is_rough & is_pinned | is_finest))
            parents = pieces.take(goes_on & ~is_dropped & ~is_finest)
            pieces = parents.halves()
        return was_rough

    def _coords(self, line: NDArray, along: Any) -> list[Any]:
        return [along if axis == self._axis else x[line] for axis, x in enumerate(self._origin)]

    def _position(self, line: NDArray, fraction: NDArray) -> NDArray:
        return self._data.position(self._axis, self._boxes.corner[self._axis][line], fraction)

    def _enclose(self, pieces: Pieces, overlap: float = 0.0) -> Range:
        line, start, stop = pieces
        self.work += np.bincount(line, minlength=len(self.work))
        along = Interval(*self._position(line, np.array([start - overlap, stop + overlap])))
        return self._data.enclose(self._coords(line, along))

    def _judge_switches(self, pieces: Pieces, share: NDArray) -> _Verdict:
        # With the overlap, round-off does not decide which half gets a jump at their middle.
        bounds = self._enclose(pieces, self._data.grain[self._axis] / 2)
        span, yardstick = bounds.span, np.minimum(self._scale, self._span).take(pieces.line, 1)
        is_pinned = (span * share <= _PRECISION[self._data.dim] * yardstick).all(axis=0)
        return _Verdict(bounds.switches, is_pinned, span, _least(bounds))

    def _judge_shape(self, pieces: Pieces, share: NDArray) -> _Verdict:
        data, scale = self._data, self._scale.take(pieces.line, 1)
        if not data.has_intervals:
            low, high, quartic = self._sample(pieces)
            least = _least(Range(low, high, share))
            scale = np.fmax(scale, least * share)
            matters = (high - low) * share > _PRECISION[data.dim] * scale
            is_rough = quartic * share > _QUARTIC_TOLERANCE * scale
            is_rough |= (quartic > _JUMP_LIKE * (high - low)) & (matters | ~matters.any(axis=0))
            return _Verdict(is_rough.any(axis=0), ~matters.any(axis=0), quartic, least)
        bounds = self._enclose(pieces)
        least, quartic = _least(bounds), np.zeros_like(scale)
        is_rough = (bounds.span * share > TOLERANCE * np.fmax(scale, least * share)).any(axis=0)
        if len(which := np.flatnonzero(is_rough)):
            varied, bounds = pieces.take(which), bounds.take(which)
            low, high, quartic[:, which] = self._sample(varied)
            least[:, which] = _least(Range(low, high, share))
            boxes = self._boxes.take(varied.line)
            boxes.lower[self._axis], boxes.upper[self._axis] = varied.start, varied.stop
            # Beside a switch, the range may still hold the branch that is not taken.
            unseen = np.where(bounds.switches, 0.0, data.unseen(boxes, bounds, low, high))
            allowed = _QUARTIC_TOLERANCE * np.fmax(scale / share, least)[:, which]
            is_rough[which] = (np.fmax(quartic[:, which], unseen) > allowed).any(axis=0)
        return _Verdict(is_rough, np.zeros_like(is_rough), quartic, least)

    def _sample(self, pieces: Pieces) -> tuple[NDArray, NDArray, NDArray]:
        """The least and the greatest of five values, and what a cubic leaves of them."""
        line, start, stop = pieces
        self.work += len(_LOBATTO) * np.bincount(line, minlength=len(self.work))
        along = self._position(line, start + _LOBATTO[:, None] * (stop - start))
        values = self._data.values(self._coords(line, along)).swapaxes(0, 1)
        quartic = abs(combine(_QUARTIC, list(values - values[2])))
        # A pole that a sample hits must be closed in on like one that it misses.
        quartic[np.isinf(values).any(axis=0)] = np.inf
        return np.fmin.reduce(values), np.fmax.reduce(values), quartic


def _least(bounds: Range) -> NDArray:
    return finite(np.maximum(np.maximum(bounds.low, -bounds.high), 0.0))
