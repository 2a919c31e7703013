"""What the kernels read of the domain's boundary, kept up to date for a block."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.solver.boundaries.kinds.base import Openness, surroundings_size
from pbp.solver.boundaries.kinds.outflow.surroundings import Inlets, Surroundings
from pbp.solver.boundaries.side_points import have_trait
from pbp.solver.boundaries.side_values import Side
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout, aligned_zeros
from pbp.solver.storage.linking import Links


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
    def __init__(self, problem: Problem, layout: Layout, links: Links, sides: list[Side]) -> None:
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
        self.sides = sides
        #: Whether any rank has a side that depends on time.
        self.moves = any(side.moves for side in self.sides)
        #: The least and the largest inflow value of a scalar law so far.
        self.inflow_range = (math.inf, -math.inf)
        self._stale, self._has_pieces = self.sides, False
        batch, lane = np.divmod(face_batches["cells"][:count], layout.batch_size)
        self._segments, self._keys = segments, layout.keys[batch] + lane
        for side in sides:
            if own := [each.faces for each in segments if each.side == side.number]:
                faces = slice(own[0].start, own[-1].stop)
                side.touch(faces, layout.tree, self._keys[faces], partial(self._store, faces))

    def surround(self, surroundings: Surroundings) -> None:
        for side, _, level, faces in self._segments:
            if (rows := surroundings.at(side, level, self._keys[faces])) is not None:
                self.values.surroundings[faces] = rows.swapaxes(1, 2)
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
        for side in self.sides:
            side.release()

    def expect(self, start: float, times: Sequence[float]) -> None:
        """Those of a step's stages."""
        for side in self.sides:
            if side.moves:
                side.expect(start, times)

    def update(self, time: float) -> None:
        if sum(side.update(time) for side in self._stale):
            self._store_pieces()
        self._stale = [side for side in self._stale if side.moves]
