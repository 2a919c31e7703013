"""The traces on a block's sides, and the states beyond the domain's boundary.

The routines come first, and then the loops over face batches that the kernels of a stage share.
"""

from collections.abc import Iterator
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value, Variables, choose, mirror_signs, per_amount
from pbp.method.basis import modes
from pbp.method.tensor import to_points
from pbp.simd import WIDTH
from pbp.simd.cache import inlined
from pbp.simd.control import Index, cases, loop, repeat, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, as_mask, from_bits, lanes_below, where
from pbp.simd.memory import Memory, Scattered, either, scratch, variables
from pbp.solver.boundaries.kinds.base import BoundaryPoint, Openness, surroundings_size
from pbp.solver.boundaries.metered_sides import MeteredSides
from pbp.solver.boundaries.seam_traces import show_to_finer
from pbp.solver.component import Ghost, GhostFace
from pbp.solver.dg.seams import part_count, read_part
from pbp.solver.limiters.admissible import floor_share
from pbp.solver.scheme import Scheme
from pbp.solver.storage.activity import wake
from pbp.solver.storage.batch import (
    ASLEEP,
    Cells,
    Routines,
    Work,
    parameter,
    raise_wave_speed,
    scaled,
)
from pbp.solver.storage.connectivity import PHYSICAL
from pbp.solver.storage.workspace import Workspace


def _along_normal(cells: Cells, stored: Variables, axis: int) -> list[Value]:
    degree, dim = cells.scheme.degree, cells.scheme.dim
    series = cells.to_legendre(stored) if axis < dim - 1 else stored
    across = [c for c, mode in zip(series, modes(degree, dim), strict=True) if not mode[axis]]
    return list(to_points(across, degree, dim - 1, degree + 1))


def _rise(cells: Cells, shape: Variables, axis: int, end: int) -> list[Value]:
    return list(map(np.subtract, cells.trace(shape, axis, end), _along_normal(cells, shape, axis)))


def _with_more(scheme: Scheme, u: Variables, gain: Value, axis: int) -> list[Value]:
    """More density or depth. The flow along the axis gains none, or it would feed on itself."""
    amount, *others = scheme.equation.to_primitive(u)
    normal = mirror_signs(scheme.equation, axis).index(-1.0) - 1
    others[normal] = others[normal] * np.minimum(per_amount(amount, amount + gain), 1.0)
    return list(scheme.equation.to_conserved([amount + gain, *others]))


def _stratify(
    cells: Cells, means: Memory, shape: Variables, axis: int, end: int, levels: Value
) -> None:
    """Take the means to the face along the state at rest, whose first variable has this shape."""
    scheme, points = cells.scheme, cells.scheme.face_points
    gains, heats = _rise(cells, shape, axis, end), [0.0] * points
    for share, energy in filter(None, [part.heat_at_rest(cells) for part in scheme.components]):
        heats = [share * rise for rise in _rise(cells, energy, axis, end)]
    stretches: Variables = cells.trace_factors(axis, end) or [1.0] * points
    for point, (gain, heat, stretch) in enumerate(zip(gains, heats, stretches, strict=True)):
        u = _with_more(scheme, means.read(point, scheme.variables, points), levels * gain, axis)
        u[scheme.flow_variables - 1] += heat
        means.write(point, [stretch * value for value in u], points)


def _normal_means(cells: Cells, axis: int, end: int, levels: Value) -> Memory:
    """The cell's mean along the axis, behind each point of a face: [variable, point].

    Where the state at rest is not constant, they follow it to the face if `levels` is 1.
    """
    scheme = cells.scheme
    means = scratch(scheme.variables * scheme.face_points)
    for variable in repeat(scheme.variables, unrolled=False):
        means.write(
            variable * scheme.face_points, _along_normal(cells, cells.series(variable), axis)
        )
    if at_rest := cells.rest_shapes(cells.average()):
        _stratify(cells, means, at_rest[0], axis, end, levels)
    return means


def _outer_state(point: BoundaryPoint, code: Lanes) -> Variables:
    """Each lane's, by the kind of its patch."""
    first, *others = point.scheme.boundary_kinds
    outer, count = variables(list(first.outer_state(point))), point.scheme.variables
    for number, kind in enumerate(others, start=1):
        is_own = as_mask(code == number)
        with when(is_own.any()):  # some solve a Riemann problem
            outer.write(0, choose(is_own, kind.outer_state(point), outer.read(0, count)))
    return list(outer.read(0, count))


def _passes(
    scheme: Scheme, work: Work, number: Index, own: Memory
) -> Iterator[tuple[Memory, Memory]]:
    """A loop over a face batch's pieces, each with the place of its ghosts. Its own come last."""
    patches, size = work.patches, scheme.trace.size * scheme.face_points
    if scheme.dim == 1:
        yield patches.pieces, own
        return
    first, count = (patches.slots.integer_element(2 * number + n) for n in (0, 1))
    for ordinal in loop(count + 1):
        is_own = ordinal.equals(count)
        slot = is_own.choose(0, first + ordinal)
        piece, ghosts = patches.pieces.at(slot * (2 + scheme.variables)), patches.piece_ghosts
        ghosts[(slot + 1) * (size + 1) - 1] = piece[0]
        yield piece, either(is_own, own, ghosts.at(slot * (size + 1)))


def _apply_patches(work: Work, number: Index, side: int, cells: Cells, traces: Memory) -> None:
    """Turn inner traces into outer states."""
    scheme, (axis, end) = cells.scheme, divmod(side, 2)
    variables, points = scheme.variables, scheme.face_points
    kinds = work.patches.kinds.at(number * points)
    inflow = work.patches.inflow.at(number * variables * points)
    surroundings = work.patches.surroundings.at(number * surroundings_size(scheme))
    openness = Openness(*surroundings.read(variables * points, len(Openness._fields)))
    lanes = cells.fluid(lanes_below(work.face_batches[number].filled_lanes))
    average, means = cells.average(), _normal_means(cells, axis, end, openness.levels)
    bounds = [parameter(scheme, work, "bounds", n) for n in (0, 1) if "bounds" in scheme.parameters]
    floors = [floor_share(scheme, name) for name in scheme.bounded_names]
    metered = [
        code for code, kind in enumerate(scheme.boundary_kinds) if MeteredSides in kind.terms
    ]
    driven = [n for n, k in enumerate(scheme.boundary_kinds) if k.gives_state and n not in metered]

    def patch_at(piece: Memory, point: Index | int) -> tuple[Value, Variables]:
        own = [kinds[point], *inflow.read(point, variables, points)]
        code, *given = choose(piece[0] > 0, piece.read(1, 1 + variables), own)
        return code, given

    def slope_at(ghosts: Memory, point: Index | int) -> tuple[Mask, Variables, Variables]:
        mean, outer = (u.read(point, variables, points) for u in (means, ghosts))
        return as_mask(openness.pull > 0), mean, outer

    for piece, ghosts in _passes(scheme, work, number, traces):
        for point in repeat(points, unrolled=False):
            inner, mean, beyond = (
                u.read(point, variables, points) for u in (traces, means, surroundings)
            )
            code, given = patch_at(piece, point)
            place = traces.read(point + variables * points, scheme.trace.size - variables, points)
            flow, outward = scheme.flow_at(place[: len(scheme.fields)]), 2.0 * end - 1
            states = inner, given, average, mean, beyond
            at_point = BoundaryPoint(scheme, flow, axis, outward, *states, openness, bounds, floors)
            outer = _outer_state(at_point, code)
            is_driven = reduce(np.logical_or, [code == each for each in driven])
            speed, further = (
                flow.wave_speed(outer[: scheme.flow_variables], axis),
                list[Value](place),
            )
            if metered:
                row = scheme.trace.start("sets_flux") - variables
                further[row] = where(reduce(np.logical_or, [code == n for n in metered]), 1.0, 0.0)
            raise_wave_speed(scheme, work, axis, speed, lanes, cells.width)
            ghost = Ghost(
                work, cells, axis, end, point, outer, further, speed, lanes, is_driven, code
            )
            for part in scheme.components:
                part.on_ghost(ghost)
            ghosts.write(point, [*outer, *further], points)
        halo = ghosts.at(scheme.face_rows * points)
        at_points = partial(patch_at, piece), partial(slope_at, ghosts)
        for part in scheme.components:
            part.after_ghosts(GhostFace(work, cells, axis, end, lanes, *at_points, halo))


def auxiliary_behind(work: Work, number: Index) -> Scattered:
    """The data of the cells behind a face batch."""
    return work.auxiliary.per_lane(work.auxiliary_behind.at(number))


def _gather(places: Scattered, values: Memory, count: int) -> None:
    for n in loop(count) if count else ():
        values[n] = places.from_element(n * WIDTH).load()


def side_traces(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    """One face batch's traces for the neighbouring block, or its ghosts on the boundary."""
    row, points = work.face_batches[number], scheme.face_points
    traces = work.traces.from_element(row.destination)
    counts = scheme.variables * scheme.modes, scheme.auxiliary.leading
    coefficients, auxiliary = map(scratch, counts)
    with when((row.side - 2).is_negative()):
        _gather(state.per_lane(row.cells.memory), coefficients, counts[0])
        _gather(auxiliary_behind(work, number), auxiliary, counts[1])
    for side in cases(row.side, 2 * scheme.dim):
        axis, end = divmod(side, 2)
        cells = Cells(scheme, coefficients, auxiliary, row.width)
        if axis:
            first = work.auxiliary_behind.integer_element(number * WIDTH)
            cells = Cells(
                scheme,
                state.from_element(row.cells[0]),
                work.auxiliary.from_element(first),
                row.width,
            )
        for variable in repeat(scheme.variables, unrolled=False):
            series = cells.series(variable)
            trace = scaled(cells.trace(series, axis, end), cells.trace_factors(axis, end))
            traces.write(variable * points, trace)
            work.activity.rest_states[number * scheme.variables + variable] = series[0]
        traces.write(scheme.variables * points, cells.further_traces(axis, end))
        for part in scheme.components:
            part.fill_halo(cells, axis, end, traces.at(scheme.face_rows * points))
        with when(row.kind.equals(PHYSICAL)):
            _apply_patches(work, number, side, cells, traces)
        if scheme.is_refined:
            with when(row.faces_finer.equals(1)):
                show_to_finer(work, cells, side, traces, cells.fluid(lanes_below(row.filled_lanes)))


def _ghosts_of(scheme: Scheme, work: Work, number: Index) -> Iterator[Memory]:
    """A loop over those of a face batch, which has several at a seam."""
    size, row = scheme.trace.size * scheme.face_points, work.face_batches[number]
    ghosts = work.traces.at(number * size)
    if not scheme.is_refined:
        yield ghosts
        return
    room, is_shuffled = scratch(size), ~(row.faces_finer.equals(0) | row.side.is_below(2))
    for part in loop(row.faces_finer.equals(0).choose(1, part_count(scheme))):
        with when(is_shuffled):
            read_part(ghosts, size, part, room)
        yield either(is_shuffled, room, ghosts.at(part * size))


def disturbed_lanes(scheme: Scheme, work: Work, number: Index) -> Index:
    """The resting lanes of a face batch that are cut, or whose ghosts differ from their state."""
    points = scheme.face_points
    first, count = (work.patches.ghost_slots.integer_element(2 * number + n) for n in (0, 1))
    slot, size = count.equals(0).choose(0, first), scheme.trace.size * points + 1
    is_undisturbed = variables(
        [where(work.patches.piece_ghosts[(slot + 1) * size - 1] > 0, 0.0, 1.0)]
    )
    rest_state = work.activity.rest_states.at(number * scheme.variables)
    for ghosts in _ghosts_of(scheme, work, number):
        for variable in repeat(scheme.variables, scheme.unrolled):
            tests = [u == rest_state[variable] for u in ghosts.read(variable * points, points)]
            is_undisturbed[0] = where(reduce(np.logical_and, tests), is_undisturbed[0], 0.0)
        halo, state = ghosts.at(scheme.face_rows * points), rest_state.read(0, scheme.variables)
        for part in scheme.components:
            if (lanes := part.disturbed_by(scheme, halo, state)) is not None:
                is_undisturbed[0] = where(lanes, 0.0, is_undisturbed[0])
    resting = from_bits(work.activity.resting.integer_element(number))
    return (resting & (is_undisturbed[0] == 0)).bits()


def add_resting_flux(scheme: Scheme, work: Work, number: Index) -> None:
    """A constant state still carries its flux through the domain's boundary."""
    if scheme.fields:  # only dry land sleeps then
        return
    count, sums = scheme.variables, work.activity.resting_fluxes
    state = work.activity.rest_states.read(number * count, count)
    resting = from_bits(work.activity.resting.integer_element(number))
    for side in cases(work.face_batches[number].side, 2 * scheme.dim):
        fluxes = scheme.equation.flux(state, side // 2) if side // 2 in scheme.live_axes else []
        if "volume" in scheme.auxiliary and side // 2 < scheme.dim - 1:
            volumes = auxiliary_behind(work, number).from_element(
                scheme.auxiliary.start("volume") * WIDTH
            )
            fluxes = [volumes.load() * flux for flux in fluxes]
        if scheme.is_refined:
            area = as_lanes(work.face_batches[number].width) ** (scheme.dim - 1)
            fluxes = [area * flux for flux in fluxes]
        for slot, flux in enumerate(fluxes, scheme.ledger.start("sides") + side * count):
            sums[slot] += where(resting, flux, 0.0)


@inlined
def pack_sides(cell: Routines, work: Workspace, u: NDArray, whole_boundary: bool) -> None:
    """The traces of faces at rest are in place already, unless the boundary has moved.

    Those beyond the boundary count for the peaks, as do those that finer cells see.
    """
    for number, face in enumerate(work.face_batches):
        is_awake = work.activity.resting[number] != (1 << face.filled_lanes) - 1
        if is_awake or (whole_boundary and (face.kind == PHYSICAL or face.faces_finer)):
            for entry in range(2):
                work.patches.ghost_slots[number, entry] = work.patches.slots[number, entry]
            cell.side_traces(work, u, number)


@inlined
def wake_by_ghosts(cell: Routines, work: Workspace, kinds: int) -> None:
    """On the faces of these kinds."""
    for number, face in enumerate(work.face_batches):
        if work.activity.resting[number] and face.kind & kinds:
            lanes = cell.disturbed_lanes(work, number)
            for lane in range(WIDTH if lanes else 0):
                batch = face.cells[lane] // cell.batch_size
                if lanes >> lane & 1 and work.activity.levels[batch] == ASLEEP:
                    wake(work.activity, work.batches, batch, cell.trace_size)


@inlined
def enter_resting_fluxes(cell: Routines, work: Workspace, duration: float, renew: bool) -> None:
    fluxes, ledger = work.activity.resting_fluxes, work.tallies.lane_ledger
    if renew:
        fluxes[:] = 0.0
        for number, face in enumerate(work.face_batches):
            if work.activity.resting[number] and face.kind == PHYSICAL:
                cell.add_resting_flux(work, number)
    for slot in range(len(ledger)):
        for lane in range(WIDTH):
            ledger[slot, lane] += duration * fluxes[slot, lane]
