"""Starting from a solution that was saved on another mesh or degree. A rank reads its part only."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError
from pbp.inputs.initial_from import KEY, StandIn
from pbp.mesh.cells import Mesh, containing_cells
from pbp.mesh.geometry import mode_means, to_legendre
from pbp.mesh.remap import Overlap, Series, remap
from pbp.method.basis import modes
from pbp.parallel.together import together
from pbp.quadrature.columns import runs
from pbp.solver.initial.projection import steady_state_of
from pbp.solver.initial.steady_state import SavedSolution, SteadyState, widened
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Layout, Region, write_region
from pbp.solver.storage.sampling import requirements, sampled_cells
from pbp.solver.subdomain import Subdomain

_VALUES_AT_ONCE = 1 << 20
_LEAST_COVER = 1e-6  # of a cell: a smaller share of fluid is lost in round-off
_MOST_SAMPLES = 256  # every snapshot carries them
# Of a positive variable's mean. A part that were all but empty could move at any speed.
_LEAST_SHARE = 0.1
_SHORT_OF_BOUND = 1 - 2.0**-30  # so that round-off does not cross it
_PIECES_AT_ONCE = 1 << 17

Factor = Callable[[NDArray, NDArray], NDArray]  # from a cell's mean and a part's, [variable, ...]


class Remapped(NamedTuple):
    """The same on all ranks."""

    data_range: list[float]  # empty for a system
    typical: list[float]  # the average of the cell in which the first variable is largest
    warnings: list[str]


def remap_initial(
    problem: Problem, saved: SavedSolution, layout: Layout, state: NDArray, comm: MPI.Comm
) -> Remapped:
    """Collective. Fill the state."""
    remapping = _Remapping(problem, saved, layout)
    with together(comm):
        for region, coefficients in remapping.slabs():
            write_region(layout, state, region, coefficients)
    typical = comm.allreduce(remapping.typical, op=max)
    data_range = []
    if layout.scheme.has_maximum_principle:
        ends = [comm.allreduce(remapping.least, op=min), typical[0], *saved.data_range]
        data_range = [min(ends), max(ends)]
    warnings = []
    if count := comm.allreduce(remapping.reshaped):
        warnings.append(
            f"{KEY}: the solid is not that of the saved state in {count:,} cells, so the totals "
            "differ from the saved ones; new fluid takes the state of the fluid beside it"
        )
    return Remapped(data_range, typical, warnings)


def _count(region: Region) -> int:
    return math.prod(span.stop - span.start for span in region)


class _Remapping:
    def __init__(self, problem: Problem, saved: SavedSolution, layout: Layout) -> None:
        self._problem, self._saved, self._layout = problem, saved, layout
        self._scheme = layout.scheme
        is_same = (saved.mesh, saved.degree) == (problem.mesh, layout.scheme.degree)
        self._steady = (SteadyState if is_same else steady_state_of)(problem, layout.scheme)
        self._overlaps = [Overlap(saved.mesh, problem.mesh, a) for a in range(problem.mesh.dim)]
        lower, upper = saved.data_range or (-math.inf, math.inf)
        least, greatest = problem.bounds or (lower, upper)
        self._span = max(lower, least), min(upper, greatest)
        #: On this rank so far.
        self.typical: list[float] = []
        self.least, self.reshaped = math.inf, 0

    def _sources_of(self, region: Region) -> Region:
        return tuple(map(Overlap.sources_of, self._overlaps, region))

    def slabs(self) -> Iterator[tuple[Region, NDArray]]:
        """Parts of the block with their coefficients, indexed [x, y, z, variable, mode]."""
        scheme, (*across, along) = self._scheme, self._layout.block.slices
        per_cell = scheme.variables * max(scheme.modes, len(modes(self._saved.degree, scheme.dim)))
        cells_at_once = _VALUES_AT_ONCE / per_cell
        saved_across = _count(self._sources_of((*across, along))[:-1])
        saved_layers = max(1.0, cells_at_once / saved_across)
        for layers in runs(along.stop, saved_layers * self._overlaps[-1].refinement, along.start):
            box = self._sources_of((*across, layers))
            series = self._read(box)
            for slab in runs(layers.stop, cells_at_once / _count(tuple(across)), layers.start):
                yield (*across, slab), self._project(series, box, (*across, slab))

    def _read(self, box: Region) -> Series:
        saved, steady = self._saved, self._steady
        stored = (_extended if saved.has_solid else _by_mode)(saved, steady, box)
        limiter = _RemapLimiter(saved.mesh, saved.degree, self._overlaps, box)
        limiter.make_admissible(self._scheme, stored[:, : self._scheme.variables], self._span)
        return _legendre_series(saved.mesh, saved.degree, stored, box)

    def _project(self, series: Series, box: Region, region: Region) -> NDArray:
        scheme, degrees = self._scheme, (self._saved.degree, self._scheme.degree)
        layers = self._sources_of(region)[-1]
        near = slice(layers.start - box[-1].start, layers.stop - box[-1].start)
        corner = [*(span.start for span in box[:-1]), layers.start]
        axes = zip(self._overlaps, region, strict=True)
        transfers = [overlap.onto(span, *degrees) for overlap, span in axes]
        found = remap({mode: each[..., near] for mode, each in series.items()}, corner, transfers)
        stored = np.array([found[mode] for mode in modes(scheme.degree, scheme.dim)])
        cells = list(np.mgrid[region])
        is_fluid = ~self._problem.is_solid(cells)
        solid_share = stored[0, -1] if self._saved.has_solid else 0.0
        self.reshaped += int(np.count_nonzero(solid_share != ~is_fluid))
        if self._saved.has_solid:
            stored = self._without_solid(stored, cells, is_fluid)
        with np.errstate(all="ignore"):
            self._steady.mend(self._saved, self._sources_of(region), stored.swapaxes(0, 1), cells)
        stored = stored[:, : scheme.variables]
        self._check_and_record(stored[0][:, is_fluid], [index[is_fluid] for index in cells])
        return np.moveaxis(np.where(is_fluid, stored, 0.0), (0, 1), (-1, -2))

    def _without_solid(self, stored: NDArray, cells: list[NDArray], is_fluid: NDArray) -> NDArray:
        """A cell that reaches deep into the saved solid gets the mean of the rest of it."""
        stored, cover = stored[:, :-2], stored[0, -2]
        if (is_lost := is_fluid & (cover < _LEAST_COVER)).any():
            place = self._problem.mesh.describe_cell(index[is_lost][0] for index in cells)
            raise InputError(
                f"{KEY}: the cell at {place} is fluid, but lies inside the solid of the saved "
                "state, which has nothing to start it from; keep mesh.solid as it was there"
            )
        stored[0] /= np.maximum(cover, _LEAST_COVER)
        stored[1:] *= cover == 1
        return stored

    def _check_and_record(self, averages: NDArray, cells: list[NDArray]) -> None:
        """Of fluid cells, as [variable, cell]. Another equation may not admit the saved state."""
        if not averages.size:
            return
        with np.errstate(all="ignore"):
            fields = contract.fields(self._problem.equation, list(averages))
        derived = {name: np.broadcast_to(v, averages.shape[1:]) for name, v in fields.items()}
        for name, values, is_fine, fault in requirements(self._problem, {}, derived):
            if not is_fine.all():
                first, cause = int(is_fine.argmin()), fault.format(*self._problem.bounds or ())
                place = self._problem.mesh.describe_cell(index[first] for index in cells)
                raise InputError(f"{KEY}: {name} = {values[first]:.15g} at {place} {cause}")
        largest = averages[:, averages[0] == averages[0].max()]
        self.typical = max(self.typical, largest[:, np.lexsort(largest[::-1])[-1]].tolist())
        self.least = min(self.least, float(averages[0].min()))


def _by_mode(saved: SavedSolution, steady: SteadyState, box: Region) -> NDArray:
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(steady.read(saved, box).swapaxes(0, 1))


def _extended(saved: SavedSolution, steady: SteadyState, box: Region) -> NDArray:
    """A solid cell that touches fluid gets the mean of those cells: a finer staircase enters it.

    Two more variables tell which cells now have a state, and which are solid.
    """
    wider, spans = widened(box, saved.mesh), zip(box, saved.mesh.cells, strict=True)
    pads = [(int(span.start == 0), int(span.stop == count)) for span, count in spans]
    stored = np.pad(_by_mode(saved, steady, wider), [(0, 0), (0, 0), *pads])
    is_fluid = np.pad(~saved.read_solid(wider), pads)
    shifts = [slice(0, -2), slice(1, -1), slice(2, None)]
    windows = list(itertools.product(shifts, repeat=len(box)))
    count = sum(is_fluid[window].astype(float) for window in windows)
    nearby = sum(stored[0][:, *window] for window in windows) / np.maximum(count, 1)
    inner = (slice(1, -1),) * len(box)
    stored, is_solid = stored[:, :, *inner], ~is_fluid[inner]
    stored[0] = np.where(is_solid, nearby, stored[0])
    marks = np.zeros((len(stored), 2, *is_solid.shape))
    marks[0] = count > 0, is_solid
    return np.concatenate([stored, marks], axis=1)


def _legendre_series(mesh: Mesh, degree: int, stored: NDArray, region: Region) -> Series:
    """`stored` is indexed [mode, variable, x, y, z]."""
    means = mode_means(mesh, degree, np.arange(region[-1].start, region[-1].stop))
    series = to_legendre(list(stored), means, mesh.dim)
    return dict(zip(modes(degree, mesh.dim), series, strict=True))


def _within(change: NDArray, below: NDArray, above: NDArray) -> NDArray:
    """The largest factor up to 1 that keeps a change between −below and above."""
    room = np.maximum(np.where(change > 0, above, below), 0.0)
    return np.where(abs(change) > room, _SHORT_OF_BOUND * room / abs(change), 1.0)


def _for_range(span: tuple[float, float], mean: NDArray, part: NDArray) -> NDArray:
    return _within(part[0] - mean[0], mean[0] - span[0], span[1] - mean[0])


def _for_concave_variables(scheme: Scheme, mean: NDArray, part: NDArray) -> NDArray:
    """Each lies above its chord wherever those before it are positive."""
    factor, of_mean = np.ones(mean.shape[1:]), contract.fields(scheme.equation, list(mean))
    for name in scheme.bounded_names:
        value = contract.fields(scheme.equation, list(mean + factor * (part - mean)))[name]
        allowed = (1 - _LEAST_SHARE) * of_mean[name]
        loss = np.nan_to_num(of_mean[name] - value, nan=np.inf)
        factor = factor * np.where(loss > allowed, allowed / loss, 1.0)
    return factor


def _for_fraction(variable: int, each: contract.Carried, mean: NDArray, part: NDArray) -> NDArray:
    fraction = contract.per_amount(mean[variable], mean[0])
    below, above = (fraction - each.lower) * part[0], (each.upper - fraction) * part[0]
    return _within(part[variable] - fraction * part[0], below, above)


class _RemapLimiter:
    """Scales a box of saved polynomials until their means over parts of new cells are admissible.

    A saved polynomial keeps the bounds at its own limiter's nodes only. Scaling it towards its mean
    changes no total, and a new cell's average is then a convex combination of admissible states.
    """

    def __init__(
        self, mesh: Mesh, degree: int, overlaps: Sequence[Overlap], region: Region
    ) -> None:
        self._mesh, self._degree, self._overlaps, self._region = mesh, degree, overlaps, region
        self._cuts = [each.cuts_in(span) for each, span in zip(overlaps, region, strict=True)]

    def make_admissible(self, scheme: Scheme, stored: NDArray, span: tuple[float, float]) -> None:
        """`stored` is indexed [mode, variable, x, y, z]. `span` bounds a scalar law."""
        if not self._degree:
            return
        if scheme.has_maximum_principle:
            stored[1:] *= self._least(partial(_for_range, span), stored)
        elif scheme.bounded_names:
            stored[1:] *= self._least(partial(_for_concave_variables, scheme), stored)
        for variable, each in scheme.carried.items():  # the flow stays as it is
            factor = self._least(partial(_for_fraction, variable, each), stored)
            uniform = contract.per_amount(stored[0, variable], stored[0, 0]) * stored[1:, 0]
            scaled = uniform + factor * (stored[1:, variable] - uniform)
            stored[1:, variable] = np.where(factor < 1, scaled, stored[1:, variable])

    def _least(self, factor_for: Factor, stored: NDArray) -> NDArray:
        """For each saved cell, the least factor that any of its parts asks for."""
        series = _legendre_series(self._mesh, self._degree, stored, self._region)
        corner, least = [span.start for span in self._region], np.ones(stored.shape[2:])
        *across, along = self._cuts
        layers = max(1, _PIECES_AT_ONCE // math.prod(map(len, across)))
        for first in range(0, len(along) - 1, layers):
            cuts = [*across, along[first : first + layers + 1]]
            axes = zip(self._overlaps, cuts, strict=True)
            transfers = [overlap.between(faces, self._degree, 0) for overlap, faces in axes]
            cells = [each.widest - start for each, start in zip(transfers, corner, strict=True)]
            layer_span = slice(cells[-1][0], cells[-1][-1] + 1)
            near = {mode: values[..., layer_span] for mode, values in series.items()}
            near_corner = [*corner[:-1], corner[-1] + layer_span.start]
            (parts,) = remap(near, near_corner, transfers).values()
            with np.errstate(all="ignore"):
                factors = factor_for(stored[0][:, *np.ix_(*cells)], parts)
            np.minimum.at(least, np.ix_(*cells), np.nan_to_num(factors).clip(0, 1))
        return least


def _sampled(problem: Problem) -> NDArray:
    return np.array(sampled_cells(list(problem.mesh.cells), _MOST_SAMPLES), dtype=int)


def take_samples(subdomain: Subdomain, in_solid: Sequence[float]) -> list[list[float]]:
    """Collective. Some averages, as [cell, variable], to stand in for the state in estimates."""
    layout, cells = subdomain.layout, _sampled(subdomain.problem)
    is_own = layout.holds(list(cells))
    batch, lane = layout.batch_and_lane(list(cells[:, is_own]))
    samples = np.zeros((cells.shape[1], layout.scheme.variables))
    samples[is_own] += subdomain.state[batch, :, 0, lane]
    subdomain.comm.Allreduce(MPI.IN_PLACE, samples, MPI.SUM)
    samples[subdomain.problem.is_solid(list(cells))] = in_solid
    return list(samples.tolist())


def stand_in(problem: Problem, samples: list[list[float]]) -> StandIn:
    """The state of the nearest sample."""
    lines = list(map(np.unique, _sampled(problem)))
    grid = np.reshape(samples, (*map(len, lines), -1))

    def primitive_at(coords: Sequence[NDArray]) -> Sequence[NDArray]:
        places = zip(lines, containing_cells(problem.mesh, coords), strict=True)
        nearest = [((line[1:] + line[:-1]) / 2).searchsorted(index) for line, index in places]
        return problem.equation.to_primitive(list(np.moveaxis(grid[tuple(nearest)], -1, 0)))

    return StandIn(primitive_at)
