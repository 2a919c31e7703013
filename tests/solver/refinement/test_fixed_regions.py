"""What lies on the finest level whatever the solution is: `refinement.where`, and walls."""

import numpy as np
import pytest
from support import solving
from support.refining import RefinedJob, finest_averages, fixed, leaves, random_tree, refined
from support.runs import assert_same_run, no_picture  # noqa: F401
from support.solving import EULER, gas

import pbp

PULSE = gas(1, [0.3, 0], "1 + exp(-100 * ((x - 1.5)^2 + (y - 0.5)^2))")
ORBIT = "hypot(x - 1 - 0.7 * cos(6*t), y - 0.5 - 0.3 * sin(6*t)) < 0.04"


def box(initial=PULSE, end=1.0, boundary="wall", **sections):
    corners = [0, 0], [2, 1]
    return solving.case(EULER, [32, 16], initial, end, box=corners, boundary=boundary, **sections)


def levels_of(tree):
    """Under each cell of the finest level."""
    return tree.level_at(tree.levels, list(np.indices([n << tree.levels for n in tree.cells])))


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_moving_region_is_on_the_finest_level_throughout_every_step(adaptive):
    solver = solving.started(refined(box(gas(1, [0, 0], 1)), where=ORBIT, adaptive=adaptive))
    x, y = np.meshgrid(*solver.problem.mesh.centers(), indexing="ij")
    shares = []
    while (start := solver.time) < 1:
        solver.advance(1.0)
        is_finest = levels_of(solver.tree) == 2
        shares.append(is_finest.mean())
        for t in np.linspace(start, solver.time, 4):
            distance = np.hypot(x - 1 - 0.7 * np.cos(6 * t), y - 0.5 - 0.3 * np.sin(6 * t))
            assert is_finest[distance < 0.04].all()
    assert np.mean(shares) < 0.5  # what it has left is coarse again


@pytest.mark.parametrize("adaptive", [False, solving.rarely(True)])
def test_a_moving_region_and_a_moving_side_keep_the_bits(adaptive, tmp_path):
    inlet = {"kind": "inflow", **gas("1 + t", [2, 0], 1), "where": "y < 0.3"}
    sides = {"default": "outflow", "x_lower": [inlet]}
    case = refined(box(end=0.3, boundary=sides), where=ORBIT, adaptive=adaptive)
    unbroken = pbp.run(case, tmp_path / "unbroken", quiet=True)
    for steps in (13, 30, None):
        stopped = case.replace({"time.max_steps": steps})
        pbp.run(stopped, tmp_path / "broken", restart=True, quiet=True)
    assert_same_run(tmp_path / "broken", unbroken.output)
    assert RefinedJob(case, 3).steps(35).digest() == RefinedJob(case, 1).steps(35).digest()


def test_a_region_takes_only_the_tiles_that_it_meets():
    """Intervals over a whole tile would take far more."""
    for where in ("random(3) > 0.998", "x*x - 2*x + y*y - y < -1.24"):
        solver = solving.started(fixed(box(), where=where))
        centres = np.meshgrid(*solver.problem.mesh.centers(), indexing="ij")
        holds, is_finest = solver.problem.case.refined_region(centres), levels_of(solver.tree) == 2
        assert holds.any() and is_finest[holds].all()
        assert is_finest.mean() < 0.16


@pytest.mark.exhaustive
def test_a_region_may_follow_a_table_as_far_as_that_goes(tmp_path):
    (tmp_path / "path.csv").write_text("t,place\n0,0.3\n0.1,0.8\n0.2,1.5\n")
    case = box(tables={"path": {"file": str(tmp_path / "path.csv")}})
    solver = solving.started(fixed(case, where="abs(x - path(t)) < 0.05"))
    while solver.time < 0.2:
        solver.advance(0.2)
    assert (levels_of(solver.tree)[96] == 2).all()
    with pytest.raises(pbp.PbpError, match="path"):
        solving.steps(solver)


def wall_cells(solver):
    problem = solver.problem
    solid = problem.is_solid(list(np.indices(problem.mesh.cells)))
    found = np.zeros_like(solid)
    for axis, wraps in enumerate(problem.periodic):
        differs = solid != np.roll(solid, 1, axis)
        differs.swapaxes(0, axis)[0] &= wraps
        found |= differs | np.roll(differs, -1, axis)
    return found


@pytest.mark.parametrize(
    "solid",
    [
        "x < 0.6 and y > 0.3",  # which has walls on periodic sides
        solving.rarely("abs(y - 0.2 * x - 0.3) < 0.002 and x < 1"),
        solving.rarely("hypot(x - 0.7, y - 0.5) < 0.41"),
        solving.rarely(lambda x, y: (x < 0.5) & (y < 0.5)),
    ],
    ids=["corner", "plate", "disc", "function"],
)
def test_a_blast_among_solids_has_its_walls_on_the_finest_level(solid):
    blast = gas(1, [0, 0], "where(hypot(x - 1.3, y - 0.4) < 0.1, 1e3, 1e-3)")
    case = refined(box(blast, boundary="periodic", mesh={"solid": solid}))
    alone, shared = (RefinedJob(case, ranks).steps(30) for ranks in (1, 3))
    levels = levels_of(alone.tree)
    assert (levels[wall_cells(alone.solvers[0])] == 2).all()
    assert levels.min() < 2
    assert alone.digest() == shared.digest()
    assert alone.conservation_error() < 1e-14
    totals = alone.statistics()["totals"]
    for name in ("density", "energy"):
        assert totals[name]["final"] == pytest.approx(totals[name]["initial"], rel=1e-13)


def test_gas_rests_beside_a_solid_whose_inside_is_refined_and_coarsened():
    case = box(gas(0.7, [0, 0], 1.3), mesh={"solid": "x > 0.3 and y < 0.8"})
    with solving.every_cell_computed():
        job, chance = RefinedJob(refined(case), 1), np.random.default_rng(0)
        walls, first = job.tree, finest_averages(job)
        assert not levels_of(walls)[-1, 0]
        for _ in range(4):
            tiles = np.concatenate([walls.splits, random_tree(chance, walls, 20).splits])
            job.refine_to(walls.splitting(tiles)).steps(2)
        assert np.isfinite(leaves(*job.solvers)[1]).all()
        assert np.array_equal(finest_averages(job.steps(40)), first)
    assert job.tree == walls


@pytest.mark.exhaustive
def test_a_ball_in_3d_keeps_its_walls_and_the_totals():
    blast = gas(1, [0, 0, 0], "where(x + y + z < 0.5, 100, 1)")
    ball = {"solid": "(x - 0.5)^2 + (y - 0.4)^2 + z^2 < 0.1"}
    case = refined(solving.case(EULER, [12, 8, 8], blast, mesh=ball), 1)
    alone, shared = (RefinedJob(case, ranks).steps(8) for ranks in (1, 2))
    assert (levels_of(alone.tree)[wall_cells(alone.solvers[0])] == 1).all()
    assert alone.digest() == shared.digest()
    totals = alone.statistics()["totals"]["energy"]
    assert totals["final"] == pytest.approx(totals["initial"], rel=1e-13)
