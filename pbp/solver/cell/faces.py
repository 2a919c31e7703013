"""The numerical flux through a batch's faces."""

import math
from collections.abc import Iterator

import numpy as np

from pbp.method.tensor import moment_scale, to_face, to_moments
from pbp.simd import WIDTH
from pbp.simd.control import Index, cases, loop, repeat, when
from pbp.simd.lanes import Lanes, lanes_below, where, window
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.cell.batch import Batch, Work, bounded_values
from pbp.solver.cell.damping import mean_jumps
from pbp.solver.fluxes import FLUXES
from pbp.solver.scheme import Scheme
from pbp.solver.workspace import (
    ASLEEP,
    FILLED_LANES,
    FLUX_SLOTS,
    LINKS,
)

# The pressure's spread along a face, as a share of its greatest value there.
_BLEND_FROM, _BLEND_TO = 0.1, 0.3


def flux_slot(batch: Batch, axis: int, end: Index | int) -> Memory:
    """The moments of the flux through a batch's lower or upper faces: [variable, face mode].

    A batch's upper slot is the lower slot of the next one, so each flux is computed once.
    Across x, lane n of a slot is the upper face of the cell in lane n of the batch below it.
    """
    return batch.work.face_fluxes.from_element(batch.column(end + FLUX_SLOTS + 2 * axis))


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
        lower, upper = below.series(variable), above.series(variable)
        if axis == 0:
            upper = [window(a, b, 1) for a, b in zip(lower, upper, strict=True)]
        start = variable * scheme.face_points
        left.write(start, to_face(lower, scheme.degree, scheme.dim, axis, 1))
        right.write(start, to_face(upper, scheme.degree, scheme.dim, axis, 0))


def _insert_ghosts(batch: Batch, axis: int, end: int, ghosts: Memory, traces: Memory) -> None:
    scheme = batch.scheme
    inner_faces = lanes_below(batch.column(FILLED_LANES) - 1 if end else 0)
    for n in repeat(scheme.variables * scheme.face_points, scheme.unrolled):
        traces[n] = ghosts[n] if axis else where(inner_faces, traces[n], ghosts.element(n * WIDTH))


def _enter_in_ledger(batch: Batch, axis: int, end: int, flux: Memory, duration: Lanes) -> None:
    scheme, ledger = batch.scheme, batch.work.lane_ledger
    on_side = batch.filled()
    if axis == 0:
        count = batch.column(FILLED_LANES) if end else WIDTH
        on_side = lanes_below(count) & ~lanes_below(count - 1)
    for variable in range(scheme.variables):
        slot = scheme.ledger.start("sides") + (2 * axis + end) * scheme.variables + variable
        ledger[slot] += duration * where(on_side, flux[variable * scheme.face_modes], 0.0)


def face_traces(batch: Batch, state: Memory, axis: int, end: Index) -> tuple[Memory, Memory]:
    """Below and above the faces at one end of a batch: [variable, point].

    On a side of the block, ghosts are beyond it.
    """
    scheme, work = batch.scheme, batch.work
    link = batch.column(end + LINKS + 2 * axis)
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


def _blend_in_shocks(
    scheme: Scheme, axis: int, traces: tuple[Memory, Memory], pressures: Memory, values: Memory
) -> None:
    """Go over to the flux that damps shear, on faces along which the pressure varies steeply."""
    count, points, flux = scheme.variables, scheme.face_points, FLUXES[scheme.flux].in_shocks
    assert flux is not None
    left_low, left_high, right_low, right_high = pressures.read(0, 4)
    spread = np.maximum(left_high - left_low, right_high - right_low)
    highest = np.maximum(left_high, right_high)
    blends = spread > _BLEND_FROM * highest
    with when(blends.any()):
        share = np.minimum((spread / highest - _BLEND_FROM) * (1 / (_BLEND_TO - _BLEND_FROM)), 1.0)
        for point in repeat(points, scheme.unrolled):
            left, right = (side.read(point, count, points) for side in traces)
            fluxes = values.read(point, count, points), flux(scheme.equation, left, right, axis, 0)
            mixed = [where(blends, a + share * (b - a), a) for a, b in zip(*fluxes, strict=True)]
            values.write(point, mixed, points)


def _point_fluxes(
    batch: Batch, registers: list[Memory], axis: int, traces: tuple[Memory, Memory]
) -> Memory:
    """The numerical flux at a face's Gauss points: [variable, point]."""
    scheme, work, (_, base, target, _) = batch.scheme, batch.work, registers
    count, points, flux = scheme.variables, scheme.face_points, FLUXES[scheme.flux]
    values = scratch(count * points)
    blends = flux.in_shocks is not None and points > 1 and scheme.equation.positive
    pressures = variables([math.inf, 0.0] * 2)  # the least and the greatest on either side
    fastest = work.peaks.element(scheme.peaks.start("wave_speeds") + axis)
    for point in repeat(points, scheme.unrolled):
        left, right = (side.read(point, count, points) for side in traces)
        values.write(point, flux.evaluate(scheme.equation, left, right, axis, fastest), points)
        for slot, u in [(0, left), (2, right)] if blends else []:
            pressure = bounded_values(scheme, u)[-1]
            pressures[slot] = np.minimum(pressures[slot], pressure)
            pressures[slot + 1] = np.maximum(pressures[slot + 1], pressure)
        for register in (base, target):
            part, parts = point + axis * points, scheme.dim * points
            Batch(scheme, work, register, batch.number).prefetch(1, part, parts)
    if blends:
        _blend_in_shocks(scheme, axis, traces, pressures, values)
    return values


def _face_flux(
    batch: Batch, registers: list[Memory], axis: int, end: Index, duration: Lanes
) -> None:
    """Fill the flux slot at one end of a batch."""
    scheme, points, degree = batch.scheme, batch.scheme.face_points, batch.scheme.degree
    traces = face_traces(batch, registers[0], axis, end)
    values = _point_fluxes(batch, registers, axis, traces)
    slot = flux_slot(batch, axis, end)
    for variable in repeat(scheme.variables, scheme.unrolled):
        moments = to_moments(values.read(variable * points, points), degree, scheme.dim - 1, degree)
        slot.write(variable * scheme.face_modes, moments)
    if scheme.damps:
        slot.write(scheme.variables * scheme.face_modes, mean_jumps(scheme, *traces))
    with when(batch.column(end + LINKS + 2 * axis).is_negative(), likely=False):
        scale = moment_scale(degree, [0] * (scheme.dim - 1))
        for side in cases(end, 2):
            _enter_in_ledger(batch, axis, side, slot, duration * scale)


def own_ends(batch: Batch, axis: int) -> Iterator[Index]:
    """A loop over a batch's upper end, after its lower one if no batch below sees to that."""
    link = batch.column(LINKS + 2 * axis)
    below = batch.work.activity.integer_element(link.is_negative().choose(batch.number, link))
    is_open = link.is_negative() | below.equals(ASLEEP)
    return loop(2, first=is_open.choose(0, 1))


def face_fluxes(
    scheme: Scheme, work: Work, registers: list[Memory], number: Index, duration: Lanes
) -> None:
    """Fill a batch's upper flux slots, and the lower ones that no batch below has filled."""
    batch = Batch(scheme, work, registers[0], number)
    for axis in range(scheme.dim):
        for end in own_ends(batch, axis):
            _face_flux(batch, registers, axis, end, duration)
