"""Step rules against the paper's formulas, and the stability limit against reference values."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pbp.method.decomposition import optimal_face_weights
from pbp.method.integrators import FORWARD_EULER, INTEGRATORS, SSPRK3, SSPRK54
from pbp.method.stability import (
    StabilityLimit,
    fourier_symbol,
    stability_polynomial,
    von_neumann_limit,
)
from pbp.method.step_rules import SourceRates, StepRule

# Limits for P1 and P2 with SSPRK3, and P3 to P5 with SSPRK(5,4), from a separate Fourier analysis.
# Its 3D values lie up to 2% higher than those of our finer search over the phases.
REFERENCE_LIMITS = {
    (1, 0): (0.410, 0.209, 0.215, 0.149, 0.110),
    (1, 0.5): (0.354, 0.191, 0.205, 0.144, 0.107),
    (1, 1): (0.312, 0.162, 0.193, 0.135, 0.103),
    (1, 1, 1): (0.251, 0.134, 0.175, 0.124, 0.098),
}
RATES = st.lists(st.sampled_from([0.0, 1.0]) | st.floats(1e-6, 1e6), min_size=1, max_size=3)


def usual_integrator(degree):
    return SSPRK3 if degree <= 2 else SSPRK54


def rule(step, degree, dim, cfl=1.0, c0=1.0):
    return StepRule(step, cfl, degree, dim, usual_integrator(degree), c0)


def chosen(step, degree, rates, source_rate=0.0, **options):
    weights = optimal_face_weights(degree, rates)
    return rule(step, degree, len(rates), **options).choose(
        rates, weights, SourceRates(source_rate, 0.0)
    )


@pytest.mark.parametrize("degree", range(1, 6))
@pytest.mark.parametrize("rates", REFERENCE_LIMITS)
def test_reference_stability_limits(rates, degree):
    reference = REFERENCE_LIMITS[rates][degree - 1]
    limit = StabilityLimit(degree, len(rates), usual_integrator(degree)).at(rates)
    assert reference - (5e-4 if len(rates) == 2 else 0.02 * reference) <= limit <= reference + 5e-4
    bound_preserving = chosen("bp", degree, rates)
    assert min(bound_preserving, 0.9 * reference) <= chosen("auto", degree, rates) < reference


@pytest.mark.parametrize("integrator", INTEGRATORS.values(), ids=INTEGRATORS)
@pytest.mark.parametrize(
    ("degree", "rates"),
    [
        (1, (1, 0.25, 0.75)),
        (2, (1, 1)),
        (3, (0.5, 1)),
        (4, (1, 0.25)),
        (5, (1,)),
        (2, (1,)),
        (2, (1, 0.5, 0.25)),
        pytest.param(3, (1, 1, 1), marks=pytest.mark.exhaustive),
        pytest.param(5, (1, 1), marks=pytest.mark.exhaustive),
    ],
)
def test_the_table_is_what_the_operator_gives(degree, rates, integrator):
    tabulated = StabilityLimit(degree, len(rates), integrator).at(rates)
    assert tabulated == pytest.approx(von_neumann_limit(degree, integrator, rates), abs=1e-5)


@pytest.mark.parametrize("integrator", INTEGRATORS.values(), ids=INTEGRATORS)
@pytest.mark.parametrize(
    ("degree", "rates"), [(1, (0.1, 1, 0.6)), (2, (0.88, 1)), (3, (1, 0.13)), (4, (1, 0.9))]
)
def test_interpolation_is_close(degree, rates, integrator):
    tabulated = StabilityLimit(degree, len(rates), integrator).at(rates)
    assert 0.98 < tabulated / von_neumann_limit(degree, integrator, rates) < 1.002


@pytest.mark.parametrize(("degree", "dim"), list(itertools.product(range(1, 6), (1, 2, 3))))
def test_no_wave_of_any_speed_grows_at_the_auto_step(degree, dim):
    random = np.random.default_rng([degree, dim])
    for _ in range(5):
        rates = tuple(random.random(dim).tolist())
        speeds = random.choice([-1, 0, 1, *random.uniform(-1, 1, 2)], dim)
        phases = random.uniform(0, 2 * np.pi, (12, dim))
        spectra = np.linalg.eigvals(fourier_symbol(degree, rates, speeds, phases))
        for integrator in INTEGRATORS.values():
            unbounded = [1e9] * dim  # so that stability alone decides
            step = StepRule("auto", 1.0, degree, dim, integrator, 1.0).choose(rates, unbounded)
            growth = np.polynomial.polynomial.polyval(
                step * spectra, stability_polynomial(integrator)
            )
            assert np.abs(growth).max() <= 1 + 1e-10


def test_stability_polynomials_match_the_exponential_to_their_order():
    np.testing.assert_allclose(stability_polynomial(SSPRK3), [1, 1, 1 / 2, 1 / 6])
    np.testing.assert_allclose(stability_polynomial(SSPRK54)[:5], [1, 1, 1 / 2, 1 / 6, 1 / 24])


def test_step_counts_of_the_papers_first_example():
    counts = [50 / chosen(step, 2, (50.0, 50.0)) for step in ("auto", "bp", "classic", "standard")]
    assert counts == pytest.approx([20_000, 20_000, 30_000, 25_000], rel=1e-14)


@given(RATES)
def test_auto_never_cuts_the_optimal_step_of_degree_two(rates):
    assert chosen("auto", 2, rates) == chosen("bp", 2, rates)


@given(RATES, st.integers(1, 5), st.sampled_from(["auto", "bp", "classic", "standard"]))
def test_units_do_not_matter(rates, degree, step):
    scaled = [rate * 2.0**-70 for rate in rates]
    assert chosen(step, degree, scaled) == chosen(step, degree, rates) * 2.0**70


def test_factors_sources_and_rest():
    assert chosen("bp", 3, (1, 1), cfl=0.5, c0=0.5) == pytest.approx(1.50818 / 32)
    assert chosen("bp", 2, (1, 1), source_rate=2.0) == pytest.approx(1 / 10)
    assert chosen("auto", 2, (0, 0), source_rate=4.0) == 1 / 4
    assert chosen("auto", 2, (0, 0)) == math.inf
    assert chosen(0.3, 2, (1, 1), cfl=0.5) == 0.3


def test_the_step_follows_the_weights_that_the_state_was_limited_at():
    older = optimal_face_weights(2, (1, 1))
    assert rule("bp", 2, 2).choose((2, 1), older) == pytest.approx(1 / 16)
    assert rule("bp", 2, 2).choose((1, 1), optimal_face_weights(2, (1, 0))) == 0


def test_forward_euler_has_the_bound_preserving_step():
    euler, weights = StepRule("bp", 1.0, 3, 2, FORWARD_EULER, 1.0), (1 / 8, 1 / 8)
    assert euler.choose((1, 1), weights) == 1 / 8
    assert euler.warning(1 / 8, (1, 1), weights) is None


@pytest.mark.parametrize(
    ("degree", "rates", "factor", "named"),
    [
        (2, (1, 1), 1 + 1e-12, set()),
        (3, (1, 1), 1, set()),
        (2, (1, 1), 1.1, {"bound-preserving"}),
        (3, (1, 0), 1, {"stability"}),
        (2, (1, 1), 2, {"bound-preserving", "stability"}),
    ],
)
def test_a_warning_says_which_limit(degree, rates, factor, named):
    step = factor * chosen("bp", degree, rates)
    warning = rule(step, degree, 2).warning(step, rates, optimal_face_weights(degree, rates))
    assert (warning is None) == (not named)
    assert {
        limit for limit in ("bound-preserving", "stability") if limit in (warning or "")
    } == named
