"""A checksum of an array that can be added up from its parts, however it is cut."""

import math
from functools import reduce

import numpy as np
from numpy.typing import NDArray

MODULUS = 2**64
POSITION_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
MIXING_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
WORDS_IN_CACHE = 2**15


def partial_checksum(part: NDArray, start: tuple[int, ...], shape: tuple[int, ...]) -> int:
    """The share of the doubles in `part`, which begins at `start` in an array of `shape`.

    Each value's bits are mixed with its position, and the results are summed modulo 2^64.
    A value in single precision counts as the double that equals it.
    """
    if part.size == 0:
        return 0
    start += (0,) * (len(shape) - len(start))
    axis_keys = [
        np.arange(first, first + count, dtype=np.uint64)
        * POSITION_FACTOR
        * math.prod(shape[after:])
        for after, (first, count) in enumerate(zip(start, part.shape, strict=True), start=1)
    ]
    row_keys = axis_keys[0]
    keys = reduce(np.add.outer, axis_keys[1:], np.zeros(1, dtype=np.uint64)).ravel()
    words = np.ascontiguousarray(part, dtype="<f8").view("<u8").reshape(len(part), -1)
    rows = max(1, WORDS_IN_CACHE // len(keys))
    total = 0
    for first in range(0, len(words), rows):
        mixed = words[first : first + rows] + keys
        mixed += row_keys[first : first + rows, None]
        mixed ^= mixed >> np.uint64(32)
        mixed *= MIXING_FACTOR
        mixed ^= mixed >> np.uint64(29)
        total += int(mixed.sum())
    return total % MODULUS
