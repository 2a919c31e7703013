"""The reference densities of the shock problems, against published values and other routes."""

import math

import numpy as np
import pytest
from support import riemann
from support.exact import density_error

from pbp import Case, InputError
from pbp.method.basis import modes
from pbp.studies.references import (
    FINE_CELLS,
    FineMesh,
    averages_on,
    polynomial_averages,
    reference_averages,
    sedov,
)


def case_on(name, cells, *overrides):
    return Case.read(name, [f"mesh.cells={list(cells)}", *overrides])


def reference_density(case):
    return reference_averages(case)[0]


def coarsened(fine, factor):
    shape = [part for count in fine.shape for part in (count // factor, factor)]
    return fine.reshape(shape).mean(axis=tuple(range(1, len(shape), 2)))


@pytest.mark.parametrize(("dim", "energy"), [(2, 0.984074), (3, 0.851072)])
def test_the_published_energies_take_the_shock_to_radius_one(dim, energy):
    assert sedov.shock_radius(dim, 1.4, energy, time=1) == pytest.approx(1, abs=3e-7)
    assert sedov.shock_radius(dim, 1.4, energy, time=0.5) == pytest.approx(0.5 ** (2 / (dim + 2)))


@pytest.mark.parametrize("gamma", [1.4, 5 / 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_profile_conserves_mass_and_momentum(dim, gamma):
    r, density, v, pressure = sedov.profile(dim, gamma)
    assert dim * np.trapezoid(density * r ** (dim - 1), r) == pytest.approx(1, rel=1e-5)
    # The shock's speed falls as its radius to the power −dim/2.
    acceleration = (v - r) * np.gradient(v, r) - dim / 2 * v
    assert np.abs(density * acceleration + np.gradient(pressure, r))[:-1].max() < 1e-4


@pytest.mark.parametrize(
    ("name", "cells", "shock", "samples"),
    [("sedov2d", (12, 9), (4 * 0.244816 / 0.984074) ** 0.25, 160), ("sedov3d", (5, 4, 3), 1, 40)],
)
def test_blast_averages_match_sampling_in_cut_cells_too(name, cells, shock, samples):
    averages = reference_density(case_on(name, cells))
    points = np.ix_(*case_on(name, [n * samples for n in cells]).mesh.build().centers())
    radius, density, _, _ = sedov.profile(len(cells), 1.4)
    values = np.interp(np.sqrt(sum(x**2 for x in points)) / shock, radius, density, right=1)
    np.testing.assert_allclose(averages, coarsened(values, samples), atol=5e-3)
    assert averages.mean() == pytest.approx(1, abs=1e-13)


def test_leblanc_matches_a_riemann_solver_at_an_earlier_end_too():
    x = case_on("leblanc", [90_000]).mesh.build().centers()[0]
    exact = riemann.solution((1, 0, 1 / 15), (1e-3, 0, 2e-10 / 3), (x - 3) / 4, 5 / 3)[0]
    assert density_error(case_on("leblanc", [90], "time.end=4"), coarsened(exact, 1000)) < 2e-6


@pytest.mark.parametrize(("name", "finest"), [("shu_osher", (6400,)), ("mach2000", (480, 240))])
def test_stored_densities_are_remapped_conservatively(name, finest):
    stored = reference_density(case_on(name, finest))
    for axis in range(stored.ndim):
        stored = stored.repeat(3, axis)
    for factor in (12, 5):  # whole stored cells, and parts of them
        expected = coarsened(stored, factor)
        assert density_error(case_on(name, expected.shape), expected) < 1e-11


def test_stored_densities_fit_their_cases():
    waves = case_on("shu_osher", [800])
    x = waves.mesh.build().centers()[0]
    assert np.abs(reference_density(waves) - waves.initial([x])[0])[x > 2.5].max() < 1e-3
    jet = reference_density(case_on("mach2000", [120, 60]))
    assert jet[60:] == pytest.approx(5)
    # Some of the gas that the nozzle has let in has left again beside it.
    assert 0.8 < (jet.mean() - 5) * 0.5 / (5 * 800 * 0.1 * 0.001) < 1.001


@pytest.mark.parametrize("name", ["shu_osher", "mach2000", "double_mach", "orszag_tang", "brio_wu"])
def test_a_stored_reference_gives_the_fine_mesh(name):
    assert reference_density(case_on(name, FINE_CELLS[name])).shape == FINE_CELLS[name]
    with pytest.raises(InputError, match="has only"):
        reference_density(case_on(name, [FINE_CELLS[name][0] + 1, *FINE_CELLS[name][1:]]))


def test_the_reflection_has_its_exact_incident_shock_and_the_mass_that_came_in():
    case = case_on("double_mach", [960, 240])
    density, (x, y) = reference_density(case), np.ix_(*case.mesh.build().centers())
    ahead = (x - 1 / 6 - (y + 4) / math.sqrt(3))[:, 130:]  # above the reflected shock
    assert density[:, 130:][ahead > 0.02] == pytest.approx(1.4, rel=1e-3)
    # Only in the mean: the upper side, with its sharp shock, sheds a faint streak.
    assert np.abs(density[:, 130:][ahead < -0.02] - 8).mean() < 0.01
    # The wall keeps in what the incident flow would carry out through it.
    unreflected = 1.4 * 4 + 6.6 * (1 / 6 + 4.5 / math.sqrt(3))
    kept = 8 * 8.25 / 2 * 0.2 * 2 / math.sqrt(3)
    assert 4 * density.mean() == pytest.approx(unreflected + kept, rel=3e-3)


def test_the_fine_mesh_shows_what_exact_coarse_averages_miss():
    case = case_on("mach2000", [60, 30])
    coarse, fine = reference_density(case), reference_density(case_on("mach2000", [480, 240]))
    missed = np.abs(np.kron(coarse, np.ones((8, 8))) - fine).mean()
    assert missed > 0.1
    averages = polynomial_averages(FineMesh(case).mesh, coarse[..., None, None], 0)
    assert FineMesh(case).error(averages) == pytest.approx(missed)


def test_polynomials_are_averaged_exactly_onto_cells_that_cut_theirs():
    # On 7 x 1 cells, each with the coordinates ξ and η in [−1, 1], this is (i + ξ/2)·η.
    series = {mode: np.zeros((1, 7, 1)) for mode in modes(2, 2)}
    series[0, 1][0, :, 0], series[1, 1][:] = np.arange(7), 0.5
    x, y = np.ix_(*((np.arange(n) + 0.5) / n for n in FINE_CELLS["mach2000"]))
    (averages,) = averages_on(FineMesh(Case.read("mach2000")).mesh, series)
    np.testing.assert_allclose(averages, (7 * x - 0.5) * (2 * y - 1), atol=1e-12)


def test_the_error_is_the_mean_absolute_difference():
    case = case_on("sedov2d", [6, 4])
    wrong = reference_density(case) + np.array([0.1, -0.3, 0, 0])
    assert math.isclose(density_error(case, wrong), 0.1)
    with pytest.raises(ValueError, match="shape"):
        density_error(case, wrong[0])


@pytest.mark.parametrize(
    ("name", "override", "cause"),
    [
        ("sod", "scheme.degree=1", "no reference"),
        ("mach2000", "constants.ambient_density=0.5", "constants"),
        ("mach2000", "mesh.cells=[960,480]", "only 480 x 240"),
        ("shu_osher", "time.end=1", "t = 1.8 only"),
        ("sedov2d", "time.end=2", "ends at 1"),
        ("sedov3d", "equation.gamma=2", "equation"),
        ("leblanc", "mesh.upper=[5]", "mesh.upper"),
        ("leblanc", "gravity.acceleration=[1]", "gravity"),
        ("sedov2d", "mesh.solid=x>1", "mesh.solid"),
        ("sedov2d", "mesh.geometry=axisymmetric", "mesh.geometry"),
        ("sedov2d", "time.start=0.5", "time.start"),
    ],
)
def test_another_problem_has_no_reference(name, override, cause):
    with pytest.raises(InputError, match=cause):
        reference_density(Case.read(name, [override]))


@pytest.mark.parametrize(
    ("name", "cells", "mass"),
    [("brio_wu", [3200], 0.5625), ("orszag_tang", [512, 512], 25 / (36 * math.pi))],
)
def test_the_stored_densities_hold_the_initial_mass(name, cells, mass):
    assert reference_density(case_on(name, cells)).mean() == pytest.approx(mass, rel=1e-6)


def test_the_halves_of_the_vortex_join_smoothly():
    density = reference_density(case_on("orszag_tang", [512, 512]))
    jumps = np.abs(density - np.roll(density, 1, axis=0)).mean(axis=1)
    assert max(jumps[0], jumps[256]) < 2 * max(jumps[1], jumps[255])
