"""The Runge–Kutta methods against the order conditions and the theory of strong stability."""

import numpy as np
import pytest

from pbp.method.decomposition import optimal_face_weights
from pbp.method.integrators import INTEGRATORS, SSPRK3, SSPRK54, SSPRK_DG3, SSPRK_DG4
from pbp.method.step_rules import StepRule

ORDERS = {"ssprk3": 3, "ssprk54": 4, "ssprk-dg3": 3, "ssprk-dg4": 4}
each_integrator = pytest.mark.parametrize("integrator", INTEGRATORS.values(), ids=INTEGRATORS)


def tableau(integrator):
    """Butcher's A with b as a last row, from running the stages on the slopes' coefficients."""
    slopes = np.eye(len(integrator.stages) + 1)
    registers, rows = {0: 0 * slopes[0]}, []
    for stage, slope in zip(integrator.stages, slopes, strict=False):
        rows.append(registers[stage.source])
        stepped = rows[-1] + stage.step_weight * slope
        result = (1 - stage.base_weight) * stepped + stage.base_weight * registers[stage.base]
        if stage.stash is not None:
            weight = stage.stash_weight
            registers[stage.stash] = (1 - weight) * registers[stage.stash] + weight * stepped
        registers[stage.target] = result
    return np.array([*rows, result])


def order_defects(integrator):
    """Of the conditions of each order. The first of each is that for linear problems."""
    a = tableau(integrator)
    b, c = a[-1], a.sum(axis=1)
    return [
        [b.sum() - 1],
        [b @ c - 1 / 2],
        [b @ a @ c - 1 / 6, b @ c**2 - 1 / 3],
        [b @ a @ a @ c - 1 / 24, b @ a @ c**2 - 1 / 12, b * c @ a @ c - 1 / 8, b @ c**3 - 1 / 4],
    ]


@each_integrator
def test_order_conditions(integrator):
    defects = np.concatenate(order_defects(integrator)[: ORDERS[integrator.name]])
    np.testing.assert_allclose(defects, 0, atol=1e-14)


def test_the_third_order_method_has_fourth_order_on_linear_problems():
    assert order_defects(SSPRK_DG3)[3][0] == pytest.approx(0, abs=1e-14)


@each_integrator
def test_the_schedule_has_the_tableaus_weights_and_times_within_the_step(integrator):
    a, (_, weights, times) = tableau(integrator), zip(*integrator.schedule, strict=True)
    np.testing.assert_allclose(weights, a[-1, :-1], rtol=0, atol=1e-14)
    np.testing.assert_allclose(times, a[1:].sum(axis=1), rtol=0, atol=1e-14)
    assert 0 < min(times) <= max(times) <= 1 + 1e-14


@each_integrator
def test_every_stage_is_a_convex_combination_of_short_euler_steps(integrator):
    for stage in integrator.stages:
        assert 0 <= stage.base_weight < 1
        assert 0 <= stage.stash_weight < 1
        assert 0 < stage.step_weight * integrator.ssp_coefficient <= 1 + 1e-14
        assert 0 not in (stage.target, stage.stash)  # a step can be redone
        assert stage.stash != stage.target


@each_integrator
def test_the_ssp_coefficient_is_the_radius_of_absolute_monotonicity(integrator):
    """Kraaijevanger's criterion, which needs only the tableau."""
    a = tableau(integrator)

    def is_monotonic(radius):
        inverse = np.linalg.inv(np.eye(len(a)) + radius * a)
        return min((inverse @ a).min(), inverse.sum(axis=1).min()) > -1e-13

    assert is_monotonic(integrator.ssp_coefficient)
    assert not is_monotonic(1.001 * integrator.ssp_coefficient)


@pytest.mark.parametrize("degree", range(1, 6))
@pytest.mark.parametrize("rates", [(1,), (1, 0.5), (1, 1), (1, 0.5, 0.25), (1, 1, 1)], ids=str)
def test_a_stage_covers_more_time_than_one_of_the_papers(degree, rates):
    def per_stage(integrator):
        rule = StepRule("auto", 1.0, degree, len(rates), integrator, 1.0)
        return rule.choose(rates, optimal_face_weights(degree, rates)) / len(integrator.stages)

    ours, papers = (SSPRK_DG3, SSPRK3) if degree <= 2 else (SSPRK_DG4, SSPRK54)
    assert per_stage(ours) > per_stage(papers)
