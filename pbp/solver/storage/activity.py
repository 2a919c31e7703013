"""Which batches a sweep may skip: those inside a constant state, which no stage would change."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.cache import shared
from pbp.solver.storage.batch import ACTIVE, ASLEEP, WATCHED
from pbp.solver.storage.connectivity import Sizes
from pbp.solver.storage.layout import Layout, aligned_zeros

_UNKNOWN = np.array(np.nan).view(np.int64).item()
_NOTES = np.dtype(
    [
        ("pending", "i8"),  # the length of `Activity.pending`
        ("changed", "i8"),  # and of `Activity.changed`
        ("resting_changed", "i8"),  # since the last stage
    ],
    align=True,
)


class Activity(NamedTuple):
    levels: NDArray
    served: NDArray  # per batch, a bit for each side whose flux an earlier batch computes
    resting: NDArray  # per face batch, a bit for each lane whose batch is asleep
    rest_states: NDArray  # [face batch, variable, lane]: the averages behind the faces
    resting_fluxes: NDArray  # [slot of the ledger, lane]: through the faces at rest
    effort: NDArray  # [batch, lane]: work beyond that of plain stages, in units of one
    pending: NDArray  # batches that still need their limiters
    changed: NDArray  # watched batches that have just changed
    notes: NDArray  # one record

    @classmethod
    def of(cls, layout: Layout, table: NDArray, faces: int) -> Self:
        batches = layout.batch_count
        return cls(
            levels=np.full(batches, ACTIVE),
            served=table["follows"].copy(),
            resting=np.zeros(faces, dtype=np.int64),
            rest_states=aligned_zeros(faces, layout.scheme.variables, WIDTH),
            resting_fluxes=aligned_zeros(layout.scheme.ledger.size, WIDTH),
            effort=aligned_zeros(batches, WIDTH),
            pending=np.empty(batches, dtype=np.int64),
            changed=np.empty(batches, dtype=np.int64),
            notes=np.zeros(1, dtype=_NOTES),
        )

    def put_off_all_awake(self) -> None:
        awake = np.flatnonzero(self.levels)
        self.pending[: len(awake)] = awake
        self.notes["pending"] = len(awake)


@shared
def put_off(activity: Activity, batch: int) -> None:
    activity.pending[activity.notes[0].pending] = batch
    activity.notes[0].pending += 1


@shared
def note_changed(activity: Activity, batch: int) -> None:
    activity.changed[activity.notes[0].changed] = batch
    activity.notes[0].changed += 1


@shared
def _face_lanes(link: int, side: int, trace_size: int) -> tuple[int, int]:
    """The face batch that a negative link leads to, and the bits of the batch's lanes in it."""
    face, lane = divmod(~link, trace_size)
    return face, 1 << lane if side < 2 else (1 << WIDTH) - 1


@shared
def wake(activity: Activity, batches: NDArray, batch: int, trace_size: int) -> None:
    activity.levels[batch] = WATCHED
    for side, link in enumerate(batches[batch].links):
        if link >= 0:
            activity.served[link] |= batches[link].follows & 1 << (side ^ 1)
        else:
            face, lanes = _face_lanes(link, side, trace_size)
            activity.resting[face] &= ~lanes
            activity.notes[0].resting_changed = True


@shared
def wake_neighbours(activity: Activity, batches: NDArray, trace_size: int) -> None:
    """Those that wake are measured in this stage, as no batch like them may be left."""
    for batch in activity.changed[: activity.notes[0].changed]:
        activity.levels[batch] = ACTIVE
        for link in batches[batch].links:
            if link >= 0 and activity.levels[link] == ASLEEP and not batches[link].is_solid:
                wake(activity, batches, link, trace_size)
                put_off(activity, link)
    activity.notes[0].changed = 0


@shared
def _is_constant(bits: NDArray, batch: int, filled: int) -> bool:
    """By bits, since a stage would turn a -0.0 into 0.0."""
    for variable in range(bits.shape[1]):
        differences = 0
        for lane in range(filled):
            differences |= bits[batch, variable, 0, lane] ^ bits[batch, variable, 0, 0]
            for mode in range(1, bits.shape[2]):
                differences |= bits[batch, variable, mode, lane]
        if differences:
            return False
    return True


@shared
def _is_among_equals(constants: NDArray, batches: NDArray, is_still: NDArray, batch: int) -> bool:
    for link in batches[batch].links:
        if link >= 0:
            if not is_still[link]:
                return False
            for variable in range(constants.shape[1]):
                if constants[link, variable] != constants[batch, variable]:
                    return False
    return True


def fall_asleep(
    sizes: Sizes,
    activity: Activity,
    batches: NDArray,
    bits: NDArray,
    constants: NDArray,
    is_still: NDArray,
) -> None:
    """A kernel. `is_still` comes in as the batches that may rest, and `bits` is the state.

    `constants` has the bits of the batches that are known to be constant, and else those of NaN.
    Ghosts wake a batch on a side later, if they differ from it. A batch that has no link to a
    lower one stays awake, so that every constant state is measured on every level.
    """
    for batch in range(len(batches)):
        if is_still[batch] and constants[batch, 0] == _UNKNOWN:
            is_still[batch] = _is_constant(bits, batch, batches[batch].filled_lanes)
            for variable in range(constants.shape[1]):
                constants[batch, variable] = bits[batch, variable, 0, 0]
    activity.resting[:] = 0
    activity.notes[0].resting_changed = True
    for batch in range(len(batches)):
        activity.levels[batch] = WATCHED
        activity.served[batch] = batches[batch].follows
    for batch in range(len(batches)):
        is_solid, links = batches[batch].is_solid, batches[batch].links
        is_later = 0 <= links[0] < batch or 0 <= links[2] < batch or 0 <= links[4] < batch
        if is_solid or (
            is_later and is_still[batch] and _is_among_equals(constants, batches, is_still, batch)
        ):
            activity.levels[batch] = ASLEEP
            filled = (1 << batches[batch].filled_lanes) - 1
            for side, link in enumerate(batches[batch].links):
                if link >= 0:
                    activity.served[link] &= ~(1 << (side ^ 1))
                elif not is_solid:
                    face, lanes = _face_lanes(link, side, sizes.trace)
                    activity.resting[face] |= lanes if side < 2 else filled
