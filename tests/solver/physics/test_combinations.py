"""What holds for Euler in a box holds with any of the features together."""

import numpy as np
import pytest
from support import on_ranks, solving
from support.combinations import each_combination
from support.cutting import Job, random_partition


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
    flow = slice(solver.scheme.flow_variables)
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
