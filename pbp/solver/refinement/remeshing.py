"""Taking a rank's state to another tree, one level at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.tree import TILE, Tree, distinct, is_among
from pbp.parallel.partition import Partition
from pbp.simd import WIDTH
from pbp.solver.compilation import Calls
from pbp.solver.refinement import families
from pbp.solver.storage.layout import Layout
from pbp.solver.subdomain import Subdomain

_FAMILIES_AT_ONCE = 1 << 10  # so that the copies stay small beside the state


def _parents(tree: Tree, keys: NDArray) -> NDArray:
    """The batches that these are children of."""
    level, cells = tree.place(keys)
    return tree.key(level - 1, [index >> 1 for index in cells]) & -WIDTH


def _generations(old: Tree, keys: NDArray) -> NDArray:
    """For `Subdomain.adopt`. A batch is made on the rank of those that it comes from."""
    is_child = (keys >= old.strides[-1]) & ~is_among(old.parents(keys), old.splits)
    return np.asarray(1 + is_child - is_among(keys & -TILE, old.splits))


def _in_runs(keys: NDArray) -> Iterator[NDArray]:
    return (keys[n : n + _FAMILIES_AT_ONCE] for n in range(0, len(keys), _FAMILIES_AT_ONCE))


class Remesher:
    def __init__(self, subdomain: Subdomain) -> None:
        """Collective."""
        self._subdomain = subdomain
        sample = subdomain.arguments, families.sample_generations()
        calls: Calls = {families.refine: sample, families.coarsen: sample}
        self._refine, self._coarsen = subdomain.compiler.load("families", families.ROUTINES, calls)

    def move_to(self, target: Tree, partition: Partition) -> None:
        """Collective. The new cells' nodes are not yet limited."""
        subdomain = self._subdomain
        while (tree := subdomain.layout.tree) != target:
            made = self._make(subdomain.layout, tree.towards(target))
            subdomain.adopt(made, partial(_generations, tree), partition)
        subdomain.complete_mesh()

    def _make(self, old: Layout, tree: Tree) -> Layout:
        """Fill the spare state with what this rank's batches become."""
        subdomain, state = self._subdomain, self._subdomain.state
        splits = is_among(old.keys & -TILE, tree.splits)
        joins = (old.levels > 0) & ~is_among(tree.parents(old.keys), tree.splits)
        joined = distinct(_parents(tree, old.keys[joins]))
        children, exist = tree.children(old.keys[splits], WIDTH)
        keys = np.sort(np.concatenate([old.keys[~(splits | joins)], joined, children[exist]]))
        new = old.with_keys(keys, tree)
        result = subdomain.spare_state(new)
        if len(keys):
            state.take(old.keys.searchsorted(keys), axis=0, out=result, mode="clip")

        for parents in _in_runs(old.keys[splits]):
            children, exist = tree.children(parents, WIDTH)
            fine = np.empty((children.size, *state.shape[1:]))
            data, fine_data = self._auxiliary(parents, children, exist)
            coarse = state[old.keys.searchsorted(parents)]
            self._refine(subdomain.arguments, (coarse, data, fine, fine_data))
            result[keys.searchsorted(children[exist])] = fine[exist.ravel()]
        for parents in _in_runs(joined):
            children, exist = tree.children(parents, WIDTH)
            coarse = np.empty((len(parents), *state.shape[1:]))
            data, fine_data = self._auxiliary(parents, children, exist)
            fine = state.take(old.keys.searchsorted(children.ravel()), axis=0, mode="clip")
            self._coarsen(subdomain.arguments, (coarse, data, fine, fine_data))
            result[keys.searchsorted(parents)] = coarse
        return new

    def _auxiliary(
        self, parents: NDArray, children: NDArray, exist: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Of some batches, and of their children in the order of their families."""
        if not self._subdomain.scheme.auxiliary.size:
            return np.empty((0, 0, WIDTH)), np.empty((0, 0, WIDTH))
        keys = distinct(np.concatenate([parents, children[exist]]))
        values = self._subdomain.kept_rows.rows(keys)
        places = keys.searchsorted(parents), keys.searchsorted(children.ravel())
        return values[places[0]], values.take(places[1], axis=0, mode="clip")
