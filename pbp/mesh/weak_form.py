"""The DG derivative of a flux, from its moments, on arrays and SIMD lanes alike."""

from typing import Any

from pbp.mesh.geometry import Series, over_weight, times_weight
from pbp.method.basis import Mode, modes
from pbp.method.tensor import moment_scale

Terms = dict[Mode, Any]


def flux_terms(
    degree: int, dim: int, axis: int, faces: Series, inside: Any, ratio: Any, more_orders: int = 0
) -> Terms:
    """The modes of −ratio·Δx·∂f/∂x, from `to_moments` of f on the two faces and in the volume.

    With F the flux's modes, ⟨f·P_n'⟩ is F_{n−1} + F_{n−3} + ..., so a constant gives exactly 0.
    """
    terms = {}
    for face_mode, lower, upper in zip(modes(degree, dim - 1), *faces, strict=True):
        changes = [lower - upper, -(lower + upper)]  # for even and for odd orders
        top = degree - sum(face_mode) + more_orders
        for order in range(top + 1):
            mode = (*face_mode[:axis], order, *face_mode[axis:])
            factor = (2 * order + 1) * moment_scale(degree, face_mode)
            terms[mode] = factor * ratio * changes[order % 2]
            if order < top and sum(mode) <= degree:
                moment = inside[modes(degree, dim).index(mode)]
                changes[1 - order % 2] += 2 * moment_scale(degree, [order]) * moment
    return terms


def round_series(
    degree: int, dim: int, power: int, taper: Any, factors: Series, terms: Terms, spreading: Terms
) -> list[Any]:
    """The Legendre series u for which w·u − w·terms + w'·spreading is orthogonal to P^k.

    `terms` reach `power` radial orders beyond the degree, and `factors` are the `mass_factors`.
    """
    series: dict[Mode, Any] = {}
    for along in modes(degree, dim - 1):
        line = [(*along, order) for order in range(degree - sum(along) + power + 1)]
        gained = times_weight([terms.get(mode, 0.0) for mode in line], taper, power)
        lost = times_weight([spreading.get(mode, 0.0) for mode in line], taper, power - 1)
        net = [a - power * taper * b for a, b in zip(gained[:-power], lost, strict=False)]
        series.update(zip(line, over_weight(net, factors), strict=False))
    return [series[mode] for mode in modes(degree, dim)]
