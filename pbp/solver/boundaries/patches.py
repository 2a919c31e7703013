"""The patches of the domain's boundary, evaluated at the face Gauss points of a block."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.case.problem import Problem
from pbp.method.basis import tensor_gauss_rule
from pbp.simd import WIDTH
from pbp.solver.block.aligned import aligned_zeros
from pbp.solver.block.layout import Layout
from pbp.solver.boundaries.kinds import PATCH_KINDS
from pbp.solver.sampling import conserved_state, positions


@cache
def _face_offsets(points_per_axis: int, dim: int, axis: int) -> NDArray:
    return np.insert(tensor_gauss_rule(points_per_axis, dim - 1)[0], axis, 0.0, axis=1)


def side_positions(
    problem: Problem, side: int, cells: Sequence[NDArray], points_per_axis: int
) -> list[NDArray]:
    """Coordinates of [Gauss point, *cell] on a side of the domain, behind which the cells lie."""
    mesh, (axis, end) = problem.mesh, divmod(side, 2)
    coords = positions(mesh, cells, _face_offsets(points_per_axis, mesh.dim, axis))
    coords[axis] = np.full_like(coords[axis], (mesh.lower, mesh.upper)[end][axis])
    return coords


def evaluate_patches(
    problem: Problem, side: int, coords: list[NDArray], time: float
) -> tuple[NDArray, NDArray | None]:
    """The kind of patch at each point, and the state [variable, *point] if any gives one."""
    kinds, states = np.empty(coords[0].shape), None
    is_open = np.ones(kinds.shape, dtype=bool)
    for patch in problem.patches(*divmod(side, 2)):
        with np.errstate(all="ignore"):
            matches = is_open & (patch.where(coords, time) if patch.where else True)
        kinds[matches] = PATCH_KINDS[patch.kind]
        if patch.state is not None and matches.any():
            u = conserved_state(problem, patch.state, coords, time, matches)
            states = np.where(matches, u, 0.0 if states is None else states)
        is_open &= ~matches
    return kinds, states


Listener = Callable[[NDArray, NDArray | None], None]  # takes what `evaluate_patches` returns


class Side:
    """One side of the domain. All of its listeners' points are evaluated in one go."""

    def __init__(self, problem: Problem, side: int) -> None:
        self._problem, self._side = problem, side
        self.moves = any(patch.depends_on_time for patch in problem.patches(*divmod(side, 2)))
        self._coords = np.empty((problem.mesh.dim, 0))
        self._listeners: list[tuple[Listener, slice]] = []
        self._recent: dict[float, tuple[NDArray, NDArray | None]] = {}

    def listen(self, coords: list[NDArray], listener: Listener) -> None:
        """The listener gets the patches at these points, flattened."""
        first = self._coords.shape[1]
        self._coords = np.concatenate([self._coords, [x.ravel() for x in coords]], axis=1)
        self._listeners.append((listener, slice(first, self._coords.shape[1])))

    def update(self, time: float) -> None:
        if not self._listeners:
            return
        if time not in self._recent:  # Runge–Kutta stages come back to a time
            self._recent = dict(list(self._recent.items())[-1:])
            coords = list(self._coords)
            self._recent[time] = evaluate_patches(self._problem, self._side, coords, time)
        kinds, states = self._recent[time]
        for listener, points in self._listeners:
            listener(kinds[points], None if states is None else states[:, points])


class PatchValues(NamedTuple):
    is_physical: NDArray  # for each side of the block
    kinds: NDArray  # [face batch, point, lane]
    inflow: NDArray  # [face batch, variable, point, lane]
    open_faces: NDArray  # laid out like the ghost traces: 1 where gas enters as it is inside


class Boundary:
    """Keeps a block's patch kinds and inflow states up to date."""

    def __init__(self, problem: Problem, layout: Layout, face_batches: NDArray) -> None:
        self._layout = layout
        scheme, count = layout.scheme, layout.face_batch_count
        self.values = PatchValues(
            is_physical=np.zeros(2 * scheme.dim, dtype=np.int64),
            kinds=aligned_zeros(count, scheme.face_points, WIDTH),
            inflow=aligned_zeros(count, scheme.variables, scheme.face_points, WIDTH),
            open_faces=aligned_zeros(count, layout.trace_size),
        )
        self.sides = [Side(problem, side) for side in range(2 * scheme.dim)]
        #: Whether any rank has a side that depends on time.
        self.moves = any(side.moves for side in self.sides)
        #: The least and the largest inflow value of a scalar law so far.
        self.inflow_range = (math.inf, -math.inf)
        self._stale = self.sides
        for side, rank, _, faces in layout.segments:
            if rank is None:
                self.values.is_physical[side] = True
                cells = layout.cells_at(face_batches["cells"][faces])
                coords = side_positions(problem, side, cells, scheme.degree + 1)
                listener = partial(self._store, faces)
                self.sides[side].listen([x.swapaxes(0, 1) for x in coords], listener)

    def _store(self, face_batches: slice, kinds: NDArray, states: NDArray | None) -> None:
        stored = self.values.kinds[face_batches]
        stored[...] = kinds.reshape(stored.shape)
        is_open = (stored == PATCH_KINDS["outflow"]) | (stored == PATCH_KINDS["pressure"])
        self.values.open_faces[face_batches, :WIDTH] = is_open.all(axis=1)
        if states is None:
            return
        self.values.inflow[face_batches] = states.reshape(-1, *stored.shape).swapaxes(0, 1)
        if self._layout.scheme.has_maximum_principle:
            values, (low, high) = states[0][kinds >= PATCH_KINDS["inflow"]], self.inflow_range
            self.inflow_range = values.min(initial=low), values.max(initial=high)

    def forget_listeners(self) -> None:
        """They refer back to it, which would keep a moved block's arrays until a collection."""
        self.sides = self._stale = []

    def update(self, time: float) -> None:
        for side in self._stale:
            side.update(time)
        self._stale = [side for side in self._stale if side.moves]
