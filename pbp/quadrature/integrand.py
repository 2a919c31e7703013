"""Functions of position as the quadrature sees them: values at points, ranges over boxes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.intervals import Interval, as_interval
from pbp.mesh.cells import Mesh
from pbp.quadrature.columns import finite, runs, take
from pbp.quadrature.phase import Phased, as_phased

Functions = Callable[[Sequence[Any]], Sequence[Any]]  # of the coordinates

TOLERANCE = 1e-4  # of a cell's mean size: a smaller error calls for no finer look
FLOOR = 1e-3  # of the typical size: no cell counts as smaller, or every tail would be bisected
_FRINGE = 100  # how much larger a relative error may be in a cell that holds little
_FACE_ULPS = 8  # a jump so near a face lies on it
_LATTICE_POINTS = 1 << 21  # over the whole mesh, for data without intervals
_VALUES_AT_ONCE = 1 << 17
_QUARTERS = np.linspace(0, 1, 5)


class Boxes(NamedTuple):
    corner: NDArray  # the position of the cell's lower corner
    lower: NDArray
    upper: NDArray  # equal to `lower` along the axes that a line or a slab lacks

    @property
    def number(self) -> int:
        return self.corner.shape[1]


class Range(NamedTuple):
    low: NDArray
    high: NDArray
    switches: Any = False  # [item]: whether a jump or a kink may lie in the box

    @property
    def span(self) -> NDArray:
        return self.high - self.low

    @property
    def least(self) -> NDArray:
        """Of |u|."""
        return finite(np.maximum(np.maximum(self.low, -self.high), 0.0))

    def beyond(self, low: NDArray, high: NDArray) -> NDArray:
        """How far it exceeds the samples' range, after allowing that range again on each side."""
        return np.fmax(np.fmax(self.high - high, low - self.low) - (high - low), 0.0)


class Integrand:
    """`typical` is each variable's largest size that fills a whole cell.

    `fast` may give the same values as `functions` at less cost, on arrays and intervals.
    """

    def __init__(
        self, mesh: Mesh, functions: Functions, typical: NDArray, fast: Functions | None = None
    ) -> None:
        self._mesh, self._as_written, self._functions = mesh, functions, fast or functions
        self.axes, self.variables = list(range(mesh.dim)), list(range(len(typical)))
        self.has_intervals = self._drop_what_is_constant()
        #: If set, the data are read only between these two corners, and go on unchanged beyond.
        self.hull: NDArray | None = None
        self.dim = len(self.axes)
        self.typical = typical[self.variables, None]
        self.spacing = np.array(mesh.spacing)[self.axes]
        self._first_centre = [mesh.coordinate(axis, 0) for axis in range(mesh.dim)]
        reach = np.maximum(np.abs(mesh.lower), np.abs(mesh.upper))[self.axes]
        #: Per axis, the share of a cell within which round-off blurs a place.
        self.round_off = np.minimum(_FACE_ULPS * np.finfo(float).eps * reach / self.spacing, 0.01)
        per_axis = math.log2(_LATTICE_POINTS / mesh.cell_count) / mesh.dim
        self._lattice_levels = min(int(per_axis), 15 // mesh.dim)

    def _drop_what_is_constant(self) -> bool:
        """False if the data cannot be evaluated on intervals, as a Python function cannot."""
        mesh, varies = self._mesh, []
        for axis in self.axes:
            # Arrays, since a number that happened to be 0 would pass for a constant factor.
            coords: list[Any] = [np.array([x]) for x in mesh.lower]
            coords[axis] = Interval(np.array([mesh.lower[axis]]), np.array([mesh.upper[axis]]))
            try:
                varies.append([isinstance(value, Interval) for value in self._as_written(coords)])
            except Exception:  # an equation of the user's may fail on intervals in any way
                return False
        self.axes, self.variables = (np.flatnonzero(np.any(varies, n)).tolist() for n in (1, 0))
        return True

    def _checked(self, coords: Sequence[NDArray]) -> tuple[Sequence[Any], NDArray]:
        """Every variable, and where they are admissible. A subclass may ask for more."""
        u = self._functions(coords)
        return u, np.all(np.isfinite(np.broadcast_arrays(*u, *coords)), axis=0)

    def _with_idle_axes(self, coords: Sequence[Any]) -> list[Any]:
        if self.hull is not None:
            coords = list(map(np.clip, coords, *self.hull))
        given = dict(zip(self.axes, coords, strict=True))
        return [given.get(axis, idle) for axis, idle in enumerate(self._first_centre)]

    def _stack(self, u: Sequence[Any], shape: tuple[int, ...]) -> NDArray:
        stacked = np.empty((len(self.variables), *shape))
        for row, variable in enumerate(self.variables):
            stacked[row] = u[variable]
        return stacked

    def error_scale(self, scale: NDArray) -> NDArray:
        """A peak's tail, or a sliver of a large body, needs little accuracy for its own size."""
        return np.maximum(scale, np.minimum(self.typical, _FRINGE * scale))

    def whole_cells(self, cells: NDArray) -> Boxes:
        """For global indices [axis of the mesh, cell]."""
        corner = np.array([self._mesh.coordinate(axis, cells[axis], -1.0) for axis in self.axes])
        return Boxes(corner, np.zeros_like(corner), np.ones_like(corner))

    def positions(self, corner: NDArray, fractions: Any) -> list[NDArray]:
        """Never within round-off of a face."""
        axes = zip(corner, fractions, self.round_off, self.spacing, strict=True)
        return [
            x + np.minimum(np.maximum(s, round_off), 1 - round_off) * dx
            for x, s, round_off, dx in axes
        ]

    def values(self, coords: Sequence[NDArray]) -> NDArray:
        shape = np.broadcast_shapes(*map(np.shape, coords))
        if 0 in shape:  # a Python function need not cope with no points
            return np.empty((len(self.variables), *shape))
        return self._stack(self._functions(self._with_idle_axes(coords)), shape)

    def checked_values(self, coords: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
        """The values, and where they are admissible."""
        u, is_fine = self._checked(self._with_idle_axes(coords))
        return self._stack(u, is_fine.shape), is_fine

    def enclose(self, coords: Sequence[Any]) -> Range:
        """For coordinates that are intervals or arrays."""
        shape = np.broadcast_shapes(*(np.shape(as_interval(x).low) for x in coords))
        u = [as_interval(value) for value in self._functions(self._with_idle_axes(coords))]
        switches = np.zeros(shape, dtype=bool)
        for variable in self.variables:
            switches |= u[variable].switches
        low, high = self._stack([v.low for v in u], shape), self._stack([v.high for v in u], shape)
        return Range(np.fmax(low, -np.inf), np.fmin(high, np.inf), switches)  # NaN tells nothing

    def range_of(self, boxes: Boxes, level: int = 0) -> Range:
        """From intervals, or else from a lattice that keeps its points as `level` halves a cell."""
        if self.has_intervals:
            ends = (self.positions(boxes.corner, end) for end in (boxes.lower, boxes.upper))
            return self.enclose(list(map(Interval, *ends)))
        steps = np.linspace(0, 1, 2 ** max(self._lattice_levels - level, 2) + 1)
        parts = []
        for run in runs(boxes.number, _VALUES_AT_ONCE // len(steps) ** self.dim):
            values = self.on_grid(take(boxes, run), [steps] * self.dim)
            values = values.reshape(len(values), -1, values.shape[-1])
            parts.append([np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)])
        low, high = np.concatenate(parts, axis=-1)
        return Range(low, high, np.zeros(boxes.number, dtype=bool))

    def phase(self, boxes: Boxes, scale: NDArray) -> NDArray:
        """That of `quadrature.phase`, over the variables that vary enough. Infinite if unknown."""
        phase = np.zeros(boxes.number)
        ends = (self.positions(boxes.corner, end) for end in (boxes.lower, boxes.upper))
        coords = self._with_idle_axes(list(map(Phased, map(Interval, *ends))))
        try:
            u = self._as_written(coords)
        except Exception:  # as on intervals
            return phase + np.inf
        for variable, least in zip(self.variables, TOLERANCE * scale, strict=True):
            value = as_phased(u[variable])
            phase = np.maximum(phase, np.where(value.span <= least, 0.0, value.phase))
        return np.fmin(phase, np.inf)

    def grid(self, boxes: Boxes, steps: Sequence[NDArray]) -> list[NDArray]:
        """Coordinates [*step per axis, box] of the given fractions of each box."""
        places = zip(boxes.lower, boxes.upper, np.ix_(*steps), strict=True)
        return self.positions(boxes.corner, [a + s[..., None] * (b - a) for a, b, s in places])

    def on_grid(self, boxes: Boxes, steps: Sequence[NDArray]) -> NDArray:
        return self.values(self.grid(boxes, steps))

    def unseen(
        self, boxes: Boxes, bounds: Range, low: NDArray, high: NDArray, are_lines: bool = False
    ) -> NDArray:
        """How far the data may lie outside samples that range from `low` to `high`.

        Intervals overstate a range where a name occurs twice in a formula. That slack shrinks
        with the box, while a spot keeps its height in the part that holds it.
        """
        excess = bounds.beyond(low, high)
        if not self.has_intervals:
            return excess
        suspects = np.flatnonzero(excess.any(axis=0))
        if len(suspects):
            parts = self.parts(take(boxes, suspects), are_lines)
            closer = Range(parts.low.min(axis=1), parts.high.max(axis=1))
            left = closer.beyond(low[:, suspects], high[:, suspects])
            is_slack = (left <= excess[:, suspects] / 2) & (left <= self.typical)
            excess[:, suspects] = np.where(is_slack, 0.0, left)
        return excess

    def parts(self, boxes: Boxes, are_lines: bool = False) -> Range:
        """Ranges [variable, part, box] of the quarters along each axis that the boxes have."""
        found, dim = [], 1 if are_lines else self.dim
        for run in runs(boxes.number, _VALUES_AT_ONCE // (len(_QUARTERS) - 1) ** dim):
            some, ends = take(boxes, run), []
            for steps in (_QUARTERS[:-1], _QUARTERS[1:]):
                if not are_lines:
                    ends.append(self.grid(some, [steps] * dim))
                else:
                    places = some.lower + steps[:, None, None] * (some.upper - some.lower)
                    ends.append(self.positions(some.corner, places.swapaxes(0, 1)))
            bounds = self.enclose(list(map(Interval, *ends)))
            shape = (len(_QUARTERS) - 1) ** dim, some.number
            found.append([part.reshape(*part.shape[: -dim - 1], *shape) for part in bounds])
        return Range(*(np.concatenate(field, axis=-1) for field in zip(*found, strict=True)))
