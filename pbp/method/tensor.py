"""Between modes and Gauss points by sum factorisation, on arrays and SIMD lanes alike.

Each sum is taken in one fixed order that mirror images share. A cell's result therefore
depends neither on the cells beside it in an array nor on which way an axis points.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import gauss_rule, legendre_values, modes

Tensor = dict[tuple[int, ...], Any]  # per axis, the index of a mode or of a point

_ZERO_WEIGHT = 1e-14  # what is left of an exact zero in a table


def rounded(value: Any) -> Any:
    """The value as it would be stored: in SIMD lanes, a later sum does not fuse with it."""
    return +value


def unordered_sum(terms: Sequence[Any]) -> Any:
    """A sum with a term per axis. Of two terms neither is fused, so their order is of no account.

    A 2D flow therefore stays exactly symmetric in x and y. No cheap sum does that for three.
    """
    return rounded(terms[0]) + rounded(terms[1]) if len(terms) == 2 else sum(terms)


def dot(first: Sequence[Any], second: Sequence[Any]) -> Any:
    return unordered_sum([a * b for a, b in zip(first, second, strict=True)])


def combine(weights: Iterable[float], values: Sequence[Any]) -> Any:
    """Σ weight·value. Terms of equal weight up to sign share one multiplication."""
    groups = defaultdict(list)
    for weight, value in zip(weights, values, strict=False):
        if abs(weight) > _ZERO_WEIGHT:
            groups[abs(weight)].append((float(weight), value))
    total: Any = None
    for size in sorted(groups, key=lambda size: (size != 1.0, size)):
        (weight, term), *others = groups[size]
        for other_weight, value in others:
            term = term + value if other_weight == weight else term - value
        total = weight * term if total is None else total + weight * term
    return 0.0 if total is None else total


def _expand(series: Sequence[Any], table: NDArray) -> list[Any]:
    """A Legendre series at points placed symmetrically, from its even and its odd part."""
    count = len(table)
    values = [None] * count
    for point in range(count // 2, count):
        even = combine(table[point, 0::2], series[0::2])
        odd = combine(table[point, 1::2], series[1::2])
        values[count - 1 - point], values[point] = even - odd, even + odd
    return values


def _along(
    tensor: Tensor, axis: int, transform: Callable[[list[Any], tuple[int, ...]], Sequence[Any]]
) -> Tensor:
    """Transform every line along the axis; `transform` also gets the line's first index."""
    lines = defaultdict(list)
    for index in sorted(tensor):
        lines[index[:axis], index[axis + 1 :]].append(tensor[index])
    return {
        (*before, position, *after): value
        for (before, after), line in lines.items()
        for position, value in enumerate(transform(line, (*before, 0, *after)))
    }


@cache
def _gauss_table(degree: int, count: int) -> NDArray:
    return legendre_values(degree, gauss_rule(count)[0])


@cache
def _projection_table(degree: int, count: int) -> NDArray:
    weighted = _gauss_table(degree, count).T * gauss_rule(count)[1]
    return weighted * (2 * np.arange(degree + 1) + 1)[:, None]


def to_points(coefficients: Sequence[Any], degree: int, dim: int, count: int) -> Iterator[Any]:
    """Values at the points of `tensor_gauss_rule(count, dim)`."""
    if dim == 2:
        return iter(_expand_in_plane(coefficients, _gauss_table(degree, count)))
    return _expand_by_axis(coefficients, degree, dim, count)


def _expand_in_plane(coefficients: Sequence[Any], table: NDArray) -> list[Any]:
    """From the four parts that are even or odd in x and y, by sums that treat the two alike."""
    count, degree = len(table), table.shape[1] - 1
    series = dict(zip(modes(degree, 2), coefficients, strict=True))
    values: Tensor = {}
    for i, j in itertools.product(range(count // 2, count), repeat=2):
        weights = np.outer(table[i], table[j])
        parts: Tensor = defaultdict(float)
        for a, b in sorted(series, key=sorted):
            pair = [(a, b), (b, a)] if a != b and (a + b) % 2 == 0 else [(a, b)]
            if pair[0] <= pair[-1]:
                terms = [combine([weights[mode]], [series[mode]]) for mode in pair]
                parts[a % 2, b % 2] = parts[a % 2, b % 2] + unordered_sum(terms)
        even, odd_x, odd_y, odd = (parts[kind] for kind in [(0, 0), (1, 0), (0, 1), (1, 1)])
        for x, y, sign in ((i, count - 1 - j, -1), (i, j, 1)):
            level, tilt = rounded(even) + sign * odd, unordered_sum([odd_x, sign * odd_y])
            values[count - 1 - x, count - 1 - y], values[x, y] = level - tilt, level + tilt
    return [values[index] for index in sorted(values)]


def _expand_by_axis(
    coefficients: Sequence[Any], degree: int, dim: int, count: int
) -> Iterator[Any]:
    """Slab by slab, so that a kernel can store each before the next takes up its registers."""
    if dim == 0:
        yield from coefficients
        return
    tensor = dict(zip(modes(degree, dim), coefficients, strict=True))
    tensor = _along(tensor, 0, lambda line, _: _expand(line, _gauss_table(degree, count)))
    for point in range(count):
        slab = [tensor[(point, *mode)] for mode in modes(degree, dim - 1)]
        yield from _expand_by_axis(slab, degree, dim - 1, count)


def to_modes(values: Sequence[Any], degree: int, dim: int, count: int) -> list[Any]:
    """The L2 projection of values at the points of `tensor_gauss_rule(count, dim)`."""
    table = _projection_table(degree, count)

    def project(axis: int, line: list[Any], index: tuple[int, ...]) -> list[Any]:
        return [combine(row, line) for row in table[: degree + 1 - sum(index[:axis])]]

    tensor = dict(zip(itertools.product(range(count), repeat=dim), values, strict=True))
    for axis in range(dim):
        tensor = _along(tensor, axis, partial(project, axis))
    return [tensor[mode] for mode in modes(degree, dim)]


def to_modes_alike(values: Sequence[Any], degree: int, dim: int, count: int) -> list[Any]:
    """`to_modes`, which in 2D is the mean over both orders of the axes."""
    series = to_modes(values, degree, dim, count)
    if dim != 2:
        return series
    transposed = [values[i + j * count] for i in range(count) for j in range(count)]
    swapped = dict(zip(modes(degree, 2), to_modes(transposed, degree, 2, count), strict=True))
    pairs = zip(series, modes(degree, 2), strict=True)
    return [0.5 * unordered_sum([value, swapped[mode[::-1]]]) for value, mode in pairs]


def derivative(coefficients: Sequence[Any], degree: int, dim: int, axis: int) -> list[Any]:
    """The modes of the derivative along an axis of the reference cell."""

    def of_line(line: list[Any], _: tuple[int, ...]) -> list[Any]:
        return [(2 * n + 1) * sum(line[n + 1 :: 2], 0.0) for n in range(len(line))]

    tensor = _along(dict(zip(modes(degree, dim), coefficients, strict=True)), axis, of_line)
    return [tensor[mode] for mode in modes(degree, dim)]


@cache
def _moment_table(degree: int) -> tuple[NDArray, NDArray]:
    """Weights of the terms of `_line_moments`, with one of each row 1, and the rows' scales."""
    table = _projection_table(degree, degree + 1)
    weights = table[:, : (degree + 1) // 2].copy()
    if degree % 2:  # the innermost pair is what the even orders are taken relative to
        weights[0::2, -1] = 0.0
    scales = weights[np.arange(degree + 1), abs(weights).argmax(axis=1)]
    scales[0] = 0.5
    return weights / scales[:, None], scales


def _line_moments(line: Sequence[Any], top: int) -> list[Any]:
    """Up to the order `top`, from differences: a constant f gives exactly 2f, 0, 0, ..."""
    degree = len(line) - 1
    weights, _ = _moment_table(degree)
    middle = line[degree // 2] + line[(degree + 1) // 2]
    even = [line[n] + line[degree - n] - middle for n in range(degree // 2)]
    odd = [line[n] - line[degree - n] for n in range((degree + 1) // 2)]
    higher = [combine(weights[n], odd if n % 2 else even) for n in range(1, top + 1)]
    return [combine([1.0, *weights[0]], [middle, *even]), *higher]


def to_moments(
    values: Sequence[Any], degree: int, dim: int, top: int, first_axis: int = 0
) -> list[Any]:
    """`to_modes` up to the degree `top`, from k+1 points, without each mode's `moment_scale`."""
    tensor = dict(zip(itertools.product(range(degree + 1), repeat=dim), values, strict=True))
    done: list[int] = []
    for axis in sorted(range(dim), key=lambda axis: axis != first_axis):
        tensor = _along(
            tensor, axis, lambda line, index: _line_moments(line, top - sum(index[d] for d in done))
        )
        done.append(axis)
    return [tensor[mode] for mode in modes(top, dim)]


def moment_scale(degree: int, mode: Sequence[int]) -> float:
    return float(_moment_table(degree)[1][list(mode)].prod())


def flux_terms(
    degree: int,
    dim: int,
    axis: int,
    faces: Sequence[Any],
    inside: Any,
    ratio: Any,
    more_orders: int = 0,
) -> Tensor:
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


def to_face_modes(
    coefficients: Sequence[Any], degree: int, dim: int, axis: int, end: int
) -> list[Any]:
    """The modes of the trace on the lower (0) or upper (1) face across the axis."""
    ends = legendre_values(degree, [-1.0, 1.0]).round()
    tensor = dict(zip(modes(degree, dim), coefficients, strict=True))
    tensor = _along(tensor, axis, lambda line, _: _expand(line, ends))
    return [tensor[(*mode[:axis], end, *mode[axis:])] for mode in modes(degree, dim - 1)]


def to_face(
    coefficients: Sequence[Any], degree: int, dim: int, axis: int, end: int
) -> Iterator[Any]:
    """That trace at the face's Gauss points."""
    face = to_face_modes(coefficients, degree, dim, axis, end)
    return _expand_by_axis(face, degree, dim - 1, degree + 1)
