"""Nominal costs. They steer the cuts and the estimate of a speed-up, and never a result.

Work is counted, not timed, so a run cuts alike on a noisy machine and on a quiet one. The unit of
work is one plain stage of one awake batch. A component `charge`s what it adds to that. The
shares are fits to the times of real blocks (`pbp bench model`); those of WENO and of a stiff source
are estimates.
"""

from pbp.simd import WIDTH
from pbp.solver.scheme import Scheme

SLEEPING = 0.006  # a batch that is only passed over, and summed once a step
SIDE = 0.08  # an awake batch's face on a side of its block: a trace, and a flux computed twice
SENT = 0.2  # the message of an awake face batch
FACE = 0.04  # a face batch on a side, awake or not, which is looked at

_SECONDS_PER_VALUE = 1.4e-9  # of one variable at one Gauss point, for each axis
LATENCY, MESSAGE_SECONDS = 2e-6, 0.5e-6  # of the network, and of a rank for each message
STAGE_SECONDS = 6e-6  # that a stage takes without any cell
CHECK_SECONDS = 8e-5  # for all ranks to compare their work
SEARCH_SECONDS = 2e-3  # to map the work and choose cuts, on a map of up to so many tiles:
_SMALL_MAP = 4096
_MOVE_SECONDS = 1e-3  # to set up the smallest block
_MOVED_BYTES_PER_SECOND = 1e9  # of a block's state, with all else that is rebuilt for it
_SENT_BYTES_PER_SECOND = 4e9  # if that is all
_MOVED_ASLEEP = 0.2  # a sleeping batch's share of that


def batch_seconds(scheme: Scheme) -> float:
    return _SECONDS_PER_VALUE * scheme.variables * scheme.points * scheme.dim * WIDTH


def move_seconds(
    scheme: Scheme, largest_block: float, mean_work: float, is_rebuilt: bool = False
) -> float:
    """Both are counted in batches. A block that `is_rebuilt` anyway has only its state to send."""
    batches = max(_MOVED_ASLEEP * largest_block, min(mean_work, largest_block))
    state_bytes = 8 * scheme.variables * scheme.modes * WIDTH * batches
    if is_rebuilt:
        return state_bytes / _SENT_BYTES_PER_SECOND
    return _MOVE_SECONDS + state_bytes / _MOVED_BYTES_PER_SECOND


def search_seconds(tiles: int) -> float:
    return SEARCH_SECONDS * max(tiles / _SMALL_MAP, 1)


def cut_seconds(scheme: Scheme) -> float:
    """To find the best cut of one box."""
    return 2e-7 * 4**scheme.dim
