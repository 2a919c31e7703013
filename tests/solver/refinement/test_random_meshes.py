"""What must hold on any mesh, and through any change of it."""

import numpy as np
import pytest
from support import schemes, solving
from support.refining import RefinedJob, fixed, leaves, refined

from pbp.solver.storage.batch import ASLEEP

CELLS = {1: [21], 2: [13, 6], 3: [10, 3, 4]}
SHARP = [schemes.SHARP_1D, schemes.SHARP_2D, solving.rarely(schemes.SHARP_3D)]
SIDES = ["periodic", "wall"]


def blast(scheme, boundary, finer=1):
    """Into cold gas, which moves if it can."""
    distance = " + ".join(f"({x} - 0.3)^2" for x in "xyz"[: scheme.dim])
    velocity = [1.0 * (boundary == "periodic")] * scheme.dim
    initial = solving.gas(
        f"where({distance} < 0.03, 0.01, 1)", velocity, f"where({distance} < 0.04, 1e3, 1e-6)"
    )
    return scheme.case([finer * n for n in CELLS[scheme.dim]], initial, boundary=boundary)


@pytest.mark.parametrize("boundary", SIDES)
@pytest.mark.parametrize("scheme", SHARP, ids=str)
def test_a_blast_is_conserved_and_positive_with_the_same_bits_on_any_ranks(scheme, boundary):
    case = fixed(blast(scheme, boundary), 3 if scheme.dim < 3 else 2)
    alone, *others = (RefinedJob(case, ranks).remeshed_at_random(7) for ranks in (1, 2, 3))
    statistics = alone.statistics()
    assert alone.conservation_error() < 1e-14
    assert min(statistics["minimum"].values()) > 0
    assert statistics["rejected_steps"] == 0
    for job in others:
        assert job.digest() == alone.digest()
        assert job.records == alone.records


@pytest.mark.parametrize("scheme", SHARP, ids=str)
def test_the_mesh_that_follows_a_shock_is_the_same_on_any_ranks(scheme):
    along = f"x + {'xyz'[scheme.dim - 1]} / 9 < 0.25"
    state = solving.gas(1, [f"5 * ({along})", 0, 0][: scheme.dim], f"1 + 30 * ({along})")
    case = refined(scheme.case([40, 5, 3][: scheme.dim], state, boundary="wall"))
    alone, shared = (RefinedJob(case, ranks) for ranks in (1, 3))
    first = alone.tree
    assert alone.steps(30).digest() == shared.steps(30).digest()
    assert first != alone.tree == shared.tree


@pytest.mark.parametrize("scheme", SHARP, ids=str)
def test_a_uniform_stream_keeps_every_bit(scheme):
    stream = solving.gas(0.7, [0.3, -1.1, 0.9][: scheme.dim], 1.3)
    case = fixed(scheme.case(CELLS[scheme.dim], stream, boundary="periodic"))
    with solving.every_cell_computed():
        job = RefinedJob(case, 1)
        constant = leaves(*job.solvers)[1][0]
        assert (leaves(*job.remeshed_at_random(3).solvers)[1] == constant).all()


@pytest.mark.parametrize("scheme", SHARP, ids=str)
def test_sleeping_changes_no_bit(scheme):
    case = fixed(blast(scheme, "wall", 4))
    skipping = RefinedJob(case, 1).remeshed_at_random(5, changes=2)
    assert (skipping.solvers[0].subdomain.work.activity.levels == ASLEEP).any()
    with solving.every_cell_computed():
        plain = RefinedJob(case, 1).remeshed_at_random(5, changes=2)
    assert (skipping.digest(), skipping.records) == (plain.digest(), plain.records)


@pytest.mark.parametrize("scheme", SHARP, ids=str)
def test_a_mesh_that_is_all_fine_gives_the_uniform_result(scheme):
    case = blast(scheme, "wall")
    uniform = RefinedJob(case.replace({"mesh.cells": [2 * n for n in case.mesh.cells]}), 1).steps(5)
    split = RefinedJob(fixed(case, 1, where="1"), 1).steps(5)
    assert np.array_equal(leaves(*split.solvers)[1], leaves(*uniform.solvers)[1])
