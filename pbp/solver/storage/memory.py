"""How much memory a block's arrays take."""

import math
from collections.abc import Sequence

from pbp.method.integrators import INTEGRATORS
from pbp.parallel.partition import LARGEST_SHARE, Partition
from pbp.simd import WIDTH
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Layout
from pbp.solver.storage.registers import reserve_for
from pbp.solver.storage.tables import BATCH

#: A move adds up to two copies of the larger block's state to the two or more that it has.
MOVING_FACTOR = 2


def bytes_needed(problem: Problem, block_shape: Sequence[int], may_move: bool = False) -> int:
    scheme = Scheme(problem)
    layout = Layout(scheme, Partition.grid(block_shape, [1] * scheme.dim), 0)
    registers = INTEGRATORS[problem.case.time.integrator].register_count
    registers += problem.source is not None  # for the start of a step with a stiff source
    per_batch = registers * layout.batch_size + BATCH.itemsize // 8 + 6 + 4 * WIDTH
    per_batch += scheme.sites.size * WIDTH
    averages = scheme.variables * math.prod(layout.average_shape)
    ghost_tables = 4 * (averages - layout.batch_count * layout.batch_size // scheme.modes)
    faces = (7 * layout.face_batch_count + sum(layout.strides)) * layout.trace_size
    size = layout.batch_count * layout.batch_size
    reserve = may_move * registers * max(reserve_for(size, LARGEST_SHARE * size) - size, 0)
    return 8 * (layout.batch_count * per_batch + averages + ghost_tables + faces + reserve)
