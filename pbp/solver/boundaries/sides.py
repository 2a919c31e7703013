"""The traces on a block's sides, and the states beyond the domain's boundary."""

from pbp.equations.contract import State
from pbp.simd import WIDTH
from pbp.simd.control import Index, cases, loop, repeat, when
from pbp.simd.lanes import Lanes, lanes_below, where
from pbp.simd.memory import Memory, Scattered, scratch
from pbp.solver.block.batch import Work, raise_peak
from pbp.solver.block.cells import Cells
from pbp.solver.block.tables import PHYSICAL
from pbp.solver.boundaries.kinds import KINDS, PATCH_KINDS
from pbp.solver.boundaries.kinds.interface import BoundaryPoint
from pbp.solver.boundaries.normal_means import normal_means
from pbp.solver.scheme import Scheme


def _outer_state(point: BoundaryPoint, code: Lanes) -> State:
    """Each lane's, by the kind of its patch."""
    first, *others = point.scheme.boundary_kinds
    outer = KINDS[first].outer_state(point)
    for name in others:
        pairs = zip(KINDS[name].outer_state(point), outer, strict=True)
        outer = [where(code == PATCH_KINDS[name], *pair) for pair in pairs]
    return outer


def _apply_patches(work: Work, number: Index, side: int, cells: Cells, traces: Memory) -> None:
    """Turn inner traces into outer states, whose wave speeds count too."""
    scheme, (axis, end) = cells.scheme, divmod(side, 2)
    variables, points = scheme.variables, scheme.face_points
    kinds = work.patches.kinds.at(number * points)
    inflow = work.patches.inflow.at(number * variables * points)
    lanes = lanes_below(work.face_batches[number].filled_lanes)
    if scheme.has_solid:
        lanes &= cells.site("is_fluid")[0] > 0
    average, means = cells.average(), normal_means(cells, axis, end)
    for point in repeat(points, unrolled=False):
        inner, given, mean = (u.read(point, variables, points) for u in (traces, inflow, means))
        flow = scheme.flow_at(traces.read(point + variables * points, len(scheme.fields), points))
        at_point = BoundaryPoint(
            scheme, work, flow, axis, 2.0 * end - 1, inner, given, mean, average
        )
        outer = _outer_state(at_point, kinds[point])
        traces.write(point, outer, points)
        speed = flow.wave_speed(outer[: scheme.flow_variables], axis)
        raise_peak(scheme, work, "wave_speeds", axis, speed, lanes)
        for variable, value in enumerate(outer if scheme.is_solenoidal else ()):
            raise_peak(scheme, work, "outer_states", variable, abs(value), lanes)
        is_driven = kinds[point] >= PATCH_KINDS["inflow"]
        if scheme.has_relief:  # a given depth stands on the true bed, not on the cell's polynomial
            row, true_bed = point + variables * points, cells.site("face_fields").at(side * points)
            traces[row] = where(is_driven, true_bed[point], traces[row])
        if scheme.damps:
            raise_peak(scheme, work, "fastest_average", 0, speed, is_driven & lanes)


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
