"""A scalar that leaves the range of its data is damped no more than one that began so large."""

import math

import numpy as np
import pytest
from support import solving

ADVECTION = {"system": "advection", "velocity": [1]}


def plume():
    return solving.case(ADVECTION, [50], {"u": 0}, 0.3, source={"u": "exp(-100 * (x - 0.35)^2)"})


def test_a_plume_that_a_source_feeds_from_nothing_is_accurate():
    x, erf = (np.arange(5000) + 0.5) / 5000 - 0.35, np.vectorize(math.erf)
    exact = math.sqrt(math.pi) / 20 * (erf(10 * x) - erf(10 * (x - 0.3)))
    found = solving.coefficients(solving.solved(plume()))[:, 0, 0]
    assert found == pytest.approx(exact.reshape(50, -1).mean(axis=1), abs=2e-5)


def test_its_restart_has_the_same_bits():
    solver = solving.assert_resuming_changes_no_bit(plume(), 1000)
    assert solver.time == 0.3


@pytest.mark.exhaustive
def test_a_step_that_a_converging_flow_piles_up_stays_sharp():
    equation, step = ADVECTION | {"velocity": ["0.5 - x"]}, {"u": "abs(x - 0.5) < 0.4"}
    case = solving.case(equation, [400], step, math.log(8), boundary="outflow")
    exact = abs((np.arange(400) + 0.5) / 400 - 0.5) < 0.05
    assert abs(solving.coefficients(solving.solved(case))[:, 0, 0] / 8 - exact).sum() < 2
