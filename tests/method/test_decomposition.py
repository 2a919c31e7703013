"""The decompositions against their definition, the paper's tables and a linear programme."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from support import launch

from pbp.errors import InputError
from pbp.method import optimality
from pbp.method.basis import basis_values, tensor_gauss_rule
from pbp.method.decomposition import KINDS, decompose, optimal_face_weights, rate_shares
from pbp.method.limiter_nodes import LimiterNodes

# Drawing from a few round values makes zeros and ties common.
SPEED = st.sampled_from([0.0, 1.0, 2.0]) | st.floats(1e-6, 1e6)
SIZE = st.sampled_from([1.0, 2.0]) | st.floats(1e-6, 1e3)


def cells(least_dim=1):
    axes = st.lists(st.tuples(SPEED, SIZE), min_size=least_dim, max_size=3)
    return axes.map(lambda pairs: tuple(zip(*pairs, strict=True)))


def monomials(degree, dim):
    """Exponents [monomial, axis], with exact means over the cell and over each face."""
    powers = np.array([p for p in np.ndindex(*[degree + 1] * dim) if sum(p) <= degree])
    along = (powers % 2 == 0) / (powers + 1)
    faces = [
        [end ** powers[:, axis] * np.delete(along, axis, axis=1).prod(axis=1) for end in (-1, 1)]
        for axis in range(dim)
    ]
    return powers, along.prod(axis=1), np.array(faces)


def assert_feasible(found):
    powers, means, faces = monomials(found.degree, len(found.rates))
    assert min(found.face_weights) >= 0 and (found.node_weights >= 0).all()
    assert 2 * sum(found.face_weights) + found.node_weights.sum() == pytest.approx(1, abs=1e-13)
    assert (np.abs(found.nodes) <= 1).all()
    at_nodes = (found.nodes[:, None] ** powers).prod(axis=2)
    rebuilt = found.face_weights @ faces.sum(axis=1) + found.node_weights @ at_nodes
    np.testing.assert_allclose(rebuilt, means, rtol=0, atol=1e-13)


@given(st.sampled_from(KINDS), st.integers(1, 7), cells())
@settings(max_examples=300)
def test_closed_forms_are_feasible(kind, degree, cell):
    assert_feasible(decompose(min(degree, 3) if kind == "optimal" else degree, *cell, kind))


@given(st.integers(4, 7), cells(least_dim=2))
@settings(max_examples=8)
def test_searched_decompositions_are_feasible_and_certified(degree, cell):
    found = decompose(degree, *cell)
    assert_feasible(found)
    assert found.gap < 1e-7
    assert found.cfl_number <= found.cfl_bound * (1 + 1e-13)


@given(st.integers(2, 3), cells(least_dim=2))
@settings(max_examples=25)
def test_a_linear_programme_finds_no_longer_step(degree, cell):
    """It assumes no symmetry: each face has a weight of its own, and nodes lie anywhere."""
    found = decompose(degree, *cell)
    dim, fastest = len(found.rates), max(found.rates)
    if not fastest:
        assert found.step_limit() == math.inf
        return
    powers, means, faces = monomials(degree, dim)
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 7), repeat=dim)))
    nodes = np.vstack([grid, np.random.default_rng(0).uniform(-1, 1, (100, dim))])
    faces = faces.reshape(2 * dim, -1)
    # The unknowns are the step, each face's weight beyond step·rate, and the nodes' weights.
    step_column = np.repeat(found.rates, 2) / fastest @ faces
    columns = np.vstack([step_column, faces, (nodes[:, None] ** powers).prod(axis=2)])
    longest = -linprog(-np.eye(1, len(columns))[0], A_eq=columns.T, b_eq=means).fun / fastest
    assert 0.97 * found.step_limit() <= longest <= found.step_limit() * (1 + 1e-6)


@given(st.integers(2, 3), cells(least_dim=2), st.sampled_from([1.0, 0.5]))
def test_step_limits_and_node_counts_are_the_papers(degree, cell, c0):
    rates, dim = np.divide(*cell), len(cell[0])
    inverse_steps = 2 * sum(rates) + 4 * max(rates), 6 * sum(rates), 6 * dim * max(rates)
    classic_count = {(2, 2): 5, (2, 3): 8, (3, 2): 19, (3, 3): 48}[dim, degree]
    for kind, inverse in zip(KINDS, inverse_steps, strict=True):
        found = decompose(degree, *cell, kind)
        assert c0 / found.step_limit(c0) == pytest.approx(inverse, rel=1e-13)
        slower, tied = np.count_nonzero(rates < max(rates)), np.count_nonzero(rates == max(rates))
        optimal_count = 2 * slower + (tied > 1)
        assert len(found.nodes) == (optimal_count if kind == "optimal" else classic_count)


def test_the_papers_nodes():
    """At ±Δy/(2√3)·√((φ* − φ2)/φ*) in 2D and ±Δ/√6·√(…) in 3D, with Δ = 2."""
    np.testing.assert_allclose(decompose(2, [4, 1], [1, 1]).nodes, [[0, -0.5], [0, 0.5]])
    x, z = 2 / 6**0.5 * 0.75**0.5, 2 / 6**0.5 * 0.5**0.5
    expected = [[-x, 0, 0], [0, 0, -z], [0, 0, z], [x, 0, 0]]
    np.testing.assert_allclose(decompose(3, [1, 4, 2], [1, 1, 1]).nodes, expected)


RATIOS = [(1, 1), (3, 1), (1, 1, 1), (2, 1, 1), (4, 2, 1)]
OMEGAS = {
    1: (1 / 2, [0.5] * 5),
    2: (1 / 6, [0.25, 0.2, 0.3, 0.25, 0.233333]),
    4: (1 / 12, [0.129171, 0.104839, 0.160275, 0.139893, 0.128000]),
}


@pytest.mark.parametrize("degree", range(1, 6))
def test_reference_weights_to_six_digits(degree):
    classic, optimal = OMEGAS[max(1, degree // 2 * 2)]
    for rates, omega in zip(RATIOS, optimal, strict=True):
        ones = [1] * len(rates)
        assert decompose(degree, rates, ones, "zhang-shu").cfl_number == pytest.approx(classic)
        assert sum(optimal_face_weights(degree, rates)) == pytest.approx(omega, abs=5e-7)
        if degree != 5:  # the search is that of degree 4, since odd modes are exact by symmetry
            assert decompose(degree, rates, ones).cfl_number == pytest.approx(omega, abs=5e-7)


@given(st.integers(1, 5), cells())
def test_the_solvers_weights_reach_the_upper_bound(degree, cell):
    rates = tuple(np.divide(*cell).tolist())
    bound = optimality.upper_bound(degree, rate_shares(rates))
    assert sum(optimal_face_weights(degree, rates)) == pytest.approx(bound, rel=1e-13)


def test_a_search_that_falls_short_reports_the_gap_and_stays_feasible(monkeypatch):
    monkeypatch.setattr(optimality, "_REFINEMENTS", 0)
    monkeypatch.setattr(optimality, "_NEWTON_ROUNDS", 0)
    found = decompose(4, [1, 1], [1, 1])
    assert_feasible(found)
    assert found.gap > 1e-6
    assert found.step_limit() == pytest.approx(0.129171 * (1 - found.gap) / 2, rel=1e-5)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", range(1, 6))
@pytest.mark.parametrize("kind", KINDS)
def test_limiter_rows_complete_the_average(kind, degree, dim):
    """Theorem 1 needs the average to be a convex combination of faces and of these rows."""
    nodes = LimiterNodes(kind, degree, dim)
    across, across_weights = tensor_gauss_rule(degree + 1, dim - 1)
    faces = [
        sum(
            across_weights @ basis_values(degree, np.insert(across, axis, end, 1))
            for end in (-1, 1)
        )
        for axis in range(dim)
    ]
    for rates in [(0, 0, 0), (1, 1, 1), (0, 3, 3), (5, 0, 1), (1, 7, 2), (1, 2, 9)]:
        rates = tuple(map(float, rates[:dim]))
        weights, rows = nodes.at(rates)
        assert rows.shape == nodes.pattern.shape and not rows[~nodes.pattern].any()
        remainder = np.eye(1, rows.shape[1])[0] - np.dot(weights, faces)
        if kind == "optimal" and degree > 1 and (dim > 1 or degree > 3):
            row_weights = np.full(len(rows), (1 - 2 * sum(weights)) / len(rows))
        else:
            found = decompose(degree, rates, [1] * dim, kind)
            assert weights == found.face_weights
            row_weights = found.node_weights
        np.testing.assert_allclose(row_weights @ rows, remainder, rtol=0, atol=1e-13)


@given(st.integers(2, 3), cells(least_dim=2))
def test_the_limiter_uses_the_papers_nodes(degree, cell):
    found = decompose(degree, *cell)
    weights, rows = LimiterNodes("optimal", degree, len(found.rates)).at(found.rates)
    mismatch = np.abs(rows[:, None] - basis_values(degree, found.nodes)).max(axis=2)
    assert weights == found.face_weights
    assert mismatch.min(axis=0).max() < 1e-14 and mismatch.min(axis=1).max() < 1e-14


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0, [1], [1]), "degree"),
        ((8, [1], [1]), "degree"),
        ((2.5, [1], [1]), "degree"),
        ((2, [1, 1], [1]), "one entry each"),
        ((2, [1] * 4, [1] * 4), "one entry each"),
        ((2, [-1], [1]), "magnitudes"),
        ((2, [math.nan], [1]), "finite"),
        ((2, [1], [0]), "spacing must be positive"),
        ((2, [1e300], [1e-300]), "overflow"),
        ((2, [1], [1], "classic"), "zhang-shu"),
    ],
)
def test_bad_input_names_the_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        decompose(*arguments)


def test_degrees_up_to_three_need_numpy_alone():
    script = (
        "import sys; from pbp.method.decomposition import decompose; decompose(3, [1, 2], [1, 1]);"
        "print({'mpi4py', 'numba', 'scipy', 'matplotlib', 'h5py'} & set(sys.modules))"
    )
    assert launch.run("-c", script).stdout.strip() == "set()"
