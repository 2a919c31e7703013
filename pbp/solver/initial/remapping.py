"""Starting from a solution that was saved on another mesh or degree. A rank reads its part only."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError
from pbp.inputs.initial_from import KEY
from pbp.mesh.cells import Mesh
from pbp.mesh.geometry import mode_means, to_legendre
from pbp.mesh.remap import Overlap, Series, remap
from pbp.method.basis import modes
from pbp.parallel.together import together
from pbp.quadrature.columns import runs
from pbp.solver.initial.projection import steady_state_of
from pbp.solver.initial.remap_limiter import Factor, make_admissible
from pbp.solver.initial.steady_state import SavedSolution, SteadyState, widened
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Layout, Region, write_region
from pbp.solver.storage.sampling import requirements

_VALUES_AT_ONCE = 1 << 20
_LEAST_COVER = 1e-6  # of a cell: a smaller share of fluid is lost in round-off
_PIECES_AT_ONCE = 1 << 17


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
    return remapping.new.report(comm)


class NewCells:
    """Completes and checks a rank's projected cells."""

    def __init__(self, problem: Problem, saved: SavedSolution, scheme: Scheme) -> None:
        self._saved, self._scheme = saved, scheme
        lower, upper = saved.data_range or (-math.inf, math.inf)
        least, greatest = problem.bounds or (lower, upper)
        #: That a scalar law keeps.
        self.span = max(lower, least), min(upper, greatest)
        self.typical: list[float] = []
        self.least, self.reshaped = math.inf, 0

    def report(self, comm: MPI.Comm) -> Remapped:
        """Collective."""
        typical = comm.allreduce(self.typical, op=max)
        data_range = []
        if self._scheme.has_maximum_principle:
            ends = [comm.allreduce(self.least, op=min), typical[0], *self._saved.data_range]
            data_range = [min(ends), max(ends)]
        warnings = []
        if count := comm.allreduce(self.reshaped):
            warnings.append(
                f"{KEY}: the solid is not that of the saved state in {count:,} cells, so the "
                "totals differ from the saved ones; new fluid takes the state of the fluid "
                "beside it"
            )
        return Remapped(data_range, typical, warnings)

    def finish(
        self,
        problem: Problem,
        stored: NDArray,
        cells: list[NDArray],
        mend: Callable[[NDArray], None],
    ) -> NDArray:
        """From [mode, variable, *cell] to [*cell, variable, mode]. `mend` is a steady state's."""
        is_fluid = ~problem.is_solid(cells)
        solid_share = stored[0, -1] if self._saved.has_solid else 0.0
        self.reshaped += int(np.count_nonzero(solid_share != ~is_fluid))
        if self._saved.has_solid:
            stored = self._without_solid(problem, stored, cells, is_fluid)
        with np.errstate(all="ignore"):
            mend(stored.swapaxes(0, 1))
        stored, fluid = stored[:, : self._scheme.variables], [index[is_fluid] for index in cells]
        self._check_and_record(problem, stored[0][:, is_fluid], fluid)
        return np.moveaxis(np.where(is_fluid, stored, 0.0), (0, 1), (-1, -2))

    def _without_solid(
        self, problem: Problem, stored: NDArray, cells: list[NDArray], is_fluid: NDArray
    ) -> NDArray:
        """A cell that reaches deep into the saved solid gets the mean of the rest of it."""
        stored, cover = stored[:, :-2], stored[0, -2]
        if (is_lost := is_fluid & (cover < _LEAST_COVER)).any():
            place = problem.mesh.describe_cell(index[is_lost][0] for index in cells)
            raise InputError(
                f"{KEY}: the cell at {place} is fluid, but lies inside the solid of the saved "
                "state, which has nothing to start it from; keep mesh.solid as it was there"
            )
        stored[0] /= np.maximum(cover, _LEAST_COVER)
        stored[1:] *= cover == 1
        return stored

    def _check_and_record(self, problem: Problem, averages: NDArray, cells: list[NDArray]) -> None:
        """Of fluid cells, as [variable, cell]. Another equation may not admit the saved state."""
        if not averages.size:
            return
        with np.errstate(all="ignore"):
            fields = contract.fields(problem.equation, list(averages))
        derived = {name: np.broadcast_to(v, averages.shape[1:]) for name, v in fields.items()}
        for name, values, is_fine, fault in requirements(problem, {}, derived):
            if not is_fine.all():
                first, cause = int(is_fine.argmin()), fault.format(*problem.bounds or ())
                place = problem.mesh.describe_cell(index[first] for index in cells)
                raise InputError(f"{KEY}: {name} = {values[first]:.15g} at {place} {cause}")
        largest = averages[:, averages[0] == averages[0].max()]
        self.typical = max(self.typical, largest[:, np.lexsort(largest[::-1])[-1]].tolist())
        self.least = min(self.least, float(averages[0].min()))


def _count(region: Region) -> int:
    return math.prod(span.stop - span.start for span in region)


class _Remapping:
    def __init__(self, problem: Problem, saved: SavedSolution, layout: Layout) -> None:
        self._problem, self._saved, self._layout = problem, saved, layout
        self._scheme = layout.scheme
        is_same = (saved.mesh, saved.degree) == (problem.mesh, layout.scheme.degree)
        self._steady = (SteadyState if is_same else steady_state_of)(problem, layout.scheme)
        self._overlaps = [Overlap(saved.mesh, problem.mesh, a) for a in range(problem.mesh.dim)]
        self.new = NewCells(problem, saved, layout.scheme)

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
        saved, scheme = self._saved, self._scheme
        stored = read_with_marks(saved, self._steady, box)
        if saved.degree:
            least = _BoxPieces(saved.mesh, saved.degree, self._overlaps, box).least
            make_admissible(scheme, stored[:, : scheme.variables], self.new.span, least)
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
        cells, sources = list(np.mgrid[region]), self._sources_of(region)
        return self.new.finish(
            self._problem,
            stored,
            cells,
            lambda at: self._steady.mend(self._saved, sources, at, cells),
        )


def read_with_marks(saved: SavedSolution, steady: SteadyState, box: Region) -> NDArray:
    """All that is to be projected, as [mode, variable, x, y, z]."""
    return (_extended if saved.has_solid else _by_mode)(saved, steady, box)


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


class _BoxPieces:
    def __init__(
        self, mesh: Mesh, degree: int, overlaps: Sequence[Overlap], region: Region
    ) -> None:
        self._mesh, self._degree, self._overlaps, self._region = mesh, degree, overlaps, region
        self._cuts = [each.cuts_in(span) for each, span in zip(overlaps, region, strict=True)]

    def least(self, factor_for: Factor, stored: NDArray) -> NDArray:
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
