"""Runge–Kutta–Legendre steps, on scalar equations whose solutions are known."""

import numpy as np
import pytest

from pbp.method.super_steps import stage_times, super_stages


def stepped(rate_of, start, stages):
    memory, value = 0 * start, start
    for time, (keep, length, _, _) in zip(stage_times(stages), stages, strict=True):
        memory = keep * memory + rate_of(time, value)
        value = value + length * memory
    return start + stages[0, 2] * (value - start)


@pytest.mark.parametrize("decay", [0, 1, 7.3, 100, 3239, 3240, 1e4, 1e5])
def test_no_mode_grows_and_no_stage_is_spare(decay):
    rates, stages = np.linspace(0, decay, 2000), super_stages(1.0, decay, 0.6 / 80)
    assert abs(stepped(lambda _, y: -rates * y, 1 + 0 * rates, stages)).max() <= 1 + 1e-12
    assert 0 < stages[0, 2] <= 1
    assert len(stages) <= max(np.sqrt(2 * decay) + 2, decay / 80 + 120)
    assert stages[:, 3].tolist() == [0] * (len(stages) - 1) + [1]


def test_rates_that_are_not_quite_real_are_stable_in_a_long_step():
    rates = np.linspace(0.1, 0.8, 500) + 0.032j
    assert (
        abs(stepped(lambda _, y: -rates * y, 1 + 0 * rates, super_stages(1e5, 1.0, 0.032))).max()
        < 1
    )


@pytest.mark.parametrize("decay", [1, 100, 2e4])
def test_a_step_errs_by_its_cube_on_a_nonlinear_equation_with_time(decay):
    def error(size):
        stages = super_stages(size, decay / size, 1 / 80)
        found = stepped(lambda t, y: -(1 + 3 * t) * y * y, 1.0, stages)
        return abs(found - 1 / (1 + size + 1.5 * size**2))

    assert np.log2(error(0.01) / error(0.005)) == pytest.approx(3, abs=0.1)
