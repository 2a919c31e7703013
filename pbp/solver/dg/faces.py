"""Filling the slots of a batch's faces."""

from collections.abc import Callable, Iterator
from functools import partial

from pbp.simd.control import Index, cases, loop, when
from pbp.simd.lanes import Lanes, where
from pbp.simd.memory import Memory
from pbp.solver.dg.boundary_faces import (
    add_to_mean,
    add_to_seam,
    admit_fast_streams,
    lanes_on_side,
    on_boundary,
    pieces,
)
from pbp.solver.dg.traces import Face, Piece, face_modes, face_slot
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work


def _enter_in_ledger(batch: Batch, axis: int, end: int, duration: Lanes) -> None:
    scheme, ledger = batch.scheme, batch.work.tallies.lane_ledger
    on_side = lanes_on_side(batch, axis, end)
    for part in scheme.components:
        on_side = part.open_faces(batch, axis, end, on_side)
    for variable in range(scheme.variables):
        moments = face_slot(batch, axis, end).read(variable * scheme.face_modes, scheme.face_modes)
        mean = scheme.geometry.side_mean(batch, axis, end, face_modes(scheme, moments))
        slot = scheme.ledger.start("sides") + (2 * axis + end) * scheme.variables + variable
        ledger[slot] += duration * where(on_side, batch.times_width(mean, scheme.dim - 1), 0.0)


def _prefetch(batch: Batch, registers: list[Memory], axis: int, point: Index | int) -> None:
    """A piece of what the next batch will read, for each point of each face."""
    scheme, (_, base, target, _) = batch.scheme, registers
    part, parts = point + axis * scheme.face_points, scheme.dim * scheme.face_points
    for register in (base, target):
        Batch(scheme, batch.work, register, batch.number).prefetch(1, part, parts)
    if scheme.dim == 3:  # its neighbour along y was last read a whole plane ago
        batch.prefetch(batch.shift_above(1) + 1, part, parts)


def _fill_slots(face: Face, registers: list[Memory]) -> None:
    batch, scheme = face.batch, face.scheme
    for part in scheme.components:
        part.before_flux(face)
    jumps = face.mean_jumps()
    scheme.shocks.note_jumps(face, jumps)
    fluxes = scheme.flux.on_face(face, jumps, partial(_prefetch, batch, registers, face.axis))
    admit_fast_streams(face, fluxes)
    for part in scheme.components:
        part.after_flux(face, fluxes)
    face.store_moments("flux", fluxes)


def _own_ends(batch: Batch, axis: int) -> Iterator[Index]:
    """A loop over the ends of a batch whose fluxes no earlier batch has computed."""
    served = batch.work.activity.served.integer_element(batch.number)
    first, stop = served.has_bit(2 * axis).choose(1, 0), served.has_bit(2 * axis + 1).choose(1, 2)
    with when(first.is_below(stop), likely=True):
        yield from loop(stop, first)


def fill_own_faces(
    batch: Batch, duration: Lanes, fill: Callable[[int, Index, Piece], None]
) -> None:
    """Those that no earlier batch has filled. `fill` gets an axis, an end and a piece."""
    for axis in batch.scheme.live_axes:
        for end in _own_ends(batch, axis):
            for piece in pieces(batch, axis, end):
                fill(axis, end, piece)
                add_to_mean(batch, axis, end, piece, face_slot(batch, axis, end))
                add_to_seam(batch, axis, end, piece, face_slot(batch, axis, end))
            with on_boundary(batch, axis, end):
                for side in cases(end, 2):
                    _enter_in_ledger(batch, axis, side, duration)


def face_fluxes(
    scheme: Scheme, work: Work, registers: list[Memory], number: Index, duration: Lanes
) -> None:
    batch = Batch(scheme, work, registers[0], number)

    def fill(axis: int, end: Index, piece: Piece) -> None:
        _fill_slots(Face(batch, axis, end, piece), registers)
        for part in scheme.components:
            part.add_to_face(batch, axis, end, piece)

    fill_own_faces(batch, duration, fill)
