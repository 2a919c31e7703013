"""The traces on both sides of a batch's faces."""

from pbp.equations.contract import mirror_signs
from pbp.method.tensor import to_face
from pbp.simd import WIDTH
from pbp.simd.control import Index, cases, repeat, when
from pbp.simd.lanes import Lanes, as_lanes, lanes_below, where, window
from pbp.simd.memory import Memory, scratch
from pbp.solver.physics.solids import SOLID_ABOVE, SOLID_BELOW
from pbp.solver.storage.batch import Batch

Traces = tuple[Memory, Memory]  # below and above a face: [row, point]


def _next_lanes(below: list[Lanes], above: list[Lanes]) -> list[Lanes]:
    return [window(as_lanes(a), as_lanes(b), 1) for a, b in zip(below, above, strict=True)]


def _inner_traces(below: Batch, above: Batch, axis: int, left: Memory, right: Memory) -> None:
    scheme, points = below.scheme, below.scheme.face_points
    for variable in repeat(scheme.variables, scheme.unrolled):
        own = below.legendre(variable)
        trace = to_face(own, scheme.degree, scheme.dim, axis, 1)
        left.write(variable * points, below.stretched(trace, axis, 1))
        upper = (
            _next_lanes(own, above.legendre(variable)) if axis == 0 else above.legendre(variable)
        )
        trace = to_face(upper, scheme.degree, scheme.dim, axis, 0)
        if scheme.is_balanced:
            own, stretches = (cells.on_face("stretches", axis, 0) for cells in (below, above))
            stretches = _next_lanes(own, stretches) if axis == 0 else stretches
            trace = (value * stretch for value, stretch in zip(trace, stretches, strict=True))
        right.write(variable * points, trace)
    rows = above.place_traces(axis, 0)
    if axis == 0:
        rows = list(map(_next_lanes, below.place_traces(axis, 0), rows))
    for traces, values in ((left, below.place_traces(axis, 1)), (right, rows)):
        traces.write(scheme.variables * points, [value for row in values for value in row])


def _insert_ghosts(batch: Batch, axis: int, end: int, ghosts: Memory, traces: Memory) -> None:
    scheme = batch.scheme
    inner_faces = lanes_below(batch.row.filled_lanes - 1 if end else 0)
    for n in repeat(scheme.trace_rows * scheme.face_points, scheme.unrolled):
        traces[n] = ghosts[n] if axis else where(inner_faces, traces[n], ghosts.element(n * WIDTH))


def closure(batch: Batch, axis: int, end: Index | int) -> Lanes:
    """Which sides of the faces in a flux slot are solid."""
    return batch.site("closures")[end + 2 * axis]


def _mirror_in_solids(batch: Batch, axis: int, end: Index, left: Memory, right: Memory) -> None:
    scheme, solid = batch.scheme, closure(batch, axis, end)
    signs = mirror_signs(scheme.equation, axis) + [1.0] * (scheme.trace_rows - scheme.variables)
    with when((solid > 0).any(), likely=False):
        for point in repeat(scheme.face_points, unrolled=False):
            for row, sign in enumerate(signs):
                n = point + row * scheme.face_points
                below, above = left[n], right[n]
                left[n] = where(solid == SOLID_BELOW, sign * above, below)
                right[n] = where(solid == SOLID_ABOVE, sign * below, above)


def face_traces(
    batch: Batch, state: Memory, axis: int, end: Index, ghosts: Memory | None = None
) -> Traces:
    """At one end of a batch. On a side of the block, its own ghosts or these are beyond it."""
    scheme, work = batch.scheme, batch.work
    link = batch.row.links[end + 2 * axis]
    on_side = link.is_negative()
    neighbour = on_side.choose(batch.number, link)
    below = Batch(scheme, work, state, end.equals(0).choose(neighbour, batch.number))
    above = Batch(scheme, work, state, end.equals(0).choose(batch.number, neighbour))
    left, right = (scratch(scheme.trace_rows * scheme.face_points) for _ in range(2))
    _inner_traces(below, above, axis, left, right)
    with when(on_side, likely=False):
        ghosts = ghosts or work.traces.from_element(link * -1 - 1)
        for side in cases(end, 2):
            _insert_ghosts(batch, axis, side, ghosts, right if side else left)
    if scheme.has_solid:
        _mirror_in_solids(batch, axis, end, left, right)
    return left, right
