"""Refined runs on simulated ranks, and random trees for them."""

import hashlib

import numpy as np

from pbp.simd import WIDTH
from support.cutting import Job


def refined(case, levels=2, **keys):
    return case.replace({"refinement": {"levels": levels, **keys}})


def fixed(case, levels=2, where="0"):
    """With a mesh that only `where` and the test change."""
    return refined(case, levels, adaptive=False, where=where)


def random_tree(chance, tree, count=3):
    """It splits the tiles of a few cells on random levels."""
    levels = chance.integers(tree.levels, size=count)
    levels[0] = tree.levels - 1
    return tree.splitting(tree.tile(levels, [chance.integers(n << levels) for n in tree.cells]))


def leaves(*solvers):
    """The keys of all ranks' cells in order, and their [cell, variable, mode]. Solids are zero."""
    keys, series = [], []
    for subdomain in (solver.subdomain for solver in solvers):
        exists = np.arange(WIDTH) < subdomain.layout.filled[:, None]
        keys.append(np.add.outer(subdomain.layout.keys, np.arange(WIDTH))[exists])
        state = np.where(subdomain.fluid_lanes()[:, None, None], subdomain.state, 0.0)
        series.append(state.transpose(0, 3, 1, 2)[exists])
    order = np.concatenate(keys).argsort()
    return np.concatenate(keys)[order], np.concatenate(series)[order]


def finest_averages(job):
    """[*cell, variable] on the finest level, where each cell has the average of its leaf."""
    tree, (keys, series) = job.tree, leaves(*job.solvers)
    cells = np.indices([n << tree.levels for n in tree.cells])
    level = tree.level_at(tree.levels, cells)
    return series[keys.searchsorted(tree.key(level, cells >> (tree.levels - level))), :, 0]


class RefinedJob(Job):
    @property
    def tree(self):
        return self.solvers[0].tree

    def refine_to(self, tree):
        self.on_each(lambda solver: solver.refine_to(tree))
        return self

    def remeshed_at_random(self, seed, changes=4, steps=2):
        chance = np.random.default_rng(seed)
        for _ in range(changes):
            self.refine_to(random_tree(chance, self.tree)).steps(steps)
        return self

    def refined_further_at_random(self, chance, count):
        """It keeps what the present mesh has, as walls and shores need."""
        least = self.tree
        for _ in range(4):
            splits = np.concatenate([least.splits, random_tree(chance, least, count).splits])
            self.refine_to(least.splitting(splits)).steps(3)
        return self

    def digest(self):
        return hashlib.sha256(
            b"".join(each.tobytes() for each in leaves(*self.solvers))
        ).hexdigest()

    def statistics(self):
        return self.on_each(lambda solver: solver.statistics())[0]

    def conservation_error(self):
        return max(self.statistics()["conservation_error"].values())
