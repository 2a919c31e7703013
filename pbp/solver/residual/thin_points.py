"""Volume points at which a gas is much thinner than in its cell's average.

The velocity there is a quotient of two truncation errors, and the flux would be faster than the
step allows for. So such points borrow cold gas that moves with the average, and that gas's own
flux is taken off again. This is the same in any frame, and a contact's flux stays exact.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import reduce

import numpy as np

from pbp.equations.contract import State
from pbp.simd.control import loop, when
from pbp.simd.lanes import where
from pbp.simd.memory import Memory, scratch
from pbp.solver.block.batch import Batch

_THINNEST = 0.5  # of the average's density


class ThinPoints:
    """`values` are the batch's `volume_values`."""

    def __init__(self, batch: Batch, values: Memory) -> None:
        self._batch, self._scheme, self._values = batch, batch.scheme, values
        self._least = +(_THINNEST * batch.coefficients[0])
        densities = values.read(0, self._scheme.points, self._scheme.variables)
        self._any = (reduce(np.minimum, densities) < self._least).any()

    def _cold_gas(self) -> State:
        """A unit mass of it, with the average's passive scalars."""
        batch, scheme = self._batch, self._scheme
        return [*scheme.gas.cold_mass(batch.flow_average()), *map(batch.ratio, scheme.fractions)]

    @contextmanager
    def filled_up(self) -> Iterator[None]:
        """Within this block, the values hold the borrowed gas."""
        points, count = self._scheme.points, self._scheme.variables
        kept = scratch(points * count)
        with when(self._any, likely=False):
            cold = self._cold_gas()
            for point in loop(points):
                u = self._values.read(point * count, count)
                kept.write(point * count, u)
                lack = self._least - u[0]
                filled = [where(lack > 0, a + lack * b, a) for a, b in zip(u, cold, strict=True)]
                self._values.write(point * count, filled)
        yield
        with when(self._any, likely=False):
            for point in loop(points):
                self._values.write(point * count, kept.read(point * count, count))

    def take_off(self, fluxes: Memory, stride: int, rows: Mapping[tuple[int, int], int]) -> None:
        """From fluxes laid out [point, row], with the row of each axis and variable."""
        count = self._scheme.variables
        with when(self._any, likely=False):
            cold = self._cold_gas()
            carried = {
                row: cold[1 + axis] * cold[variable]
                for (axis, variable), row in rows.items()
                if variable < count
            }
            for point in loop(self._scheme.points):
                lack, here = self._least - self._values[point * count], fluxes.at(point * stride)
                for row, flux in carried.items():
                    here[row] = where(lack > 0, here[row] - lack * flux, here[row])
