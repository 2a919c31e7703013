"""The solution from its coefficients: the polynomial at any points, and derived fields."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.errors import InputError
from pbp.inputs.derived import Derived, PointValues, Slopes
from pbp.inputs.gradients import Polynomials, Series, change_across
from pbp.io import snapshot
from pbp.io.snapshot import Region
from pbp.mesh.cells import Mesh
from pbp.mesh.geometry import mode_means, to_stored
from pbp.method.basis import basis_values

EDGE_TOLERANCE = 1e-9  # in cells
CELLS_AT_ONCE = 2**16

Fields = dict[str, NDArray]


def locate(mesh: Mesh, points: ArrayLike) -> tuple[NDArray, NDArray]:
    """Each point's cell and its offset in [-1, 1] there. A face belongs to the cell above it."""
    points = np.asarray(points, dtype=float)
    if points.ndim == 1 and mesh.dim in (1, len(points)):
        points = points.reshape(-1, mesh.dim)
    if points.ndim != 2 or points.shape[1] != mesh.dim:
        raise InputError(f"points must have the shape (n, {mesh.dim}), not {points.shape}")
    counts = np.array(mesh.cells)
    position = (points - mesh.lower) / mesh.spacing
    inside = ((position >= -EDGE_TOLERANCE) & (position <= counts + EDGE_TOLERANCE)).all(axis=1)
    if not inside.all():
        raise InputError(
            f"the point {points[~inside][0].tolist()} lies outside the domain, "
            f"{list(mesh.lower)} to {list(mesh.upper)}"
        )
    cells = np.clip(np.floor(position).astype(int), 0, counts - 1)
    return cells, 2 * (position - cells) - 1


def locate_in_fluid(
    mesh: Mesh, points: ArrayLike, is_solid: Callable[[NDArray], NDArray]
) -> tuple[NDArray, NDArray, NDArray]:
    """As `locate`, but a solid's surface belongs to the fluid. Also tells which points are inside.

    `is_solid` takes cells, indexed [point, axis].
    """
    cells, offsets = locate(mesh, points)
    inside = np.array(is_solid(cells))
    across = np.where(abs(offsets) >= 1 - 2 * EDGE_TOLERANCE, np.sign(offsets), 0).astype(int)
    across[(cells + across < 0) | (cells + across >= mesh.cells)] = 0
    for axes in sorted(itertools.product((0, 1), repeat=mesh.dim), key=sum):
        shifts = across * axes
        tried = np.flatnonzero(inside & shifts.any(axis=1))
        if tried.size:
            moved = tried[~is_solid(cells[tried] + shifts[tried])]
            cells[moved] += shifts[moved]
            offsets[moved] -= 2 * shifts[moved]
            inside[moved] = False
    return cells, offsets, inside


def gather(mesh: Mesh, read: Callable[[Region], NDArray], cells: NDArray) -> NDArray:
    """What `read` gives for scattered cells, taken a few layers of the mesh at a time."""
    nothing = read((slice(0, 0),) * mesh.dim)
    gathered = np.empty((len(cells), *nothing.shape[mesh.dim :]), nothing.dtype)
    layer_bytes = 8 * np.prod(mesh.cells[:-1] + gathered.shape[1:], dtype=int)
    batches = cells[:, -1] // max(1, snapshot.READ_BYTES // layer_bytes)
    for batch in np.unique(batches):
        chosen = cells[batches == batch]
        first, last = chosen.min(axis=0), chosen.max(axis=0)
        box = read(tuple(map(slice, first, last + 1)))
        gathered[batches == batch] = box[tuple((chosen - first).T)]
    return gathered


def values_at(coefficients: NDArray, degree: int, offsets: NDArray) -> NDArray:
    """From [point, variable, mode] and each point's offset to [point, variable]."""
    return (coefficients * basis_values(degree, offsets)[:, None, :]).sum(axis=-1)


def cells_in(mesh: Mesh, region: Region) -> tuple[NDArray, ...]:
    spans = zip(region, mesh.cells, strict=True)
    return np.ix_(*(np.arange(*span.indices(count)) for span, count in spans))


def _with_span(region: Region, axis: int, cells: range) -> Region:
    return (*region[:axis], slice(cells.start, cells.stop, cells.step), *region[axis + 1 :])


def in_slabs(mesh: Mesh, region: Region) -> Iterator[Region]:
    """The region in pieces, which keeps the temporary arrays of derivatives small."""
    *others, last = (range(count)[span] for count, span in zip(mesh.cells, region, strict=True))
    layers = max(CELLS_AT_ONCE // max(math.prod(map(len, others)), 1), 1)
    for first in range(0, max(len(last), 1), layers):
        yield _with_span(region, mesh.dim - 1, last[first : first + layers])


@dataclass(frozen=True)
class DerivedFields:
    """Some fields at one time."""

    derived: Derived
    names: Sequence[str]
    degree: int
    time: float
    periodic: Sequence[bool]
    #: A region's Legendre coefficients, indexed [x, y, z, variable, mode], and NaN in a solid.
    read: Callable[[Region], NDArray]

    def of_averages(self, averages: NDArray, region: Region) -> Fields:
        """From the average state and the average derivatives, at each cell's centroid."""
        mesh = self.derived.mesh
        cells = cells_in(mesh, region)
        series = self.derivatives(partial(self._read_shifted, region), cells[-1])
        means = mode_means(mesh, self.degree, cells[-1])
        return self.at_centroids(
            cells, averages, lambda *of: to_stored(series(*of), means, mesh.dim)[0]
        )

    def at_centroids(self, cells: Sequence[NDArray], averages: NDArray, slopes: Slopes) -> Fields:
        mesh = self.derived.mesh
        shifts = [0.0] * (mesh.dim - 1) + [sum(mode_means(mesh, 1, cells[-1]))]
        coords = list(map(mesh.coordinate, range(mesh.dim), cells, shifts))
        return self._at(coords, averages, slopes)

    def at_points(self, coefficients: NDArray, region: Region, offsets: NDArray) -> Fields:
        """At the same offsets (point, axis) in every cell: indexed [x, y, z, point]."""

        def shifted(axis: int, shift: int) -> NDArray:
            return self._read_shifted(region, axis, shift)[..., None, :, :]

        cells = [index[..., None] for index in cells_in(self.derived.mesh, region)]
        return self.at_offsets(coefficients[..., None, :, :], shifted, cells, offsets)

    def at_offsets(
        self,
        coefficients: NDArray,
        shifted: Callable[[int, int], NDArray],
        cells: Sequence[NDArray],
        offsets: NDArray,
    ) -> Fields:
        """The offsets are [..., axis]. `shifted` gives the series of each cell's neighbour."""
        mesh = self.derived.mesh
        basis = basis_values(self.degree, offsets.reshape(-1, mesh.dim)).T
        basis = basis.reshape(len(basis), *offsets.shape[:-1])
        coords = list(map(mesh.coordinate, range(mesh.dim), cells, np.moveaxis(offsets, -1, 0)))
        u = np.asarray(sum(coefficients[..., n] * mode[..., None] for n, mode in enumerate(basis)))
        series = self.derivatives(shifted, cells[-1])
        return self._at(coords, u, lambda *of: sum(map(np.multiply, series(*of), basis)))

    def _read_shifted(self, region: Region, axis: int, shift: int) -> NDArray:
        """The coefficients of each cell's neighbour, or NaN if it has none."""
        count = self.derived.mesh.cells[axis]
        own = range(count)[region[axis]]
        if not (shift and own):
            return self.read(region)
        moved = range(own.start + shift, own.stop + shift, own.step)
        # Only the outermost layer may be past a side, or on another rank.
        inner, outer = (moved[1:], moved[0]) if shift < 0 else (moved[:-1], moved[-1])
        is_outside = not (self.periodic[axis] or 0 <= outer < count)
        outer = outer - shift if is_outside else outer % count
        layer = self.read(_with_span(region, axis, range(outer, outer + 1)))
        parts = [np.full_like(layer, np.nan) if is_outside else layer]
        if inner:
            parts.append(self.read(_with_span(region, axis, inner)))
        return np.concatenate(parts[::-shift], axis)

    def derivatives(
        self, shifted: Callable[[int, int], NDArray], radial_cells: NDArray
    ) -> Callable[[str, int], Series]:
        """From a variable and an axis to the derivative's series. Nothing is read before."""
        mesh = self.derived.mesh

        @cache
        def polynomials(axis: int, shift: int) -> Polynomials:
            series = np.ascontiguousarray(np.moveaxis(shifted(axis, shift), (-2, -1), (0, 1)))
            radii = radial_cells + (shift if axis == mesh.dim - 1 else 0)
            means = mode_means(mesh, self.degree, radii)
            average = [to_stored(each, means, mesh.dim)[0] for each in series]
            return Polynomials(self.derived.equation, self.degree, list(series), average)

        def derivative(name: str, axis: int) -> Series:
            below, own, above = polynomials(axis, -1), polynomials(0, 0), polynomials(axis, 1)
            faces = (below, 1), (own, 0), (own, 1), (above, 0)
            change = list(map(change_across, *(each.trace(name, axis, n) for each, n in faces)))
            return [mode / mesh.spacing[axis] for mode in own.derivative(name, axis, change)]

        return derivative

    def _at(self, coords: Sequence[NDArray], u: NDArray, slopes: Slopes) -> Fields:
        with np.errstate(all="ignore"):
            # NumPy's functions may round differently on arrays that are not contiguous.
            state = list(np.ascontiguousarray(np.moveaxis(u, -1, 0)))
            place = PointValues(self.derived, coords, self.time, state, slopes)
            fields = self.derived.field_values(place, self.names)
            values = {name: fields[name] if name in fields else place[name] for name in self.names}
        return {name: np.zeros(u.shape[:-1]) + value for name, value in values.items()}
