"""Arrays that SIMD values can be read from."""

import math

import numpy as np
from numpy.typing import NDArray

from pbp.simd import CACHE_LINE, WIDTH


def aligned_zeros(*shape: int) -> NDArray:
    """Zeros that start on a cache line, and may be read up to a SIMD value beyond their end."""
    raw = np.zeros(math.prod(shape) + CACHE_LINE + WIDTH)
    return raw[(-raw.ctypes.data // 8) % CACHE_LINE :][: math.prod(shape)].reshape(shape)
