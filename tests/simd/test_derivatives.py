"""Derivatives in lanes against differences, and the linear flow against eigenvectors."""

from functools import cache

import numpy as np
import pytest
from test_simd import EXPRESSIONS, compiled

from pbp.simd import WIDTH
from pbp.simd.dual import Dual, slopes_of
from pbp.solver.terms.sources.exponential import propagator

A, B = np.random.default_rng(1).uniform(-1, 1, (2, 16, WIDTH)) * 2.5


@cache
def slopes():
    def differentiate(first, second, results):
        a, b = Dual(first[0], {0: 1.0}), Dual(second[0], {1: 1.0})
        found = [slopes_of(expression(a, b)) for expression in EXPRESSIONS.values()]
        results.write(0, [slope.get(n, 0.0) for slope in found for n in (0, 1)])

    kernel, results = compiled(differentiate), np.zeros((len(A), len(EXPRESSIONS), 2, WIDTH))
    for row in zip(A, B, results, strict=True):
        kernel(*row)
    return dict(zip(EXPRESSIONS, results.transpose(1, 2, 0, 3), strict=True))


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_every_function_of_lanes_has_its_derivatives(name):
    for found, (da, db) in zip(slopes()[name], 1e-7 * np.eye(2), strict=True):
        with np.errstate(all="ignore"):
            ahead, behind = (1.0 * EXPRESSIONS[name](A + s * da, B + s * db) for s in (1, -1))
        is_defined = np.isfinite(ahead - behind)
        assert is_defined.sum() > 8
        expected = (ahead - behind)[is_defined] / 2e-7
        np.testing.assert_allclose(found[is_defined], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "matrix",
    [
        [[-1, 0.3, 2], [0, 0, 0], [0, 0, 0]],  # one variable relaxes
        [[-1, 2, 0], [1, -2, 0], [0, 0, 0]],  # two exchange what they hold
        [[-1e-3, 1, 0], [-1, -1e-3, 0], [0.5, 0, -2]],  # a gyration
        [[-1, 1e-9, 0], [1e9, -3, 0], [0, 1e12, -1e-4]],  # in ill-matched units
    ],
    ids=["row", "exchange", "gyration", "units"],
)
def test_the_linear_flow_is_exact_for_any_span(matrix):
    matrix = np.array(matrix, dtype=float)
    places = [(int(i), int(j)) for i, j in np.argwhere(matrix)]

    def flow(entries, span, results):
        jacobian = {(i, j): entries.element(3 * i + j) for i, j in places}
        parts = propagator(jacobian, 3, span[0])
        results.write(0, [part.get((i, j), 0.0) for part in parts for i, j in np.ndindex(3, 3)])

    kernel, (rates, vectors) = compiled(flow), np.linalg.eig(matrix)
    for spans in np.geomspace(1e-3, 1e7, 4 * WIDTH).reshape(WIDTH, 4).T.copy():
        results = np.zeros((2, 3, 3, WIDTH))
        kernel(matrix, spans, results)
        for lane, span in enumerate(spans):
            changes = np.expm1(span * rates)
            gains = np.where(abs(rates) > 1e-14, changes / (rates + 1e-300), span)
            for found, factors in zip(results[..., lane], (changes, gains), strict=True):
                expected = (vectors * factors @ np.linalg.inv(vectors)).real
                sizes = abs(vectors) * abs(factors) @ abs(np.linalg.inv(vectors))
                # A gyration's phase gathers the series' error over its thousands of turns.
                tolerance = 1e-5 * (1 + min(span, 1e3) * abs(rates.imag).max())
                assert (abs(found - expected) <= tolerance * sizes).all()
