"""Refined snapshots without a solver, and what they hold by plain NumPy."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.polynomial import legendre

from pbp.equations import Euler
from pbp.io.datasets import Slab, light_types
from pbp.io.leaf_slabs import leaf_slabs
from pbp.io.snapshot import Header, VariableNames
from pbp.io.writer import write_snapshot
from pbp.mesh.cells import Mesh
from pbp.mesh.tree import Tree
from pbp.method.basis import modes

GAMMA = 1.5


def random_tree(cells, levels, seed=0, periodic=False, spots=2):
    """With the finest level around some random places."""
    tree, rng = Tree(cells, levels, [periodic] * len(cells)), np.random.default_rng(seed)
    places = [rng.integers(0, n << (levels - 1), spots) for n in cells]
    return tree.splitting(tree.tile(levels - 1, places))


def level_map(tree):
    """The level of the leaf over each cell of the finest level."""
    found = np.zeros([n << tree.levels for n in tree.cells], dtype=int)
    levels, places = tree.place(tree.splits)
    for level, x, *others in zip(levels, *places, strict=True):
        width = 1 << (tree.levels - level)
        spans = [
            slice(x * width, (x + 8) * width),
            *(slice(n * width, (n + 1) * width) for n in others),
        ]
        found[tuple(spans)] = level + 1
    return found


def leaves_of(tree):
    """In the order of a file: the levels, and the cells [leaf, axis]."""
    found = level_map(tree).T
    steps = (slice(None, None, 1 << (tree.levels - n)) for n in range(tree.levels + 1))
    cells = [np.argwhere(found[(s,) * tree.dim] == n)[:, ::-1] for n, s in enumerate(steps)]
    return np.repeat(range(len(cells)), list(map(len, cells))), np.concatenate(cells)


def basis(degree, offsets):
    """[..., mode], for offsets [..., axis]."""
    along = legendre.legvander(offsets, degree)
    axes = range(offsets.shape[-1])
    return np.stack([along[..., axes, mode].prod(-1) for mode in modes(degree, len(axes))], -1)


def gauss(count, dim):
    points, weights = legendre.leggauss(count)
    grid = np.array(list(itertools.product(range(count), repeat=dim)))
    return points[grid], (weights / 2)[grid].prod(axis=1)


@dataclass
class Solution:
    """An ideal gas on the unit cube, unless it is given another equation and case."""

    tree: Tree
    degree: int = 2
    geometry: str = "cartesian"
    equation: object = None
    case: str = f'[equation]\nsystem = "euler"\ngamma = {GAMMA}\n'

    def __post_init__(self):
        dim = self.tree.dim
        self.mesh = Mesh((0.0,) * dim, (1.0,) * dim, self.tree.cells, self.geometry)
        self.equation = self.equation or Euler(dim, gamma=GAMMA)
        self.levels, self.cells = leaves_of(self.tree)
        self.widths = np.array(self.mesh.spacing) / 2.0 ** self.levels[:, None]
        self.solid = np.zeros(len(self.cells), dtype=bool)
        self.series = None  # Legendre's, [leaf, variable, mode]

    def points(self, offsets):
        """[leaf, point, axis]."""
        return (self.cells[:, None] + (1 + offsets) / 2) * self.widths[:, None]

    def project(self, conserved):
        """Of a function from [..., axis] to [..., variable]."""
        offsets, weights = gauss(self.degree + 2, self.tree.dim)
        tests = basis(self.degree, offsets)
        tests = tests * weights[:, None] / (weights @ tests**2)
        self.series = np.einsum("lpv,pm->lvm", conserved(self.points(offsets)), tests)
        return self

    def randomize(self, seed=0, roughness=0.03):
        rng, dim = np.random.default_rng(seed), self.tree.dim
        shape = len(self.cells), dim + 2, len(modes(self.degree, dim))
        self.series = rng.uniform(-roughness, roughness, shape)
        self.series[..., 0] = rng.uniform(1, 2, shape[:2]) * [1, *[0.5] * dim, 5]
        return self

    def leaf_at(self, points):
        numbers = np.zeros([n << self.tree.levels for n in self.tree.cells], dtype=int)
        for number, (level, cell) in enumerate(zip(self.levels, self.cells, strict=True)):
            width = 1 << (self.tree.levels - level)
            numbers[tuple(map(slice, cell * width, (cell + 1) * width))] = number
        return numbers[tuple(np.moveaxis((points * numbers.shape).astype(int), -1, 0))]

    def at(self, points):
        """[..., variable], and NaN in a solid."""
        leaf = self.leaf_at(points)
        offsets = 2 * (points / self.widths[leaf] - self.cells[leaf]) - 1
        values = (self.series[leaf] * basis(self.degree, offsets)[..., None, :]).sum(axis=-1)
        return np.where(self.solid[leaf][..., None], np.nan, values)

    def averages(self, level):
        """[x, y, z, variable], over the fluid's true volume, by quadrature on the finest cells."""
        dim, finest = self.tree.dim, self.mesh.halved(self.tree.levels)
        offsets, weights = gauss(self.degree + 2, dim)
        cells = np.moveaxis(np.indices(finest.cells), 0, -1)[..., None, :]
        points = (cells + (1 + offsets) / 2) * finest.spacing
        values = self.at(points)
        weights = (weights * points[..., -1] ** finest.power)[..., None] * np.isfinite(values)
        blocks = [n for count in self.mesh.halved(level).cells for n in (count, -1)]
        blocks[1::2] = [1 << (self.tree.levels - level)] * dim
        amounts, volumes = (
            np.nansum(each, axis=-2).reshape(*blocks, -1).sum(axis=tuple(range(1, 2 * dim, 2)))
            for each in (values * weights, weights)
        )
        return amounts / np.where(volumes > 0, volumes, np.nan)

    def stored(self):
        offsets, weights = gauss(self.degree + 2, self.tree.dim)
        stored = self.series.copy()
        if self.mesh.power:
            weights = weights * self.points(offsets)[..., -1] ** self.mesh.power
            means = weights @ basis(self.degree, offsets) / weights.sum(axis=1, keepdims=True)
            stored[..., 0] = (self.series * means[:, None]).sum(axis=-1)
        return np.where(self.solid[:, None, None], 0, stored)

    def write(self, path, is_light=False, derived=None, carry=None, comm=MPI.COMM_SELF):
        """Each rank has some of the leaves, at random. `derived` has values by name."""
        tree, stored, derived = self.tree, self.stored(), derived or {}
        owners = np.random.default_rng(0).integers(0, comm.size, len(stored))
        rows = np.flatnonzero(owners == comm.rank)
        sides = "".join(f'{x}_lower = "periodic"\n' for x, p in zip("xyz", tree.periodic) if p)  # noqa: B905
        case, names = f"{self.case}[boundary]\n{sides}", VariableNames.of(self.equation)
        carry = {"fields": list(derived), **(carry or {})}
        header = Header(0.25, 7, case, self.mesh, self.degree, names, {}, carry)
        header = replace(
            header, has_solid=bool(self.solid.any()), levels=tree.levels, leaf_count=len(stored)
        )

        def values(span):
            own = rows[span]
            return Slab((), stored[own], self.solid[own], {n: v[own] for n, v in derived.items()})

        if is_light:
            types = light_types(self.equation, leaf_slabs(header, rows, values, comm), comm)
            header = replace(header, light=types)
        slabs = leaf_slabs(header, rows, values, comm)
        write_snapshot(path, header, self.equation, slabs, comm, tree=tree)
        return path
