"""The traces on a block's sides, and the states beyond the domain's boundary."""

from pbp.equations.contract import State
from pbp.method.basis import modes
from pbp.method.tensor import to_face, to_points
from pbp.simd import WIDTH
from pbp.simd.control import Index, cases, loop, repeat, when
from pbp.simd.lanes import Lanes, lanes_below, where
from pbp.simd.memory import Memory, scratch
from pbp.solver.block.batch import Work, raise_peak
from pbp.solver.block.tables import PHYSICAL
from pbp.solver.boundaries.kinds import KINDS, PATCH_KINDS
from pbp.solver.boundaries.kinds.interface import BoundaryPoint
from pbp.solver.scheme import Scheme


def _normal_means(scheme: Scheme, coefficients: Memory, axis: int) -> Memory:
    """The cell's mean along the axis, behind each point of a face: [variable, point]."""
    means = scratch(scheme.variables * scheme.face_points)
    across = [n for n, mode in enumerate(modes(scheme.degree, scheme.dim)) if not mode[axis]]
    for variable in repeat(scheme.variables, unrolled=False):
        series = [coefficients[variable * scheme.modes + n] for n in across]
        values = to_points(series, scheme.degree, scheme.dim - 1, scheme.degree + 1)
        means.write(variable * scheme.face_points, values)
    return means


def _outer_state(point: BoundaryPoint, code: Lanes) -> State:
    """Each lane's, by the kind of its patch."""
    first, *others = KINDS
    outer = KINDS[first].outer_state(point)
    for name in others:
        pairs = zip(KINDS[name].outer_state(point), outer, strict=True)
        outer = [where(code == PATCH_KINDS[name], *pair) for pair in pairs]
    return outer


def _apply_patches(
    scheme: Scheme, work: Work, number: Index, axis: int, coefficients: Memory, traces: Memory
) -> None:
    """Turn inner traces into outer states, whose wave speeds count too."""
    variables, points = scheme.variables, scheme.face_points
    kinds = work.patches.kinds.at(number * points)
    inflow = work.patches.inflow.at(number * variables * points)
    cells = lanes_below(work.face_batches[number].filled_lanes)
    average = coefficients.read(0, variables, scheme.modes)
    means = _normal_means(scheme, coefficients, axis)
    for point in repeat(points, unrolled=False):
        inner, given, mean = (u.read(point, variables, points) for u in (traces, inflow, means))
        at_point = BoundaryPoint(scheme, work, axis, inner, given, mean, average)
        outer = _outer_state(at_point, kinds[point])
        traces.write(point, outer, points)
        speed = scheme.equation.wave_speed(outer, axis)
        raise_peak(scheme, work, "wave_speeds", axis, speed, cells)
        if scheme.damps:
            is_inflow = kinds[point] == PATCH_KINDS["inflow"]
            raise_peak(scheme, work, "fastest_average", 0, speed, is_inflow & cells)


def side_traces(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    """One face batch's traces for the neighbouring block, or its ghosts on the boundary."""
    row = work.face_batches[number]
    traces = work.traces.from_element(row.destination)
    gathered, cells = scratch(scheme.variables * scheme.modes), state.per_lane(row.cells.memory)
    with when((row.side - 2).is_negative()):
        for n in loop(scheme.variables * scheme.modes):
            gathered[n] = cells.from_element(n * WIDTH).load()
    for side in cases(row.side, 2 * scheme.dim):
        axis, end = divmod(side, 2)
        coefficients = state.from_element(row.cells[0]) if axis else gathered
        for variable in repeat(scheme.variables, unrolled=False):
            series = coefficients.read(variable * scheme.modes, scheme.modes)
            values = to_face(series, scheme.degree, scheme.dim, axis, end)
            traces.write(variable * scheme.face_points, values)
            work.activity.rest_states[number * scheme.variables + variable] = series[0]
        with when(row.kind.equals(PHYSICAL)):
            _apply_patches(scheme, work, number, axis, coefficients, traces)
