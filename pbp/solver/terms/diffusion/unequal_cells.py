"""Diffusion across a seam, where one cell is twice as wide as the other.

Each side counts with its coefficient over its own width, so a seam is like a jump of the
coefficient. No cell then decays faster than on a uniform mesh of its level.
"""

from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables, choose
from pbp.method.basis import modes
from pbp.method.halving import split
from pbp.simd.control import repeat
from pbp.simd.lanes import where
from pbp.simd.memory import Memory
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.diffusion.ghosts import Halo
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, slot


def split_series(term: Mechanisms, scheme: Scheme, halos: list[Memory]) -> None:
    """From copies of a coarse face's halo to those of its parts. Slopes keep the cell's unit."""
    if scheme.dim == 1:
        return
    parts = [Halo(scheme, memory) for memory in halos]
    for law in term.laws:
        below = scheme.degree - 1
        degrees = {"values": scheme.degree, "spread": scheme.degree, "slopes": below}
        for name, degree in (degrees | {"coefficient": below * law.varies}).items():
            size, places = len(modes(degree, scheme.dim - 1)), slot(law, name)
            for n in repeat(scheme.halo.sizes[places] // size, unrolled=False):
                whole = parts[0].at(places).read(n * size, size)
                for part, series in zip(parts, split(whole, degree, scheme.dim - 1), strict=True):
                    part.at(places).write(n * size, series)


class Sides(NamedTuple):
    """What the cells below and above some faces show. Widths are in cells of the finest level."""

    halos: list[Halo]
    per_widths: Variables = (1.0, 1.0)
    lean: Value = 0.0  # the upper width less the lower, over their sum

    @classmethod
    def of(cls, scheme: Scheme, halos: list[Halo]) -> "Sides":
        if not scheme.is_refined:
            return cls(halos)
        lower, upper = (halo["per_width"][0] for halo in halos)
        return cls(halos, (lower, upper), (lower - upper) / (lower + upper))

    @property
    def per_distance(self) -> Value:
        """Between the cells' centres."""
        return self.per_widths[0] * (1 - self.lean)

    @property
    def per_face_width(self) -> Value:
        return np.maximum(*self.per_widths)

    @property
    def closeness(self) -> list[Value]:
        """That distance over each side's width."""
        return [1 / (1 - self.lean), 1 / (1 + self.lean)]

    def twice_mean(self, lower: Value, upper: Value) -> Value:
        """Weighted by the widths."""
        return lower + upper + self.lean * (upper - lower)

    def of_finer(self, name: str) -> Variables:
        """A slot that tells of the face itself, which only the finer cell has whole."""
        lower, upper = (halo[name] for halo in self.halos)
        return lower if isinstance(self.lean, float) else choose(self.lean < 0, upper, lower)

    def for_joining(self, batch: Batch, lower_share: Value) -> tuple[Value, Value]:
        """A factor of the jumps, and the share to store. A coarse cell needs their products."""
        if not batch.scheme.is_refined:
            return 1.0, lower_share
        is_coarse = batch.width * self.per_face_width > 1
        own = where(self.lean < 0, lower_share, 1 - lower_share)
        return where(is_coarse, 2 * own, 1.0), where(is_coarse, 0.5, lower_share)
