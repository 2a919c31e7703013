"""Cells that a stage would move from a constant state by round-off alone keep that state."""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from pbp.equations.contract import Variables
from pbp.simd.control import Index, when
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import variables
from pbp.solver.storage.batch import Batch

# A cell stays constant unless a stage changes it by more than these shares of its own state.
# Otherwise underflowing tails of every wave would fill the mesh within a few hundred stages.
_NEGLIGIBLE_SHAPE = 2.0**-48
_NEGLIGIBLE_AVERAGE = 2.0**-52
_NEGLIGIBLE_FRACTION = 2.0**-60


def _restore(batch: Batch, which: Iterable[int], before: Variables, lanes: Mask) -> Mask:
    """Make these variables constant again where all of them nearly are. Returns those lanes."""
    scheme, sizes, tests = batch.scheme, batch.magnitudes(before), [lanes]
    for variable in which:
        mean, *shape = batch.series(variable)
        tests.append(abs(mean - before[variable]) <= _NEGLIGIBLE_AVERAGE * sizes[variable])
        tests.append(sum(map(abs, shape)) <= _NEGLIGIBLE_SHAPE * sizes[variable])
    still: Mask = reduce(np.logical_and, tests)
    with when(still.any()):
        for variable in which:
            constant = [before[variable]] + [0.0] * (scheme.modes - 1)
            series = zip(constant, batch.series(variable), strict=True)
            batch.coefficients.write(variable * scheme.modes, [where(still, *c) for c in series])
    return still


def keep_constant(batch: Batch, before: Variables) -> Index:
    """Returns the lanes that did change. The flow is judged without its passive scalars."""
    scheme, changed = batch.scheme, variables([1.0])
    sizes = batch.magnitudes(before)
    is_flat = abs(batch.coefficients[1]) <= _NEGLIGIBLE_SHAPE * sizes[0]
    with when(is_flat.any()):
        changed[0] = ~_restore(batch, range(scheme.flow_variables), before, is_flat)
    flow_is_still = changed[0] == 0
    for variable in scheme.fractions:
        may_rest = flow_is_still | (abs(before[variable]) <= _NEGLIGIBLE_FRACTION * sizes[variable])
        changed[0] += ~_restore(batch, [variable], before, may_rest)
    return ((changed[0] > 0) & batch.filled()).bits()
