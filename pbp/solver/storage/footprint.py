"""How much memory a block's arrays take."""

import math
from collections.abc import Sequence

from pbp.method.integrators import INTEGRATORS
from pbp.parallel.partition import LARGEST_SHARE, in_batches
from pbp.simd import WIDTH
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.connectivity import BATCH
from pbp.solver.storage.layout import average_shape, one_batch

#: A move adds up to two copies of the larger block's state to the two or more that it has.
MOVING_FACTOR = 2
_SEAM_TRACES = 2  # for each batch, where a refined mesh is mostly thin layers
_LISTS = 8  # of keys and places, for each cell of such a mesh
_MOST_RESERVED = 1 << 20  # values in each register


def reserve_for(first_values: int, most_values: int) -> int:
    """The values that a register takes at once, if its block is small and may grow."""
    return min(most_values, _MOST_RESERVED) if first_values < _MOST_RESERVED else 0


def _own_values(scheme: Scheme) -> int:
    """In the components' arrays, for each batch."""
    batch = one_batch(scheme)
    return sum(array.size for part in scheme.components for array in part.arrays(batch).values())


def _values_per_batch(problem: Problem, scheme: Scheme) -> int:
    registers = INTEGRATORS[problem.case.time.integrator].register_count
    values = (
        registers * scheme.variables * scheme.modes * WIDTH + BATCH.itemsize // 8 + 6 + 4 * WIDTH
    )
    return values + scheme.auxiliary.size * WIDTH + _own_values(scheme)


def refined_batch_bytes(problem: Problem) -> int:
    """While the mesh changes, which takes copies of the state and the auxiliary data."""
    scheme = Scheme(problem)
    copies = scheme.variables * (scheme.modes + 1) + scheme.auxiliary.size
    seams = _SEAM_TRACES * scheme.trace.size * scheme.face_points
    return 8 * (_values_per_batch(problem, scheme) + (copies + seams + _LISTS) * WIDTH)


def bytes_needed(problem: Problem, block_shape: Sequence[int], may_move: bool = False) -> int:
    scheme = Scheme(problem)
    # The block's own layout would list its batches, and that list alone may not fit.
    batch, batches = one_batch(scheme), in_batches(tuple(block_shape))
    count = math.prod(batches)
    registers = INTEGRATORS[problem.case.time.integrator].register_count
    per_batch = _values_per_batch(problem, scheme)
    averages = scheme.variables * math.prod(average_shape(scheme, block_shape, count))
    ghost_tables = 4 * (averages - count * batch.batch_size // scheme.modes)
    layers = [count // n for n in batches]
    face_batches = 2 * (math.ceil(layers[0] / WIDTH) + sum(layers[1:]))
    faces = (7 * face_batches + 2 * layers[-1]) * batch.trace_size
    size = count * batch.batch_size
    reserve = may_move * registers * max(reserve_for(size, LARGEST_SHARE * size) - size, 0)
    return 8 * (count * per_batch + averages + ghost_tables + faces + reserve)
