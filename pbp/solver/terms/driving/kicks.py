"""Half a step of the driving on each side of the stages, which is Strang's splitting.

With the pattern a held, the force only adds s·(a − ā) to the velocity, where ā is the mean of a
over the mass. That keeps the momentum, and adds the energy s·∫ρv·(a − ā) + s²/2·∫ρ|a − ā|². So one
sum over the mesh gives the s that adds just what is due. Each Gauss point keeps its density and its
heat, so a cell's average stays a convex combination of admissible states, for any s.
"""

import cmath
import math
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.contract import Value
from pbp.method.basis import inverse_mass, tensor_gauss_rule
from pbp.method.step_rules import NO_SOURCE, SourceRates
from pbp.method.tensor import combine, dot
from pbp.simd.cache import shared
from pbp.simd.control import Index, Symbol, loop, repeat, when
from pbp.simd.lanes import Lanes, as_lanes, lane_numbers, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.compilation import Calls, Kernel
from pbp.solver.component import Callback
from pbp.solver.dg.volume import at_points, volume_flow, volume_values
from pbp.solver.limiters.admissible import moved_by
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import ASLEEP, Batch, Routines, Work
from pbp.solver.storage.workspace import Workspace
from pbp.solver.subdomain import Subdomain
from pbp.solver.terms.driving import Driving
from pbp.solver.terms.driving.random_force import RandomForce, mode_factors
from pbp.solver.terms.forces import accelerated

#: The waves' modes, and room for their sums on a plane of cells and on a row.
Tables = tuple[NDArray, NDArray, NDArray]


def _term(scheme: Scheme) -> Driving:
    term = scheme.term(Driving)
    assert term
    return term


def _pattern(scheme: Scheme, work: Work, number: Index) -> Memory:
    """Indexed [component, mode]."""
    return work.own.driving_pattern.at(number * (_term(scheme).components * scheme.modes))


def _pattern_at_points(batch: Batch) -> Memory:
    """Indexed [point, component]."""
    scheme, count = batch.scheme, _term(batch.scheme).components
    series, values = _pattern(scheme, batch.work, batch.number), scratch(count * scheme.points)
    for n in repeat(count, scheme.unrolled):
        values.write(n, at_points(scheme, series.read(n * scheme.modes, scheme.modes)), count)
    return values


def _sum_along_x(
    scheme: Scheme, work: Work, number: Index, row: Memory, periods: Index, turn: Lanes
) -> None:
    """`row` is [periods along x, component, mode, real or imaginary]. A cell spans `turn`."""
    size = _term(scheme).components * scheme.modes
    angle = turn * (as_lanes(work.batches[number].first_cell[0]) + lane_numbers() + 0.5)
    cos, sin = np.cos(angle), np.sin(angle)
    phase, sums = variables([1.0, 0.0]), variables([0.0] * size)
    for wave in loop(periods):
        (real, imaginary), terms = phase.read(0, 2), row.from_element(2 * size * wave)
        for n in range(size):
            sums[n] = sums[n] + real * terms.element(2 * n) - imaginary * terms.element(2 * n + 1)
        phase.write(0, [real * cos - imaginary * sin, real * sin + imaginary * cos])
    _pattern(scheme, work, number).write(0, sums.read(0, size))


def _add_moments(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    """The means of ρ, ρ|a|², ρa, ρv·a and ρv. Those of two factors follow from the modes."""
    batch, term = Batch(scheme, work, state, number), _term(scheme)
    series, count = _pattern(scheme, work, number), term.components

    def mean_product(variable: int, component: int) -> Value:
        own = series.read(component * scheme.modes, scheme.modes)
        pairs = zip(batch.series(variable), own, strict=True)
        return combine(1 / inverse_mass(scheme.degree, scheme.dim), [u * a for u, a in pairs])

    pattern, weights = (
        _pattern_at_points(batch),
        tensor_gauss_rule(scheme.degree + 1, scheme.dim)[1],
    )
    inertia: Value = 0.0
    for point, density in enumerate(at_points(scheme, batch.series(0))):
        a = pattern.read(point * count, count)
        inertia = inertia + weights[point] * density * dot(a, a)
    rows, average = range(term.first_row, term.first_row + count), batch.average()
    of_mass = [average[0], inertia, *[mean_product(0, n) for n in range(count)]]
    of_momentum = [sum(map(mean_product, rows, range(count))), *[average[row] for row in rows]]
    for kind, (first, means) in enumerate([(0, of_mass), (len(of_mass), of_momentum)]):
        for entry, mean in enumerate(means, start=first):
            batch.add_exactly("driving", entry, mean, batch.parameter("driving_sizes", kind))


def _kick(
    scheme: Scheme, work: Work, state: Memory, number: Index, blow: Memory, is_after: Index
) -> None:
    """`blow` is s, and then ā."""
    batch, count = Batch(scheme, work, state, number), _term(scheme).components
    with when(is_after.equals(0)):
        kept = batch.within(work.own.undriven)
        for variable in repeat(scheme.variables, scheme.unrolled):
            kept.write(variable * scheme.modes, batch.series(variable))
    values, pattern = volume_values(batch), _pattern_at_points(batch)
    size, *mean = [blow.element(n) for n in range(1 + count)]
    changes = scratch(scheme.flow_variables * scheme.points)
    for point in repeat(scheme.points, scheme.unrolled):
        flow = volume_flow(scheme, values, point)
        u = values.read(point * scheme.variables, scheme.flow_variables)
        boost = [+(size * (pattern[point * count + n] - mean[n])) for n in range(count)]
        boost += [0.0] * (contract.vector_length(flow) - count)
        halfway = moved_by(u, accelerated(flow, u, boost), 0.5)  # which makes the work exact
        change = accelerated(flow, halfway, boost)
        changed = [variable for variable, value in enumerate(change) if isinstance(value, Symbol)]
        changes.write(point, change, scheme.points)
    for row in repeat(changed[-1] + 1 - changed[0], scheme.unrolled):
        variable = row + changed[0]
        added = batch.project(changes.read(variable * scheme.points, scheme.points))
        added = [where(batch.filled(), mode, 0.0) for mode in added]
        pairs = zip(batch.series(variable), added, strict=True)
        batch.coefficients.write(variable * scheme.modes, [u + change for u, change in pairs])
        batch.enter("sources", variable, added[0])
    batch.store_averages()


@shared
def _sum_along(waves: NDArray, angle: float, total: NDArray) -> None:
    """Over their first index, which counts the periods from the most negative on."""
    flat = total.reshape(total.size)
    flat[:] = 0.0
    for index in range(len(waves)):
        phase = cmath.rect(1.0, (index - len(waves) // 2) * angle)
        terms = waves[index].reshape(total.size)
        for n in range(len(flat)):
            flat[n] += phase * terms[n]


def evaluate(
    cell: Routines, work: Workspace, tables: Tables, turns: NDArray, start: int, stop: int
) -> None:
    """On one level's batches: over z once per plane of cells, over y once per row, then over x."""
    waves, plane, row = tables
    y = z = -1
    for batch in range(start, stop):
        first = work.batches[batch].first_cell
        if first[2] != z:
            y, z = -1, first[2]
            _sum_along(waves, turns[2] * (z + 0.5), plane)
        if first[1] != y:
            y = first[1]
            _sum_along(plane, turns[1] * (y + 0.5), row)
        cell.sum_along_x(work, batch, row.view(np.float64), len(row), turns[0])


def add_moments(cell: Routines, work: Workspace, u: NDArray) -> None:
    for batch in range(len(u)):
        if work.activity.levels[batch] != ASLEEP:
            cell.add_moments(work, u, batch)


def kick(cell: Routines, work: Workspace, u: NDArray, blow: NDArray, is_after: bool) -> None:
    for batch in range(len(u)):
        if work.activity.levels[batch] != ASLEEP:
            cell.kick(work, u, batch, blow, is_after)


def kick_size(work: float, inertia: float, energy: float) -> float:
    """The s with s·work + s²·inertia/2 = energy.

    Where the flow runs well against the pattern, the positive root would reverse it at a blow. The
    negative one drives it along the opposite pattern, which is just as random.
    """
    if not inertia > 0:  # there is nothing to push, as on dry land
        return 0.0
    from_rest = math.sqrt(2 * energy) * math.sqrt(inertia)
    return 2 * energy / (work + math.hypot(work, from_rest) * (-1 if work < -from_rest else 1))


class Kicks(Callback):
    """Its own `Splitting`."""

    has_stiff_cells = is_like_a_stage = feeds_flow = True
    obstacle = ""

    def __init__(self, subdomain: Subdomain, term: Driving) -> None:
        self.splitting = self
        self._subdomain, self._power, self._count = subdomain, term.given.power, term.components
        mesh, scheme, given = subdomain.problem.mesh, subdomain.scheme, term.given
        shape = given.wavenumbers, given.correlation_time, given.solenoidal, given.seed
        self._force = RandomForce(mesh, *shape, term.components)
        meshes = [problem.mesh for problem, *_ in subdomain.layout.by_level(subdomain.problem)]
        self._factors = [mode_factors(each, scheme.degree, self._force.periods) for each in meshes]
        self._turns = [2 * np.pi / np.array([*each.cells, 1, 1][:3]) for each in meshes]
        x, y, z = np.pad(self._force.periods, [(0, 0), (0, 3 - mesh.dim)]).T
        self._places = z + abs(z).max(), y + abs(y).max(), x
        counts = 2 * abs(z).max() + 1, 2 * abs(y).max() + 1, x.max() + 1
        self._waves = np.zeros((*counts, term.components, scheme.modes), complex)
        self._tables = self._waves, self._waves[0].copy(), self._waves[0, 0].copy()
        self._evaluated: tuple[Any, float] | None = None
        self._has_kicked = False

        block = subdomain.arguments, subdomain.state
        calls: Calls = {
            evaluate: (subdomain.arguments, self._tables, self._turns[0], 0, 0),
            add_moments: block,
            kick: (*block, self._turns[0], True),
        }
        routines: dict[str, Kernel] = {
            "sum_along_x": _sum_along_x,
            "add_moments": _add_moments,
            "kick": _kick,
        }
        kernels = subdomain.compiler.load("driving", routines, calls)
        self._evaluate, self._add_moments, self._kick = kernels

    def classify(self, time: float, size: float, longest: float) -> SourceRates:
        self._has_kicked = False
        return NO_SOURCE

    def relax(self, register: int, time: float, size: float, is_after: bool) -> bool:
        subdomain = self._subdomain
        if self._evaluated != (subdomain.layout, time):  # a step starts with the last one's
            self._find_pattern(time)
            self._evaluated = subdomain.layout, time
        state = subdomain.registers[register]
        self._kick(subdomain.arguments, state, self._blow(state, self._power * size / 2), is_after)
        self._has_kicked = True
        return True

    def _find_pattern(self, time: float) -> None:
        subdomain, amplitudes = self._subdomain, self._force.amplitudes(time)
        first = subdomain.layout.levels.searchsorted(range(len(self._turns) + 1)).tolist()
        for level, (factors, turns) in enumerate(zip(self._factors, self._turns, strict=True)):
            self._waves[self._places] = amplitudes[:, :, None] * factors[:, None]
            self._evaluate(subdomain.arguments, self._tables, turns, *first[level : level + 2])

    def _blow(self, state: NDArray, energy: float) -> NDArray:
        """Collective. s and ā."""
        subdomain = self._subdomain
        self._add_moments(subdomain.arguments, state)
        by_lane = subdomain.tallies.lane_sums[subdomain.scheme.sums["driving"]]
        parts = by_lane.sum(axis=1)
        by_lane[:] = 0.0
        subdomain.team.reduce(parts, MPI.SUM)
        mass, inertia, *rest = (parts[0::2] + parts[1::2]).tolist()
        pushes, (work, *momentum) = rest[: self._count], rest[self._count :]
        mean = [push / (mass or 1.0) for push in pushes]
        energy /= subdomain.problem.mesh.cell_volume
        size = kick_size(work - dot(mean, momentum), inertia - dot(mean, pushes), energy)
        return np.array([size, *mean])

    def undo(self) -> None:
        if self._has_kicked:
            subdomain = self._subdomain
            awake = subdomain.work.activity.levels != ASLEEP
            np.copyto(
                subdomain.state, subdomain.work.own["undriven"], where=awake[:, None, None, None]
            )
        self._has_kicked = False
