"""Small sparse matrices of lanes, and the exact solution of y' = J·y + f."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.simd.control import loop, when
from pbp.simd.lanes import as_lanes, leading_power_of_two, where
from pbp.simd.memory import variables

Matrix = dict[tuple[int, int], Value]  # entries that are zero by structure are absent

_SERIES_TERMS = 5
_SERIES_REACH = 1 / 8  # of span times rate; the series is then good to 10⁻⁶ or better
_MOST_DOUBLINGS = 300
_FULLY_DECAYED = -37.0  # its exponential is below round-off


def product(first: Matrix, second: Matrix) -> Matrix:
    result: Matrix = {}
    for (row, inner), left in sorted(first.items()):
        for (other, column), right in sorted(second.items()):
            if inner == other:
                result[row, column] = result.get((row, column), 0.0) + left * right
    return result


def mixed(*terms: tuple[Value, Matrix]) -> Matrix:
    """Σ weight·matrix."""
    result: Matrix = {}
    for weight, matrix in terms:
        for place, entry in matrix.items():
            result[place] = result.get(place, 0.0) + weight * entry
    return result


def identity(size: int) -> Matrix:
    return {(n, n): 1.0 for n in range(size)}


def times(matrix: Matrix, vector: Variables) -> list[Value]:
    result: list[Value] = [0.0] * len(vector)
    for (row, column), entry in sorted(matrix.items()):
        result[row] = result[row] + entry * vector[column]
    return result


def trace(matrix: Matrix) -> Value:
    return sum((entry for (row, column), entry in sorted(matrix.items()) if row == column), 0.0)


def fastest_rate(matrix: Matrix) -> Value:
    """About the largest eigenvalue's size. Unlike a norm, it does not depend on the units.

    It is the number 0.0 for a matrix whose structure allows no other eigenvalue, as gravity's.
    """
    first = abs(trace(matrix))
    if all(row == column or (column, row) not in matrix for row, column in matrix):
        return sum(
            (abs(entry) for (row, column), entry in sorted(matrix.items()) if row == column), 0.0
        )
    return np.maximum(first, np.sqrt(abs(trace(product(matrix, matrix)))))


class Propagator(NamedTuple):
    """After a span h, y has become y + change·y + gain·f."""

    change: Matrix  # exp(hJ) − 1
    gain: Matrix  # the integral of exp(tJ) up to h


def _series(jacobian: Matrix, size: int, span: Value) -> Propagator:
    scaled, mean = mixed((span, jacobian)), identity(size)
    for term in range(_SERIES_TERMS, 1, -1):
        mean = mixed((1.0, identity(size)), (1 / term, product(scaled, mean)))
    return Propagator(product(scaled, mean), mixed((span, mean)))


def _doubled(step: Propagator) -> Propagator:
    return Propagator(*(mixed((1.0, product(step.change, part)), (2.0, part)) for part in step))


def _reachable(jacobian: Matrix) -> list[tuple[int, int]]:
    """Where any power of the matrix has entries."""
    places = set(jacobian)
    while more := {(i, k) for i, j in places for n, k in places if j == n} - places:
        places |= more
    return sorted(places)


def _decayed(jacobian: Matrix, size: int, row: int, span: Value) -> Propagator:
    """In closed form, where only one variable has a source and has reached its equilibrium."""
    lifetime = -1 / as_lanes(jacobian[row, row])
    change = mixed((lifetime, jacobian))
    gain = mixed((span, identity(size)), (span - lifetime, change))
    return Propagator({**change, (row, row): -1.0}, {**gain, (row, row): lifetime})


def propagator(jacobian: Matrix, size: int, span: Value) -> Propagator:
    """By a series for a short span, which each lane then doubles as often as it needs."""
    span, places = as_lanes(span), _reachable(jacobian)
    layout: Sequence[Sequence[tuple[int, int]]] = places, sorted({*places, *identity(size)})

    def flat(step: Propagator) -> list[Value]:
        return [part.get(p, 0.0) for part, at in zip(step, layout, strict=True) for p in at]

    def stored() -> Propagator:
        values = iter(memory.read(0, sum(map(len, layout))))
        return Propagator(*({place: next(values) for place in at} for at in layout))

    def store(lanes: Value, step: Propagator) -> None:
        pairs = zip(flat(step), flat(stored()), strict=True)
        memory.write(0, [where(lanes, *pair) for pair in pairs])

    reach = span * fastest_rate(jacobian) * (1 / _SERIES_REACH)
    is_open = (span > 0) & (as_lanes(reach) < math.inf)
    memory = variables([math.nan] * sum(map(len, layout)))
    rows = sorted({row for row, _ in jacobian})
    if len(rows) == 1 and (rows[0], rows[0]) in jacobian:
        has_decayed = span * jacobian[rows[0], rows[0]] < _FULLY_DECAYED
        store(has_decayed, _decayed(jacobian, size, rows[0], span))
        is_open &= ~has_decayed
    with when(is_open.any()):
        pieces = variables(
            [where(is_open, leading_power_of_two(np.maximum(as_lanes(reach), 1.0)), 1.0)]
        )
        store(is_open, _series(jacobian, size, span / pieces[0]))
        for doubling in loop(_MOST_DOUBLINGS):
            is_short = pieces[0] > 1
            doubling.leave_if(~is_short.any())
            store(is_short, _doubled(stored()))
            pieces[0] *= 0.5
    return stored()
