"""Runs with a round geometry, a solid and a scalar. All have one scheme, so it compiles once."""

import shutil

import numpy as np
import pytest
from support import launch, paths
from support.runs import assert_same_run, contents, no_picture, rows_of  # noqa: F401

import pbp
from pbp.driver.reports import describe_summary
from pbp.driver.restart import changed_keys
from pbp.plotting.history import draw_history

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CASE = """\
title = "A dyed stream meets a rod"
constants = { tip = "2 * half", half = 0.5, swell = 0.25 }
equation = { system = "euler", scalars = ["dye"] }
time = { end = 0.1 }
boundary = { default = "wall" }
output = { snapshots = 2, probes = { tip = [1, 0.1], above = [1.3, 0.6] } }

[mesh]
lower = [0, 0]
upper = [1.5, 1]
cells = [6, 4]
geometry = "axisymmetric"
solid = "x > tip and y < 0.5"

[initial]
density = "1 + swell * y"
velocity = [0.5, 0]
pressure = 1
dye = "x / 2"
"""


def rod(**changes):
    return pbp.Case.from_toml(CASE).replace({k.replace("__", "."): v for k, v in changes.items()})


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return pbp.run(rod(), tmp_path_factory.mktemp("unbroken"))


def test_callbacks_probes_and_tables_agree_with_the_snapshot(unbroken, tmp_path, capsys):
    seen = {}

    def look(live):
        seen.update({name: live.average(name) for name in ("dye", "velocity", "energy")})
        seen.update(solid=live.solid, coefficients=live.coefficients)

    light = pbp.run(rod(output__coefficients="last"), tmp_path, callback=look)
    printed, state = capsys.readouterr().out, unbroken.state
    for words in ("carrying dye", "axisymmetric, with y as the radius", "x > tip and y < 0.5"):
        assert words in printed
    assert np.array_equal(seen.pop("solid"), state.solid)
    assert state.solid.sum() == 4
    assert np.array_equal(seen.pop("coefficients"), state.coefficients)
    for name, values in seen.items():
        np.testing.assert_array_equal(values, state.average(name))
        halfway = [pbp.load(run.output / "snapshot_0001.hdf") for run in (light, unbroken)]
        np.testing.assert_allclose(*(each.average(name) for each in halfway), rtol=1e-6)

    first, *_, last = rows_of(tmp_path / "probes.csv")
    assert (first["tip.density"], first["above.density"]) == pytest.approx((1.025, 1.15))
    assert [last["tip.dye"]] == pytest.approx(state.evaluate("dye", [[1, 0.1]]), rel=1e-13)
    row = rows_of(tmp_path / "history.csv")[-1]
    volumes = 2 * np.pi * state.centers[1] * 0.25**2
    assert row["total_dye_density"] == pytest.approx(
        np.nansum(state.average("dye_density") * volumes)
    )
    assert 0 <= row["min_dye"] < row["max_dye"] <= light.summary["maximum"]["dye"] <= 1
    assert "dye" in [axes.get_ylabel() for axes in draw_history(tmp_path).axes]
    assert "a radial component is not conserved" in describe_summary(light.summary)


@pytest.mark.multirank
def test_a_restart_on_other_ranks_changes_no_bit(unbroken, tmp_path):
    pbp.run(rod(time__max_steps=1), tmp_path / "out")
    (tmp_path / "rod.toml").write_text(CASE)
    done = launch.run("-m", "pbp", "rod.toml", "--output=out", "--restart", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "could not be drawn" not in done.stderr
    assert_same_run(tmp_path / "out", unbroken.output)


@pytest.mark.parametrize(
    "changes",
    [
        {"mesh.geometry": "cartesian"},
        {"mesh.solid": None},
        {"constants.half": 0.6},
        {"equation.scalars": ["dye", "ash"], "initial.ash": 0},
    ],
)
def test_a_restart_refuses_another_shape_or_other_scalars(unbroken, changes):
    with pytest.raises(pbp.InputError, match=f"^{next(iter(changes))}: a restart cannot change"):
        changed_keys(rod().replace(changes), unbroken.state)


def test_a_restart_takes_other_gravity_but_no_other_bed(unbroken):
    falling = rod(gravity={"acceleration": [-1, 0]})
    assert changed_keys(falling, unbroken.state) == ["gravity.acceleration"]
    water = {"system": "shallow-water", "bed": "swell * x"}
    lake = rod(equation=water, initial={"depth": 1, "velocity": [0, 0]})
    saved = pbp.load(unbroken.output)
    saved.case_toml = lake.to_toml()
    with pytest.raises(pbp.InputError, match=r"^constants\.swell: a restart cannot change"):
        changed_keys(lake.replace({"constants.swell": 0.5}), saved)


def test_a_restart_sees_that_a_function_gives_another_solid(tmp_path):
    pbp.run(rod(mesh__solid=lambda x, y: (x > 1) & (y < 0.5), time__max_steps=1), tmp_path)
    before = contents(tmp_path)
    with pytest.raises(pbp.InputError, match=r"^mesh\.solid: .* cell at \[1\.125, 0\.375\]"):
        pbp.run(rod(mesh__solid=lambda x, y: (x > 1) & (y < 0.25)), tmp_path, restart=True)
    assert contents(tmp_path) == before


def test_a_probe_inside_the_solid_is_refused_before_the_run(tmp_path):
    with pytest.raises(pbp.InputError, match=r"^output\.probes\.tip: .* in a solid cell"):
        pbp.run(rod(output__probes__tip=[1.1, 0.1]), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_state_of_format_version_3_loads_and_goes_on(tmp_path):
    """A run of `CASE` wrote this folder, half-way to its end. Never write it anew."""
    kept = paths.DATA / "format-3"
    state = pbp.load(kept)
    assert (state.time, state.mesh.geometry, state.solid.sum()) == (0.05, "axisymmetric", 4)
    assert np.array_equal(np.isnan(state.average("dye")), state.solid)
    assert state.evaluate("dye", [[0.5, 0.8]]) == pytest.approx([(0.5 - 0.025) / 2], abs=1e-3)

    case = pbp.Case.from_toml(state.case_toml).replace({"time.end": 0.1, "output.snapshots": 2})
    fresh = pbp.run(case, tmp_path / "fresh")
    resumed = pbp.run(case, shutil.copytree(kept, tmp_path / "resumed"), restart=True)
    assert resumed.state.path.name == "snapshot_0002.hdf"
    # Loosely, since the scheme may improve, while the file keeps the first half as it was.
    assert resumed.state.coefficients == pytest.approx(fresh.state.coefficients, abs=0.05)
    assert max(resumed.summary["conservation_error"].values()) < 1e-13
