"""The numerical flux through a batch's faces."""

from collections.abc import Iterable, Iterator
from functools import partial

from pbp.equations.contract import Value
from pbp.method.basis import modes
from pbp.method.tensor import moment_scale, rounded, to_moments
from pbp.simd import WIDTH
from pbp.simd.control import Index, cases, loop, repeat, when
from pbp.simd.lanes import Lanes, where, window
from pbp.simd.memory import Memory
from pbp.solver.dg import smooth_faces
from pbp.solver.dg.boundary_faces import (
    add_to_mean,
    admit_fast_streams,
    lanes_on_side,
    on_boundary,
    pieces,
    share_of_jumps,
)
from pbp.solver.dg.point_fluxes import FacePoints
from pbp.solver.dg.traces import face_traces
from pbp.solver.limiters.jumps import mean_jumps, note_jumps
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work


def flux_slot(batch: Batch, axis: int, end: Index | int, name: str = "flux") -> Memory:
    """One of `Scheme.face` on a batch's lower or upper faces. Moments are [variable, face mode].

    A batch's upper slot is the lower slot of the next one, so each flux is computed once.
    Across x, lane n of a slot is the upper face of the cell in lane n of the batch below it.
    """
    slot = batch.work.face_fluxes.from_element(batch.row.flux_slots[end + 2 * axis])
    return slot.at(batch.scheme.face.start(name))


def on_own_faces(
    batch: Batch, axis: int, name: str, first: Index | int, count: int
) -> list[list[Lanes]]:
    """Values from the slots, on the lower and on the upper face of each lane's cell."""
    lower, upper = (flux_slot(batch, axis, end, name).read(first, count) for end in (0, 1))
    if axis == 0:
        lower = [window(a, b, WIDTH - 1) for a, b in zip(lower, upper, strict=True)]
    return [lower, upper]


def face_modes(scheme: Scheme, moments: Iterable[Value]) -> list[Value]:
    pairs = zip(modes(scheme.degree, scheme.dim - 1), moments, strict=True)
    return [moment_scale(scheme.degree, mode) * moment for mode, moment in pairs]


def _enter_in_ledger(batch: Batch, axis: int, end: int, duration: Lanes) -> None:
    """The ledger itself knows the areas of the sides across the radius."""
    scheme, ledger = batch.scheme, batch.work.tallies.lane_ledger
    on_side = lanes_on_side(batch, axis, end)
    if scheme.has_solid and axis == 0:
        on_side &= batch.site("closures")[end] == 0
    for variable in range(scheme.variables):
        moments = flux_slot(batch, axis, end).read(variable * scheme.face_modes, scheme.face_modes)
        series = face_modes(scheme, moments)
        mean = series[0]
        if scheme.power and axis < scheme.dim - 1:
            mean = batch.volume() * batch.face_mean(axis, end, series)
        slot = scheme.ledger.start("sides") + (2 * axis + end) * scheme.variables + variable
        ledger[slot] += duration * where(on_side, mean, 0.0)


def _prefetch(batch: Batch, registers: list[Memory], axis: int, point: Index | int) -> None:
    """A piece of what the next batch will read, for each point of each face."""
    scheme, (_, base, target, _) = batch.scheme, registers
    part, parts = point + axis * scheme.face_points, scheme.dim * scheme.face_points
    for register in (base, target):
        Batch(scheme, batch.work, register, batch.number).prefetch(1, part, parts)
    if scheme.dim == 3:  # its neighbour along y was last read a whole plane ago
        batch.prefetch(batch.work.batch_strides.integer_element(1) + 1, part, parts)


def _store_moments(scheme: Scheme, values: Memory, slot: Memory, count: int = 0) -> None:
    points, degree = scheme.face_points, scheme.degree
    for variable in repeat(count or scheme.variables, scheme.unrolled):
        moments = to_moments(values.read(variable * points, points), degree, scheme.dim - 1, degree)
        slot.write(variable * scheme.face_modes, moments)


def _face_flux(
    batch: Batch, registers: list[Memory], axis: int, end: Index, ghosts: Memory
) -> None:
    """Fill the flux slot at one end of a batch."""
    scheme, slot = batch.scheme, partial(flux_slot, batch, axis, end)
    traces = face_traces(batch, registers[0], axis, end, ghosts)
    face = FacePoints(scheme, traces, axis)
    face.take_fractions()
    if scheme.is_two_sided:
        if scheme.has_relief:
            sides = face.reconstruct_water(batch.site("sills")[end + 2 * axis])
        else:
            sides = face.reconstruct()
        for name, terms in zip(("terms_below", "terms_above"), sides, strict=True):
            _store_moments(scheme, terms, slot(name))
    fastest = batch.work.tallies.peaks.element(scheme.peaks.start("wave_speeds") + axis)
    prefetch = partial(_prefetch, batch, registers, axis)
    jumps = mean_jumps(scheme, *traces)
    if scheme.damps:
        share = share_of_jumps(batch, axis, end)
        note_jumps(batch, traces, axis, [rounded(share * jump) for jump in jumps], slot)
    if scheme.has_midpoint_flux:
        values = smooth_faces.fluxes(scheme, traces, axis, jumps, prefetch)
    else:
        values = face.fluxes(fastest, prefetch)
    admit_fast_streams(batch, face, axis, end, values)
    face.carry_fractions(values)
    _store_moments(scheme, values, slot())
    if scheme.is_solenoidal:
        source = values.at(scheme.variables * scheme.face_points)
        _store_moments(scheme, source, slot("source"), scheme.flow_variables)


def _own_ends(batch: Batch, axis: int) -> Iterator[Index]:
    """A loop over the ends of a batch whose fluxes no earlier batch has computed."""
    served = batch.work.activity.served.integer_element(batch.number)
    first, stop = served.has_bit(2 * axis).choose(1, 0), served.has_bit(2 * axis + 1).choose(1, 2)
    with when(first.is_below(stop), likely=True):
        yield from loop(stop, first)


def face_fluxes(
    scheme: Scheme, work: Work, registers: list[Memory], number: Index, duration: Lanes
) -> None:
    """Fill those of a batch's flux slots that no earlier batch has filled."""
    batch = Batch(scheme, work, registers[0], number)
    for axis in scheme.live_axes:
        for end in _own_ends(batch, axis):
            for piece in pieces(batch, axis, end):
                _face_flux(batch, registers, axis, end, piece.ghosts)
                add_to_mean(batch, axis, end, piece, flux_slot(batch, axis, end))
            with on_boundary(batch, axis, end):
                for side in cases(end, 2):
                    _enter_in_ledger(batch, axis, side, duration)
