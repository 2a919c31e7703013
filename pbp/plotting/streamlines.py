"""Lines along a vector that has no flux function, traced by Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

LINES_AT_UNIT_DENSITY = 30  # Matplotlib's
LINES_ALONG_LONGER_SIDE = 30
FEWEST_LINES = 3  # across a strip
SEEDS_ALONG_LONGER_SIDE = 12
SEEDED_LENGTH = 0.3  # of a line from a fixed seed, as a share of the map's sides
NOISE = 1e-9  # of the largest speed: below that the direction is round-off's


def streamlines(across: NDArray, up: NDArray, aspect: float, fixed_seeds: bool) -> list[NDArray]:
    """In the unit square, for components in the cells that are in that square's units.

    Matplotlib fills the map evenly, but its choice of lines changes abruptly with the field.
    Lines of one length from fixed seeds change only as the field does.
    """
    sides = np.array([aspect, 1]) / max(aspect, 1)
    speed = np.hypot(across, up)
    largest = np.nanmax(speed)
    u, v = (
        _on_half_cells(np.where(speed < NOISE * largest, 0, part / largest))
        for part in (across, up)
    )
    counts = np.maximum(LINES_ALONG_LONGER_SIDE * sides, FEWEST_LINES)
    settings: dict[str, Any] = {"density": tuple(counts / LINES_AT_UNIT_DENSITY)}
    if fixed_seeds:
        settings = {
            "start_points": _seeds(sides),
            "broken_streamlines": False,
            "maxlength": SEEDED_LENGTH,
            "minlength": 0.01,
        }
    x, y = (np.linspace(0, 1, count) for count in u.shape)
    traced = Figure().add_subplot().streamplot(x, y, u.T, v.T, **settings)
    return [_without_repeats(np.asarray(path.vertices)) for path in traced.lines.get_paths()]


def _without_repeats(line: NDArray) -> NDArray:
    """Matplotlib may give a seed twice, and an arrowhead there would have no direction."""
    return np.asarray(line[np.diff(line, axis=0, prepend=np.nan).any(axis=1)])


def _seeds(sides: NDArray) -> NDArray:
    """A lattice that is skewed, so that a field along an axis does not pile its lines up."""
    count = round(np.prod(np.maximum(SEEDS_ALONG_LONGER_SIDE * sides, FEWEST_LINES)))
    places = np.arange(count) + 0.5
    golden_ratio = (1 + 5**0.5) / 2
    seeds = np.column_stack([places / count, places * golden_ratio % 1])
    return seeds if sides[0] >= sides[1] else seeds[:, ::-1]


def _on_half_cells(values: NDArray) -> NDArray:
    """At the centres, faces and corners, so that lines reach the map's edge and that of a solid."""
    for _ in range(2):
        padded = np.pad(values, [(1, 1), (0, 0)], constant_values=np.nan)
        below, above = padded[:-1], padded[1:]
        finer = np.empty((2 * len(values) + 1, values.shape[1]))
        finer[1::2] = values
        finer[::2] = (np.fmin(below, above) + np.fmax(below, above)) / 2  # these pass over a NaN
        values = finer.T
    return values
