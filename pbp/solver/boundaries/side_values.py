"""A side's patches at a block's points, as time passes and the mesh changes.

NumPy's time goes by the call here. So all levels are evaluated together, as are all stages of a
step, and only on the faces where intervals cannot show that nothing changes.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.mesh.tree import Tree, distinct, is_among
from pbp.simd import WIDTH
from pbp.solver.boundaries.face_pieces import FaceCutter, FacePieces, period_of
from pbp.solver.boundaries.fine_rules import Faces
from pbp.solver.boundaries.side_points import (
    PatchStates,
    Timetable,
    cells_along,
    face_counts,
    side_positions,
)
from pbp.solver.problem import Problem

Listener = Callable[[NDArray, NDArray | None], None]  # takes what `evaluate_patches` returns

_FEW_FACES = 1 << 12  # a side with no more is surveyed on all levels, once for all meshes
_MOST_SHARED = 1 << 16  # pieces of a side, which every rank then holds
_SPAN = 32  # in steps. It doubles for as long as nothing changes.


class _Survey:
    """What is costly to find out about some faces, which have the keys of their cells."""

    def __init__(
        self, problem: Problem, side: int, tree: Tree, keys: NDArray, known: FacePieces | None
    ) -> None:
        """`known` has pieces of a steady side, whose faces it numbers by their keys."""
        level, cells = tree.place(keys)
        self._known = _of_faces(known, keys)
        self.keys, self._faces = keys, Faces(problem, side, cells, 1 << (tree.levels - level))
        self._cutter = FaceCutter(self._faces) if self._faces.axes else None
        self._steps = _SPAN
        self.watch_all()

    def watch_all(self) -> None:
        #: Between these times, the faces that may vary at all, and those that may change.
        self.span = math.inf, -math.inf
        self.varies = self.changes = np.ones(len(self.keys), dtype=bool)

    def watch(self, first: float, last: float) -> None:
        """From a step between these times on."""
        self._steps = _SPAN if self.changes.any() else 2 * self._steps
        self.span = first, first + self._steps * (last - first)
        self.varies, self.changes = self._faces.variations(*self.span)

    def expect(self, times: Sequence[float]) -> None:
        if self._cutter:
            self._cutter.expect(times)

    def pieces(self, time: float, among: NDArray) -> FacePieces | None:
        return self._cutter.pieces(time, among) if self._cutter and among.any() else None

    @cached_property
    def steady_pieces(self) -> FacePieces | None:
        is_new = self.varies.copy()
        if self._known:
            is_new[self._known.face] = False
        return _joined([self._known, self.pieces(self._faces.problem.start, is_new)])


def _joined(parts: Sequence[FacePieces | None]) -> FacePieces | None:
    """A face that several have is taken from the first."""
    if not (parts := [part for part in parts if part]):
        return None
    face, *others = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    source = np.arange(len(parts)).repeat([len(part.face) for part in parts if part])
    order = face.argsort(kind="stable")
    order = order[source[order] == source[order[face[order].searchsorted(face[order])]]]
    return FacePieces(face[order], *(each[..., order] for each in others))


def _of_faces(pieces: FacePieces | None, faces: NDArray) -> FacePieces | None:
    """Numbered by their places in this list, which may repeat some."""
    if pieces is None:
        return None
    firsts, stops = (pieces.face.searchsorted(faces, end) for end in ("left", "right"))
    places = np.arange(len(faces)).repeat(stops - firsts)
    which = firsts[places] + np.arange(len(places)) - places.searchsorted(places)
    return FacePieces(places, *(part[..., which] for part in pieces[1:])) if len(which) else None


class Side:
    """It lasts for the run. Its listeners last until the block or the mesh changes."""

    def __init__(self, problem: Problem, side: int) -> None:
        self._problem, self.number, patches = problem, side, problem.patches(*divmod(side, 2))
        self._levels = [problem.on_level(level) for level in range(problem.levels + 1)]
        self.moves = any(patch.depends_on_time for patch in patches)
        self._is_plain = not any(patch.variables for patch in patches)
        self._survey: _Survey | None = None
        self._known: FacePieces | None = None
        self.release()

    def release(self) -> None:
        #: The block's face batches on it.
        self.face_batches = slice(0)
        self.pieces: FacePieces | None = None
        self._faces = np.empty(0, dtype=np.int64)  # their lanes' places in the survey
        self._coords = np.empty((self._problem.mesh.dim, 0))
        self._listeners: list[tuple[Listener, slice]] = []
        self._values: PatchStates | None = None
        self._is_sorted_out = False

    def touch(self, face_batches: slice, tree: Tree, keys: NDArray, listener: Listener) -> None:
        """The keys are of the cells behind [face batch, lane].

        The listener gets the patches at [face batch, point, lane], flattened.
        """
        self.face_batches, (level, cells), parts = face_batches, tree.place(keys), []
        for own in self._levels:
            if (rows := level[:, 0] == own.level).any():
                points = self._problem.case.scheme.degree + 1
                parts.append(side_positions(own, self.number, [n[rows] for n in cells], points))
        self.listen(list(np.concatenate(parts, axis=2).swapaxes(1, 2)), listener)
        if self._is_plain:
            return
        if not (self._survey and is_among(keys, self._survey.keys).all()):
            surveyed = self._keys_like(tree, keys)
            self._survey = _Survey(self._problem, self.number, tree, surveyed, self._known)
        self._faces = self._survey.keys.searchsorted(keys.ravel())

    def share_pieces(self, comm: MPI.Comm) -> None:
        """Collective. To cut a round inlet's faces again would take far longer than a move."""
        if self.moves or self._is_plain:
            return
        own = self._survey.steady_pieces if self._survey else None
        if self._survey and own:
            own = own._replace(face=self._survey.keys[own.face])
        if comm.allreduce(len(own.face) if own else 0) <= _MOST_SHARED:
            self._known = _joined([self._known, *comm.allgather(own)])

    def _keys_like(self, tree: Tree, keys: NDArray) -> NDArray:
        if not tree.levels or math.prod(face_counts(self._problem, self.number)) > _FEW_FACES:
            return distinct(keys)
        every = [tree.key(own.level, cells_along(own, self.number)) for own in self._levels]
        return distinct(np.concatenate(every))

    def listen(self, coords: list[NDArray], listener: Listener) -> None:
        """The listener gets the patches at these points, flattened."""
        first = self._coords.shape[1]
        self._coords = np.concatenate([self._coords, [x.ravel() for x in coords]], axis=1)
        self._listeners.append((listener, slice(first, self._coords.shape[1])))

    def _sort_out(self) -> None:
        """The points and the faces that need a look in each stage."""
        is_live = np.full(self._coords.shape[1], self.moves)
        self._among = np.zeros(len(self._survey.keys) if self._survey else 0, dtype=bool)
        if self._survey and self.moves and len(self._faces):
            changes = self._survey.changes[self._faces].reshape(-1, 1, WIDTH)
            is_live[self._listeners[0][1]].reshape(len(changes), -1, WIDTH)[...] = changes
            self._among[self._faces] = self._survey.varies[self._faces]
        self._live = np.flatnonzero(is_live)
        self._timetable = Timetable(self._problem, self.number, self._coords[:, self._live])
        self._recent: dict[object, FacePieces | None] = {}
        self._values, self._is_sorted_out = None, True

    def expect(self, start: float, times: Sequence[float]) -> None:
        """Those of a step's stages."""
        if not (survey := self._survey) or not len(self._faces):
            return
        if not survey.span[0] <= start <= max(times) <= survey.span[1]:
            survey.watch(start, max(times))
            self._is_sorted_out = False
        if not self._is_sorted_out:
            self._sort_out()
        self._timetable.expect(times)
        if len(self._live):
            survey.expect(times)

    def _follow(self, time: float) -> PatchStates:
        if self._values is None:
            return Timetable(self._problem, self.number, self._coords).at(time)
        (kinds, states), (live_kinds, live_states) = self._values, self._timetable.at(time)
        kinds = kinds.copy()  # a listener may compare them with the last
        kinds[self._live] = live_kinds
        if states is None and live_states is not None:
            states = np.zeros((len(live_states), len(kinds)))
        if states is not None:
            states[:, self._live] = 0.0 if live_states is None else live_states
        return kinds, states

    def _pieces_at(self, time: float) -> FacePieces | None:
        if not self._survey:
            return None
        if not self.moves:
            return _of_faces(self._survey.steady_pieces, self._faces)
        moment = time if len(self._live) else period_of(self._problem, time)
        if moment not in self._recent:
            self._recent = dict(list(self._recent.items())[-1:])
            self._recent[moment] = _of_faces(self._survey.pieces(time, self._among), self._faces)
        return self._recent[moment]

    def update(self, time: float) -> bool:
        """Returns whether anything may have changed."""
        if not self._listeners:
            return False
        survey = self._survey
        if (
            survey
            and survey.span[0] <= survey.span[1]
            and not survey.span[0] <= time <= survey.span[1]
        ):
            survey.watch_all()
            self._is_sorted_out = False
        if not self._is_sorted_out:
            self._sort_out()
        pieces = self._pieces_at(time)
        if self._values is None or len(self._live):
            self._values = self._follow(time)
        elif pieces is self.pieces:
            return False
        (kinds, states), self.pieces = self._values, pieces
        for listener, points in self._listeners:
            listener(kinds[points], None if states is None else states[:, points])
        return True
