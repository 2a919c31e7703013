"""A mesh that does not fit the memory is refused, and one that outgrows it ends the run cleanly."""

import pytest
from support import schemes, solving
from support.refining import refined
from support.runs import assert_same_run, no_picture, refined_blast  # noqa: F401

import pbp
from pbp.cli import main
from pbp.driver import resources
from pbp.simd import WIDTH
from pbp.solver.meshing import Mesher
from pbp.solver.problem import Problem
from pbp.solver.storage.footprint import refined_batch_bytes


@pytest.fixture
def room_for(monkeypatch):
    def limit(case, cells):
        free = cells * refined_batch_bytes(Problem(case)) // WIDTH + resources.LATER_PROCESS_BYTES
        monkeypatch.setattr(resources, "available_memory", lambda ranks=0: free)
        return case

    return limit


def square(density):
    return schemes.SHARP_2D.case([32, 32], solving.gas(density, [0, 0], 1), time={"max_steps": 1})


def test_a_region_that_is_too_large_is_refused_before_a_solver_exists(monkeypatch):
    monkeypatch.delattr("pbp.solver.solver.Solver")
    case = refined(pbp.Case.read("sedov3d", ["mesh.cells=[32,32,32]"]), 8, where="1")
    with pytest.raises(pbp.InputError, match=r"levels: refinement.where would take 5.5e\+11 cells"):
        pbp.run(case, output=False, quiet=True)


def test_smooth_data_that_want_the_finest_level_are_refused_on_a_small_mesh(room_for, monkeypatch):
    tried, start_on = [], Mesher.start_on
    monkeypatch.setattr(Mesher, "start_on", lambda *a: tried.append(a[1]) or start_on(*a))
    case = room_for(refined(square("2 + sin(2*pi*(x + y))"), 12), 10**8)
    with pytest.raises(pbp.InputError, match=r"levels: the initial data would take .*fewer levels"):
        pbp.run(case, output=False, quiet=True)
    assert tried[-1].cell_count() < 10**5


def test_deep_levels_run_if_their_mesh_fits(room_for):
    case = room_for(refined(square(1), 14, where="hypot(x - 0.3, y - 0.3) < 1e-5"), 20_000)
    result = pbp.run(case, output=False, quiet=True)
    assert (result.summary["steps"], result.state.level.max()) == (1, 14)


@pytest.mark.parametrize("where", [None, "t > 0.001"])
def test_a_run_that_outgrows_the_memory_goes_on_with_more(room_for, tmp_path, where):
    case = refined_blast(refinement__where=where, time__end=0.02 if where else 0.1)
    first, *_, last = pbp.run(case, tmp_path / "whole", quiet=True).states()
    cells = (first.header.leaf_count + last.header.leaf_count) // 2
    room_for(case, cells)
    stopped = pbp.run(case, tmp_path / "parts", quiet=True)
    assert (stopped.summary["status"], stopped.summary["reason"]) == ("stopped", "memory")
    assert "--restart on more nodes" in stopped.summary["warnings"][-1]
    assert stopped.state.header.leaf_count <= cells
    pbp.run(room_for(case, 10**5), tmp_path / "parts", restart=True, quiet=True)
    assert_same_run(tmp_path / "parts", tmp_path / "whole")


def test_check_counts_the_cells_that_are_sure(capsys):
    arguments = ["check", "sod", "--set=mesh.cells=4096", "--set=refinement.levels=20"]
    assert main(arguments) == 0
    out, err = capsys.readouterr()
    assert "for each further cell" in out and "memory" not in err
    assert main([*arguments, "--set=refinement.where=1"]) == 0
    assert "refinement.where takes 4.3e+09 cells" in capsys.readouterr().err
