"""Projecting piecewise polynomials onto another mesh and degree, exactly and axis by axis.

A *piece* is where a source cell meets a target cell. Places are counted in source cells. Every sum
has a fixed order, so a cell's result does not depend on which others are computed with it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.cells import Mesh
from pbp.method.basis import Mode, gauss_rule, legendre_values

Series = dict[Mode, NDArray]  # Legendre coefficients, each indexed [variable, x, y, z]

_FACE_ULPS = 16  # two faces that are so close are one
_TOUCH = 0.01  # of a cell, which is more than round-off


class Transfer(NamedTuple):
    """Along one axis. A slot is one of a target's pieces; an unused one has no weight."""

    sources: NDArray  # [slot, target]
    widest: NDArray  # [target], the source of its largest piece
    weights: NDArray  # [target's order, source's order, slot, target]
    mean_weights: NDArray  # [source's order, slot, target], for the mean over the true volume


class Overlap:
    """How the cells of two meshes meet along one axis."""

    def __init__(self, source: Mesh, target: Mesh, axis: int) -> None:
        self._source, self._target, self._axis = source, target, axis
        self._power = source.power if axis == source.dim - 1 else 0
        reach = max(abs(source.lower[axis]), abs(source.upper[axis]))
        self._grain = min(_FACE_ULPS * np.finfo(float).eps * reach / source.spacing[axis], 0.01)
        #: Target cells in a source cell.
        self.refinement = source.spacing[axis] / target.spacing[axis]

    def faces(self, numbers: NDArray) -> NDArray:
        source, axis = self._source, self._axis
        places = self._target.coordinate(axis, numbers, -1.0) - source.lower[axis]
        places = places / source.spacing[axis]
        return np.where(abs(places - places.round()) <= self._grain, places.round(), places)

    def is_covered(self) -> bool:
        first, last = self.faces(np.array([0, self._target.cells[self._axis]]))
        return bool(first >= 0 and last <= self._source.cells[self._axis])

    def sources_of(self, targets: slice) -> slice:
        first, last = self.faces(np.array([targets.start, targets.stop]))
        return slice(int(np.floor(first)), int(np.ceil(last)))

    def targets_of(self, sources: NDArray) -> tuple[NDArray, NDArray]:
        """The first and the stop for each. Any that only touches it may be among them."""
        ends = (np.add.outer([0, 1], sources) - self.faces(np.array(0))) * self.refinement
        first, last = np.floor(np.add(ends, [[-_TOUCH], [_TOUCH]])).astype(np.int64)
        return np.maximum(first, 0), np.minimum(last + 1, self._target.cells[self._axis])

    def cuts_in(self, sources: slice) -> NDArray:
        """The faces of these source cells, and all target faces between them, in order."""
        origin, count = self.faces(np.array(0)), self._target.cells[self._axis]
        first, last = (np.array([sources.start, sources.stop]) - origin) * self.refinement
        faces = self.faces(np.arange(max(int(first) - 1, 0), min(int(last) + 2, count) + 1))
        inside = faces[(faces > sources.start) & (faces < sources.stop)]
        return np.union1d(inside, np.arange(sources.start, sources.stop + 1.0))

    def onto(self, targets: slice, source_degree: int, degree: int) -> Transfer:
        faces = self.faces(np.arange(targets.start, targets.stop + 1))
        return self.between(faces, source_degree, degree)

    def between(self, faces: NDArray, source_degree: int, degree: int) -> Transfer:
        """Onto the cells between these faces."""
        lower, upper = faces[:-1], faces[1:]
        first, stop = np.floor(lower), np.ceil(upper)
        cells = first + np.arange(int((stop - first).max()))[:, None]
        weights, mean_weights, shares = self.weights(cells, lower, upper, source_degree, degree)
        mean_weights = mean_weights / sum(mean_weights[0]) if self._power else mean_weights
        sources = np.minimum(cells, stop - 1).astype(int)
        widest = first.astype(int) + shares.argmax(axis=0)
        return Transfer(sources, widest, weights, mean_weights)

    def weights(
        self, cells: NDArray, lower: NDArray, upper: NDArray, source_degree: int, degree: int
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Of source cells, for targets between two faces, and their shares of those.

        They are those of a `Transfer`, but the mean's are not yet divided by the true volume.
        """
        begins, ends = np.clip(lower - cells, 0, 1), np.clip(upper - cells, 0, 1)
        shares = (ends - begins) / (upper - lower)
        weights = np.zeros((degree + 1, source_degree + 1, *cells.shape))
        mean_weights = np.zeros(weights.shape[1:])
        count = (source_degree + max(degree, self._power)) // 2 + 1
        for point, weight in zip(*gauss_rule(count), strict=True):
            within = begins + (ends - begins) * (1 + point) / 2
            given = _legendre(source_degree, within)
            tests = _legendre(degree, ((cells - lower) + within) / (upper - lower))
            weights += tests[:, None] * (weight * shares * given)
            mean_weights += weight * shares * self._area(cells + within) * given
        weights *= (2 * np.arange(degree + 1) + 1).reshape(-1, 1, *[1] * cells.ndim)
        is_same_cell = (shares == 1) & (ends - begins == 1)
        weights[..., is_same_cell] = np.eye(degree + 1, source_degree + 1)[..., None]
        return weights, mean_weights if self._power else weights[0], shares

    def _area(self, places: NDArray) -> NDArray:
        radius = self._source.coordinate(self._axis, places, -1.0)
        return np.asarray(radius**self._power)


def _legendre(degree: int, fractions: NDArray) -> NDArray:
    """Indexed [order, *place], at these fractions of a cell."""
    values = legendre_values(degree, 2 * fractions.ravel() - 1)
    return values.T.reshape(degree + 1, *fractions.shape)


def remap(series: Series, corner: Sequence[int], transfers: Sequence[Transfer]) -> Series:
    """`corner` is the series' first source cell. Mode 0 becomes the mean over the true volume."""
    for axis, (first, transfer) in enumerate(zip(corner, transfers, strict=True)):
        series = _along(series, axis, first, transfer)
    return series


def _along(series: Series, axis: int, first: int, transfer: Transfer) -> Series:
    result: Series = {}
    for mode in [mode for mode in series if mode[axis] == 0]:
        before, after = mode[:axis], mode[axis + 1 :]
        orders = range(len(transfer.mean_weights))
        line = [series[key] for m in orders if (key := (*before, m, *after)) in series]
        # Differences from one cell make a constant exactly constant.
        base = line[0].take(transfer.widest - first, axis + 1)
        rows = list(transfer.weights[: len(transfer.weights) - sum(before)])
        if not any(mode):
            rows[0] = transfer.mean_weights
        sums = [np.zeros_like(base) for _ in rows]
        for slot, sources in enumerate(transfer.sources):
            for order, coefficients in enumerate(line):
                values = coefficients.take(sources - first, axis + 1) - (0.0 if order else base)
                for total, row in zip(sums, rows, strict=True):
                    total += row[order, slot].reshape(-1, *[1] * len(after)) * values
        sums[0] += base
        result.update({(*before, order, *after): total for order, total in enumerate(sums)})
    return result
