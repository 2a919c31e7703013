"""The loops over a block's face batches, which the kernels of a stage share."""

from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.cache import inlined
from pbp.solver.storage.activity import ASLEEP, wake
from pbp.solver.storage.batch import Routines
from pbp.solver.storage.tables import PHYSICAL
from pbp.solver.storage.workspace import Workspace


@inlined
def pack_sides(cell: Routines, work: Workspace, u: NDArray, whole_boundary: bool) -> None:
    """The traces of faces at rest are in place already, unless the boundary has moved."""
    for number, face in enumerate(work.face_batches):
        is_awake = work.activity.resting[number] != (1 << face.filled_lanes) - 1
        if is_awake or (whole_boundary and face.kind == PHYSICAL):
            for entry in range(2):
                work.patches.ghost_slots[number, entry] = work.patches.slots[number, entry]
            cell.side_traces(work, u, number)


@inlined
def wake_by_ghosts(cell: Routines, work: Workspace, kinds: int) -> None:
    """On the faces of these kinds."""
    for number, face in enumerate(work.face_batches):
        if work.activity.resting[number] and face.kind & kinds:
            lanes = cell.disturbed_lanes(work, number)
            for lane in range(WIDTH if lanes else 0):
                batch = face.cells[lane] // cell.batch_size
                if lanes >> lane & 1 and work.activity.levels[batch] == ASLEEP:
                    wake(work.activity, work.batches, batch, cell.trace_size)


@inlined
def enter_resting_fluxes(cell: Routines, work: Workspace, duration: float, renew: bool) -> None:
    fluxes, ledger = work.activity.resting_fluxes, work.tallies.lane_ledger
    if renew:
        fluxes[:] = 0.0
        for number, face in enumerate(work.face_batches):
            if work.activity.resting[number] and face.kind == PHYSICAL:
                cell.add_resting_flux(work, number)
    for slot in range(len(ledger)):
        for lane in range(WIDTH):
            ledger[slot, lane] += duration * fluxes[slot, lane]
