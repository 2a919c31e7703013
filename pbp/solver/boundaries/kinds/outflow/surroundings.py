"""What lies beyond the open sides. It follows from the state at the start, and snapshots keep it.

Each face of each level has a row: a state at its Gauss points, and its `Openness`.
"""

import base64
import math
import zlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations.contract import mirror_signs
from pbp.equations.extensions import has_bed
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.mesh.cells import SIDES
from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.solver.boundaries.kinds.inflow import Inflow
from pbp.solver.boundaries.kinds.outflow import Outflow
from pbp.solver.boundaries.kinds.outflow.continuation import Continuation, Votes
from pbp.solver.boundaries.kinds.outflow.side_layers import (
    FromLeaves,
    Layer,
    absent_cells,
    leaves_along,
    projected,
)
from pbp.solver.boundaries.kinds.wall import Wall
from pbp.solver.boundaries.side_points import face_counts, have_trait, kind_code
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout

_VALUE, _NUMBER = "<f8", "<i4"
_MOST_FACES, _MOST_SLOPED_FACES = 1 << 15, 1 << 22  # in a table above level 0


def _face_numbers(problem: Problem, side: int, cells: Sequence[NDArray]) -> tuple[NDArray, int]:
    """Within the whole side, and how many that has."""
    counts = face_counts(problem, side)
    return np.asarray(np.ravel_multi_index(cells, counts, mode="clip")), math.prod(counts)


class _Table:
    """A side's distinct rows, and which of them each face has. Most sides have one or a few."""

    def __init__(self, rows: NDArray, numbers: NDArray) -> None:
        self.rows, self.numbers = rows, numbers

    @classmethod
    def gathered(cls, faces: NDArray, rows: NDArray, count: int, comm: MPI.Comm) -> Self:
        """Collective."""
        parts = comm.allgather((faces, *np.unique(rows + 0.0, axis=0, return_inverse=True)))
        every = np.concatenate([distinct for _, distinct, _ in parts])
        rows, renumbered = np.unique(every, axis=0, return_inverse=True)
        numbers, first = np.zeros(count, dtype=_NUMBER), 0
        for places, distinct, own in parts:
            numbers[places] = renumbered.ravel()[first + own.ravel()]
            first += len(distinct)
        return cls(rows, numbers)

    @classmethod
    def decoded(cls, texts: list[str]) -> Self:
        values, numbers = (
            np.frombuffer(zlib.decompress(base64.b64decode(text)), kind)
            for text, kind in zip(texts, (_VALUE, _NUMBER), strict=True)
        )
        return cls(values.reshape(numbers.max() + 1, -1), numbers)

    @cached_property
    def encoded(self) -> list[str]:
        arrays = self.rows.astype(_VALUE), self.numbers
        return [base64.b64encode(zlib.compress(array.tobytes())).decode() for array in arrays]


class Surroundings:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._tree = problem, problem.tree()
        self._levels = [problem.on_level(level) for level in range(problem.levels + 1)]
        self._tables: dict[int, list[_Table | None]] = {}  # by side and level

    def _kinds(self, side: int) -> set[str]:
        return {patch.kind for patch in self._problem.patches(*divmod(side, 2))}

    def _name(self, side: int, level: int) -> str:
        """With the kinds, since a restart may change them."""
        return " ".join([SIDES[side], *sorted(self._kinds(side))]) + f" {level}" * (level > 0)

    def survey(
        self, layout: Layout, state: NDArray, carried: dict[str, Any] | None, comm: MPI.Comm
    ) -> None:
        """Collective. A restart has `carried`. A side that this lacks starts from `state`."""
        readers = {kind.name for kind in layout.scheme.boundary_kinds if kind.reads_surroundings}
        for side in range(2 * layout.scheme.dim):
            names = [self._name(side, own.level) for own in self._levels]
            tables: list[_Table | None] = []
            if carried and names[0] in carried:
                texts = [carried[name] for name in names if name in carried]
                tables = [each and _Table.decoded(each) for each in texts]
            elif self._kinds(side) & readers:
                tables = self._surveyed(layout, state, side, carried is None, comm)
            self._tables[side] = tables

    def _surveyed(
        self, layout: Layout, state: NDArray, side: int, is_initial: bool, comm: MPI.Comm
    ) -> list[_Table | None]:
        """From level 0 on. The last serves any finer one. The cells that exist vote for all."""
        problem, scheme, tables = self._problem, layout.scheme, list[_Table | None]()
        with together(comm), np.errstate(all="ignore"):
            layers = leaves_along(problem, layout, state, side)
            leaves = [Continuation(layer, scheme, side, is_initial) for layer in layers]
        votes = Votes(*np.sum(comm.allgather([each.votes() for each in leaves]), axis=(0, 1)))
        gives_states = any(patch.state for patch in problem.patches(*divmod(side, 2)))
        if not (gives_states or has_bed(scheme.flow) or votes.is_held):
            return [None]
        del leaves[self._last_level(side, votes.is_held or has_bed(scheme.flow)) + 1 :]
        known = None
        if problem.levels and not (is_initial and isinstance(problem.initial, StateField)):
            known = FromLeaves(problem, layout, state, side, comm)
        for level, existing in enumerate(leaves):
            own, parts = problem.on_level(level), [existing]
            with together(comm), np.errstate(all="ignore"):
                if problem.levels:
                    cells = absent_cells(own, layout.tree, side, comm)
                    stored = known.stored(level, cells) if known else projected(own, scheme, cells)
                    parts.append(Continuation(Layer(own, cells, stored), scheme, side, is_initial))
                rows = np.concatenate([part.rows(votes) for part in parts])
            faces, count = _face_numbers(own, side, list(np.hstack([p.cells for p in parts])))
            tables.append(_Table.gathered(faces, rows, count, comm))
        return tables

    def _last_level(self, side: int, has_slopes: bool) -> int:
        """That gets a table. Without slopes, a coarser face's row serves as well."""
        counts = [math.prod(face_counts(own, side)) for own in self._levels]
        if has_slopes and len(counts) > 1 and counts[-1] > _MOST_SLOPED_FACES:
            raise InputError(
                f"refinement.levels: the open side {SIDES[side]} continues a bed or a steady "
                f"slope, on at most {_MOST_SLOPED_FACES:,} faces, and would have {counts[-1]:,}; "
                "use fewer levels"
            )
        return sum(has_slopes or count <= _MOST_FACES for count in counts[1:])

    def at(self, side: int, level: int, keys: NDArray) -> NDArray | None:
        """[*face, entry], for the cells with these keys. A side that needs none has None."""
        tables = self._tables.get(side) or [None]
        known = min(level, len(tables) - 1)
        if (table := tables[known]) is None:
            return None
        cells = [index >> (level - known) for index in self._tree.place(keys)[1]]
        return np.asarray(
            table.rows[table.numbers[_face_numbers(self._levels[known], side, cells)[0]]]
        )

    def carry(self) -> dict[str, Any]:
        return {
            self._name(side, level): table and table.encoded
            for side, tables in self._tables.items()
            for level, table in enumerate(tables)
        }


class Inlets:
    """An outflow would copy the stream of an inlet on its face, and widen it to the face.

    So there it is a wall, or it gives the surroundings if those flow through the side.
    """

    def __init__(self, problem: Problem, sides: NDArray, shape: tuple[int, ...]) -> None:
        """For face batches on these sides, with points of the shape [face batch, point, lane]."""
        self._problem = problem
        self._codes = {kind: kind_code(problem, kind.name) for kind in (Outflow, Wall, Inflow)}
        signs = np.array([mirror_signs(problem.equation, a) for a in range(problem.mesh.dim)])
        self._normal_rows = signs[sides // 2] < 0
        self._is_outflow = np.zeros(shape, dtype=bool)

    def note_kinds(self, face_batches: slice, kinds: NDArray) -> None:
        """As the case gives them."""
        self._is_outflow[face_batches] = kinds == self._codes[Outflow]

    def close_outflow(self, values: Any, face: NDArray, kinds: NDArray, states: NDArray) -> None:
        """In these pieces, and at their faces' own points in the block's `PatchValues`."""
        is_fed = np.isin(face, face[have_trait(self._problem, "gives_state", kinds)])
        which = np.flatnonzero(is_fed & (kinds == self._codes[Outflow]))
        (batch, lane), points = np.divmod(face[which], WIDTH), self._is_outflow.shape[1]
        at_points = values.surroundings[batch, : len(states) * points, lane]
        beyond = np.asarray(sum(at_points[:, point::points] for point in range(points))) / points
        is_normal = self._normal_rows[batch]
        rests = is_normal.any(axis=1) & ~(is_normal & (beyond != 0)).any(axis=1)
        kinds[which] = np.where(rests, self._codes[Wall], self._codes[Inflow])
        states[:, which] = beyond.T
        row, point = np.nonzero(self._is_outflow[batch, :, lane])
        values.kinds[batch[row], point, lane[row]] = kinds[which][row]
        values.inflow[batch[row], :, point, lane[row]] = beyond[row]
