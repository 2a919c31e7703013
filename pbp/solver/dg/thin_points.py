"""Volume points at which a gas is much thinner than in its cell's average.

The velocity there is a quotient of two truncation errors, and the flux would be faster than the
step allows for. So such points borrow cold gas that moves with the average, and that gas's own
flux is taken off again. This is the same in any frame, and a contact's flux stays exact.
"""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.simd.control import Index, loop, when
from pbp.simd.lanes import where
from pbp.simd.memory import Memory, scratch
from pbp.solver.storage.batch import Batch

Rows = Mapping[tuple[int, int], int]  # from an axis and a variable to the row of that flux

_THINNEST = 0.5  # of the average's density


def _least_densities(batch: Batch, axis: int, of_cell: Value) -> Memory:
    """By point. Along an axis on which nothing varies, the flux must stay that of the faces."""
    scheme = batch.scheme
    ends = (batch.trace(batch.series(0), axis, end) for end in (0, 1))
    of_lines = [np.minimum(np.maximum(*pair), of_cell) for pair in zip(*ends, strict=True)]
    lines = np.arange(scheme.face_points).reshape([scheme.degree + 1] * (scheme.dim - 1))
    least = scratch(scheme.points)
    least.write(0, [of_lines[n] for n in np.stack([lines] * (scheme.degree + 1), axis).flat])
    return least


def mend_thin_points(
    batch: Batch,
    values: Memory,
    fluxes_of: Callable[[Index, Variables], list[Variables]],
    fluxes: Memory,
    stride: int,
    rows: Rows,
) -> None:
    """Rewrite the fluxes, laid out [point, row], that were found from the `volume_values`."""
    scheme, count = batch.scheme, batch.scheme.flow_variables
    of_cell = +(_THINNEST * batch.coefficients[0])
    thinnest = reduce(np.minimum, values.read(0, scheme.points, scheme.variables))
    with when((thinnest < of_cell).any(), likely=False):
        cold = [*scheme.gas.cold_mass(batch.flow_average()), *map(batch.ratio, scheme.fractions)]
        least = {axis: _least_densities(batch, axis, of_cell) for axis in scheme.live_axes}
        for point in loop(scheme.points):
            u, here = (
                values.read(point * scheme.variables, scheme.variables),
                fluxes.at(point * stride),
            )
            lacks: dict[int, Value] = {}  # by row
            for axis, densities in least.items():
                lack = np.maximum(densities[point] - u[0], 0.0)
                filled = [a + lack * b for a, b in zip(u[:count], cold, strict=False)]
                flux = fluxes_of(point, [*filled, *u[count:]])[axis]
                borrowed = +(lack * cold[1 + axis])
                for variable, mended in enumerate(flux):
                    if (row := rows.get((axis, variable))) is None:
                        continue
                    if variable < scheme.variables:
                        mended = +mended - borrowed * cold[variable]
                    # Of two axes that share a stress, the one that borrows less has its way.
                    takes = (u[0] < of_cell) & (lack <= lacks.setdefault(row, lack))
                    here[row] = where(takes, mended, here[row])
