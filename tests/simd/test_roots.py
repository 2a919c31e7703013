"""The inverse cube root against the C library's."""

import numba
import numpy as np

from pbp.simd import WIDTH
from pbp.simd.roots import inverse_cube_root
from pbp.simd.routine import routine


def test_the_inverse_cube_root_reaches_round_off_at_any_size():
    def invert(values):
        values[0] = inverse_cube_root(values[0])

    step = routine("test", invert)

    @numba.njit
    def run(rows):
        for row in rows:
            step(row)

    x = 10 ** np.random.default_rng(0).uniform(-300, 300, (5000, WIDTH))
    found = x.copy()
    run(found)
    np.testing.assert_allclose(found * np.cbrt(x), 1, rtol=1e-15)
