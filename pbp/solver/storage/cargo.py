"""A state in a move. The largest blocks are asleep, so such batches are only their constants."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Cargo(NamedTuple):
    constants: NDArray  # [batch, variable]; NaN for a batch that is awake
    awake: list[tuple[NDArray, NDArray]]  # groups of those: their numbers and their coefficients


def is_asleep(constants: NDArray) -> NDArray:
    return np.asarray(~np.isnan(constants[..., 0]))


def unload(cargo: Cargo, registers: list[NDArray], held: NDArray) -> None:
    """Put a state into every register. `held` has the constants that they hold already, or NaN."""
    constants, count = cargo.constants, min(len(held), len(cargo.constants))
    differences = np.ones(len(constants), dtype=bool)
    differences[:count] = False
    for new, old in zip(constants.view(np.int64).T, held.view(np.int64).T, strict=True):
        differences[:count] |= new[:count] != old[:count]
    stale = np.flatnonzero(differences & is_asleep(constants))
    for register in registers:
        register[stale] = 0.0
        register[stale, :, 0] = constants[stale, :, None]
        for batches, values in cargo.awake:
            register[batches] = values
