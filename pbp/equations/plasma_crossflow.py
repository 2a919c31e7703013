"""More dissipation for a plasma that streams along a face much faster than its waves cross it.

There the stream turns a jump of the normal field into a flux of the tangential one. Powell's terms
would cancel that; without them waves grow, unless jumps are damped at a share of the same speed.
"""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.method.tensor import dot, rounded

if TYPE_CHECKING:
    from pbp.equations.mhd import Mhd

_SHARE = 1 / 8  # from a von Neumann analysis, in which twice as much gains little


def damping_speed(plasma: Mhd, left: Variables, right: Variables, axis: int) -> Value:
    """Half of what the slower edge of Davis's fan lacks of that share. Zero without a field."""
    if plasma.dim == 1:
        return 0.0
    below, above = plasma.to_primitive(left), plasma.to_primitive(right)
    sums = [abs(below[1 + d] + above[1 + d]) for d in range(plasma.dim) if d != axis]
    slowest, fastest = zip(*(plasma.signal_speeds(u, axis) for u in (left, right)), strict=True)
    edge = np.minimum(abs(np.minimum(*slowest)), abs(np.maximum(*fastest)))
    lack = np.maximum(rounded(0.5 * _SHARE * reduce(np.maximum, sums)) - edge, 0.0)
    return np.where(_strength(left, right) > 0, 0.5 * lack, 0.0)


def _strength(left: Variables, right: Variables) -> Value:
    return dot(left[5:], left[5:]) + dot(right[5:], right[5:])


def damped(plasma: Mhd, flux: Variables, left: Variables, right: Variables, axis: int) -> Variables:
    """Each side moves towards the other's field, and at low β towards its heat.

    Mass and momentum take no part: that would smear the edge of a beam.
    """
    if plasma.dim == 1:
        return flux
    below, above = plasma.to_primitive(left)[4], plasma.to_primitive(right)[4]
    share = np.minimum(_strength(left, right) / (below + above), 1.0)
    heat = rounded(share * (above - below) * (1 / (plasma.gamma - 1)))
    pairs = list(zip(left[5:], right[5:], strict=True))
    field = [b - a for a, b in pairs]
    jumps = [heat + 0.5 * dot(field, [a + b for a, b in pairs]), *field]
    speed = damping_speed(plasma, left, right, axis)
    return [
        *flux[:4],
        *[rounded(f) - speed * jump for f, jump in zip(flux[4:], jumps, strict=True)],
    ]
