"""A root that takes no division and no table."""

from llvmlite import ir

from pbp.simd import WIDTH
from pbp.simd.control import INTEGER, builder
from pbp.simd.lanes import VECTOR, Lanes

_BITS = ir.VectorType(INTEGER, WIDTH)
_BIAS = 0x553EF0FF << 32  # 4/3 of the bits of 1.0, less what centres the guess's error


def inverse_cube_root(x: Lanes) -> Lanes:
    """Of positive normal numbers.

    A double's bits are nearly its logarithm, which gives a guess within 4%. A step that is fitted
    to that range, and one of the fourth order, then reach round-off.
    """
    code = builder()
    third = code.mul(code.lshr(code.bitcast(x.value, _BITS), _BITS(32)), _BITS(2**32 // 3))
    root = Lanes(code.bitcast(code.sub(_BITS(_BIAS), third), VECTOR))
    lack = 1 - (x * root) * (root * root)
    root = root + (root * lack) * (0.33468 + lack * (2 / 9))
    lack = 1 - (x * root) * (root * root)
    return root + (root * lack) * (1 / 3 + lack * (2 / 9 + lack * (14 / 81)))
