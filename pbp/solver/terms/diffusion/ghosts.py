"""What diffusion sees beyond a side or a solid.

Each potential is either *held* at a value, or has no derivative across the face. Its ghost is then
the odd mirror image about that value, or the even one. A field that enters a wall instead gets the
derivative with which no current runs along the wall, and at an outflow it keeps a steady slope.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables, mirror_signs, vector_length
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.interior_penalty import Series, projected
from pbp.method.tensor import derivative, to_points
from pbp.simd import WIDTH
from pbp.simd.control import Index, loop, repeat, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, as_mask, where, window
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.component import GhostFace
from pbp.solver.limiters.admissible import any_of
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work, parameter, raise_peak
from pbp.solver.terms.diffusion.coefficients import state_arguments
from pbp.solver.terms.diffusion.laws import Conduction, Law, Resistivity, Viscosity
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, slot
from pbp.solver.terms.diffusion.own_law import OwnLaw
from pbp.solver.terms.diffusion.potentials import series_in
from pbp.solver.terms.solid_surface import (
    SOLID_ABOVE,
    SOLID_BELOW,
    closure,
    is_wall,
    own_walls,
    surface_at,
)


class _Beyond(NamedTuple):
    """A point of a side or of a solid's surface."""

    is_wall: Mask
    sticks: Mask
    imposes: Mask  # its state
    given: Variables  # a wall has its velocity, and its temperature or 0, in their rows
    #: From a law to the derivatives of the potentials that are not held, on the reference cell.
    slopes: Callable[[Law], Variables] = lambda law: [0.0] * len(law.rows)


class Halo:
    """What one side shows of itself on a face."""

    def __init__(self, scheme: Scheme, memory: Memory) -> None:
        self._slots, self.memory = scheme.halo, memory

    def at(self, name: str) -> Memory:
        return self.memory.at(self._slots.start(name))

    def __getitem__(self, name: str) -> list[Lanes]:
        return self.at(name).read(0, self._slots.sizes[name])

    def number(self, law: Law, name: str) -> Lanes:
        return self.at(slot(law, name))[0]

    def series(self, law: Law, name: str) -> list[Series]:
        """By potential."""
        count = len(law.rows)
        return series_in(
            self.at(slot(law, name)), count, self._slots.sizes[slot(law, name)] // count
        )

    def fill(self, slots: Mapping[str, Variables]) -> None:
        for name, values in slots.items():
            self.at(name).write(0, values)


def _held(scheme: Scheme, law: Law, axis: int, at: _Beyond) -> list[tuple[Mask, Value]]:
    """For each potential, whether it is held, and at what."""
    signs, sticks, wall = mirror_signs(scheme.equation, axis), at.sticks, at.given
    if isinstance(law, Viscosity):
        by_wall = [(sticks | (signs[row] < 0), where(sticks, wall[row], 0.0)) for row in law.rows]
    elif isinstance(law, Conduction):
        by_wall = [(sticks & (wall[row] > 0), wall[row]) for row in law.rows]
    elif isinstance(law, OwnLaw):  # whose walls are at rest
        moves = range(1, 1 + vector_length(scheme.flow))
        by_wall = [((sticks & (n in moves)) | (signs[n] < 0), as_lanes(0.0)) for n in law.rows]
    else:
        by_wall = [(~sticks & (signs[row] < 0), as_lanes(0.0)) for row in law.rows]
    return [
        (at.imposes | (at.is_wall & is_held), where(at.imposes, imposed, value))
        for (is_held, value), imposed in zip(by_wall, law.potentials(scheme, at.given), strict=True)
    ]


def _outer_coefficients(
    term: Mechanisms, scheme: Scheme, work: Work, average: Variables, centre: Variables, at: _Beyond
) -> list[Value]:
    """Of a cell's gas in the state that it is held in."""
    own, outer = (state_arguments(scheme.flow, u) for u in (average, at.given))
    arguments: dict[str, Value] = {name: where(at.imposes, outer[name], own[name]) for name in own}
    if "energy" in scheme.names and "temperature" in own:
        wall = at.given[scheme.names.index("energy")]
        arguments["temperature"] = where(at.sticks & (wall > 0), wall, arguments["temperature"])
    return term.coefficients(scheme, work, arguments | dict(zip(AXIS_NAMES, centre, strict=False)))


def _currentless_slopes(scheme: Scheme, work: Work, law: Law, halo: Halo, axis: int) -> Memory:
    """As [potential, point]: those of a field along the wall that cancel its curl."""
    degree, dim, points = scheme.degree, scheme.dim - 1, scheme.face_points
    slopes, normal = variables([0.0] * len(law.rows) * points), halo.series(law, "values")[axis]
    for d in set(scheme.live_axes) - {axis}:
        ratio = parameter(scheme, work, "spacing", axis) * parameter(
            scheme, work, "inverse_spacing", d
        )
        along = [ratio * mode for mode in derivative(normal, degree, dim, d - (d > axis))]
        slopes.write(d * points, list(to_points(along, degree, dim, degree + 1)))
    return slopes


def _mirror(scheme: Scheme, law: Law, halo: Halo, conditions: Memory) -> None:
    """`conditions` are indexed [potential, row, point]. Rows: whether held, the value or slope."""
    degree, dim, points, size = scheme.degree, scheme.dim - 1, scheme.face_points, scheme.face_modes
    fewer = scheme.halo.sizes[slot(law, "slopes")] // len(law.rows)
    for n in repeat(len(law.rows), unrolled=False):
        is_held = list(map(as_mask, conditions.read(2 * n * points, points)))
        values, slopes = (halo.at(slot(law, name)) for name in ("values", "slopes"))
        inner, slope = values.read(n * size, size), slopes.read(n * fewer, fewer)
        wanted = conditions.read((2 * n + 1) * points, points)
        misses = map(np.subtract, wanted, to_points(inner, degree, dim, degree + 1))
        normal = to_points([*slope, *[0.0] * (size - fewer)], degree, dim, degree + 1)
        rise, kept = (
            projected([where(*each) for each in zip(is_held, *pair, strict=True)], degree, dim)
            for pair in ((misses, [0.0] * points), (normal, wanted))
        )
        values.write(n * size, [a + 2 * b for a, b in zip(inner, rise, strict=True)])
        slopes.write(n * fewer, [2 * b - a for a, b in zip(slope, kept, strict=False)])


def _slopes_for_symmetry(
    scheme: Scheme, work: Work, law: Law, halo: Halo, axis: int, conditions: Memory
) -> dict[int, Series]:
    """By potential, what its ghost's slope gains where a whole vector is held.

    The flux then has the cell's own derivatives along the face, as Nitsche's method has. With
    those of the held values it would not be symmetric, and long steps could be unstable.
    """
    (transposed, dilation), points = law.coupling, scheme.face_points
    degree, dim, values = scheme.degree, scheme.dim - 1, halo.series(law, "values")
    flags = [conditions.read(2 * n * points, points) for n in range(len(law.rows))]
    is_whole = [as_mask(reduce(np.minimum, each)) for each in zip(*flags, strict=True)]

    def lost(n: int, along: int, factor: float) -> Series:
        wanted = conditions.read((2 * n + 1) * points, points)
        misses = map(np.subtract, to_points(values[n], degree, dim, degree + 1), wanted)
        series = projected(
            [where(*each, 0.0) for each in zip(is_whole, misses, strict=True)], degree, dim
        )
        ratio = parameter(scheme, work, "spacing", axis) * parameter(
            scheme, work, "inverse_spacing", along
        )
        return [
            2 * factor * ratio * c for c in derivative(series, degree, dim, along - (along > axis))
        ]

    others = sorted(set(scheme.live_axes) - {axis}) if transposed else []
    gains = {d: lost(axis, d, transposed) for d in others}
    if dilation and others:
        parts = [lost(d, d, dilation / (1 + transposed + dilation)) for d in others]
        gains[axis] = list(map(sum, zip(*parts, strict=True)))
    return gains


def _turn_into_ghost(
    term: Mechanisms,
    scheme: Scheme,
    work: Work,
    halo: Halo,
    axis: int,
    beyond: Callable[[Index | int], _Beyond],
) -> None:
    """The halo is that of the cells behind the face."""
    points = scheme.face_points
    tables = [scratch(2 * len(law.rows) * points) for law in term.laws]
    levels = variables([halo.number(law, "greatest") for law in term.laws])
    free_slopes = {
        n: _currentless_slopes(scheme, work, law, halo, axis)
        for n, law in enumerate(term.laws)
        if isinstance(law, Resistivity)
    }
    for point in repeat(points, unrolled=False):
        at = beyond(point)
        outer = _outer_coefficients(term, scheme, work, halo["average"], halo["centre"], at)
        for n, (law, table) in enumerate(zip(term.laws, tables, strict=True)):
            conditions = _held(scheme, law, axis, at)
            for m, ((is_held, value), slope) in enumerate(
                zip(conditions, at.slopes(law), strict=True)
            ):
                if n in free_slopes:
                    slope = where(at.sticks, free_slopes[n][point + m * points], slope)
                table.write(point + 2 * m * points, [is_held, where(is_held, value, slope)], points)
            is_held = any_of([held for held, _ in conditions])
            levels[n] = where(is_held, np.maximum(outer[n], levels[n]), levels[n])
    halo.at("is_cell")[0] = 0.0
    for n, (law, table) in enumerate(zip(term.laws, tables, strict=True)):
        gains = _slopes_for_symmetry(scheme, work, law, halo, axis, table)
        _mirror(scheme, law, halo, table)
        for m, gain in gains.items():
            own = halo.series(law, "slopes")[m]
            halo.at(slot(law, "slopes")).write(m * len(own), map(np.add, own, gain))
        if law.varies:  # a hot wall heats gas that conducts nothing yet
            halo.at(slot(law, "level"))[0] = levels[n]


def _raise_diffusivity(
    scheme: Scheme, work: Work, number: int, diffusivity: Value, density: Value, lanes: Mask
) -> None:
    raise_peak(scheme, work, "diffusivity", number, diffusivity, lanes)
    raise_peak(scheme, work, "diffusivity_by_density", number, diffusivity * density, lanes)


def apply_patches(term: Mechanisms, face: GhostFace) -> None:
    scheme, halo = face.cells.scheme, Halo(face.cells.scheme, face.halo)

    def beyond(point: Index | int) -> _Beyond:
        (code, given), kinds = face.patch_at(point), list(enumerate(scheme.boundary_kinds))
        is_wall, sticks, imposes, goes_on = (
            any_of([code == number for number, kind in kinds if getattr(kind, trait)])
            for trait in ("reflects", "sticks", "imposes_state", "extrapolates")
        )

        def slopes(law: Law) -> Variables:
            if not isinstance(law, Resistivity):
                return [0.0] * len(law.rows)
            is_steady, *states = face.slope_at(point)
            pairs = zip(*(law.potentials(scheme, u) for u in states), strict=True)
            is_steady &= goes_on
            return [where(is_steady, (2 * face.end - 1) * (b - a), 0.0) for a, b in pairs]

        return _Beyond(is_wall, sticks, imposes, given, slopes)

    _turn_into_ghost(term, scheme, face.work, halo, face.axis, beyond)
    for n, law in enumerate(term.laws):
        if law.varies:
            diffusivity = halo.number(law, "level") / halo.number(law, "capacity")
            _raise_diffusivity(scheme, face.work, n, diffusivity, halo["average"][0], face.lanes)


def _on_solid(given: Variables) -> _Beyond:
    sticks = as_mask(given[0] > 0)
    return _Beyond(sticks | True, sticks, sticks & False, given)


def mirror_in_solids(
    term: Mechanisms, batch: Batch, axis: int, end: Index, sides: list[Halo]
) -> None:
    scheme = batch.scheme
    if "closures" not in scheme.auxiliary:
        return
    solid, (lower, upper) = closure(batch, axis, end), (side.memory for side in sides)
    with when(is_wall(solid).any(), likely=False):
        image = Halo(scheme, scratch(scheme.halo.size))
        for n in loop(scheme.halo.size):
            image.memory[n] = where(solid == SOLID_BELOW, upper[n], lower[n])
        _turn_into_ghost(
            term,
            scheme,
            batch.work,
            image,
            axis,
            lambda n: _on_solid(surface_at(batch, axis, end, n)),
        )
        for n in loop(scheme.halo.size):
            lower[n] = where(solid == SOLID_BELOW, image.memory[n], lower[n])
            upper[n] = where(solid == SOLID_ABOVE, image.memory[n], upper[n])


def raise_peaks_at_solids(term: Mechanisms, batch: Batch) -> None:
    """The step must also suit the gas at the temperature of a solid beside it."""
    scheme, varying = batch.scheme, [(n, law) for n, law in enumerate(term.laws) if law.varies]
    if "closures" not in scheme.auxiliary or not varying:
        return
    with when((batch.auxiliary("has_walls")[0] > 0).any(), likely=False):
        average, centre = batch.average(), batch.auxiliary_values("centre")
        for axis in scheme.live_axes:
            for point in repeat(scheme.face_points, unrolled=False):
                lower, upper = (surface_at(batch, axis, end, point) for end in (0, 1))
                if axis == 0:
                    lower = [window(*pair, WIDTH - 1) for pair in zip(lower, upper, strict=True)]
                for lanes, given in zip(own_walls(batch, axis), (lower, upper), strict=True):
                    at = _on_solid(given)
                    outer = _outer_coefficients(term, scheme, batch.work, average, centre, at)
                    for n, law in varying:
                        diffusivity = outer[n] / batch.auxiliary(slot(law, "capacity"))[0]
                        _raise_diffusivity(scheme, batch.work, n, diffusivity, average[0], lanes)


def disturbs(term: Mechanisms, scheme: Scheme, halo: Halo, state: Variables) -> Mask:
    """Whether anything would diffuse between this side and a constant state."""
    tests = []
    for law in term.laws:
        pairs = zip(halo.series(law, "values"), law.potentials(scheme, state), strict=True)
        for (mean, *shape), own in pairs:
            tests += [mean != own, *[mode != 0 for mode in shape]]
        tests += [mode != 0 for name in ("slopes", "spread") for mode in halo[slot(law, name)]]
    return any_of(tests)
