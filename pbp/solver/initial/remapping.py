"""Starting from a solution that was saved on another mesh or degree. A rank reads its part only."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError
from pbp.inputs.origin import KEY
from pbp.mesh.cells import describe_place
from pbp.mesh.remap import Overlap, Series, remap
from pbp.method.basis import modes
from pbp.parallel.together import together
from pbp.solver.initial.pieces import Pieces, legendre_series
from pbp.solver.initial.saved_rest import SavedRest, SavedSolution, saved_rest
from pbp.solver.problem import Problem
from pbp.solver.sampling import requirements
from pbp.solver.storage.access import Region, write_region
from pbp.solver.storage.layout import Layout

_VALUES_AT_ONCE = 1 << 20
_LEAST_COVER = 1e-6  # of a cell: a smaller share of fluid is lost in round-off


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


def _runs(span: slice, length: float) -> Iterator[slice]:
    step = max(1, int(length))
    return (slice(n, min(n + step, span.stop)) for n in range(span.start, span.stop, step))


def _count(region: Region) -> int:
    return math.prod(span.stop - span.start for span in region)


class _Remapping:
    def __init__(self, problem: Problem, saved: SavedSolution, layout: Layout) -> None:
        self._problem, self._saved, self._layout = problem, saved, layout
        self._scheme = layout.scheme
        self._rest = saved_rest(problem, layout.scheme, saved)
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
        for layers in _runs(along, saved_layers * self._overlaps[-1].refinement):
            box = self._sources_of((*across, layers))
            series = self._read(box)
            for slab in _runs(layers, cells_at_once / _count(tuple(across))):
                yield (*across, slab), self._project(series, box, (*across, slab))

    def _read(self, box: Region) -> Series:
        saved, rest = self._saved, self._rest
        stored = _extended(saved, rest, box) if saved.has_solid else _by_mode(rest, box)
        pieces = Pieces(saved.mesh, saved.degree, self._overlaps, box)
        pieces.make_admissible(self._scheme, stored[:, : self._scheme.variables], self._span)
        return legendre_series(saved.mesh, saved.degree, stored, box)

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
            self._rest.mend(stored.swapaxes(0, 1), cells, self._sources_of(region))
        stored = stored[:, : scheme.variables]
        self._survey(stored[0][:, is_fluid], [index[is_fluid] for index in cells])
        return np.moveaxis(np.where(is_fluid, stored, 0.0), (0, 1), (-1, -2))

    def _without_solid(self, stored: NDArray, cells: list[NDArray], is_fluid: NDArray) -> NDArray:
        """A cell that reaches deep into the saved solid gets the mean of the rest of it."""
        stored, cover = stored[:, :-2], stored[0, -2]
        if (is_lost := is_fluid & (cover < _LEAST_COVER)).any():
            place = self._place([index[is_lost] for index in cells], 0)
            raise InputError(
                f"{KEY}: the cell at {place} is fluid, but lies inside the solid of the saved "
                "state, which has nothing to start it from; keep mesh.solid as it was there"
            )
        stored[0] /= np.maximum(cover, _LEAST_COVER)
        stored[1:] *= cover == 1
        return stored

    def _place(self, cells: list[NDArray], which: int) -> str:
        mesh = self._problem.mesh
        return describe_place([float(mesh.coordinate(a, i[which])) for a, i in enumerate(cells)])

    def _survey(self, averages: NDArray, cells: list[NDArray]) -> None:
        """Of fluid cells, as [variable, cell]. Another equation may not admit the saved state."""
        if not averages.size:
            return
        with np.errstate(all="ignore"):
            fields = contract.fields(self._problem.equation, list(averages))
        derived = {name: np.broadcast_to(v, averages.shape[1:]) for name, v in fields.items()}
        for name, values, is_fine, fault in requirements(self._problem, {}, derived):
            if not is_fine.all():
                first, cause = int(is_fine.argmin()), fault.format(*self._problem.bounds or ())
                place = self._place(cells, first)
                raise InputError(f"{KEY}: {name} = {values[first]:.15g} at {place} {cause}")
        largest = averages[:, averages[0] == averages[0].max()]
        self.typical = max(self.typical, largest[:, np.lexsort(largest[::-1])[-1]].tolist())
        self.least = min(self.least, float(averages[0].min()))


def _by_mode(rest: SavedRest, box: Region) -> NDArray:
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(rest.read(box).swapaxes(0, 1))


def _extended(saved: SavedSolution, rest: SavedRest, box: Region) -> NDArray:
    """A solid cell that touches fluid gets the mean of those cells: a finer staircase enters it.

    Two more variables tell which cells now have a state, and which are solid.
    """
    spans = list(zip(box, saved.mesh.cells, strict=True))
    wider = tuple(slice(max(s.start - 1, 0), min(s.stop + 1, count)) for s, count in spans)
    pads = [(int(span.start == 0), int(span.stop == count)) for span, count in spans]
    stored = np.pad(_by_mode(rest, wider), [(0, 0), (0, 0), *pads])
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
