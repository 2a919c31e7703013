"""Faces that patches share, or whose state is too fine for the Gauss points, cut into pieces.

A piece has one kind, one state and a share of its face. The face's flux is the mean of its pieces'.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.solver.boundaries.fine_rules import Faces, Samples, joined, sums_by
from pbp.solver.boundaries.side_points import Timetable, patch_numbers
from pbp.solver.boundaries.tied_lines import energy_row
from pbp.solver.problem import Problem

_LEVELS = 12  # the most pieces into which a profile is cut
_MOST_BY_GAUSS = 1 - 2.0**-10  # so that every patch on a face keeps a piece
_PARTS = 21  # of a patch on a face, per axis: odd, so that no cut lies on a line of symmetry
_FACES_AT_ONCE = 256
_PERIOD_RATIO = 2.0  # time is surveyed in periods, each of which ends so much later than it began


class FacePieces(NamedTuple):
    """In the order of their faces."""

    face: NDArray
    share: NDArray
    kind: NDArray
    state: NDArray  # [variable, piece]


def _extremes(group: NDArray, rows: NDArray) -> NDArray:
    """The least and the greatest, as [end, row, group]."""
    order = group.argsort(kind="stable")
    firsts = np.flatnonzero(np.diff(group[order], prepend=-1))
    return np.array([end.reduceat(rows[:, order], firsts, 1) for end in (np.minimum, np.maximum)])


def _levels(faces: Faces, group: NDArray, states: NDArray) -> NDArray:
    """Each sample's level within its group, of the variable that varies most there."""
    low, high = _extremes(group, states)
    with np.errstate(all="ignore"):
        sizes = faces.problem.equation.magnitudes(list(np.maximum(abs(low), abs(high))))
        spreads = (high - low) / np.broadcast_arrays(*sizes, low[0])[:-1]
        leading = np.nan_to_num(spreads[: faces.flow_variables]).argmax(axis=0)[group]
        rise = states[leading, np.arange(len(group))] - low[leading, group]
        return np.nan_to_num(rise / (high - low)[leading, group] * _LEVELS).clip(0, _LEVELS - 1)


def _gathered(faces: Faces, samples: Samples, kinds: NDArray, states: NDArray | None) -> FacePieces:
    """A piece's state is the mean of its samples', and so is admissible."""
    if states is None:
        states = np.zeros((faces.variables, len(kinds)))
    if not faces.has_profile:  # each sample stands for a patch
        return FacePieces(samples.face, samples.weight, kinds, states)
    keys = samples.face * len(faces.problem.case.boundary.kinds) + kinds.astype(int)
    if (row := energy_row(faces.problem.equation)) is not None:
        keys = 2 * keys + (states[row] == 0)  # an adiabatic wall has no temperature to average
    levels = _levels(faces, np.unique(keys, return_inverse=True)[1], states).astype(int)
    _, first, piece = np.unique(keys * _LEVELS + levels, return_index=True, return_inverse=True)
    area, face = np.bincount(piece, samples.weight), samples.face[first]
    departures = samples.weight * (states - states[:, first[piece]])
    means = states[:, first] + sums_by(piece, departures) / area
    return FacePieces(face, area / np.bincount(face, area)[face], kinds[first], means)


def _shares_by_patch(faces: Faces, samples: Samples, time: float) -> tuple[NDArray, NDArray]:
    """As [face, patch], and each sample's place in that."""
    numbers = patch_numbers(faces.problem, faces.side, list(samples.coords), time)
    places, shape = samples.face * len(faces.patches) + numbers, (faces.count, len(faces.patches))
    areas = np.bincount(places, samples.weight, math.prod(shape)).reshape(shape)
    return areas / areas.cumsum(axis=1)[:, -1:], places


def _one_per_patch(faces: Faces, samples: Samples, time: float) -> Samples:
    """Its weight is the share of the face that it needs beside the Gauss points.

    Those take as much as leaves each patch its true share, since they know where on the face it is.
    """
    shares, places = _shares_by_patch(faces, samples, time)
    by_gauss = _shares_by_patch(faces, faces.gauss_samples(), time)[0]
    room = np.divide(shares, by_gauss, out=np.ones_like(shares), where=by_gauss > 0).min(axis=1)
    left = shares - _MOST_BY_GAUSS * room[:, None] * by_gauss
    places, first = np.unique(places, return_index=True)
    return samples.take(first)._replace(weight=left.ravel()[places])


def _thinned(faces: Faces, samples: Samples, time: float) -> Samples:
    """Edges need far more samples than a smooth profile, which each stage may evaluate anew.

    So those in each part of a patch's bounding box give way to their centre, if it is in the patch.
    """
    places = _shares_by_patch(faces, samples, time)[1]
    keys, group = places, np.unique(places, return_inverse=True)[1]
    has_state = np.array([bool(patch.state) for patch in faces.patches])[
        places % len(faces.patches)
    ]
    for along in samples.coords[faces.axes]:
        low, high = _extremes(group, along[None])[:, 0, group]
        part = np.minimum((along - low) / np.maximum(high - low, 1e-300) * _PARTS, _PARTS - 1)
        keys = keys * _PARTS + has_state * part.astype(int)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    weight, origin = np.bincount(group, samples.weight), samples.coords[:, first]
    centres = origin + sums_by(group, samples.weight * (samples.coords - origin[:, group])) / weight
    numbers = patch_numbers(faces.problem, faces.side, list(centres), time)
    is_inside = numbers == places[first] % len(faces.patches)
    merged = Samples(samples.face[first], weight, np.where(has_state[first], centres, origin))
    serves = is_inside | ~has_state[first]
    return joined([merged.take(serves), samples.take(~serves[group])])


def _samples(faces: Faces, which: NDArray, time: float, with_states: bool) -> list[Samples]:
    parts = []
    for first in range(0, len(which), _FACES_AT_ONCE):
        some = which[first : first + _FACES_AT_ONCE]
        part = faces.take(some)
        samples = part.samples(time, with_states)
        if not faces.has_profile:
            samples = _one_per_patch(part, samples, time)
        elif not with_states and len(faces.axes) > 1:
            samples = _thinned(part, samples, time)
        parts.append(samples._replace(face=some[samples.face]))
    return parts


def _is_swept(faces: Faces, first: float, last: float) -> bool:
    """Whether all that is unresolved is edges that run along the side, each over several faces.

    The Gauss points then make up in time for what they miss in space, at no cost.
    """
    if len(faces.axes) > 1:
        return False
    (axis,), problem = faces.axes, faces.problem
    line = np.arange(problem.mesh.cells[axis])
    cells = [line * (each == axis) for each in range(problem.mesh.dim)]
    whole = Faces(problem, faces.side, cells)
    before, after = (whole.are_cut(t, t) | whole.are_unresolved(t) for t in (first, last))
    centres = whole.positions(slice(None), [0.5])
    kinds = [patch_numbers(problem, faces.side, centres, t) for t in (first, last)]
    states = [whole.gauss_states(1, t)[1] for t in (first, last)]
    has_changed = (kinds[0] != kinds[1]) | (states[0] != states[1]).any(axis=0)
    have_moved = before.any() and after.any() and not (before & after).any()
    return bool(have_moved and has_changed.sum() > before.sum() + after.sum())


def period_of(problem: Problem, time: float) -> tuple[float, float]:
    if time <= (start := problem.start):
        return start, start
    number = math.floor(math.log(time - start, _PERIOD_RATIO))
    return start + _PERIOD_RATIO**number, start + _PERIOD_RATIO ** (number + 1)


class FaceCutter:
    """What it finds for a face depends on the time, and not on which others it has."""

    def __init__(self, faces: Faces) -> None:
        self._faces, tests = faces, [patch.where for patch in faces.patches if patch.where]
        self._edges_move = any("t" in test.formula.variables for test in tests)
        moves = any(patch.depends_on_time for patch in faces.patches)
        self._has_periods = self._edges_move or (moves and faces.has_profile)
        self._keeps_edges = moves and not self._edges_move
        self._watched: dict[tuple[float, float], NDArray] = {}
        self._edges: tuple[NDArray, list[Samples]] | None = None
        self._timetable: Timetable | None = None  # of the latest samples

    def _may_matter(self, time: float) -> NDArray | bool:
        """The faces on which something may happen in this period."""
        if not self._has_periods:
            return True
        faces, period = self._faces, period_of(self._faces.problem, time)
        if period not in self._watched:
            try:
                may_matter = faces.are_cut(*period) | faces.may_become_unresolved(*period)
                may_matter &= not (may_matter.any() and _is_swept(faces, *period))
            except InputError:  # the data need not serve beyond the run's end
                may_matter = np.ones(faces.count, dtype=bool)
            self._watched[period] = may_matter
        return self._watched[period]

    def _cut_by_edges(self, time: float, watched: NDArray) -> tuple[NDArray, list[Samples]]:
        if self._edges is None or not self._keeps_edges:
            among = np.arange(self._faces.count) if self._keeps_edges else watched
            cut = among[self._faces.take(among).are_cut(time, time)]
            self._edges = cut, _samples(self._faces, cut, time, with_states=False)
        return self._edges

    def expect(self, times: Sequence[float]) -> None:
        if self._timetable and not self._has_periods:
            self._timetable.expect(times)

    def pieces(self, time: float, among: NDArray) -> FacePieces | None:
        """Of the faces that `among` marks, and perhaps of others."""
        faces, watched = self._faces, np.flatnonzero(among & self._may_matter(time))
        if not len(watched):
            return None
        by_edges, parts = self._cut_by_edges(time, watched)
        unresolved = watched[faces.take(watched).are_unresolved(time)]
        if len(unresolved):
            parts = [part.take(~np.isin(part.face, unresolved)) for part in parts]
            parts += _samples(faces, unresolved, time, with_states=True)
        if not parts:
            return None
        samples = joined(parts)
        if not self._timetable or self._edges_move or faces.has_profile:
            self._timetable = Timetable(faces.problem, faces.side, samples.coords)
        pieces = _gathered(faces, samples, *self._timetable.at(time))
        is_needed = np.zeros(faces.count, dtype=bool)
        if len(unresolved):
            is_needed[unresolved] = self._are_misjudged(pieces, unresolved, time)
        is_needed[by_edges] = True
        return FacePieces(*(part[..., is_needed[pieces.face]] for part in pieces))

    def _are_misjudged(self, pieces: FacePieces, which: NDArray, time: float) -> NDArray:
        """By their Gauss points, which otherwise serve better, as they keep the order."""
        faces, amounts = self._faces, pieces.share * pieces.state
        mean, size = (
            sums_by(pieces.face, a, faces.count)[:, which] for a in (amounts, abs(amounts))
        )
        by_gauss = faces.take(which).gauss_states(faces.problem.case.scheme.degree + 1, time)[1]
        return np.asarray((abs(by_gauss - mean) > faces.tolerance(mean, size)).any(axis=0))
