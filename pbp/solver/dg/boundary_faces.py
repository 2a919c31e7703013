"""What the flux does differently where a batch has no link: faces in pieces, and fast streams."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pbp.equations.contract import Value
from pbp.method.tensor import rounded
from pbp.simd import WIDTH
from pbp.simd.control import Index, loop, repeat, when
from pbp.simd.lanes import Mask, as_lanes, lanes_below, where
from pbp.simd.memory import Memory, either, scratch, variables
from pbp.solver.dg.seams import faces_finer, join_parts, part_count, read_part
from pbp.solver.dg.traces import Face, Piece
from pbp.solver.storage.batch import Batch


def pieces(batch: Batch, axis: int, end: Index) -> Iterator[Piece]:
    """A loop, which has one pass unless some of the faces are cut or meet finer ones."""
    scheme, patches, link = batch.scheme, batch.work.patches, batch.row.links[end + 2 * axis]
    offset, size = link * -1 - 1, scheme.trace.size * scheme.face_points * WIDTH
    own = batch.work.traces.from_element(offset)
    if scheme.dim == 1 and not scheme.is_refined:
        yield Piece(own)
        return
    number = link.is_negative().choose(offset, 0) // size
    first, count = (patches.ghost_slots.integer_element(2 * number + n) for n in (0, 1))
    count = link.is_negative().choose(count, 0)
    passes = count + 1
    if scheme.is_refined:
        passes = faces_finer(batch, axis, end).choose(part_count(scheme), passes)
    for ordinal in loop(passes):
        place = (first + ordinal - 1) * (size + WIDTH) + offset - number * size
        ghosts = either(ordinal.equals(0), own, patches.piece_ghosts.from_element(place))
        piece = Piece(ghosts, ordinal, count)
        yield _at_seam(batch, axis, end, piece, number) if scheme.is_refined else piece


def first_piece(batch: Batch, axis: int, end: Index | int, part: Index | int = 0) -> Piece:
    """That of the faces' own Gauss points, or of one part of a seam."""
    scheme, link = batch.scheme, batch.row.links[end + 2 * axis]
    piece = Piece(batch.work.traces.from_element(link * -1 - 1), part)
    if not scheme.is_refined:
        return piece
    offset = link.is_negative().choose(link * -1 - 1, 0)
    return _at_seam(
        batch, axis, end, piece, offset // (scheme.trace.size * scheme.face_points * WIDTH)
    )


def put_shown(batch: Batch, axis: int, end: int, part: Index, trace: Memory, count: int) -> None:
    """In the cells' own trace, what one of their finer neighbours sees, if they have any."""
    with when(faces_finer(batch, axis, end), likely=False):
        shown = first_piece(batch, axis, end, part).shown
        assert shown
        lanes = lanes_on_side(batch, axis, end) if axis or end else lanes_below(1)
        for n in loop(count):
            trace[n] = where(lanes, shown[n] if axis else shown.element(n * WIDTH), trace[n])


def _at_seam(batch: Batch, axis: int, end: Index | int, piece: Piece, number: Index) -> Piece:
    """The piece of that face batch, with the traces of a fine face if it has any."""
    scheme, work, is_seam = batch.scheme, batch.work, faces_finer(batch, axis, end)
    size, beyond = scheme.trace.size * scheme.face_points, batch.row.links[end + 2 * axis] * -1 - 1
    shown = work.face_batches[number].destination + beyond - number * (size * WIDTH)
    places = [work.traces.from_element(offset) for offset in (beyond, shown)]
    if axis:
        rooms = scratch(size), scratch(size)
        with when(is_seam, likely=False):
            for place, room in zip(places, rooms, strict=True):
                read_part(place, size, piece.ordinal, room)
    else:  # the fine face batches have the lanes of the coarse one
        rooms = places[0].at(piece.ordinal * size), places[1].at(piece.ordinal * size)
    return piece._replace(ghosts=either(is_seam, rooms[0], piece.ghosts), shown=rooms[1])


def lanes_on_side(batch: Batch, axis: int, end: Index | int) -> Mask:
    """Of a face slot that lies on a side of the block."""
    if axis:
        return batch.filled()
    filled = batch.row.filled_lanes
    count = (
        end.equals(0).choose(WIDTH, filled) if isinstance(end, Index) else filled if end else WIDTH
    )
    return lanes_below(count) & ~lanes_below(count - 1)


@contextmanager
def on_boundary(batch: Batch, axis: int, end: Index) -> Iterator[None]:
    with when(batch.row.physical.has_bit(end + 2 * axis), likely=False):
        yield


def add_to_mean(batch: Batch, axis: int, end: Index, piece: Piece, slot: Memory) -> None:
    """Leave in a face slot the mean of what the pieces so far have put there.

    The face's own Gauss points get the share that the pieces leave.
    """
    if not isinstance(piece.ordinal, Index):
        return
    assert isinstance(piece.others, Index)
    scheme = batch.scheme
    own, total, left = scratch(scheme.face.size), scratch(scheme.face.size), scratch(1)
    with when(~piece.others.equals(0), likely=False):
        shares, is_later = (
            piece.ghosts.at(scheme.trace.size * scheme.face_points),
            as_lanes(piece.ordinal) > 0,
        )
        share = shares[0] if axis else shares.element(0)
        counts = lanes_on_side(batch, axis, end) & is_later & (share > 0)
        rest = left[0] = where(is_later, left[0] - where(counts, share, 0.0), 1.0)
        for n in loop(scheme.face.size):
            first = own[n] = where(is_later, own[n], slot[n])
            summed = where(is_later, total[n], 0.0) + where(counts, rounded(share * slot[n]), 0.0)
            total[n] = summed
            slot[n] = where(rest < 1, summed + rounded(np.maximum(rest, 0.0) * first), first)


def add_to_seam(batch: Batch, axis: int, end: Index, piece: Piece, slot: Memory) -> None:
    """After a seam's last piece, the face slot has the projection of what all have put there."""
    scheme = batch.scheme
    if not scheme.is_refined or scheme.dim == 1:
        return
    assert isinstance(piece.ordinal, Index)
    parts = scratch(part_count(scheme) * scheme.face.size)
    with when(faces_finer(batch, axis, end), likely=False):
        for n in loop(scheme.face.size):
            parts[piece.ordinal * scheme.face.size + n] = slot[n]
        with when(piece.ordinal.equals(part_count(scheme) - 1)):
            join_parts(scheme, parts, slot, lanes_on_side(batch, axis, end))


def share_of_jumps(batch: Batch, axis: int, end: Index) -> Value:
    """That which may mark a shock: a jump to an open side's surroundings does not."""
    share, size = variables([1.0]), batch.scheme.trace.size * batch.scheme.face_points * WIDTH
    with on_boundary(batch, axis, end):
        offset = batch.row.links[end + 2 * axis] * -1 - 1
        given = batch.work.patches.jump_shares.from_element(
            offset + offset // size * (WIDTH - size)
        )
        share[0] = where(
            lanes_on_side(batch, axis, end), given[0] if axis else given.element(0), 1.0
        )
    return share[0]


def admit_fast_streams(face: Face, fluxes: Memory) -> None:
    """A supersonic stream brings its own flux, of which an approximate fan would hold a part back.

    That would last in a cell that a narrow stream cannot sweep along.
    """
    scheme, axis, points = face.scheme, face.axis, face.scheme.face_points
    if not scheme.flux.admits_fast_streams:
        return
    with on_boundary(face.batch, axis, face.end):
        on_side, is_upper = lanes_on_side(face.batch, axis, face.end), as_lanes(face.end) > 0
        for point in repeat(points, unrolled=False):
            flow, states = face.flow(point), face.states(point)
            enters, flux = scheme.flux.entering_flux(scheme, flow, states, axis, is_upper)
            for row, value in enumerate(flux[: scheme.flow_variables]):
                place = point + row * points
                fluxes[place] = where(on_side & enters, value, fluxes[place])
