"""The numerical flux through a batch's faces."""

from collections.abc import Iterator
from functools import partial

from pbp.method.tensor import moment_scale, to_face, to_moments
from pbp.simd import WIDTH
from pbp.simd.control import Index, cases, loop, repeat, when
from pbp.simd.lanes import Lanes, lanes_below, where, window
from pbp.simd.memory import Memory, scratch
from pbp.solver.block.batch import Batch, Work
from pbp.solver.limiters.damping import mean_jumps
from pbp.solver.residual import smooth_faces
from pbp.solver.residual.point_fluxes import FacePoints, Traces
from pbp.solver.scheme import Scheme


def flux_slot(batch: Batch, axis: int, end: Index | int) -> Memory:
    """The moments of the flux through a batch's lower or upper faces: [variable, face mode].

    A batch's upper slot is the lower slot of the next one, so each flux is computed once.
    Across x, lane n of a slot is the upper face of the cell in lane n of the batch below it.
    """
    return batch.work.face_fluxes.from_element(batch.row.flux_slots[end + 2 * axis])


def face_jumps(batch: Batch, axis: int) -> list[list[Lanes]]:
    """The mean jumps of the indicators on the lower and on the upper faces of a batch's cells."""
    scheme = batch.scheme
    first, count = scheme.variables * scheme.face_modes, len(scheme.indicators)
    lower, upper = (flux_slot(batch, axis, end).read(first, count) for end in (0, 1))
    if axis == 0:
        lower = [window(a, b, WIDTH - 1) for a, b in zip(lower, upper, strict=True)]
    return [lower, upper]


def _inner_traces(below: Batch, above: Batch, axis: int, left: Memory, right: Memory) -> None:
    scheme = below.scheme
    for variable in repeat(scheme.variables, scheme.unrolled):
        start = variable * scheme.face_points
        left.write(start, to_face(below.series(variable), scheme.degree, scheme.dim, axis, 1))
        upper = above.series(variable)
        if axis == 0:
            upper = [window(a, b, 1) for a, b in zip(below.series(variable), upper, strict=True)]
        right.write(start, to_face(upper, scheme.degree, scheme.dim, axis, 0))


def _insert_ghosts(batch: Batch, axis: int, end: int, ghosts: Memory, traces: Memory) -> None:
    scheme = batch.scheme
    inner_faces = lanes_below(batch.row.filled_lanes - 1 if end else 0)
    for n in repeat(scheme.variables * scheme.face_points, scheme.unrolled):
        traces[n] = ghosts[n] if axis else where(inner_faces, traces[n], ghosts.element(n * WIDTH))


def _enter_in_ledger(batch: Batch, axis: int, end: int, flux: Memory, duration: Lanes) -> None:
    scheme, ledger = batch.scheme, batch.work.tallies.lane_ledger
    on_side = batch.filled()
    if axis == 0:
        count = batch.row.filled_lanes if end else WIDTH
        on_side = lanes_below(count) & ~lanes_below(count - 1)
    faces = batch.work.patches.open_faces.from_element(batch.row.links[end + 2 * axis] * -1 - 1)
    is_open = (faces[0] if axis else faces.element(0)) > 0
    for account, lanes in (("sides", on_side), ("outflows", on_side & is_open)):
        for variable in range(scheme.variables):
            slot = scheme.ledger.start(account) + (2 * axis + end) * scheme.variables + variable
            ledger[slot] += duration * where(lanes, flux[variable * scheme.face_modes], 0.0)


def face_traces(batch: Batch, state: Memory, axis: int, end: Index) -> Traces:
    """Below and above the faces at one end of a batch: [variable, point].

    On a side of the block, ghosts are beyond it.
    """
    scheme, work = batch.scheme, batch.work
    link = batch.row.links[end + 2 * axis]
    on_side = link.is_negative()
    neighbour = on_side.choose(batch.number, link)
    below = Batch(scheme, work, state, end.equals(0).choose(neighbour, batch.number))
    above = Batch(scheme, work, state, end.equals(0).choose(batch.number, neighbour))
    left, right = (scratch(scheme.variables * scheme.face_points) for _ in range(2))
    _inner_traces(below, above, axis, left, right)
    with when(on_side, likely=False):
        ghosts = work.traces.from_element(link * -1 - 1)
        for side in cases(end, 2):
            _insert_ghosts(batch, axis, side, ghosts, right if side else left)
    return left, right


def _prefetch(batch: Batch, registers: list[Memory], axis: int, point: Index | int) -> None:
    """A piece of what the next batch will read, for each point of each face."""
    scheme, (_, base, target, _) = batch.scheme, registers
    part, parts = point + axis * scheme.face_points, scheme.dim * scheme.face_points
    for register in (base, target):
        Batch(scheme, batch.work, register, batch.number).prefetch(1, part, parts)
    if scheme.dim == 3:  # its neighbour along y was last read a whole plane ago
        batch.prefetch(batch.work.batch_strides.integer_element(1) + 1, part, parts)


def _face_flux(
    batch: Batch, registers: list[Memory], axis: int, end: Index, duration: Lanes
) -> None:
    """Fill the flux slot at one end of a batch."""
    scheme, points, degree = batch.scheme, batch.scheme.face_points, batch.scheme.degree
    traces = face_traces(batch, registers[0], axis, end)
    fastest = batch.work.tallies.peaks.element(scheme.peaks.start("wave_speeds") + axis)
    prefetch = partial(_prefetch, batch, registers, axis)
    slot, jumps = flux_slot(batch, axis, end), mean_jumps(scheme, *traces)
    if scheme.damps:
        slot.write(scheme.variables * scheme.face_modes, [jumps[v] for v in scheme.indicators])
    if scheme.has_midpoint_flux:
        values = smooth_faces.fluxes(scheme, traces, axis, jumps, prefetch)
    else:
        values = FacePoints(scheme, traces, axis).fluxes(fastest, prefetch)
    for variable in repeat(scheme.variables, scheme.unrolled):
        moments = to_moments(values.read(variable * points, points), degree, scheme.dim - 1, degree)
        slot.write(variable * scheme.face_modes, moments)
    with (
        when(batch.row.links[end + 2 * axis].is_negative(), likely=False),
        when(batch.work.patches.is_physical.integer_element(end + 2 * axis).equals(1)),
    ):
        scale = moment_scale(degree, [0] * (scheme.dim - 1))
        for side in cases(end, 2):
            _enter_in_ledger(batch, axis, side, slot, duration * scale)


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
            _face_flux(batch, registers, axis, end, duration)
