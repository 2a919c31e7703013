"""`State.distribution` and `State.spectrum`, for fields whose statistics are known."""

import numpy as np
import pytest
from support import solving
from support.runs import first_state

import pbp
from pbp.io.distributions import distribution, spectrum
from pbp.mesh.cells import Mesh


@pytest.fixture(scope="module")
def state():
    waves = ["0.5 + 2*sin(pi*x)", "cos(2*pi*(1.5*x + 2*y))"]
    gas = solving.gas("where(x < 0.5, e^2, 1/e)", waves, 1)
    return first_state(solving.case(solving.EULER, [64, 32], gas, box=(0, [2, 1])))


def test_the_distribution_is_a_density_over_the_whole_volume(state):
    centres, density = state.distribution("density", [-1.5, 0.5, 1.5, 2.5], log=True)
    assert (centres.tolist(), density.tolist()) == ([-0.5, 1, 2], [0.375, 0, 0.25])
    assert state.distribution("density", [0, 1])[1] == [0.75]
    centres, density = state.distribution("mach")
    assert (len(centres), density.sum() * (centres[1] - centres[0])) == (50, pytest.approx(1))


def test_shells_count_by_their_volumes_and_solids_not_at_all():
    ball = Mesh((0,), (3,), (3,), "spherical")
    _, density = distribution(ball, np.array([0.5, 1.5, np.nan]), [0, 1, 2], log=False)
    assert density == pytest.approx([1 / 8, 7 / 8])


def test_each_wave_is_in_its_shell(state):
    k, energy = state.spectrum()
    assert k[:3].tolist() == [0, 1, 2]
    assert energy[[0, 1, 5]] == pytest.approx([0.125, 1, 0.25], rel=0.03)  # of cell averages
    assert energy.sum() == pytest.approx(energy[[0, 1, 5]].sum())
    assert energy.sum() == pytest.approx((state.average("velocity") ** 2).sum(-1).mean() / 2)
    assert state.spectrum("velocity_y")[1].argmax() == 5


def test_what_has_no_such_statistics_is_refused(state):
    with pytest.raises(pbp.InputError, match="name a component"):
        state.distribution("velocity")
    with pytest.raises(pbp.InputError, match="needs a positive field"):
        state.distribution("velocity_x", log=True)
    with pytest.raises(pbp.InputError, match="periodic along every axis"):
        first_state(pbp.Case.read("mach2000", ["mesh.cells=[8,8]"])).spectrum()
    with pytest.raises(pbp.InputError, match="no solid"):
        spectrum(Mesh((0,), (1,), (2,)), np.array([1, np.nan]))
