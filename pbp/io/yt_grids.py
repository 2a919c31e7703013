"""A refined mesh as nested boxes, which is how yt takes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.mesh.cells import Mesh
from pbp.mesh.geometry import relative_volumes
from pbp.mesh.leaf_order import children_of, in_box
from pbp.mesh.tree import TILE, Tree, is_among


@dataclass(frozen=True)
class Grid:
    """Cells of one level. Those that are split are covered by grids of the next."""

    level: int
    first: NDArray
    shape: NDArray
    #: The number of the one grid that holds it, or -1.
    parent: int


def load_refined(
    yt: Any,
    mesh: Mesh,
    tree: Tree,
    fields: dict[str, tuple[NDArray, str]],
    solid: NDArray,
    **settings: Any,
) -> Any:
    """`fields` has the leaves' values with their units, and `settings` go to yt."""
    grids, shape, (lower, upper) = _nested_grids(tree), (*mesh.cells, 1, 1)[:3], settings["bbox"].T
    of_leaves = np.stack([values for values, _ in fields.values()])
    described = []
    for grid, values in zip(grids, _on_grids(mesh, tree, grids, of_leaves, solid), strict=True):
        finer, size = mesh.halved(grid.level), (*grid.shape, 1, 1)[:3]
        ends = np.array([grid.first, grid.first + grid.shape])
        edges = np.array([lower, upper])
        # yt compares these with its own by their bits.
        inner = finer.lower + ends * finer.spacing
        edges[:, : mesh.dim] = np.where(ends == finer.cells, finer.upper, inner)
        data: dict[Any, Any] = {  # by their full names, since one may be "level"
            ("stream", name): (own.reshape(size, order="F"), unit)
            for (name, (_, unit)), own in zip(fields.items(), values, strict=True)
        }
        place = {"left_edge": edges[0], "right_edge": edges[1], "dimensions": size}
        described.append({**data, **place, "level": grid.level})
    dataset = yt.load_amr_grids(described, shape, **settings)
    # yt finds the parents with an absolute tolerance, and the dimension from level 0 alone.
    dataset.stream_handler.parent_ids[:] = [grid.parent for grid in grids]
    dataset.dimensionality = mesh.dim
    _keep_missing_axes_whole(dataset, mesh.dim)
    if mesh.dim < 3 and len(grids) > 1:
        dataset.proj = partial(_project, dataset.proj, dataset.coordinates, mesh.dim)
    return dataset


def _project(
    project: Any, coordinates: Any, dim: int, field: Any, axis: Any, *rest: Any, **named: Any
) -> Any:
    """yt halves the cells along both axes of a projection, even one that the mesh lacks."""
    if dim == 1 or coordinates.axis_id[axis] < dim:
        raise InputError(
            f"yt would project a refined {dim}D mesh wrongly along this axis; take a slice or a "
            "profile, or use state.to_xarray(level)"
        )
    return project(field, axis, *rest, **named)


def _keep_missing_axes_whole(dataset: Any, dim: int) -> None:
    """In 1D, yt 4.4 halves the cells' width along y too, and then reads past its arrays."""
    from yt.frontends.stream.data_structures import StreamGrid, StreamHierarchy

    class WholeGrid(StreamGrid):
        __slots__ = ()

        def _setup_dx(self) -> None:
            super()._setup_dx()
            self.dds[dim:] = self.ds.domain_width[dim:]

    class Hierarchy(StreamHierarchy):
        grid = WholeGrid

    dataset._index_class = Hierarchy


def _on_grids(
    mesh: Mesh, tree: Tree, grids: Sequence[Grid], of_leaves: NDArray, solid: NDArray
) -> list[NDArray]:
    """Each grid's [field, cell], with x fastest. A split cell has the mean over its fluid."""
    boxes = (in_box(list(map(np.arange, g.first, g.first + g.shape))) for g in grids)
    wanted = [tree.key(grid.level, list(box.T)) for grid, box in zip(grids, boxes, strict=True)]
    keys = np.sort(np.concatenate(wanted))
    is_leaf = ~is_among(keys & -TILE, tree.splits)
    values, fluid = np.empty((len(of_leaves), len(keys))), np.empty(len(keys))
    values[:, is_leaf], fluid[is_leaf] = of_leaves, ~solid
    for level in reversed(range(tree.levels)):
        span = tree.on_level(keys, level)
        parents = span.start + np.flatnonzero(~is_leaf[span])
        cells = children_of(np.stack(tree.place(keys[parents])[1], axis=-1))
        children = keys.searchsorted(tree.key(level + 1, list(np.moveaxis(cells, -1, 0))))
        volumes = relative_volumes(mesh.halved(level + 1), cells[..., -1])
        weights = volumes * fluid[children]
        fluid[parents] = weights.sum(axis=1) / volumes.sum(axis=1)
        weights[fluid[parents] == 0] = 1  # which keeps the values of a solid
        weights /= weights.sum(axis=1, keepdims=True)
        values[:, parents] = np.sum(values[:, children] * weights, axis=-1, where=weights > 0)
    return [values[:, keys.searchsorted(own)] for own in wanted]


def _nested_grids(tree: Tree) -> list[Grid]:
    """Parents come before their children."""
    grids = [Grid(0, np.zeros(tree.dim, dtype=int), np.array(tree.cells), -1)]
    holders = np.zeros(len(tree.splits), dtype=int)  # the grid that each split tile lies in
    for level in range(tree.levels):
        here, above = (tree.on_level(tree.splits, n) for n in (level, level + 1))
        first = np.stack(tree.place(tree.splits[here])[1], axis=1)
        stop = first + 1
        stop[:, 0] = np.minimum(first[:, 0] + TILE, tree.cells[0] << level)
        parents, box_of_tile = holders[here], np.arange(len(first))
        for axis in range(tree.dim):
            first, stop, parents, joined = _join(first, stop, parents, axis)
            box_of_tile = joined[box_of_tile]
        below = tree.splits[here].searchsorted(tree.parents(tree.splits[above]))
        holders[above] = len(grids) + box_of_tile[below]
        for low, high, parent in zip(2 * first, 2 * stop, parents, strict=True):
            grids.append(Grid(level + 1, low, high - low, int(parent)))
    return grids


def _join(
    first: NDArray, stop: NDArray, parents: NDArray, axis: int
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Join boxes that share a whole face along an axis, and tell which box each became part of."""
    section = np.column_stack([parents, np.delete(first, axis, 1), np.delete(stop, axis, 1)])
    order = np.lexsort([first[:, axis], *section.T])
    first, stop, section = first[order], stop[order], section[order]
    begins = np.ones(len(order), dtype=bool)
    begins[1:] = (section[1:] != section[:-1]).any(axis=1) | (first[1:, axis] != stop[:-1, axis])
    joined = np.empty_like(order)
    joined[order] = np.cumsum(begins) - 1
    return first[begins], stop[np.roll(begins, -1)], section[begins, 0], joined
