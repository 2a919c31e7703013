"""The traces on a block's sides, and the states beyond the domain's boundary."""

from collections.abc import Iterator

from pbp.equations.contract import Variables, choose
from pbp.simd import WIDTH
from pbp.simd.control import Index, cases, loop, repeat, when
from pbp.simd.lanes import Lanes, Mask, lanes_below, where
from pbp.simd.memory import Memory, Scattered, either, scratch
from pbp.solver.boundaries.kinds import KINDS, PATCH_KINDS
from pbp.solver.boundaries.kinds.interface import BoundaryPoint, Openness, surroundings_size
from pbp.solver.boundaries.normal_means import normal_means
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Work, raise_peak
from pbp.solver.storage.cells import Cells
from pbp.solver.storage.tables import PHYSICAL


def _outer_state(point: BoundaryPoint, code: Lanes) -> Variables:
    """Each lane's, by the kind of its patch."""
    first, *others = point.scheme.boundary_kinds
    outer = KINDS[first].outer_state(point)
    for name in others:
        pairs = zip(KINDS[name].outer_state(point), outer, strict=True)
        outer = [where(code == PATCH_KINDS[name], *pair) for pair in pairs]
    return outer


def _passes(
    scheme: Scheme, work: Work, number: Index, own: Memory
) -> Iterator[tuple[Memory, Memory]]:
    """A loop over a face batch's pieces, each with the place of its ghosts. Its own come last."""
    patches, size = work.patches, scheme.trace_rows * scheme.face_points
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


def _note_outer_state(point: BoundaryPoint, outer: Variables, is_driven: Mask, lanes: Mask) -> None:
    """Its wave speeds count too."""
    scheme, work = point.scheme, point.work
    speed = point.flow.wave_speed(outer[: scheme.flow_variables], point.axis)
    raise_peak(scheme, work, "wave_speeds", point.axis, speed, lanes)
    for variable, value in enumerate(outer if scheme.is_solenoidal else ()):
        raise_peak(scheme, work, "outer_states", variable, abs(value), lanes)
    if scheme.damps:
        raise_peak(scheme, work, "fastest_average", 0, speed, is_driven & lanes)


def _apply_patches(work: Work, number: Index, side: int, cells: Cells, traces: Memory) -> None:
    """Turn inner traces into outer states."""
    scheme, (axis, end) = cells.scheme, divmod(side, 2)
    variables, points = scheme.variables, scheme.face_points
    kinds = work.patches.kinds.at(number * points)
    inflow = work.patches.inflow.at(number * variables * points)
    surroundings = work.patches.surroundings.at(number * surroundings_size(scheme))
    openness = Openness(*surroundings.read(variables * points, len(Openness._fields)))
    lanes = lanes_below(work.face_batches[number].filled_lanes)
    if scheme.has_solid:
        lanes &= cells.site("is_fluid")[0] > 0
    average, means = cells.average(), normal_means(cells, axis, end, openness.levels)
    for piece, ghosts in _passes(scheme, work, number, traces):
        for point in repeat(points, unrolled=False):
            inner, given, mean, beyond = (
                u.read(point, variables, points) for u in (traces, inflow, means, surroundings)
            )
            own, of_piece = [kinds[point], *given], piece.read(1, 1 + variables)
            kind, *given = choose(piece[0] > 0, of_piece, own)
            place = traces.read(point + variables * points, scheme.trace_rows - variables, points)
            flow, outward = scheme.flow_at(place[: len(scheme.fields)]), 2.0 * end - 1
            at_point = BoundaryPoint(
                scheme, work, flow, axis, outward, inner, given, mean, average, beyond, openness
            )
            outer, is_driven = _outer_state(at_point, kind), kind >= PATCH_KINDS["inflow"]
            if scheme.has_relief:  # a given depth stands on the true bed, not on the polynomial
                place[0] = where(
                    is_driven, cells.site("face_fields")[side * points + point], place[0]
                )
            ghosts.write(point, [*outer, *place], points)
            _note_outer_state(at_point, outer, is_driven, lanes)


def sites_behind(work: Work, number: Index) -> Scattered:
    """Those of the cells behind a face batch."""
    return work.sites.per_lane(work.sites_behind.at(number))


def _gather(places: Scattered, values: Memory, count: int) -> None:
    for n in loop(count) if count else ():
        values[n] = places.from_element(n * WIDTH).load()


def side_traces(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    """One face batch's traces for the neighbouring block, or its ghosts on the boundary."""
    row, points = work.face_batches[number], scheme.face_points
    traces = work.traces.from_element(row.destination)
    counts = scheme.variables * scheme.modes, scheme.sites.start("taper")
    coefficients, sites = map(scratch, counts)
    with when((row.side - 2).is_negative()):
        _gather(state.per_lane(row.cells.memory), coefficients, counts[0])
        _gather(sites_behind(work, number), sites, counts[1])
    for side in cases(row.side, 2 * scheme.dim):
        axis, end = divmod(side, 2)
        cells = Cells(scheme, coefficients, sites)
        if axis:
            first_site = work.sites_behind.integer_element(number * WIDTH)
            cells = Cells(
                scheme, state.from_element(row.cells[0]), work.sites.from_element(first_site)
            )
        for variable in repeat(scheme.variables, unrolled=False):
            series = cells.series(variable)
            traces.write(
                variable * points, cells.stretched(cells.trace(series, axis, end), axis, end)
            )
            work.activity.rest_states[number * scheme.variables + variable] = series[0]
        for n, values in enumerate(cells.place_traces(axis, end), start=scheme.variables):
            traces.write(n * points, values)
        with when(row.kind.equals(PHYSICAL)):
            _apply_patches(work, number, side, cells, traces)
