"""The kernels' diffusion as a matrix: no mode may grow, or decay faster than steps allow for."""

import pytest
from support import solving
from support.diffusing import assert_stable, at_rest, spectrum
from support.plasma import mhd, plasma

from pbp.method.interior_penalty import decay_rates, least_penalty

ROUGH = "exp(3 * sin(37*x + 1))"


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("widths", [(1.0,), (1.0, 1.0), (1.0, 7.0), (1.0, 1.3, 0.8)])
@pytest.mark.parametrize("coupling", [(1.0, -2 / 3), (-1.0, 0.0)], ids=["stress", "curl"])
def test_the_penalty_lets_no_wave_grow(degree, widths, coupling):
    if len(widths) == 3 and degree > 3:
        widths = widths[1:]
    least, greatest = decay_rates(degree, widths, least_penalty(degree), coupling)
    assert least > -1e-12 * greatest


@pytest.mark.parametrize("degree", [2, solving.rarely(1)])
@pytest.mark.parametrize("side", ["no-slip", solving.rarely("outflow")])
def test_the_fastest_mode_in_a_box_is_that_of_the_analysis(degree, side):
    diffusion = {"viscosity": 1, "prandtl": 2}
    assert_stable(spectrum(at_rest([4, 3], degree, diffusion, boundary=side)), 0.7)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("degree", "geometry"), [(1, "spherical"), (2, "spherical"), (5, "axisymmetric")]
)
@pytest.mark.parametrize("prandtl", [0.3, 30])
def test_round_cells_are_stable_at_the_centre(degree, geometry, prandtl):
    diffusion, mesh = {"viscosity": 1, "prandtl": prandtl}, {"geometry": geometry}
    assert_stable(spectrum(at_rest([7], degree, diffusion, mesh=mesh, boundary="wall")), 0.7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("length", [0.2, 1, 5])
def test_rings_are_stable_at_the_axis(degree, length):
    sections = {"mesh": {"geometry": "axisymmetric"}, "boundary": "wall", "box": (0, [length, 1])}
    assert_stable(spectrum(at_rest([3, 4], degree, {"viscosity": 1}, **sections)), 0.6)


@pytest.mark.parametrize("degree", [2, *map(solving.rarely, (1, 3))])
@pytest.mark.parametrize("density", [1, "2 + 1.9 * sin(50*x)"])
def test_rough_coefficients_and_densities_are_stable(degree, density):
    diffusion = {"viscosity": ROUGH, "prandtl": 0.7}
    assert_stable(spectrum(at_rest([12], degree, diffusion, density, boundary="no-slip")), 0.1)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("degree", "side"), [(1, "no-slip"), (2, "outflow"), (2, "wall")])
def test_a_rough_plasma_in_a_plane_is_stable(degree, side):
    diffusion = dict.fromkeys(("viscosity", "resistivity"), "exp(2 * sin(17*x + 11*y))")
    state, scheme = plasma(1, [0, 0, 0], 1, [0, 0, 0]), {"degree": degree}
    case = solving.case(mhd(), [4, 3], state, scheme=scheme, diffusion=diffusion, boundary=side)
    assert_stable(spectrum(case), 0.1)
