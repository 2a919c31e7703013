"""What the kernels read of the domain's boundary, kept up to date for a block."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.solver.boundaries.face_pieces import FaceCutter, FacePieces
from pbp.solver.boundaries.fine_rules import Faces
from pbp.solver.boundaries.kinds.base import Openness, surroundings_size
from pbp.solver.boundaries.kinds.outflow.surroundings import Inlets, Surroundings
from pbp.solver.boundaries.side_points import evaluate_patches, have_trait, side_positions
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout, aligned_zeros
from pbp.solver.storage.linking import Links

Listener = Callable[[NDArray, NDArray | None], None]  # takes what `evaluate_patches` returns


class Side:
    """One side of the domain, on one level. Its listeners' points are evaluated in one go."""

    def __init__(self, problem: Problem, side: int) -> None:
        self._problem, self.number, self.level = problem, side, problem.level
        self.moves = any(patch.depends_on_time for patch in problem.patches(*divmod(side, 2)))
        #: The block's face batches on it, and the cells behind those as [face batch, lane].
        self.face_batches = slice(0)
        self.cells: list[NDArray] = []
        self.pieces: FacePieces | None = None
        self._cutter: FaceCutter | None = None
        self._coords = np.empty((problem.mesh.dim, 0))
        self._listeners: list[tuple[Listener, slice]] = []
        self._recent: dict[float, tuple[NDArray, NDArray | None, FacePieces | None]] = {}

    def touch(self, face_batches: slice, cells: list[NDArray]) -> None:
        self.face_batches, self.cells = face_batches, cells
        faces = Faces(self._problem, self.number, [index.ravel() for index in cells])
        self._cutter = FaceCutter(faces) if faces.axes else None

    def listen(self, coords: list[NDArray], listener: Listener) -> None:
        """The listener gets the patches at these points, flattened."""
        first = self._coords.shape[1]
        self._coords = np.concatenate([self._coords, [x.ravel() for x in coords]], axis=1)
        self._listeners.append((listener, slice(first, self._coords.shape[1])))

    def _evaluate(self, time: float) -> tuple[NDArray, NDArray | None, FacePieces | None]:
        cutter, count = self._cutter, self._coords.shape[1]
        cuts = cutter.cut(time) if cutter else None
        coords = np.hstack([self._coords, cuts.samples.coords]) if cuts else self._coords
        kinds, states = evaluate_patches(self._problem, self.number, list(coords), time)
        of_samples = kinds[count:], None if states is None else states[:, count:]
        return kinds, states, cutter.pieces(cuts, *of_samples) if cutter and cuts else None

    def update(self, time: float) -> None:
        if not self._listeners:
            return
        if time not in self._recent:  # Runge–Kutta stages come back to a time
            self._recent = dict(list(self._recent.items())[-1:])
            self._recent[time] = self._evaluate(time)
        kinds, states, self.pieces = self._recent[time]
        for listener, points in self._listeners:
            listener(kinds[points], None if states is None else states[:, points])


class PatchValues(NamedTuple):
    """A slot holds a piece of each of a face batch's faces. Slot 0 has none."""

    kinds: NDArray  # [face batch, point, lane]
    inflow: NDArray  # [face batch, variable, point, lane]
    surroundings: NDArray  # [face batch, entry, lane]
    jump_shares: NDArray  # [face batch, lane]: of a jump, that which may mark a shock
    slots: NDArray  # for each face batch, the first of its slots and their number
    pieces: NDArray  # [slot, entry, lane]: the share, the kind and the state
    # A stage reads the ghosts of its start, when the arrays above are those of its end.
    ghost_slots: NDArray
    piece_ghosts: NDArray  # [slot, entry]: a ghost trace, and then the shares


class BlockBoundary:
    def __init__(self, problem: Problem, layout: Layout, links: Links) -> None:
        self._problem, self._layout, scheme = problem, layout, layout.scheme
        segments, face_batches = [each for each in links.segments if each.rank is None], links.faces
        count = segments[-1].faces.stop if segments else 0
        #: It is replaced when the pieces outgrow it.
        self.values = PatchValues(
            kinds=aligned_zeros(count, scheme.face_points, WIDTH),
            inflow=aligned_zeros(count, scheme.variables, scheme.face_points, WIDTH),
            surroundings=aligned_zeros(count, surroundings_size(scheme), WIDTH),
            jump_shares=aligned_zeros(count, WIDTH),
            slots=np.zeros((len(face_batches), 2), dtype=np.int64),
            pieces=aligned_zeros(1, 2 + scheme.variables, WIDTH),
            ghost_slots=np.zeros((len(face_batches), 2), dtype=np.int64),
            piece_ghosts=aligned_zeros(1, layout.trace_size + WIDTH),
        )
        self.values.surroundings[:, -len(Openness._fields) :] = np.array(Openness())[:, None]
        self._has_friction = any(term.brakes for term in scheme.terms)
        self._inlets = Inlets(problem, face_batches["side"][:count], self.values.kinds.shape)
        levels = [problem.on_level(level) for level in range(problem.levels + 1)]
        self.sides = [Side(own, side) for side in range(2 * scheme.dim) for own in levels]
        #: Whether any rank has a side that depends on time.
        self.moves = any(side.moves for side in self.sides)
        #: The least and the largest inflow value of a scalar law so far.
        self.inflow_range = (math.inf, -math.inf)
        self._stale, self._has_pieces = self.sides, False
        for number, _, level, faces in segments:
            cells, side = layout.cells_at(face_batches["cells"][faces]), self.side(number, level)
            coords = side_positions(levels[level], number, cells, scheme.degree + 1)
            side.touch(faces, cells)
            side.listen([x.swapaxes(0, 1) for x in coords], partial(self._store, faces))

    def side(self, number: int, level: int = 0) -> Side:
        return self.sides[number * (self._problem.levels + 1) + level]

    def surround(self, surroundings: Surroundings) -> None:
        for side in self.sides:
            rows = surroundings.at(side.number, side.level, side.cells) if side.cells else None
            if rows is not None:
                self.values.surroundings[side.face_batches] = rows.swapaxes(1, 2)
        self._share_jumps(slice(None))
        self._store_pieces()

    def _share_jumps(self, face_batches: slice) -> None:
        """A jump to the surroundings is no shock.

        Nor is a free fall if friction holds the water back up to the brink.
        """
        values = self.values
        shares = 1 - values.surroundings[face_batches, -len(Openness._fields)]
        if self._has_friction:
            gives_flow = have_trait(self._problem, "gives_flow", values.kinds[face_batches])
            shares *= ~(gives_flow & (values.inflow[face_batches, 0] == 0)).all(axis=1)
        values.jump_shares[face_batches] = shares

    def _include_in_range(self, kinds: NDArray, states: NDArray) -> None:
        if self._layout.scheme.has_maximum_principle:
            values = states[0][have_trait(self._problem, "gives_state", kinds)]
            low, high = self.inflow_range
            self.inflow_range = values.min(initial=low), values.max(initial=high)

    def _store(self, face_batches: slice, kinds: NDArray, states: NDArray | None) -> None:
        stored = self.values.kinds[face_batches]
        stored[...] = kinds.reshape(stored.shape)
        self._inlets.note_kinds(face_batches, stored)
        if states is not None:
            self.values.inflow[face_batches] = states.reshape(-1, *stored.shape).swapaxes(0, 1)
            self._include_in_range(kinds, states)
        if self._has_friction:
            self._share_jumps(face_batches)

    def _reserve(self, slots: int) -> None:
        values = self.values
        if slots > len(values.pieces):
            pieces, ghosts = (
                aligned_zeros(2 * slots, *each.shape[1:])
                for each in (values.pieces, values.piece_ghosts)
            )
            ghosts[: len(values.piece_ghosts)] = values.piece_ghosts
            self.values = values._replace(pieces=pieces, piece_ghosts=ghosts)

    def _store_pieces(self) -> None:
        parts = [
            side.pieces._replace(face=side.pieces.face + side.face_batches.start * WIDTH)
            for side in self.sides
            if side.pieces is not None
        ]
        if self._has_pieces:
            self.values.slots[:], self.values.pieces[:] = 0, 0.0
        self._has_pieces = bool(parts)
        if not parts:
            return
        face, share, kinds, states = (np.concatenate(each, -1) for each in zip(*parts, strict=True))
        self._include_in_range(kinds, states)
        self._inlets.close_outflow(self.values, face, kinds, states)
        ordinal, (batch, lane) = np.arange(len(face)) - face.searchsorted(face), divmod(face, WIDTH)
        firsts, counts = self.values.slots.T
        np.maximum.at(counts, batch, ordinal + 1)
        firsts[:] = 1 + counts.cumsum() - counts
        self._reserve(1 + counts.sum())
        self.values.pieces[firsts[batch] + ordinal, :, lane] = np.array([share, kinds, *states]).T

    def forget_listeners(self) -> None:
        """They refer back to it, which would keep a moved block's arrays until a collection."""
        self.sides = self._stale = []

    def update(self, time: float) -> None:
        for side in self._stale:
            side.update(time)
        self._store_pieces()
        self._stale = [side for side in self._stale if side.moves]
