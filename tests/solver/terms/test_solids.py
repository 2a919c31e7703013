"""A solid is a wall, and costs nothing."""

from unittest import mock

import numpy as np
import pytest
from support import solving
from support.solving import EULER, gas, rarely

import pbp
from pbp.mesh.staircase import Staircase


def blast(dim, lower, upper, **keys):
    """On cells of the width 1/16, between these cell indices."""
    hot = " and ".join(f"1 < 16 * {axis} < 5" for axis in "xyz"[:dim])
    initial = gas(f"where({hot}, 1, 0.1)", [1, -2, 0.5][:dim], f"where({hot}, 50, 0.01)")
    box, cells = (np.divide(lower, 16), np.divide(upper, 16)), np.subtract(upper, lower).tolist()
    return solving.case(EULER, cells, initial, 9, box=box, **keys)


@pytest.mark.parametrize("dim", [rarely(1), 2, rarely(3)])
@pytest.mark.parametrize("sides", ["outflow", "periodic"])
def test_a_frame_of_solid_cells_gives_the_result_of_walls(dim, sides):
    inner, margins = [11, 7, 6][:dim], [6, 2, 1][:dim]
    frame = " or ".join(f"not 0 < {axis} < {n}/16" for axis, n in zip("xyz", inner, strict=False))
    outer = np.negative(margins), np.add(inner, margins) + 1
    walled = solving.started(blast(dim, [0] * dim, inner, boundary="wall"))
    framed = solving.started(blast(dim, *outer, boundary=sides, mesh={"solid": frame}))
    theirs, ours = solving.steps(walled, 25)[-1], solving.steps(framed, 25)[-1]
    assert ours.time == pytest.approx(theirs.time, rel=1e-13)
    assert ours.totals == pytest.approx(theirs.totals, rel=1e-12)
    fluid = tuple(map(slice, margins, np.add(inner, margins)))
    expected = solving.coefficients(walled)
    np.testing.assert_array_equal(solving.coefficients(framed)[fluid], expected)

    books = [solver.statistics()["totals"]["momentum_x"]["sides"] for solver in (framed, walled)]
    assert books[0]["solid"] == pytest.approx(sum(books[1].values()), abs=1e-8)


@pytest.mark.parametrize("solid", ["8 < 16*x < 9", "7 < 16*y < 8", "abs(x + y - 0.75) < 0.02"])
def test_nothing_passes_a_solid_that_is_one_cell_thick(solid):
    """The last has cells that touch only at their corners."""
    case = blast(2, [0, 0], [19, 13], boundary="wall", mesh={"solid": solid})
    solver = solving.started(case.replace({"initial.velocity": [0, 0]}))
    before, totals = solving.coefficients(solver), solver.record.totals
    record = solving.steps(solver, 60)[-1]
    beyond = np.maximum.accumulate(before[..., 0, 0] == 0, axis=int("y" in solid))
    assert beyond.sum() > 60
    np.testing.assert_array_equal(solving.coefficients(solver)[beyond], before[beyond])
    for name in ("density", "energy"):
        assert record.totals[name] == pytest.approx(totals[name], rel=1e-14)


def test_solid_cells_are_skipped_and_their_data_are_not_read():
    case = blast(2, [0, 0], [64, 16], boundary="wall", mesh={"solid": "x > 1"})
    solver = solving.started(case.replace({"initial.density": "sqrt(1 - x)"}))
    solving.steps(solver, 5)
    assert solving.skipped_share(solver) == 0.75


def test_the_bow_shock_of_the_mach_3_step_brings_the_gas_to_its_pitot_pressure():
    """Rayleigh's formula gives 12.06 times the stream's pressure at Mach 3."""
    solver = solving.solved(pbp.Case.read("forward_step", ["mesh.cells=[60,20]"]))
    energy = solving.coefficients(solver)[11, 0, -1, 0]
    assert 0.4 * energy == pytest.approx(12.06, rel=0.03)


def test_a_diffracting_shock_needs_the_bounds_and_keeps_its_speed_along_the_top():
    case = pbp.Case.read("diffraction", ["mesh.cells=[52,44]"])
    solver = solving.solved(case)
    assert min(solver.statistics()["minimum"].values()) > 0
    front = np.sum(solving.coefficients(solver)[:, -1, 0, 0] > 4) / 4
    assert front == pytest.approx(0.5 + 5.09 * 2.3, abs=0.25)
    with pytest.raises(pbp.RunError):
        solving.solved(case.replace({"scheme.bound_limiter": False}))


def parted(**keys):
    """Two gases at rest, on both sides of a slanted plate that is far thinner than a cell."""
    side = "where(x < 0.3 + 0.37*y, 2, 1)"
    mesh = {"solid": "abs(x - 0.3 - 0.37*y) < 1e-5"}
    return solving.case(EULER, [17, 13], gas(side, [0, 0], side), 0.1, mesh=mesh, **keys)


def test_gases_stay_at_rest_beside_a_plate_thinner_than_a_cell():
    solver = solving.started(parted(boundary="wall"))
    before = solving.coefficients(solver)
    solving.steps(solver)
    assert set(before[..., 0, 0].ravel()) == {0, 1, 2}
    np.testing.assert_allclose(solving.coefficients(solver), before, atol=1e-13)


def test_a_restart_keeps_the_staircase_that_its_run_began_with(tmp_path, capsys):
    case = parted(boundary="wall").replace({"mesh.solid": "abs(x - 0.3 - 0.37*y) < 0.02"})
    first = case.replace({"time.max_steps": 2})
    with mock.patch.object(Staircase, "thin_cells", np.zeros(0, dtype=int)):
        centres_only = pbp.run(first, tmp_path / "centres").state.solid
    sealed = pbp.run(first, tmp_path / "sealed").state.solid
    assert centres_only.sum() < sealed.sum()
    for folder, solid in (("sealed", sealed), ("centres", centres_only)):
        assert (pbp.run(case, tmp_path / folder, restart=True).state.solid == solid).all()
        assert ("leaks" in capsys.readouterr().err) == (folder == "centres")
