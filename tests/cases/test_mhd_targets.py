"""MHD with its default settings, against exact solutions and Athena++'s results."""

import numpy as np
import pytest
from support import plasma, solving
from support.exact import density_error
from support.plasma import mhd
from support.solving import rarely

exhaustive = pytest.mark.exhaustive


def errors(case):
    """Of the density, the velocity, the pressure and the field."""
    found = solving.solved(case).errors()
    names = ("density", "velocity", "pressure", "magnetic_field")
    return np.array([sum(e["l1"] for n, e in found.items() if n.startswith(k)) for k in names])


def oblique_wave(count, degree):
    """Along (1, 2, 2)/3, with a wavelength of 1."""
    along, first, second = np.array([[1, 2, 2], [2, 1, -2], [-2, 2, -1]]) / 3
    phase = "2*pi*((x + 2*y + 2*z)/3 + t)"
    wave = [
        f"0.1*({a}*sin({phase}) + {b}*cos({phase}))" for a, b in zip(first, second, strict=True)
    ]
    state = plasma.plasma(1, wave, 0.1, [f"{a} + {w}" for a, w in zip(along, wave, strict=True)])
    cells, box = [2 * count, count, count], (0, [3, 1.5, 1.5])
    return solving.case(mhd(), cells, state, 0.25, box=box, exact=state, scheme={"degree": degree})


@pytest.mark.parametrize("degree", [rarely(1), 2, rarely(3), rarely(4)])
def test_alfven_wave_converges_at_the_full_order(degree):
    changes = {"scheme_degree": degree, "time_end": 0.25, "time_cfl": 1 if degree < 4 else 0.5}
    coarse, fine = (errors(plasma.shipped("alfven_wave", (n, 2 * n), **changes)) for n in (16, 32))
    assert np.log2(coarse / fine)[[1, 3]].min() > degree + 0.95


@exhaustive
@pytest.mark.parametrize("degree", [2, 3])
def test_oblique_alfven_wave_in_3d_converges_at_the_full_order(degree):
    coarse, fine = (errors(oblique_wave(count, degree)) for count in (8, 16))
    assert np.log2(coarse / fine)[[1, 3]].min() > degree + 0.95


def test_a_wave_at_low_beta_keeps_its_accuracy():
    """A tenth of the wave is lost if the energy's modes ignore the projection of the field's."""
    cold = plasma.shipped("alfven_wave", (32, 64), initial_pressure=1e-5, exact_pressure=1e-5)
    assert errors(cold)[3] < 2e-4


def cold_vortex(count, degree):
    """That of Christlieb and others (2015), whose least pressure is 5.3e-12."""
    x, y = "(x - t)", "(y - t)"
    swirl = f"(5.389489439 * exp((1 - {x}^2 - {y}^2)/2) / (2*pi))"
    field = [f"-{swirl}*{y}", f"{swirl}*{x}"]
    velocity = [f"1 + sqrt(2)*{component}" for component in field]
    state = plasma.plasma(1, [*velocity, 0], f"1 - (1 + {x}^2 + {y}^2)*{swirl}^2/2", [*field, 0])
    scheme = {"degree": degree}
    return solving.case(mhd(), [count] * 2, state, 0.05, box=(-10, 10), exact=state, scheme=scheme)


@pytest.mark.parametrize(("degree", "count"), [(2, 60), rarely(2, 160), rarely(3, 40)])
def test_a_vortex_with_almost_no_pressure_converges_at_high_order(degree, count):
    coarse, fine = (errors(cold_vortex(n, degree)) for n in (count, 2 * count))
    density, *others = np.log2(coarse / fine)
    assert min(others) > degree + 0.5
    assert density > 2  # its error is the least, and mostly the limiter's


@pytest.mark.exhaustive
def test_brio_and_wu_converges_to_athenas_fine_solution():
    cases = [plasma.shipped("brio_wu", [count]) for count in (200, 800)]
    coarse, fine = (density_error(c, plasma.primitives(solving.solved(c))[0]) for c in cases)
    assert coarse < 5.87e-3 and fine < 1.82e-3  # Athena++'s own on these meshes
    assert fine < coarse / 3


def tube(cells, normal, across, box):
    """Brio and Wu's, across the origin."""
    normal, across = (np.divide(each, np.linalg.norm(each)) for each in (normal, across))
    left = " + ".join(f"{n}*{x}" for n, x in zip(normal[: len(cells)], "xyz", strict=False) if n)
    density, pressure, sign = (f"where({left} < 0, 1, {right})" for right in (0.125, 0.1, -1))
    field = [f"{0.75 * n} + {a}*{sign}" for n, a in zip(normal, across, strict=True)]
    initial = plasma.plasma(density, [0, 0, 0], pressure, field)
    case = solving.case(mhd(2), cells, initial, 0.1, box=box, boundary="outflow")
    solver = solving.solved(case)
    assert not any("divergence" in warning for warning in solver.warnings)
    assert not any(solver.record.drift)
    return plasma.primitives(solver)


@pytest.mark.parametrize("dim", [2, rarely(3)])
def test_brio_and_wu_is_the_same_along_each_axis(dim):
    def along(axis):
        cells = [64 if d == axis else 2 for d in range(dim)]
        order = np.array([*np.roll(range(dim), -axis), 2][:3])
        found = tube(cells, *np.eye(3)[order[:2]], (-0.5, 0.5))
        return np.moveaxis(found[[0, *1 + order, 4, *5 + order]], 1 + axis, 1)

    first, *others = map(along, range(dim))
    assert abs(first[5] - 0.75).max() < 1e-13
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-10)


@exhaustive
def test_brio_and_wu_at_45_degrees_keeps_its_normal_field():
    found = tube([100, 100], [1, 1, 0], [-1, 1, 0], (-(0.5**1.5), 0.5**1.5)).diagonal(
        axis1=1, axis2=2
    )
    error = abs((found[5] + found[6]) / 2**0.5 / 0.75 - 1)
    assert error.mean() < 1e-3 and error.max() < 1e-2
    assert density_error(plasma.shipped("brio_wu", [100]), found[0]) < 5e-3


def oblique_streams(count):
    """Ryu and Jones's tube 1a at 63°. Returns the normal field's mean error between the shocks."""
    normal, across = np.array([[1, 2, 0], [-2, 1, 0]]) / 5**0.5
    strength, left = 5 / (4 * np.pi) ** 0.5, "x + 2*y < 0"
    velocity = [f"where({left}, 10, -10) * {n}" for n in normal]
    field = (strength * (normal + across)).tolist()
    initial = plasma.plasma(1, velocity, f"where({left}, 20, 1)", field)
    case = solving.case(mhd(), [count] * 2, initial, 0.04, box=(-0.5, 0.5), boundary="outflow")
    solver = solving.solved(case)
    assert not any(solver.record.drift)
    found = np.tensordot(normal, plasma.primitives(solver)[5:], 1)
    centres = (np.indices(found.shape) + 0.5) / count - 0.5
    along, aside = (abs(np.tensordot(each[:2], centres, 1)) for each in (normal, across))
    return abs(found / strength - 1)[(along < 0.16) & (aside < 0.05)].mean()  # clear of the sides


@pytest.mark.parametrize(("count", "most"), [(32, 0.007), rarely(64, 0.003)])
def test_the_normal_field_of_an_oblique_shock_converges(count, most):
    """Godunov and Powell's terms would leave it 2% wrong on every mesh."""
    coarse, fine = oblique_streams(count), oblique_streams(2 * count)
    assert fine < most and fine < 0.6 * coarse


@pytest.mark.parametrize(("count", "tolerance"), [(40, 0.09), rarely(128, 0.02)])
def test_orszag_tang_has_athenas_energies_and_its_symmetry(count, tolerance):
    solver = solving.solved(plasma.shipped("orszag_tang", (count, count)))
    assert not any(solver.record.drift)
    found = plasma.primitives(solver)
    magnetic, kinetic = (found[5:] ** 2).sum(0) / 2, found[0] * (found[1:4] ** 2).sum(0) / 2
    assert [magnetic.mean(), kinetic.mean()] == pytest.approx([0.0615, 0.0455], rel=tolerance)
    signs = np.array([1, -1, -1, 1, 1, -1, -1, 1])[:, None, None]
    np.testing.assert_allclose(found, signs * found[:, ::-1, ::-1], atol=1e-10)


@exhaustive
@pytest.mark.parametrize(
    ("name", "cells", "changes"),
    [
        ("orszag_tang", (48, 48), {"time_end": 5}),
        ("rotor", (64, 64), {}),
        ("mhd_blast", (64, 64), {}),
        (
            "mhd_blast",
            (64, 64),
            {"constants_field": 1000, "constants_blast_pressure": 1e4, "time_end": 1e-3},
        ),
        *(("mhd_jet", (40, 120), {"constants_beta": beta}) for beta in (1e-2, 1e-4)),
    ],
)
def test_hard_problems_end_positive_with_no_step_redone(name, cells, changes):
    found = solving.solved(plasma.shipped(name, cells, **changes)).statistics()
    assert min(found["minimum"].values()) > 0
    assert found["rejected_steps"] == 0
    drifting = {key for key, account in found["totals"].items() if account["drift"]}
    assert drifting <= ({"energy"} if name == "mhd_jet" else set())
    assert found["divergence_error"]["largest"] < 0.05
    assert max(found["conservation_error"].values()) < 1e-12
