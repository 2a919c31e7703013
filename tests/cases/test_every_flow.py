"""The default scheme on flows of every kind: random tubes, contacts, γ near 1, and vacuum."""

import numpy as np
import pytest
from support import plasma, riemann, solving
from support.solving import EULER, gas, rarely

from pbp.studies.bench.tubes import bad_tubes, random_tubes, tube_error

AXES = [(1, 0), (2, 0), (2, 1), rarely(3, 0), rarely(3, 1), (3, 2)]
# From `pbp bench tubes --seed 7 --count 40 --athena`, with Athena++ at ed4d1e3e.
ATHENAS_ERRORS = """
0.0129 0.00617 0.00684 0.00499 0.0102 0.0347 0.0057 0.00768 0.00261 0.0053 0.00539 0.0257
0.0122 0.00566 0.00807 0.0087 0.00428 0.00845 0.00817 1.63e-08 0.00565 0.00392 0.00282 0.0287
0.00393 inf 0.00553 0.00569 0.00557 0.166 0.00387 0.0893 0.0107 0.00391 inf 0.0234 0.0407
0.00761 0.00989 0.0241
"""


def along(axis, dim, value, elsewhere):
    return [value if d == axis else elsewhere for d in range(dim)]


def line(solver, axis=0):
    """The density, the velocity along the axis and the pressure, on one row of cells."""
    if solver.problem.case.equation.system == "mhd":
        found = plasma.primitives(solver)[[0, 1 + axis, 4]]
    else:
        density, velocity, pressure = solving.gas_averages(solver)
        found = np.array([density, velocity[..., axis], pressure])
    return np.moveaxis(found, 1 + axis, -1).reshape(3, -1, found.shape[1 + axis])[:, 0]


@pytest.mark.parametrize(("degree", "most_ratio"), [rarely(1, 0.8), (2, 0.6), rarely(3, 0.6)])
def test_random_tubes_have_less_error_than_with_athena(degree, most_ratio):
    theirs = np.array(ATHENAS_ERRORS.split(), float)
    errors = [
        tube_error(tube, *line(solving.solved(tube.case().replace({"scheme.degree": degree}))))
        for tube in random_tubes(7, len(theirs))
    ]
    assert len(bad_tubes(errors, theirs)) <= 1
    assert max(errors) < 0.3
    assert np.median(errors) < most_ratio * np.median(theirs[np.isfinite(theirs)])


def contact(cells, inside, dense, light, equation=EULER, **others):
    velocity = [1, -0.7, 0.4][: len(cells)]
    initial = gas(f"where({inside}, {dense}, {light})", velocity, 1) | others
    solver = solving.started(solving.case(equation, cells, initial, 0.1))
    assert any(record.troubled_cells for record in solving.steps(solver, 200))
    return solver, velocity


def assert_uniform(solver, velocity, tolerance):
    averages = solving.coefficients(solver)[..., : len(velocity) + 2, 0]
    _, found, pressure = solving.reference.Gas(1.4).split(averages)
    assert abs(found - velocity).max() < tolerance
    assert abs(pressure - 1).max() < tolerance


@pytest.mark.parametrize(("dense", "light"), [(100, 1), (1e6, 1), (1e8, 1e-2), (1, 1e-10)])
@pytest.mark.parametrize(
    ("cells", "inside"),
    [
        ([50], "x < 0.5"),
        ([3, 20], "y < 0.5"),
        ([16, 16], "hypot(x - 0.5, y - 0.5) < 0.3"),
        ([16, 16], "mod(x + 2*y, 1) < 0.4"),
        rarely([8, 8, 8], "(x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2 < 0.1"),
    ],
)
def test_a_contact_leaves_pressure_and_velocity_uniform(cells, inside, dense, light):
    assert_uniform(*contact(cells, inside, dense, light), 1e-6)


def test_beyond_that_only_the_round_off_of_the_energy_shows():
    assert_uniform(*contact([100], "x < 0.5", 1e10, 1), 32 * np.spacing(5e9))


@pytest.mark.parametrize("cells", [[50], rarely([16, 16])])
def test_so_it_does_with_a_tracer(cells):
    inside = "(x - 0.5)^2 + (y - 0.5)^2 < 0.1" if len(cells) > 1 else "x < 0.5"
    dyed, dye = EULER | {"scalars": ["dye"]}, f"where({inside}, 1, 0.25)"
    solver, velocity = contact(cells, inside, 1e6, 1, dyed, dye=dye)
    assert_uniform(solver, velocity, 1e-6)
    averages = solving.coefficients(solver)[..., 0]
    fractions = averages[..., -1] / averages[..., 0]
    assert 0.25 - 1e-3 < fractions.min() < 0.5 < fractions.max() < 1 + 1e-9


def test_so_it_does_in_a_plasma():
    state = plasma.plasma(
        "where(hypot(x - 0.5, y - 0.5) < 0.3, 1e6, 1)", [1, -0.7, 0], 1, [1, 2, 3]
    )
    solver = solving.started(solving.case(plasma.mhd(), [16, 16], state))
    solving.steps(solver, 50)
    found = np.moveaxis(plasma.primitives(solver)[1:], 0, -1)
    assert abs(found - [1, -0.7, 0, 1, 1, 2, 3]).max() < 1e-6


def nearly_isothermal(system, dim, axis, speed, boundary):
    """The field runs along the flow, and so exerts no force."""
    count = 3 if system == "mhd" else dim
    initial = gas(1, along(axis, count, speed.replace("x", "xyz"[axis]), 0), 1)
    if system == "mhd":
        initial["magnetic_field"] = along(axis, 3, 0.5, 0)
    equation, cells = {"system": system, "gamma": 1.001}, along(axis, dim, 200, 2)
    return line(
        solving.solved(solving.case(equation, cells, initial, 0.2, boundary=boundary)), axis
    )


each_system = pytest.mark.parametrize(
    ("system", "dim", "axis"),
    [
        *[("euler", 1, 0), ("euler", 2, 1), rarely("euler", 3, 2)],
        *[("mhd", 1, 0), rarely("mhd", 2, 1)],
    ],
)


@each_system
def test_a_nearly_isothermal_wave_steepens_to_the_right_sawtooth(system, dim, axis):
    density, velocity, _ = nearly_isothermal(system, dim, axis, "5*sin(2*pi*x)", "periodic")
    found = abs(velocity).max(), np.mean(density * velocity**2) / 2
    assert found == pytest.approx((1.82, 0.476), rel=0.03)


@each_system
def test_nearly_isothermal_streams_stop_at_the_right_density(system, dim, axis):
    density, velocity, _ = nearly_isothermal(system, dim, axis, "where(x < 0.5, 2, -2)", "outflow")
    exact = riemann.star_states((1, 2, 1), (1, -2, 1), 1.001)[0][0]
    assert abs(velocity).max() == pytest.approx(2, rel=1e-3)
    assert density[86:114] == pytest.approx(exact, rel=0.03)
    assert density[:80] == pytest.approx(1, rel=1e-3)


def expansion(gamma, cells, ahead, drift=0.0, degree=2, axis=0):
    """The fastest gas at any step, over the exact front. Then the density's error, in cells."""
    dim, front = len(cells), 2 * gamma**0.5 / (gamma - 1)
    density, pressure = (f"where({'xyz'[axis]} < 0.35, 1, {value})" for value in ahead)
    initial, end = gas(density, along(axis, dim, drift, 0), pressure), 0.4 / (front + abs(drift))
    equation, scheme = EULER | {"gamma": gamma}, {"degree": degree}
    solver = solving.started(
        solving.case(equation, cells, initial, end, boundary="outflow", scheme=scheme)
    )
    fastest = 0.0
    while solving.steps(solver, 1):
        fastest = max(fastest, line(solver, axis)[1].max() - drift)
    x = (np.arange(8 * cells[axis]) + 0.5) / (8 * cells[axis])
    exact = riemann.solution((1, drift, 1), (ahead[0], drift, ahead[1]), (x - 0.35) / end, gamma)[0]
    return fastest / front, abs(line(solver, axis)[0] - exact.reshape(-1, 8).mean(axis=1)).sum()


@pytest.mark.parametrize("gamma", [1.1, 1.4, 5 / 3])
@pytest.mark.parametrize("count", [20, 800, rarely(3200)])
def test_no_gas_outruns_the_exact_front_on_any_mesh(gamma, count):
    speed, error = expansion(gamma, [count], (1e-12, 1e-12))
    assert speed < 1
    assert error < 1


@pytest.mark.parametrize(("dim", "axis"), AXES[1:])
def test_nor_along_any_axis(dim, axis):
    speed, error = expansion(5 / 3, along(axis, dim, 100, 2), (1e-12, 1e-12), axis=axis)
    assert 0.5 < speed < 1
    assert error < 1


@pytest.mark.parametrize("degree", [2, rarely(3)])
@pytest.mark.parametrize("seed", range(8))
def test_nor_in_random_expansions_whose_error_stays_that_of_the_first_cells(seed, degree):
    """An expansion shock, which too much cooling would hold up, has an error of tens of cells."""
    rng = np.random.default_rng(seed)
    gamma, density = rng.uniform(1.2, 5 / 3), 10 ** rng.uniform(-16, -4)
    ahead = density, density * 10 ** rng.uniform(-3, 0)
    speed, error = expansion(gamma, [600], ahead, rng.uniform(-0.5, 1.5), degree)
    assert speed < 1
    assert error < 3


def random_plasma_tube(rng):
    gamma = float(rng.choice([1.001, 1.1, 1.4, 5 / 3, 2]))
    density, pressure = 10 ** (rng.uniform(-1, 1, 2) * rng.choice([1, 3], 2))
    strength = np.sqrt(2 * min(1, pressure) / 10 ** rng.uniform(-2, 1.5))
    fields = strength * rng.normal(size=(2, 3))
    fields[1, 0] = fields[0, 0]
    fast = np.sqrt((gamma * np.array([1, pressure]) + (fields**2).sum(axis=1)) / [1, density])
    velocities = fast.min() * rng.uniform(-1, 1, (2, 3)) * rng.choice([0, 1, 3])
    pairs = [(1, density), *velocities.T, (1, pressure), *fields.T]
    texts = [f"where(x < 0.5, {left}, {right})" for left, right in pairs]
    state = plasma.plasma(texts[0], texts[1:4], texts[4], texts[5:])
    end = 0.3 / (fast.max() + abs(velocities[:, 0]).max())
    return solving.case(plasma.mhd(gamma), [200], state, end, boundary="outflow")


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(12))
def test_a_random_plasma_tube_is_close_to_a_finer_run_with_another_limiter(seed):
    case = random_plasma_tube(np.random.default_rng(seed))
    fine = case.replace({"mesh.cells": [800], "scheme.preset": "paper"})
    found, reference = (solving.coefficients(solving.solved(c))[..., 0] for c in (case, fine))
    reference = reference.reshape(200, 4, -1).mean(axis=1)
    density, energy = reference[:, [0, 4]].max(axis=0)
    sizes = np.sqrt([density**2, *[density * energy] * 3, energy**2, *[energy] * 3])
    assert (abs(found - reference).mean(axis=0) / sizes).max() < 0.01
