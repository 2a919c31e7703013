"""Which line or plane of cells a panel shows."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.io.evaluation import locate
from pbp.io.snapshot import Region
from pbp.io.state import State
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.plotting.cover import Cover

PIXELS = 1600  # along a panel's longer side, at most
MOST_SAMPLES_PER_CELL = 32
LONGEST_TRUE_ASPECT = 20  # a thinner strip is stretched, or nothing in it could be seen


@dataclass(frozen=True)
class View:
    #: The uniform mesh of `level`.
    mesh: Mesh
    #: The cells to read. A plane of more cells than pixels takes every n-th one.
    region: Region
    #: Where the view crosses its cells along each axis that is cut, in [-1, 1].
    cut_offsets: Mapping[int, float]
    #: The finest that any of the states has.
    level: int

    @cached_property
    def cover(self) -> Callable[[State], Cover]:
        """A state's leaves in the view. It keeps the last state's."""
        return lru_cache(1)(partial(Cover, region=self.region, level=self.level, axes=self.axes))

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes that are drawn."""
        return tuple(axis for axis in range(self.mesh.dim) if axis not in self.cut_offsets)

    def cells(self, axis: int) -> NDArray:
        return np.arange(*self.region[axis].indices(self.mesh.cells[axis]))

    def span(self, axis: int) -> tuple[float, float]:
        cells = self.region[axis]
        lower, upper = self.mesh.coordinate(axis, [cells.start, cells.stop], -1.0)
        return float(lower), float(upper)

    def drawn_aspect(self) -> float:
        """A plane's width over its height, in the picture."""
        (width,), (height,) = (np.diff(self.span(axis)) for axis in self.axes)
        return float(np.clip(width / height, 1 / LONGEST_TRUE_ASPECT, LONGEST_TRUE_ASPECT))

    def samples_per_cell(self, pixels: int) -> int:
        """How many points of the polynomial the picture can tell apart, along each axis."""
        if self.level and len(self.axes) == 1:
            return MOST_SAMPLES_PER_CELL  # a coarse cell may be wide
        if any(cells.step > 1 for cells in self.region):
            return 1
        longest = max(len(self.cells(axis)) for axis in self.axes)
        return min(MOST_SAMPLES_PER_CELL, max(1, pixels // longest))


def axis_labels(mesh: Mesh) -> tuple[str, ...]:
    return ("z", "r")[-mesh.dim :] if mesh.power else AXIS_NAMES[: mesh.dim]


def choose_views(
    mesh: Mesh, cut: Mapping[str, float], window: Mapping[str, tuple[float, float]], level: int = 0
) -> list[View]:
    """The cut through the window. A 3D mesh that is not cut gives its three middle planes."""
    mesh = mesh.halved(level)
    cut, window = _by_axis_name(mesh, cut), _by_axis_name(mesh, window)
    if len(cut) == mesh.dim:
        raise InputError("a cut across every axis leaves nothing to draw")
    if both := cut.keys() & window.keys():
        raise InputError(f"{min(both)} has both a cut and a window")
    whole = zip(AXIS_NAMES, zip(mesh.lower, mesh.upper, strict=True), strict=False)
    ranges = {name: _overlap(name, span, window.get(name, span)) for name, span in whole}
    cuts = [cut] if cut or mesh.dim < 3 else [{name: sum(ranges[name]) / 2} for name in "zyx"]
    return [_view(mesh, level, one, ranges) for one in cuts]


def _by_axis_name(mesh: Mesh, given: Mapping[str, Any]) -> dict[str, Any]:
    """An axis goes by its label in the picture too."""
    labelled = dict(zip(axis_labels(mesh), AXIS_NAMES, strict=False))
    named = {}
    for typed, place in given.items():
        name = labelled.get(typed, typed)
        if name not in labelled.values():
            raise InputError(f"a {mesh.dim}D mesh has no axis {typed!r}")
        if name in named:
            raise InputError(f"the axis {name} is given twice, under both of its names")
        named[name] = place
    return named


def _overlap(
    name: str, domain: tuple[float, float], window: tuple[float, float]
) -> tuple[float, float]:
    lower, upper = max(domain[0], window[0]), min(domain[1], window[1])
    if not lower < upper:
        raise InputError(
            f"the window {name}={window[0]:g}:{window[1]:g} holds nothing of the domain, "
            f"where {name} runs from {domain[0]:g} to {domain[1]:g}"
        )
    return lower, upper


def _view(
    mesh: Mesh, level: int, cut: Mapping[str, float], ranges: Mapping[str, tuple[float, float]]
) -> View:
    for name, position in cut.items():
        lower, upper = ranges[name]
        if not lower <= position <= upper:
            raise InputError(
                f"the cut {name}={position:g} lies outside the domain, "
                f"where {name} runs from {lower:g} to {upper:g}"
            )
    spans = np.array([(cut[name],) * 2 if name in cut else span for name, span in ranges.items()])
    (firsts, lasts), (first_offsets, last_offsets) = locate(mesh, spans.T)
    is_plane = mesh.dim - len(cut) == 2
    region, cut_offsets = [], {}
    for axis, name in enumerate(ranges):
        first, stop = int(firsts[axis]), int(lasts[axis]) + 1
        if name in cut:
            cut_offsets[axis] = float(first_offsets[axis])
        elif stop > first + 1 and np.isclose(last_offsets[axis], -1):
            stop -= 1  # the window ends on this cell's lower face
        region.append(slice(first, stop, math.ceil((stop - first) / PIXELS) if is_plane else 1))
    return View(mesh, tuple(region), cut_offsets, level)
