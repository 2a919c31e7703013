"""The lines of a vector over a map: contours of its flux function, or else streamlines."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from pbp.equations import IsothermalMhd, Mhd
from pbp.errors import InputError
from pbp.io.state import State
from pbp.plotting.samples import (
    components,
    describe_cut,
    on_faces,
    sample_averages,
    sample_polynomial,
)
from pbp.plotting.scales import ROUND_OFF
from pbp.plotting.views import View

MAGNETIC_FIELD = Mhd.divergence_free
LINES_ALONG_LONGER_SIDE = 30  # where the field has its typical strength
FEWEST_LEVELS = 6
POLYNOMIAL_POINTS = 400  # along the longer side, unless there are more cells; lines need no more
LINES_AT_UNIT_DENSITY = 30  # Matplotlib's
FEWEST_LINES = 3  # across a strip
SEEDS_ALONG_LONGER_SIDE = 12
SEEDED_LENGTH = 0.3  # of a line from a fixed seed, as a share of the map's sides
NOISE = 1e-9  # of the largest speed: below that the direction is round-off's
# White in a dark outline shows on every colour of every map.
LINE_COLOR, LINE_WIDTH, ARROW_SIZE, LINES_LAYER = "white", 0.55, 0.6, 2.0
OUTLINE = withStroke(linewidth=1.25, foreground=(0.0, 0.0, 0.0, 0.65))

Overlay = Callable[[Axes], None]


def is_mhd(state: State) -> bool:
    """By its variables, since asking for a user's equation would run it."""
    conserved = state.header.variables.conserved
    return any(conserved[: len(each.conserved)] == each.conserved for each in (Mhd, IsothermalMhd))


class _Plane:
    """A vector's components in a view, on equal cells that fill it. NaN in a solid."""

    def __init__(self, state: State, view: View, vector: str, polynomial: bool) -> None:
        names = components(state, vector)
        if polynomial:
            parts = [sample_polynomial(state, view, n, POLYNOMIAL_POINTS) for n in names]
        else:
            parts = [sample_averages(state, view, name) for name in names]
        sizes = np.array([np.nan_to_num(np.abs(part.values)).max() for part in parts])
        self.is_zero = sizes[list(view.axes)].max() <= ROUND_OFF * sizes.max()
        self.across, self.up = (parts[axis].values for axis in view.axes)
        self.cut = describe_cut(parts[0])
        self.lower, self.upper = np.transpose([view.span(axis) for axis in view.axes])
        aspect = view.drawn_aspect()
        #: The map's width and height, as shares of its longer side.
        self.shape = np.array([aspect, 1]) / max(aspect, 1)

    def grid(self, values: NDArray) -> list[NDArray]:
        """The coordinates of values that reach from edge to edge."""
        return list(map(np.linspace, self.lower, self.upper, values.shape))

    def flux(self, earlier: NDArray | None = None) -> NDArray:
        # SciPy is slow to load, and the pictures of other equations do without it.
        from pbp.plotting.flux_function import aligned, flux_function

        flux = flux_function(self.across, self.up, (self.upper - self.lower) / self.across.shape)
        return aligned(flux, np.isfinite(self.across), earlier)

    def flux_step(self, flux: NDArray) -> float:
        """The flux between neighbouring lines, such that the map shows through them."""
        width, height = (self.upper - self.lower) / self.shape  # of a square on the longer side
        slopes = np.hypot(self.up * width, self.across * height)
        # Weighted by itself, so that regions without a field have no say.
        typical_slope = np.nansum(slopes**2) / np.nansum(slopes)
        whole = np.nanmax(flux) - np.nanmin(flux)
        return float(min(typical_slope / LINES_ALONG_LONGER_SIDE, whole / FEWEST_LEVELS))


class LineTracer:
    """Traces a vector in each of some states in turn, so that the frames match."""

    def __init__(
        self, states: Sequence[State], views: Sequence[View], vector: str, polynomial: bool
    ) -> None:
        _require_vector(states[0], vector)
        if len(views[0].axes) == 1:
            raise InputError("drawing field lines needs a plane, and this plot is along a line")
        self._states, self._views, self._vector = states, views, vector
        self._plane = partial(_Plane, vector=vector, polynomial=polynomial)
        mesh = states[0].mesh
        self._has_flux_function = vector == MAGNETIC_FIELD and mesh.dim == 2 and not mesh.power
        self._flux: NDArray | None = None
        self._common_step = 0.0
        if self._has_flux_function and len(states) > 1:
            planes = (self._plane(state, views[0]) for state in states)
            steps = (plane.flux_step(plane.flux()) for plane in planes if not plane.is_zero)
            self._common_step = max(steps, default=0.0)

    def warn_of_empty_planes(self) -> None:
        for view in self._views:
            if all((plane := self._plane(state, view)).is_zero for state in self._states):
                message = f"{self._vector} has no component in the plane {plane.cut}".rstrip()
                warnings.warn(f"no field lines are drawn: {message}", stacklevel=2)

    def trace(self, state: State) -> list[Overlay | None]:
        """What draws the lines in each view."""
        return [self._overlay(self._plane(state, view)) for view in self._views]

    def _overlay(self, plane: _Plane) -> Overlay | None:
        if plane.is_zero:
            return None
        if not self._has_flux_function:
            return partial(_draw_streamlines, plane, len(self._states) > 1)
        flux = self._flux = plane.flux(self._flux)
        step = self._common_step or plane.flux_step(flux)  # zero if the field is all divergence
        return partial(_draw_contours, plane, flux / step) if step else None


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


def _draw_contours(plane: _Plane, steps: NDArray, axes: Axes) -> None:
    """No level is at zero, where a region without a field has its noise."""
    levels = np.arange(np.ceil(np.nanmin(steps) - 0.5), np.nanmax(steps) - 0.5) + 0.5
    if levels.size:
        style: dict[str, Any] = {"colors": LINE_COLOR, "linewidths": LINE_WIDTH, "linestyles": "-"}
        lines = axes.contour(*plane.grid(steps), steps.T, levels, corner_mask=False, **style)
        lines.set(path_effects=[OUTLINE], zorder=LINES_LAYER)


def _draw_streamlines(plane: _Plane, has_fixed_seeds: bool, axes: Axes) -> None:
    """Matplotlib fills the map evenly, but its choice of lines changes abruptly with the field.

    Lines of one length from fixed seeds change only as the field does.
    """
    speed = np.hypot(plane.across, plane.up)
    largest = np.nanmax(speed)
    u, v = (
        _on_half_cells(np.where(speed < NOISE * largest, 0, part / largest))
        for part in (plane.across, plane.up)
    )
    counts = np.maximum(LINES_ALONG_LONGER_SIDE * plane.shape, FEWEST_LINES)
    settings: dict[str, Any] = {"density": tuple(counts / LINES_AT_UNIT_DENSITY)}
    if has_fixed_seeds:
        settings = {
            "start_points": plane.lower + _seeds(plane.shape) * (plane.upper - plane.lower),
            "broken_streamlines": False,
            "maxlength": SEEDED_LENGTH,
            "minlength": 0.01,
        }
    settings |= {"color": LINE_COLOR, "linewidth": LINE_WIDTH, "zorder": LINES_LAYER}
    (x, y), earlier = plane.grid(u), len(axes.patches)
    lines = axes.streamplot(x, y, u.T, v.T, arrowsize=ARROW_SIZE, **settings).lines
    for artist in (lines, *axes.patches[earlier:]):  # with the arrowheads
        artist.set(path_effects=[OUTLINE], in_layout=False)


def _seeds(shape: NDArray) -> NDArray:
    """A lattice that is skewed, so that a field along an axis does not pile its lines up."""
    count = round(np.prod(np.maximum(SEEDS_ALONG_LONGER_SIDE * shape, FEWEST_LINES)))
    places = np.arange(count) + 0.5
    golden_ratio = (1 + 5**0.5) / 2
    seeds = np.column_stack([places / count, places * golden_ratio % 1])
    return seeds if shape[0] >= shape[1] else seeds[:, ::-1]


def _on_half_cells(values: NDArray) -> NDArray:
    """At the centres, faces and corners, so that lines reach the map's edge and that of a solid."""
    for _ in range(2):
        values = np.insert(on_faces(values), range(1, len(values) + 1), values, axis=0).T
    return values
