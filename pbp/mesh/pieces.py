"""Where some cells of one mesh meet the leaves of a refined one. `remap` has the words."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.cells import Mesh
from pbp.mesh.leaf_order import children_of
from pbp.mesh.remap import Overlap
from pbp.mesh.tree import Tree
from pbp.method.basis import modes


class Pieces(NamedTuple):
    """Their targets are of one level. Those of any one target are in the order of the sources."""

    level: int
    overlaps: list[Overlap]
    numbers: NDArray  # of the sources, in the list that was given
    sources: NDArray  # [piece, axis]
    targets: NDArray

    def part(self, index: NDArray | slice) -> "Pieces":
        arrays = self.numbers, self.sources, self.targets
        return Pieces(self.level, self.overlaps, *(each[index] for each in arrays))

    def _by_axis(self) -> Iterator[tuple[Overlap, NDArray, NDArray, NDArray]]:
        """With the sources, and the faces of the targets."""
        for overlap, sources, targets in zip(
            self.overlaps, self.sources.T, self.targets.T, strict=True
        ):
            yield overlap, sources, overlap.faces(targets), overlap.faces(targets + 1)

    def exist(self) -> NDArray:
        tests = [(lower < n + 1) & (n < upper) for _, n, lower, upper in self._by_axis()]
        return np.asarray(np.all(tests, axis=0))

    def are_both_whole(self) -> NDArray:
        tests = [(lower == n) & (upper == n + 1) for _, n, lower, upper in self._by_axis()]
        return np.asarray(np.all(tests, axis=0))

    def onto_targets(self, source_degree: int, degree: int) -> "Weights":
        axes = [
            each.weights(n, lower, upper, source_degree, degree)[:2]
            for each, n, lower, upper in self._by_axis()
        ]
        return Weights(*zip(*axes, strict=True))

    def onto_themselves(self, source_degree: int, degree: int) -> "Weights":
        axes = [
            each.weights(n, np.maximum(lower, n), np.minimum(upper, n + 1), source_degree, degree)
            for each, n, lower, upper in self._by_axis()
        ]
        return Weights(*zip(*(axis[:2] for axis in axes), strict=True))


class Weights(NamedTuple):
    """By axis, as `Overlap.weights` has them. Legendre series are [mode, variable, piece]."""

    of_modes: tuple[NDArray, ...]
    of_volume: tuple[NDArray, ...]

    def shares(self) -> NDArray:
        return np.asarray(math.prod(each[0, 0] for each in self.of_modes))

    def volumes(self) -> NDArray:
        return np.asarray(math.prod(each[0] for each in self.of_volume))

    def amounts(self, series: NDArray) -> NDArray:
        """The integrals over the true volume, as [variable, piece]."""
        return _applied([each[None] for each in self.of_volume], series)[0]

    def project(self, series: NDArray) -> NDArray:
        return _applied(list(self.of_modes), series)


def _applied(tables: list[NDArray], series: NDArray) -> NDArray:
    """One axis after the other."""
    dim, (degree, source_degree) = len(tables), np.subtract(tables[0].shape[:2], 1).tolist()
    found = dict(zip(modes(source_degree, dim), series, strict=True))
    for axis, table in enumerate(tables):
        given, found = found, {}
        for mode, values in given.items():
            for order in range(degree + 1 - sum(mode[:axis])):
                new = (*mode[:axis], order, *mode[axis + 1 :])
                found[new] = found.get(new, 0.0) + table[order, mode[axis]] * values
    return np.array([found[mode] for mode in modes(degree, dim)])


def pieces_of(source: Mesh, cells: NDArray, target: Mesh, tree: Tree) -> Iterator[Pieces]:
    """Of cells [cell, axis] of the source. The tree refines the target."""
    numbers, targets = np.arange(len(cells)), np.empty((len(cells), 0), dtype=np.int64)
    for axis in range(tree.dim):
        first, stop = Overlap(source, target, axis).targets_of(cells[numbers, axis])
        counts = np.maximum(stop - first, 0)
        index = np.arange(counts.sum()) + (first - counts.cumsum() + counts).repeat(counts)
        numbers = numbers.repeat(counts)
        targets = np.column_stack([targets.repeat(counts, axis=0), index])
    for level in range(tree.levels + 1):
        overlaps = [Overlap(source, target.halved(level), axis) for axis in range(tree.dim)]
        pieces = Pieces(level, overlaps, numbers, cells[numbers], targets)
        pieces = pieces.part(pieces.exist())
        is_split = tree.is_split(level, list(pieces.targets.T))
        yield pieces.part(~is_split)
        numbers = pieces.numbers[is_split].repeat(2**tree.dim)
        targets = children_of(pieces.targets[is_split]).reshape(-1, tree.dim)
