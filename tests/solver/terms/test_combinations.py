"""What holds for Euler in a box holds with any of the features together."""

import numpy as np
import pytest
from support import on_ranks, schemes, solving
from support.combinations import each_combination
from support.cutting import Job, random_partition
from support.random_data import random_shape, rough_data

from pbp.method.integrators import FORWARD_EULER

pytestmark = pytest.mark.usefixtures("gauss_points_only")


@each_combination()
def test_a_blast_keeps_its_bounds_and_its_totals(combination):
    solver = solving.started(combination.blast())
    solving.steps(solver, 40)
    found = solver.statistics()
    assert np.isfinite(solving.coefficients(solver)).all()
    assert max(found["conservation_error"].values()) < 1e-13
    least, greatest = found["minimum"], found["maximum"]
    assert (
        min(least["density"], least["pressure"]) > 0 if combination.is_gas else least["depth"] >= 0
    )
    if "scalars" in combination.features:
        assert -1e-12 <= least["dye"] < greatest["dye"] <= 1 + 1e-12
        assert (least["even"], greatest["even"]) == pytest.approx((0.3, 0.3), abs=1e-10)


@each_combination(lambda each: "gravity" not in each.features or "balanced" in each.features)
def test_rest_stays_rest(combination):
    with solving.every_cell_computed():
        solver = solving.started(combination.at_rest())
    flow = slice(-2 if "scalars" in combination.features else None)
    before = solving.coefficients(solver)[..., flow, :]
    solving.steps(solver, 30)
    np.testing.assert_allclose(
        solving.coefficients(solver)[..., flow, :], before, atol=1e-13, rtol=0
    )


@each_combination()
def test_other_ranks_and_moves_change_no_bit(combination):
    case, chance = combination.blast(), np.random.default_rng(0)
    job = Job(case, 3)
    for _ in range(3):
        job.steps(2).move_to(random_partition(chance, case.mesh.cells, 3))
    job.steps(2).outcome().assert_same_bits(on_ranks.outcome(case, 8))


@each_combination()
def test_resuming_changes_no_bit(combination):
    solving.assert_resuming_changes_no_bit(combination.blast(), 6)


@each_combination()
def test_skipping_constant_regions_changes_no_bit(combination):
    case = combination.blast([(203,), (59, 23), (43, 9, 8)][combination.dim - 1])
    skipping = solving.started(case)
    with solving.every_cell_computed():
        plain = solving.started(case)
    assert solving.steps(skipping, 12) == solving.steps(plain, 12)
    assert solving.coefficients(skipping).tobytes() == solving.coefficients(plain).tobytes()
    assert max(skipping.statistics()["conservation_error"].values()) < 1e-13


def rough_state(combination, chance, cells):
    """With dry cells for water, and with fractions of which half are at a bound."""
    system = "euler" if combination.is_gas else "water"
    scheme = schemes.Scheme(system, combination.dim, combination.degree)
    values = rough_data(scheme, chance, cells)
    if not combination.is_gas:
        values *= chance.random((*cells, 1, 1)) < 0.7
    if "scalars" not in combination.features:
        return values
    fractions = random_shape(scheme, chance, cells, 2)
    fractions[..., 0] = np.clip(chance.uniform(-0.5, 1.5, (*cells, 2)), 0, 1)
    return np.concatenate([values, fractions * values[..., :1, :1]], axis=-2)


@each_combination(lambda each: "source" not in each.features)
def test_an_euler_step_at_the_proved_limit_keeps_every_average_admissible(combination):
    case = combination.blast().replace({"time.step": "bp"})
    solver = solving.started(case, integrator=FORWARD_EULER)
    for seed in range(12):
        solving.load(solver, rough_state(combination, np.random.default_rng(seed), case.mesh.cells))
        solver.advance(1e9)
    assert solver.statistics()["rejected_steps"] == 0
