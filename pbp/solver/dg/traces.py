"""The faces at one end of a batch: the traces on both sides, and the slots that they fill."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from pbp.equations.contract import Value, Variables
from pbp.method.basis import modes, tensor_gauss_rule
from pbp.method.tensor import combine, moment_scale, rounded, to_face, to_moments
from pbp.simd import WIDTH
from pbp.simd.control import Index, cases, repeat, when
from pbp.simd.lanes import Lanes, as_lanes, lanes_below, where, window
from pbp.simd.memory import Memory, scratch
from pbp.solver.dg.seams import faces_finer
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, scaled

Traces = tuple[Memory, Memory]  # below and above a face: [row, point]

Point = Index | int
ByPoint = Callable[[Point], list[Variables]]


class Piece(NamedTuple):
    """A pass over a batch's faces at one end. The first is that of their own Gauss points."""

    ghosts: Memory  # if the end lies on a side of the block
    ordinal: Index | int = 0
    others: Index | int = 0  # the number of passes after the first
    shown: Memory | None = None  # at a seam, the batch's own trace as the finer cells see it


def face_slot(batch: Batch, axis: int, end: Index | int, name: str = "flux") -> Memory:
    """One of `Scheme.face` on a batch's lower or upper faces. Moments are [variable, face mode].

    A batch's upper slot is the lower slot of the next one, so each flux is computed once.
    Across x, lane n of a slot is the upper face of the cell in lane n of the batch below it.
    """
    slot = batch.work.face_fluxes.from_element(batch.row.face_slots[end + 2 * axis])
    return slot.at(batch.scheme.face.start(name))


def on_own_faces(
    batch: Batch, axis: int, name: str, first: Index | int, count: int
) -> list[list[Lanes]]:
    """Values from the slots, on the lower and on the upper face of each lane's cell."""
    lower, upper = (face_slot(batch, axis, end, name).read(first, count) for end in (0, 1))
    if axis == 0:
        lower = [window(a, b, WIDTH - 1) for a, b in zip(lower, upper, strict=True)]
    return [lower, upper]


def face_modes(scheme: Scheme, moments: Iterable[Value]) -> list[Value]:
    pairs = zip(modes(scheme.degree, scheme.dim - 1), moments, strict=True)
    return [moment_scale(scheme.degree, mode) * moment for mode, moment in pairs]


def mean_on_face(scheme: Scheme, at_points: Variables) -> Value:
    return rounded(combine(tensor_gauss_rule(scheme.degree + 1, scheme.dim - 1)[1], at_points))


def mean_state(scheme: Scheme, trace: Memory) -> Variables:
    points = scheme.face_points
    return [
        mean_on_face(scheme, trace.read(v * points, points)) for v in range(scheme.flow_variables)
    ]


def next_lanes(below: list[Lanes], above: list[Lanes]) -> list[Lanes]:
    return [window(as_lanes(a), as_lanes(b), 1) for a, b in zip(below, above, strict=True)]


def _inner_traces(below: Batch, above: Batch, axis: int, left: Memory, right: Memory) -> None:
    scheme, points = below.scheme, below.scheme.face_points

    def beyond(of_batch: Callable[[Batch], Any]) -> list[Value]:
        """For the cells above the faces."""
        return next_lanes(of_batch(below), of_batch(above)) if axis == 0 else of_batch(above)

    for variable in repeat(scheme.variables, scheme.unrolled):
        own = below.legendre(variable)
        trace = to_face(own, scheme.degree, scheme.dim, axis, 1)
        left.write(variable * points, scaled(trace, below.trace_factors(axis, 1)))
        upper = above.legendre(variable)
        trace = to_face(
            next_lanes(own, upper) if axis == 0 else upper, scheme.degree, scheme.dim, axis, 0
        )
        right.write(variable * points, scaled(trace, beyond(lambda b: b.trace_factors(axis, 0))))
    right.write(scheme.variables * points, beyond(lambda b: b.further_traces(axis, 0)))
    left.write(scheme.variables * points, below.further_traces(axis, 1))


def batches_beside(batch: Batch, axis: int, end: Index) -> tuple[Batch, Batch]:
    """Below and above its faces at one end. On a side of the block, it stands for both."""
    link = batch.row.links[end + 2 * axis]
    neighbour = link.is_negative().choose(batch.number, link)
    below = batch.other(end.equals(0).choose(neighbour, batch.number))
    return below, batch.other(end.equals(0).choose(batch.number, neighbour))


def insert_ghosts(
    batch: Batch, axis: int, end: int, ghosts: Memory, values: Memory, places: Iterator[Index | int]
) -> None:
    """Into the values beyond the faces that lie on a side of the block."""
    inner_faces = lanes_below(batch.row.filled_lanes - 1 if end else 0)
    for n in places:
        values[n] = ghosts[n] if axis else where(inner_faces, values[n], ghosts.element(n * WIDTH))


class Face:
    """Where the batch has no link, the piece's ghosts lie beyond it."""

    def __init__(self, batch: Batch, axis: int, end: Index, piece: Piece) -> None:
        self.batch, self.scheme, self.axis, self.end = batch, batch.scheme, axis, end
        self.piece, scheme, link = piece, batch.scheme, batch.row.links[end + 2 * axis]
        below, above = batches_beside(batch, axis, end)
        left, right = (scratch(scheme.trace.size * scheme.face_points) for _ in range(2))
        self.traces: Traces = left, right
        _inner_traces(below, above, axis, left, right)
        with when(link.is_negative(), likely=False):
            places = partial(repeat, scheme.face_rows * scheme.face_points, scheme.unrolled)
            for side in cases(end, 2):
                insert_ghosts(batch, axis, side, piece.ghosts, self.traces[side], places())
                if piece.shown:
                    with when(faces_finer(batch, axis, side)):
                        insert_ghosts(
                            batch, axis, side, piece.shown, self.traces[1 - side], places()
                        )
        for part in scheme.components:
            part.change_traces(self)

    def __iter__(self) -> Iterator[Point]:
        return repeat(self.scheme.face_points, self.scheme.unrolled)

    def rows(self, point: Point, first: int, count: int) -> list[Variables]:
        """Of both traces."""
        points = self.scheme.face_points
        return [side.read(point + first * points, count, points) for side in self.traces]

    def states(self, point: Point) -> list[Variables]:
        """Those of the flow, without its passive scalars."""
        return self.rows(point, 0, self.scheme.flow_variables)

    def fields(self, point: Point) -> list[Variables]:
        return self.rows(point, self.scheme.variables, len(self.scheme.fields))

    def flow(self, point: Point) -> Any:
        """The equation with the means of both sides' fields."""
        pairs = zip(*self.fields(point), strict=True)
        return self.scheme.flow_at([+(0.5 * (a + b)) for a, b in pairs])

    def mean_jumps(self) -> list[Value]:
        """The mean magnitude of each variable's jump."""
        scheme, points, (left, right) = self.scheme, self.scheme.face_points, self.traces
        return [
            mean_on_face(scheme, [abs(right[n] - left[n]) for n in range(first, first + points)])
            for first in range(0, scheme.variables * points, points)
        ]

    def tabulate(self, function: ByPoint, tables: list[Memory]) -> ByPoint:
        """A pass of its own: in one long loop, each quotient would wait for the one before.

        The tables are made if there are none yet.
        """
        points = self.scheme.face_points
        for point in self:
            rows = function(point)
            tables[:] = tables or [scratch(len(row) * points) for row in rows]
            for table, row in zip(tables, rows, strict=True):
                table.write(point, row, points)
        return lambda point: [table.read(point, len(rows[0]), points) for table in tables]

    def slot(self, name: str = "flux") -> Memory:
        return face_slot(self.batch, self.axis, self.end, name)

    def store_moments(self, name: str, values: Memory) -> None:
        """Fill a slot from values that are indexed [variable, point]."""
        scheme, points, degree = self.scheme, self.scheme.face_points, self.scheme.degree
        slot = self.slot(name)
        for row in repeat(scheme.face.sizes[name] // scheme.face_modes, scheme.unrolled):
            moments = to_moments(values.read(row * points, points), degree, scheme.dim - 1, degree)
            slot.write(row * scheme.face_modes, moments)
