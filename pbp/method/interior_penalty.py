"""The symmetric interior penalty method on Legendre series: its penalty, products and spectrum."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import gauss_rule, inverse_mass, legendre_values, modes
from pbp.method.tensor import combine, moment_scale, rounded, to_moments

Series = Sequence[Any]  # the modes of `basis.modes`. It may stop at a lower degree.

_PHASES = 4  # from 0 to π, along each axis
_BETWEEN_PHASES = 1.02


def least_penalty(degree: int) -> float:
    """Over the cell's width. It keeps conduction, viscosity and resistivity dissipative."""
    return (degree + 1) ** 2 / 2


def projecting_penalty(degree: int) -> float:
    """At an even degree, that for which the error in 1D is the first missing mode alone.

    Any other leaves one in the mode k − 1 too. Its slope is of order k, and drives the mode k of a
    variable that does not diffuse, such as the density. That has no jumps, so no flux damps it.
    """
    return (degree + 1) * (degree + 2) / 2


@cache
def _triples(degree: int, dim: int) -> NDArray:
    """Mode c of the product of the modes a and b, as [c, a, b]."""
    points, weights = gauss_rule(2 * degree)
    values = legendre_values(degree, points)
    line = np.einsum("p,pc,pa,pb->cab", weights, values, values, values)
    line = (line * (2 * np.arange(degree + 1) + 1)[:, None, None]).round(15)
    table = np.ones([len(modes(degree, dim))] * 3)
    for orders in zip(*modes(degree, dim), strict=True):
        table *= line[np.ix_(orders, orders, orders)]
    return table


def product(
    firsts: Sequence[Series], seconds: Sequence[Series], degree: int, dim: int, top: int
) -> list[Any]:
    """The sum of their products up to the degree `top`, without terms too small for the order."""
    table, degrees = _triples(degree, dim), [sum(mode) for mode in modes(degree, dim)]
    pairs = list(itertools.product(range(len(firsts[0])), range(len(seconds[0]))))

    def mode(c: int) -> Any:
        kept = [(a, b) for a, b in pairs if abs(table[c, a, b]) > 1e-12]
        kept = [
            (a, b) for a, b in kept if not a or degrees[a] + degrees[b] + degrees[c] < 2 * degree
        ]
        terms = [(a, b, n) for a, b in kept for n in range(len(firsts))]
        weights = [round(table[c, a, b], 14) for a, b, _ in terms]
        return combine(weights, [firsts[n][a] * seconds[n][b] for a, b, n in terms])

    return [mode(c) for c in range(len(modes(top, dim)))]


def projected(values: Sequence[Any], degree: int, dim: int, fewer: int = 0) -> list[Any]:
    """The series of values at the Gauss points, less its top degrees. A constant's is exact."""
    top = degree - fewer
    pairs = zip(modes(top, dim), to_moments(values, degree, dim, top), strict=True)
    return [rounded(moment_scale(degree, mode) * moment) for mode, moment in pairs]


def lifted(lower: Series, upper: Series, degree: int, dim: int, axis: int) -> list[Any]:
    """Δx times what a gradient along the axis gains if its two faces' traces rise by these."""
    places = {mode: n for n, mode in enumerate(modes(degree, dim - 1))}
    by_parity = [(b - a, b + a) for a, b in zip(lower, upper, strict=True)]
    return [
        (2 * mode[axis] + 1) * by_parity[places[mode[:axis] + mode[axis + 1 :]]][mode[axis] % 2]
        for mode in modes(degree, dim)
    ]


def _forms(degree: int, widths: Sequence[float], phases: Sequence[float], penalty: float) -> Any:
    """The method's ∫ ∂ψ/∂x_a·∂φ/∂x_b on one wave, for orthonormal modes: [a][b]."""
    points, weights = gauss_rule(degree + 1)
    inside, slopes = (legendre_values(degree, points, n) for n in (0, 1))
    ends, end_slopes = (legendre_values(degree, [-1, 1], n) for n in (0, 1))
    mass, dim = (inside.T * weights) @ inside, len(widths)
    second, first, lift = [], [], []
    for width, phase in zip(widths, phases, strict=True):
        shift = np.exp(1j * phase)
        jump, mean = ends[0] * shift - ends[1], (ends[0] * shift + ends[1]) / 2
        across = np.outer(jump.conj(), end_slopes[0] * shift + end_slopes[1])
        on_faces = across + across.conj().T + penalty * np.outer(jump.conj(), jump)
        second.append((4 * (slopes.T * weights) @ slopes + on_faces) / width**2)
        first.append(2 * (inside.T * weights) @ slopes / width)
        lift.append(np.outer(mean.conj(), jump) / width)
    orders, norms = np.array(modes(degree, dim)).T, np.sqrt(inverse_mass(degree, dim))

    def tensor(factors: dict[int, NDArray]) -> NDArray:
        along = [factors.get(d, mass)[np.ix_(orders[d], orders[d])] for d in range(dim)]
        return np.asarray(np.prod(along, axis=0) * np.outer(norms, norms))

    def form(a: int, b: int) -> NDArray:
        if a == b:
            return tensor({a: second[a]})
        whole = tensor({a: (first[a] + lift[a]).conj().T, b: first[b] + lift[b]})
        return np.asarray(whole - tensor({a: lift[a].conj().T, b: lift[b]}))

    return [[form(a, b) for b in range(dim)] for a in range(dim)]


@cache
def decay_rates(
    degree: int, widths: tuple[float, ...], penalty: float, coupling: tuple[float, float]
) -> tuple[float, float]:
    """The least and the greatest on a periodic mesh, for a unit diffusivity.

    The operator is −Δw − ∇·(a·∇wᵀ + b·(∇·w)·I) for the `coupling` (a, b). It acts on a vector
    along the axes, and on a further component across them.
    """
    axes, (transposed, dilation) = range(len(widths)), coupling
    rates = [0.0]
    for phases in itertools.product(np.linspace(0, np.pi, _PHASES), repeat=len(widths)):
        forms = _forms(degree, widths, phases, penalty)
        laplacian = sum(forms[a][a] for a in axes)
        rates += np.linalg.eigvalsh(laplacian)[[0, -1]].tolist()
        if any(coupling):
            blocks = [
                [
                    (a == b) * laplacian + transposed * forms[b][a] + dilation * forms[a][b]
                    for b in axes
                ]
                for a in axes
            ]
            rates += np.linalg.eigvalsh(np.block(blocks))[[0, -1]].tolist()
    return min(rates), _BETWEEN_PHASES * max(rates)
