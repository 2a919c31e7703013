"""Isothermal MHD, against exact waves and fine finite volumes."""

import numpy as np
import pytest
from support import cold_plasma_tubes as tubes
from support import solving
from support.cutting import Job
from support.on_ranks import outcome
from support.solving import rarely

import pbp
from pbp.equations import IsothermalMhd

PLASMA = {"system": "isothermal-mhd", "sound_speed": 1}
GAUSS = (4 * np.pi) ** -0.5
# After Balsara (1998) and Mignone (2007), on twice their length.
STANDARD_TUBES = [
    ((1, 0, 0, 0, 3 * GAUSS, 5 * GAUSS, 0), (0.1, 0, 0, 0, 3 * GAUSS, 2 * GAUSS, 0), 0.2),
    (
        (1.08, 1.2, 0.01, 0.5, 2 * GAUSS, 3.6 * GAUSS, 2 * GAUSS),
        (1, 0, 0, 0, 2 * GAUSS, 4 * GAUSS, 2 * GAUSS),
        0.4,
    ),
]


@pytest.mark.parametrize(
    "tube", [*STANDARD_TUBES, *(rarely(tubes.random_tube(seed)) for seed in range(2000, 2008))]
)
def test_tubes_are_closer_to_fine_finite_volumes_than_coarse_ones_are(tube):
    state = pbp.run(tubes.tube_case(*tube, cells=100), output=False, quiet=True).state
    fine, coarse = (tubes.finite_volumes(*tube, 100, refinement) for refinement in (6, 1))
    found = np.array([state.average(name) for name in tubes.NAMES])
    assert sum(tubes.errors_in_cells(found, fine)) < sum(tubes.errors_in_cells(coarse, fine))


def oblique(along, across, third):
    return [f"({along} - 2*({across})) / sqrt(5)", f"(2*({along}) + {across}) / sqrt(5)", third]


def wave(kind):
    """Along (1, 2). Alfvén's is exact at any amplitude, and the fast one has the speed 2."""
    speed = {"alfven": 1, "fast": 2}[kind]
    sine, cosine = (f"{f}(2*pi*(x + 2*y - sqrt(5)*{speed}*t))" for f in ("sin", "cos"))
    if kind == "alfven":
        velocity = oblique(0, f"-0.3*{sine}", f"-0.3*{cosine}")
        field = oblique(1, f"0.3*{sine}", f"0.3*{cosine}")
        return {"density": 1, "velocity": velocity, "magnetic_field": field}
    rise = f"1e-8*{sine}"
    velocity = oblique(f"2*{rise}", f"-{rise}", 0)
    field = oblique(1, f"1.5 + 2*{rise}", 0)
    return {"density": f"1 + {rise}", "velocity": velocity, "magnetic_field": field}


@pytest.mark.exhaustive
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", ["alfven", "fast"])
def test_oblique_waves_have_full_order(kind, degree):
    def case_with(cells):
        sections = {"box": (0, [1, 0.5]), "exact": wave(kind), "scheme": {"degree": degree}}
        return solving.case(PLASMA, [cells, cells // 2], wave(kind), 0.2, **sections)

    assert solving.order(case_with, "magnetic_field_x", 24) > degree + 0.8


def vortex(mach, field):
    start = {
        "density": 1,
        "velocity": [f"-{mach}*sin(2*pi*y)", f"{mach}*sin(2*pi*x)", 0],
        "magnetic_field": [f"-{field}*sin(2*pi*y)", f"{field}*sin(4*pi*x)", 0],
    }
    return solving.case(PLASMA, [48, 48], start, 0.4 / max(mach, field))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("mach", "field"), [(1, 0.6), (30, 10), (10, 30)])
def test_a_vortex_conserves_all_and_keeps_its_divergence_small(mach, field):
    found = solving.solved(vortex(mach, field)).statistics()
    assert found["divergence_error"]["largest"] < 0.1
    assert max(found["conservation_error"].values()) < 1e-13


@pytest.mark.exhaustive
def test_the_bits_are_the_same_on_any_ranks_and_across_restarts():
    case = vortex(30, 10)
    Job(case, 3).steps(12).outcome().assert_same_bits(outcome(case, 12))
    solving.assert_resuming_changes_no_bit(case, 2)


@pytest.mark.parametrize("axis", range(3))
def test_the_characteristic_variables_make_the_flux_diagonal(axis):
    plasma, u = IsothermalMhd(3, sound_speed=0.7), np.array([1.3, 0.2, -0.5, 0.9, 0.8, -1.1, 0.4])
    to_waves, from_waves = plasma.characteristics(u, axis)
    speeds = []
    for amplitudes in np.eye(7)[1:]:
        change = 1e-6 * np.array(from_waves(amplitudes))
        rise = np.subtract(plasma.flux(u + change, axis), plasma.flux(u - change, axis)) / 2e-6
        speeds.append(to_waves(rise) @ amplitudes)
        np.testing.assert_allclose(to_waves(rise), speeds[-1] * amplitudes, atol=1e-8)
    assert (min(speeds), max(speeds)) == pytest.approx(plasma.signal_speeds(u, axis))
