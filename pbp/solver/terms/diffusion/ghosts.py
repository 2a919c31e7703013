"""What diffusion sees beyond a side or a solid.

Each potential is either *held* at a value, or has no derivative across the face. Its ghost is then
the odd or the even mirror image about that value.
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables, mirror_signs
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.interior_penalty import Series
from pbp.method.tensor import to_points
from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import Lanes, Mask, as_mask, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.component import GhostFace
from pbp.solver.limiters.admissible import any_of
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, raise_peak
from pbp.solver.terms.diffusion.coefficients import state_arguments
from pbp.solver.terms.diffusion.laws import Conduction, Law, Viscosity
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, slot
from pbp.solver.terms.diffusion.potentials import projected, series_in
from pbp.solver.terms.solids import SOLID_ABOVE, SOLID_BELOW, closure

Condition = tuple[Value, Value]  # whether a potential is held, and at what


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


def _at_wall(scheme: Scheme, law: Law, axis: int, sticks: Mask, wall: Variables) -> list[Condition]:
    """`wall` has its velocity and its temperature, or 0, in the rows of momentum and energy."""
    signs = mirror_signs(scheme.equation, axis)
    if isinstance(law, Viscosity):
        return [(sticks | (signs[row] < 0), where(sticks, wall[row], 0.0)) for row in law.rows]
    if isinstance(law, Conduction):
        return [(sticks & (wall[row] > 0), wall[row]) for row in law.rows]
    return [(~sticks & (signs[row] < 0), 0.0) for row in law.rows]


def _is_among(scheme: Scheme, code: Value, trait: str) -> Mask:
    kinds = enumerate(scheme.boundary_kinds)
    return any_of([code == number for number, kind in kinds if getattr(kind, trait)])


def _at_patch(
    scheme: Scheme, law: Law, axis: int, code: Value, given: Variables
) -> list[Condition]:
    is_wall, imposes = (_is_among(scheme, code, trait) for trait in ("reflects", "imposes_state"))
    at_wall = _at_wall(scheme, law, axis, _is_among(scheme, code, "sticks"), given)
    return [
        (imposes | (is_wall & is_held), where(imposes, imposed, value))
        for (is_held, value), imposed in zip(at_wall, law.potentials(scheme, given), strict=True)
    ]


def _outer_arguments(face: GhostFace, code: Value, given: Variables) -> dict[str, Value]:
    """Those of the coefficients, for gas in the state that the patch holds it in."""
    scheme = face.cells.scheme
    own, outer = (state_arguments(scheme.flow, u) for u in (face.cells.average(), given))
    imposes = _is_among(scheme, code, "imposes_state")
    arguments: dict[str, Value] = {name: where(imposes, outer[name], own[name]) for name in own}
    if "energy" in scheme.names and "temperature" in own:
        wall = given[scheme.names.index("energy")]
        is_held = _is_among(scheme, code, "sticks") & (wall > 0)
        arguments["temperature"] = where(is_held, wall, arguments["temperature"])
    return arguments | dict(zip(AXIS_NAMES, face.cells.auxiliary_values("centre"), strict=False))


def _mirror(scheme: Scheme, law: Law, halo: Halo, conditions: Memory) -> None:
    """`conditions` are indexed [potential, held or value, point]."""
    degree, dim, points, size = scheme.degree, scheme.dim - 1, scheme.face_points, scheme.face_modes
    fewer = scheme.halo.sizes[slot(law, "slopes")] // len(law.rows)
    for n in repeat(len(law.rows), unrolled=False):
        is_held = list(map(as_mask, conditions.read(2 * n * points, points)))
        values, slopes = (halo.at(slot(law, name)) for name in ("values", "slopes"))
        inner, slope = values.read(n * size, size), slopes.read(n * fewer, fewer)
        held = conditions.read((2 * n + 1) * points, points)
        misses = map(np.subtract, held, to_points(inner, degree, dim, degree + 1))
        normal = to_points([*slope, *[0.0] * (size - fewer)], degree, dim, degree + 1)
        rise, kept = (
            projected(
                [where(*pair, 0.0) for pair in zip(is_held, at_points, strict=True)], degree, dim
            )
            for at_points in (misses, normal)
        )
        values.write(n * size, [a + 2 * b for a, b in zip(inner, rise, strict=True)])
        slopes.write(n * fewer, [2 * b - a for a, b in zip(slope, kept, strict=False)])


def apply_patches(term: Mechanisms, face: GhostFace) -> None:
    scheme, points = face.cells.scheme, face.cells.scheme.face_points
    halo = Halo(scheme, face.halo)
    tables = [scratch(2 * len(law.rows) * points) for law in term.laws]
    levels = variables([halo.number(law, "greatest") for law in term.laws])
    for point in repeat(points, unrolled=False):
        code, given = face.patch_at(point)
        outer = term.coefficients(scheme, face.work, _outer_arguments(face, code, given))
        for n, (law, table) in enumerate(zip(term.laws, tables, strict=True)):
            conditions = _at_patch(scheme, law, face.axis, code, given)
            table.write(point, [entry for pair in conditions for entry in pair], points)
            is_held = reduce(np.logical_or, [held for held, _ in conditions])
            levels[n] = where(is_held, np.maximum(outer[n], levels[n]), levels[n])
    halo.at("is_cell")[0] = 0.0
    for n, (law, table) in enumerate(zip(term.laws, tables, strict=True)):
        _mirror(scheme, law, halo, table)
        if law.varies:  # a hot wall heats gas that conducts nothing yet
            halo.at(slot(law, "level"))[0] = levels[n]
            diffusivity = levels[n] / halo.number(law, "capacity")
            raise_peak(scheme, face.work, "diffusivity", n, diffusivity, face.lanes)
            by_density = diffusivity * face.cells.average()[0]
            raise_peak(scheme, face.work, "diffusivity_by_density", n, by_density, face.lanes)


def mirror_in_solids(
    term: Mechanisms, batch: Batch, axis: int, end: Index, sides: list[Halo]
) -> None:
    scheme = batch.scheme
    if "closures" not in scheme.auxiliary:
        return
    solid = closure(batch, axis, end)
    with when((solid > 0).any(), likely=False):
        sticks, *wall = (
            batch.parameter("solid_wall", n) for n in range(scheme.parameters.sizes["solid_wall"])
        )
        for lanes, ghost, fluid in (
            (solid == SOLID_BELOW, *sides),
            (solid == SOLID_ABOVE, *sides[::-1]),
        ):
            image: dict[str, Variables] = {name: fluid[name] for name in scheme.halo.sizes}
            image["is_cell"] = [0.0]
            for law in term.laws:
                conditions = _at_wall(scheme, law, axis, sticks > 0, [1.0, *wall])
                image[slot(law, "values")] = [
                    where(is_held, 2 * value * (n == 0) - mode, mode)
                    for (is_held, value), series in zip(
                        conditions, fluid.series(law, "values"), strict=True
                    )
                    for n, mode in enumerate(series)
                ]
                image[slot(law, "slopes")] = [
                    where(is_held, mode, -mode)
                    for (is_held, _), series in zip(
                        conditions, fluid.series(law, "slopes"), strict=True
                    )
                    for mode in series
                ]
            ghost.fill(
                {
                    name: [where(lanes, *pair) for pair in zip(values, ghost[name], strict=True)]
                    for name, values in image.items()
                }
            )


def disturbs(term: Mechanisms, scheme: Scheme, halo: Halo, state: Variables) -> Mask:
    """Whether anything would diffuse between this side and a constant state."""
    tests = []
    for law in term.laws:
        pairs = zip(halo.series(law, "values"), law.potentials(scheme, state), strict=True)
        for (mean, *shape), own in pairs:
            tests += [mean != own, *[mode != 0 for mode in shape]]
        tests += [mode != 0 for name in ("slopes", "spread") for mode in halo[slot(law, name)]]
    return any_of(tests)
