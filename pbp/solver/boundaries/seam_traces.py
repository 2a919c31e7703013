"""What a cell shows to finer neighbours: its trace at their Gauss points, made admissible."""

from pbp.method.halving import split
from pbp.method.tensor import to_moments, to_points
from pbp.simd.control import loop
from pbp.simd.lanes import Mask
from pbp.simd.memory import Memory, scratch
from pbp.solver.dg.seams import part_count, write_parts
from pbp.solver.dg.traces import face_modes
from pbp.solver.limiters.subcells import Subcells, scale_into_bounds
from pbp.solver.storage.batch import Cells, Work, raise_wave_speed


def _interpolate(cells: Cells, axis: int, whole: Memory, parts: Subcells) -> Memory:
    """Returns each row's mean."""
    scheme, points = cells.scheme, cells.scheme.face_points
    degree, dim, means = scheme.degree, scheme.dim - 1, scratch(parts.rows)
    for row in loop(parts.rows):
        moments = to_moments(whole.read(row * points, points), degree, dim, degree)
        series = [+mode for mode in face_modes(scheme, moments)]
        # A round cell's face across the radius is at one radius.
        means[row] = series[0] if axis == dim else scheme.geometry.face_mean(cells, axis, 1, series)
        for number, part in enumerate(split(series, degree, dim)):
            values = to_points(part, degree, dim, degree + 1)
            parts.values.write(row * points + number * parts.size, values)
    return means


def _raise_speeds(work: Work, cells: Cells, axis: int, parts: Subcells, lanes: Mask) -> None:
    """They count for the fine cells' step."""
    scheme = cells.scheme
    for u in parts.states(scheme.variables + len(scheme.fields)):
        flow = scheme.flow_at(u[scheme.variables :])
        speed = flow.wave_speed(u[: scheme.flow_variables], axis)
        raise_wave_speed(scheme, work, axis, speed, lanes, 0.5 * cells.width)


def show_to_finer(work: Work, cells: Cells, side: int, traces: Memory, lanes: Mask) -> None:
    """Replace a face batch's trace by those of its parts, as the fine face batches have them."""
    scheme, (axis, end), points = cells.scheme, divmod(side, 2), cells.scheme.face_points
    count, size = part_count(scheme), scheme.trace.size * points
    parts = Subcells(scratch(count * size), count, size, scheme.face_rows, points, points)
    scale_into_bounds(scheme, work, parts, _interpolate(cells, axis, traces, parts))
    _raise_speeds(work, cells, axis, parts, lanes)
    for name in scheme.packed_rows:
        rows = scheme.trace[name]
        for n in loop(rows.stop * points, rows.start * points) if rows.stop > rows.start else ():
            parts.values.write(n, [traces[n]] * count, size)
    halos = [parts.values.at(n * size + scheme.face_rows * points) for n in range(count)]
    for part in scheme.components:
        part.split_halo(cells, axis, end, halos)
    if axis:
        write_parts(parts.values, size, count, traces)
        return
    for n in loop(count * size):
        traces[n] = parts.values[n]
