"""What a refined run writes, and going on from it."""

import shutil

import numpy as np
import pytest
from support import launch, paths, solving
from support.refining import fixed
from support.runs import assert_same_run, datasets, no_picture, refined_blast  # noqa: F401

import pbp
from pbp.simd import WIDTH
from pbp.solver.solver import Solver


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return pbp.run(refined_blast(), tmp_path_factory.mktemp("unbroken"), quiet=True)


def test_a_snapshot_holds_the_leaves_with_the_totals_of_the_history(unbroken):
    state, summary = unbroken.state, unbroken.summary
    count = sum(len(each.cells) for each in state.leaves())
    assert datasets(state.path)["/pbp/coefficients"][0] == (count, 4, 6)
    assert (state.level.min(), state.level.max()) == (0, 2)
    for level in range(3):
        total = 3 * state.average("energy", level=level).mean()
        assert total == pytest.approx(summary["totals"]["energy"]["final"], rel=1e-10)
        assert state.average("pressure", level=level).min() > 0
    # The writer's derived fields against the reader's, which come from the coefficients.
    finest = state.leaves()[2]
    for name in ("spin", "mach"):
        found = state.average(name, level=2)[tuple(finest.cells.T)]
        assert finest.average(name) == pytest.approx(found, abs=1e-11)


def test_the_mean_number_of_cells_is_over_the_steps(tmp_path, capsys, monkeypatch):
    counts, advance = [], Solver.advance

    def counting(solver, *arguments):
        record = advance(solver, *arguments)
        counts.append(solver.subdomain.layout.filled.sum())
        return record

    monkeypatch.setattr(Solver, "advance", counting)
    result = pbp.run(refined_blast(output__coefficients="last"), tmp_path)
    assert len(set(counts)) > 1
    assert result.summary["mean_cells"] == pytest.approx(np.mean(counts))
    printed = capsys.readouterr().out
    assert "2 levels, as fine as 84 x 56 cells, following the solution" in printed
    assert f"{counts[-1]:,} cells" in printed
    assert f"{np.mean(counts):,.0f} on average" in printed


@pytest.mark.parametrize("stops", [(0, 1), (7, 23, 44, 61)])
def test_a_restart_keeps_the_mesh_and_the_bits(unbroken, tmp_path, stops):
    assert unbroken.summary["steps"] > max(stops)
    for steps in (*stops, None):
        pbp.run(refined_blast(time__max_steps=steps), tmp_path, restart=True, quiet=True)
    assert_same_run(tmp_path, unbroken.output)


@pytest.mark.exhaustive
@pytest.mark.multirank
def test_a_restart_keeps_them_on_other_ranks_with_another_simd_width(unbroken, tmp_path):
    folder, other = tmp_path / "out", {"PBP_SIMD_WIDTH": 12 - WIDTH}
    pbp.run(refined_blast(time__max_steps=11), folder, quiet=True)
    (tmp_path / "blast.toml").write_text(refined_blast().to_toml())
    arguments = "-m", "pbp", "blast.toml", "--output", folder, "--restart"
    done = launch.run(*arguments, ranks=3, cwd=tmp_path, env=other)
    assert done.returncode == 0, done.stderr
    assert_same_run(folder, unbroken.output)


def test_a_restart_takes_up_another_refined_region_at_once(unbroken, tmp_path):
    middle = unbroken.states()[1]
    changes = {"refinement.where": "x > 1.8 and y > 1.4", "refinement.adaptive": False}
    case = refined_blast(time__max_steps=middle.step + 1).replace(changes)
    moved = pbp.run(case, tmp_path, restart=middle.path, quiet=True)
    assert middle.level[-1, -1] < 2 == middle.level[3, 3]
    assert (moved.state.level[-1, -1], moved.state.level[3, 3]) == (2, 0)
    assert max(map(abs, moved.summary["conservation_error"].values())) < 1e-13


@pytest.mark.parametrize("refinement", [{"levels": 1}, {"levels": 3}, None])
def test_a_restart_refuses_other_levels_and_says_what_to_do(unbroken, tmp_path, refinement):
    with pytest.raises(pbp.InputError, match=r"^refinement\.levels: .* It is 2 .* initial\.from"):
        pbp.run(refined_blast(refinement=refinement), tmp_path, restart=unbroken.state.path)


def test_a_state_of_format_version_4_loads():
    """A run of its own case wrote this folder. Never write it anew."""
    state = pbp.load(paths.DATA / "format-4")
    assert (state.time, state.mesh.geometry, state.levels) == (0.02, "axisymmetric", 1)
    # The rod's tip is at x = 1.375, halfway through a cell of level 0.
    assert (state.solid.sum(), np.isnan(state.average("dye", level=1)).sum()) == (0, 2)
    assert (state.level[-1, 0], state.level[0, -1]) == (1, 0)
    carried = [[0.3, 0.4], [0.6, 0.9]]
    assert state.evaluate("dye", carried) == pytest.approx([0.145, 0.295], abs=1e-3)
    assert state.average("density", level=1)[4, 6] == pytest.approx(1 + 0.8125 / 4, abs=1e-3)


@pytest.mark.exhaustive
def test_a_state_of_format_version_4_goes_on(tmp_path):
    kept = paths.DATA / "format-4"
    case = pbp.Case.from_toml(pbp.load(kept).case_toml).replace({"time.end": 0.04})
    fresh = pbp.run(case.replace({"output.snapshots": 2}), tmp_path / "fresh", quiet=True)
    resumed = pbp.run(case, shutil.copytree(kept, tmp_path / "resumed"), restart=True, quiet=True)
    # Loosely, since the scheme may improve, while the file keeps the first half as it was.
    assert resumed.state.coefficients == pytest.approx(fresh.state.coefficients, abs=0.02)
    assert resumed.history["step"][0] == 0
    assert max(map(abs, resumed.summary["conservation_error"].values())) < 1e-13


@pytest.mark.exhaustive
def test_a_restart_refuses_to_move_a_fixed_mesh_across_a_shore(tmp_path):
    water = {"system": "shallow-water", "bed": "x"}
    state = {"depth": "max(0.43 - bed, 0)", "velocity": [0]}
    lake = fixed(solving.case(water, [32], state, 0.01, boundary="wall"), where="x > 0.9")
    pbp.run(lake, output=tmp_path, quiet=True)
    moved = lake.replace({"time.end": 0.02, "refinement.where": "x < 0.5"})
    with pytest.raises(pbp.InputError, match=r"fixed mesh over equation\.bed.*initial\.from"):
        pbp.run(moved, output=tmp_path, restart=True, quiet=True)
