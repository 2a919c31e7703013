"""The lines of a vector in the planes that a picture shows."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pbp.equations.mhd import Mhd
from pbp.errors import InputError
from pbp.io.state import State
from pbp.plotting import sampling
from pbp.plotting.overlay import FieldLines
from pbp.plotting.scales import ROUND_OFF
from pbp.plotting.streamlines import streamlines
from pbp.plotting.view import View

MAGNETIC_FIELD = Mhd.divergence_free
LINES_ALONG_LONGER_SIDE = 30  # where the field has its typical strength
FEWEST_LEVELS = 6
POLYNOMIAL_POINTS = 400  # along the longer side, unless there are more cells; lines need no more


@dataclass(frozen=True)
class _PlaneVector:
    """A vector's components in a plane, on equal cells that fill the view. NaN in a solid."""

    view: View
    across: NDArray
    up: NDArray
    is_zero: bool
    #: Where the plane is, as a heading gives it.
    cut: str

    @property
    def spans(self) -> NDArray:
        return np.array([self.view.span(axis) for axis in self.view.axes])

    @property
    def sides(self) -> NDArray:
        return np.diff(self.spans).ravel()

    def flux(self, earlier: NDArray | None = None) -> NDArray:
        # SciPy is slow to load, and the pictures of other equations do without it.
        from pbp.plotting.flux_function import aligned, flux_function

        flux = flux_function(self.across, self.up, list(self.sides / self.across.shape))
        return aligned(flux, np.isfinite(self.across), earlier)

    def placed(self, in_unit_square: Sequence[NDArray]) -> list[NDArray]:
        return [self.spans[:, 0] + line * self.sides for line in in_unit_square]


def is_mhd(state: State) -> bool:
    """By its variables, since asking for a user's equation would run it."""
    return state.header.variables.conserved[: len(Mhd.conserved)] == Mhd.conserved


class LineTracer:
    """Traces a vector in each of some states in turn, so that the frames match."""

    def __init__(
        self, states: Sequence[State], views: Sequence[View], vector: str, polynomial: bool
    ) -> None:
        _require_vector(states[0], vector)
        if len(views[0].axes) == 1:
            raise InputError("drawing field lines needs a plane, and this plot is along a line")
        self._views = views
        self._vector = vector
        self._polynomial = polynomial
        self._is_animated = len(states) > 1
        mesh = states[0].mesh
        self._has_flux_function = vector == MAGNETIC_FIELD and mesh.dim == 2 and not mesh.power
        self._earlier_flux: NDArray | None = None
        # The planes in which the vector has been zero in every state so far, by their place.
        self._empty_planes: dict[int, str] | None = None
        self._common_step = 0.0
        if self._has_flux_function and self._is_animated:
            planes = (self._sample(state, views[0]) for state in states)
            steps = (_flux_step(plane, plane.flux()) for plane in planes if not plane.is_zero)
            self._common_step = max(steps, default=0.0)

    def trace(self, state: State) -> list[FieldLines]:
        """The lines in each view."""
        planes = [self._sample(state, view) for view in self._views]
        self._empty_planes = {
            place: plane.cut
            for place, plane in enumerate(planes)
            if plane.is_zero and (self._empty_planes is None or place in self._empty_planes)
        }
        return [
            FieldLines(plane.placed(self._lines(plane)), has_arrows=not self._has_flux_function)
            for plane in planes
        ]

    def warn_of_empty_planes(self) -> None:
        for cut in (self._empty_planes or {}).values():
            plane = f"the plane {cut}" if cut else "the plane"
            message = f"no field lines are drawn: {self._vector} has no component in {plane}"
            warnings.warn(message, stacklevel=2)

    def _lines(self, plane: _PlaneVector) -> list[NDArray]:
        if plane.is_zero:
            return []
        if self._has_flux_function:
            flux = self._earlier_flux = plane.flux(self._earlier_flux)
            return _contours(flux, self._common_step or _flux_step(plane, flux))
        width, height = plane.sides
        aspect = plane.view.drawn_aspect()
        return streamlines(plane.across / width, plane.up / height, aspect, self._is_animated)

    def _sample(self, state: State, view: View) -> _PlaneVector:
        names = sampling.components(state, self._vector)
        if self._polynomial:
            parts = [sampling.sample_polynomial(state, view, n, POLYNOMIAL_POINTS) for n in names]
        else:
            parts = [sampling.sample_averages(state, view, name) for name in names]
        sizes = np.array([np.nan_to_num(np.abs(part.values)).max() for part in parts])
        is_zero = bool(sizes[list(view.axes)].max() <= ROUND_OFF * sizes.max())
        across, up = (parts[axis].values for axis in view.axes)
        return _PlaneVector(view, across, up, is_zero, sampling.describe_cut(parts[0]))


def _require_vector(state: State, name: str) -> None:
    vectors = state.header.variables.vectors
    if name in vectors:
        return
    if name in state.field_names:
        cause = f"{name} is not a vector"
    elif name == MAGNETIC_FIELD:
        cause = f"{state.path.name} has no magnetic field"
    else:
        cause = f"{state.path.name} has no vector {name!r}"
    advice = f"name one of {', '.join(vectors)}" if vectors else "this equation has no vectors"
    raise InputError(f"field lines: {cause}; {advice}")


def _flux_step(plane: _PlaneVector, flux: NDArray) -> float:
    """The flux between neighbouring lines, such that the map shows through them."""
    aspect = plane.view.drawn_aspect()
    width, height = plane.sides * max(aspect, 1) / (aspect, 1)  # of a square on the longer side
    slopes = np.hypot(plane.up * width, plane.across * height)
    # Weighted by itself, so that regions without a field have no say.
    typical_slope = np.nansum(slopes**2) / np.nansum(slopes)
    whole = np.nanmax(flux) - np.nanmin(flux)
    return float(min(typical_slope / LINES_ALONG_LONGER_SIDE, whole / FEWEST_LEVELS))


def _contours(flux: NDArray, step: float) -> list[NDArray]:
    """In the unit square. No level is at zero, where a region without a field has its noise."""
    if not step:  # the field is all divergence
        return []
    steps = flux / step
    levels = np.arange(np.ceil(np.nanmin(steps) - 0.5), np.nanmax(steps) - 0.5) + 0.5
    x, y = (np.linspace(0, 1, count) for count in flux.shape)
    contours = Figure().add_subplot().contour(x, y, steps.T, levels, corner_mask=False)
    return [line for level in contours.allsegs for line in level if len(line) > 1]
