"""Tables in a run: in every kind of formula, at their edges, and in snapshots."""

import pickle
import re
import shutil

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import paths, solving
from support.runs import assert_same_run, no_picture  # noqa: F401
from support.solving import EULER, gas, rarely

import pbp
from pbp import shipped
from pbp.cli import main
from pbp.errors import InputError, RunError

exhaustive = pytest.mark.exhaustive
TEMPERATURES = np.sort(10 ** np.random.default_rng(3).uniform(0, 4, 80).clip(0.1, 3.9))
TEMPERATURES = np.unique([1, *TEMPERATURES, 1e4])
RATES = TEMPERATURES**0.5 * (2 + np.sin(3 * np.log(TEMPERATURES))) * (1 - 0.999 / TEMPERATURES)
COOLING = {"points": TEMPERATURES, "values": RATES, "scale": "log"}


def cooling(rate, first="5000", guard="T > 1", end=0.01):
    return solving.case(
        EULER,
        [16],
        gas(1, [0], first),
        end,
        constants={"T": "pressure / density"},
        tables={"cooling": COOLING},
        source={"energy": f"where({guard}, -{rate} * density^2 * cooling(T), 0)"},
    )


@pytest.mark.parametrize("rate", [1e3, 2e4, 4e4, 1e6])
def test_a_cooling_curve_is_followed_as_scipy_integrates_it(rate):
    def change(_, T):
        curve = np.exp(np.interp(np.log(abs(T)), np.log(TEMPERATURES), np.log(RATES)))
        return -0.4 * rate * curve * (T > 1)

    solver = solving.started(cooling(rate).replace({"mesh.upper": [100]}))
    records = solving.steps(solver)
    times = [record.time for record in records]
    exact = solve_ivp(change, (0, 0.01), [5000.0], t_eval=times, rtol=1e-9, atol=1e-12).y[0]
    assert [0.004 * record.totals["energy"] for record in records] == pytest.approx(exact, 1e-3)


@pytest.mark.parametrize("rate", [1e6, 1e9, 1e14])
def test_a_state_that_leaves_a_table_ends_the_run_with_its_place(rate):
    case = cooling(rate, "where(x < 0.5, 2, 5)", guard="T > 0")
    with pytest.raises(RunError, match=r"tables.cooling: at x = .*cooling\(.*1 to 10000"):
        pbp.run(case, output=False, quiet=True)


@exhaustive
def test_a_start_outside_a_table_is_refused_unless_its_entry_allows_it():
    case = cooling(1, "where(x < 0.5, 2, 2e4)", end=1e-4)
    with pytest.raises(InputError, match=r"at x = 0.53125, t = 0, cooling\(20000\) is outside"):
        solving.started(case)
    solver = solving.solved(case.replace({"tables.cooling.outside": "nearest"}))
    assert solver.record.totals["energy"] < 10001 / 0.4


@pytest.mark.parametrize(
    "change, message",
    [
        ("source.energy=-f(20 * pressure)", r"at x = 0.0\d+, t = 0, f\(20\) is outside"),
        ("source.energy=f(10 * t)", r"at t = 0.2, f\(2\) is outside"),
        ("exact={density='f(x + t)', velocity=0, pressure=1}", r"at x = 0.80\d+, t = 0.2"),
        ("source.energy=where(pressure < 0.5, -f(5 * pressure), 0)", None),
    ],
)
def test_check_finds_the_misses_that_need_no_run(capsys, change, message):
    table = "tables.f={points=[0, 1], values=[1, 2]}"
    assert main(["check", "sod", "--set", table, "--set", change]) == (2 if message else 0)
    assert re.search(message or "^$", capsys.readouterr().err)


def small_dam_break(*overrides):
    return pbp.Case.read("dam_break", ["mesh.cells=[24,12]", "time.end=20", *overrides])


@pytest.mark.parametrize("cells", [[24, 12], rarely([211, 97])], ids=str)
def test_a_lake_over_a_terrain_stays_at_rest(cells):
    lake = {"mesh.cells": cells, "initial.depth": "max(0, 205 - bed)", "boundary.x_upper": "wall"}
    solver = solving.started(small_dam_break().replace(lake))
    first = solving.coefficients(solver)
    solving.steps(solver, 20)
    assert 0.1 < (first[..., 0, 0] > 0).mean() < 0.9
    assert abs(solving.coefficients(solver) - first).max() < 1e-10


def test_a_mesh_beyond_its_terrain_is_refused():
    with pytest.raises(InputError, match=r"tables.terrain: at x = 5030.*first argument"):
        solving.started(small_dam_break("mesh.upper=[503001,5201500]"))


@pytest.fixture(params=["small", rarely("large")])
def project(request, tmp_path, monkeypatch):
    """A folder with a case and its terrain. A large one lies beside the snapshots."""
    if request.param == "large":
        for name in ("tables.grid", "io.stored_tables"):
            monkeypatch.setattr(f"pbp.{name}.READ_AT_ONCE", 5000)
        monkeypatch.setattr("pbp.io.stored_tables.MOST_IN_LIGHT_SNAPSHOT", 100)
    monkeypatch.chdir(tmp_path)
    shutil.copy(shipped.data()["dam_break_terrain.npy"], "site.npy")
    changes = {"output.snapshots": 2, "output.fields": {"surface": "depth + terrain(x, y)"}}
    changes["output.probes"] = {"gorge": [500900, 5200830]}
    text = small_dam_break().replace(changes).to_toml()
    (tmp_path / "case.toml").write_text(text.replace("dam_break_terrain.npy", "site.npy"))
    pbp.run(pbp.Case.read("case.toml", ["time.max_steps=3"]), "broken", quiet=True)
    return tmp_path


def test_snapshots_restart_and_load_without_the_file(project):
    pbp.run("case.toml", "whole", quiet=True)
    (project / "site.npy").unlink()
    with pytest.raises(InputError, match=r"cannot read .*site.npy"):
        pbp.run("case.toml", "other", quiet=True)
    saved = pbp.load("broken")
    pbp.run(
        pbp.Case.from_toml(saved.case_toml).replace({"time.max_steps": 4}),
        "copy",
        restart="broken",
        quiet=True,
    )
    for folder in ("broken", "copy"):
        pbp.run("case.toml", folder, restart=True, quiet=True)
    assert_same_run(project / "broken", project / "whole")
    assert (pbp.load("copy").coefficients == pbp.load("whole").coefficients).all()
    pbp.run(small_dam_break("initial.from=broken", "time.end=21"), "broken", quiet=True)
    for name in ("snapshot_0000.hdf", "snapshot_0002.hdf"):
        state = pbp.load(project / "broken/previous-1" / name)
        bed = state.equation.bed.at([np.array(500010.0), np.array(5200030.0)])
        assert bed == np.load(shipped.data()["dam_break_terrain.npy"])[0, 1]
    place = [[501500, 5200500]]
    assert state.evaluate("surface", place) - state.evaluate("depth", place) == pytest.approx(
        185, abs=9
    )


def test_a_restart_refuses_another_terrain_but_not_another_file(project):
    heights = np.load("site.npy")
    np.save("moved.npy", heights.astype(float))
    moved = pbp.Case.read("case.toml", ["tables.terrain.file=moved.npy", "time.max_steps=4"])
    assert pbp.run(moved, "broken", restart=True, quiet=True).summary["steps"] == 4
    heights[70, 30] += 0.01
    np.save("site.npy", heights)
    with pytest.raises(InputError, match=r"tables.terrain.data: a restart cannot change"):
        pbp.run("case.toml", "broken", restart=True, quiet=True)


@exhaustive
@pytest.mark.parametrize("project", ["large"], indirect=True)
def test_a_damaged_copy_of_a_large_table_is_noticed_and_a_restart_mends_a_short_one(project):
    def bed():
        return pbp.load("broken").equation.bed.at([np.array(500010.0), np.array(5200030.0)])

    (copy,) = (project / "broken").glob("table_*.npy")
    whole = copy.read_bytes()
    for damaged in (whole[:-4] + bytes(4), whole[:1000]):
        copy.write_bytes(damaged)
        with pytest.raises(InputError, match=r"table_\w+.npy is damaged"):
            bed()
    pbp.run("case.toml", "broken", restart=True, quiet=True)
    assert bed() == np.load("site.npy")[0, 1]


@exhaustive
def test_a_restart_may_change_a_sources_table_and_needs_no_script(tmp_path, capsys):
    pbp.run(cooling(1e3).replace({"time.max_steps": 2}), tmp_path, quiet=True)
    saved = pbp.Case.from_toml(pbp.load(tmp_path).case_toml).replace({"time.max_steps": 3})
    assert pbp.run(saved, tmp_path, restart=True, quiet=True).summary["steps"] == 3
    other = cooling(1e3).replace(
        {
            "tables.cooling.values": RATES * 1,
            "tables.cooling.outside": "nearest",
            "time.max_steps": 4,
        }
    )
    pbp.run(other, tmp_path, restart=True)
    assert "tables.cooling.outside" in capsys.readouterr().out


def with_lines(case_with):
    """The case with tables of straight lines, and with the formulas that equal them."""
    tables = {
        "line": {"points": [-1, 0.3, 9], "values": [-1, 0.3, 9]},
        "plane": {"points": [[0, 0.4, 1], [0, 1]], "values": [[0, 2], [0.4, 2.4], [1, 3]]},
    }
    tabulated = case_with("line({})".format, "plane(x, y)", tables=tables)
    return tabulated, case_with("({})".format, "(x + 2*y)")


@exhaustive
def test_every_kind_of_formula_may_call_a_table():
    def case_with(line, plane, **tables):
        inflow = gas(f"1 + {line('t')}", [f"2 + 0.1 * {line('y')}", 0], 1)
        return solving.case(
            EULER | {"gamma": line(1.4)},
            [12, 10],
            gas(f"1 + 0.1 * {plane}", ["speed", 0], 1),
            0.05,
            constants={"speed": line(2)},
            mesh={"solid": f"{plane} > 2.52"},
            boundary={
                "default": "wall",
                "x_lower": {"kind": "inflow", **inflow},
                "x_upper": "outflow",
            },
            gravity={"acceleration": [0, f"-{plane}"]},
            source={"energy": f"{plane} * {line('t')} - {line('pressure')}"},
            exact=gas(plane, [0, 0], 1),
            output={
                "fields": {"heat": f"{line('pressure')} * {plane}"},
                "integrals": {"total": f"heat + {line('density')}"},
            },
            **tables,
        )

    ours, plain = (pbp.run(case, output=False, quiet=True) for case in with_lines(case_with))
    assert ours.state.coefficients == pytest.approx(plain.state.coefficients, abs=1e-9)
    assert ours.state.average("heat") == pytest.approx(plain.state.average("heat"), nan_ok=True)
    assert ours.history["total"] == pytest.approx(plain.history["total"])
    errors = [each.summary["errors"]["density"]["l1"] for each in (ours, plain)]
    assert errors[0] == pytest.approx(errors[1])


@exhaustive
@pytest.mark.parametrize("count", [20, 48, 300])
def test_rough_initial_data_keep_their_total_and_their_slopes(count):
    values = np.exp(np.random.default_rng(count).normal(size=(count, count)))
    tables = {"f": {"values": values, "lower": [0, 0], "upper": [1, 1]}}
    solver = solving.started(
        solving.case(EULER, [16, 16], gas("f(x, y)", [0, 0], 1), tables=tables)
    )
    assert solver.record.totals["density"] == pytest.approx(values.mean(), rel=5e-4)
    assert not solver.warnings
    tables["f"]["values"] = (
        1 + np.add.outer(*[np.arange(count) + 0.5] * 2 * np.array([[1], [2]])) / count
    )
    case = solving.case(EULER, [8, 8], gas("f(x, y)", [0, 0], 1), tables=tables, box=(0.1, 0.9))
    slopes = solving.coefficients(solving.started(case.replace({"boundary.default": "outflow"})))
    assert slopes[..., 0, 1:3] == pytest.approx(np.broadcast_to([0.05, 0.1], (8, 8, 2)))


@exhaustive
def test_a_source_from_a_map_finer_than_the_mesh_delivers_its_integral():
    values = np.random.default_rng(5).random((400, 400)) ** 4
    tables = {"f": {"values": values, "lower": [0, 0], "upper": [1, 1]}}
    case = solving.case(
        EULER, [8, 8], gas(1, [0, 0], 1), 0.01, tables=tables, source={"energy": "f(x, y)"}
    )
    gained = solving.solved(case).record.totals["energy"] - 2.5
    assert gained == pytest.approx(0.01 * values.mean(), rel=2e-3)
    with pytest.raises(InputError, match=r"tables.f: at x = 1.0"):
        solving.started(case.replace({"mesh.upper": [1.1, 1]}))


@exhaustive
def test_an_inlets_tables_need_only_cover_its_patch():
    tables = {
        "profile": {"points": [0.4, 0.5, 0.6], "values": [3, 4, 3]},
        "pulse": {"points": [0, 0.02], "values": [1, 2]},
    }
    inlet = {
        "kind": "inflow",
        "where": "abs(y - 0.5) < 0.1 and t < 0.02",
        **gas("pulse(t)", ["profile(y)", 0], 1),
    }
    sides = {"default": "wall", "x_lower": [inlet, {"kind": "wall"}]}
    case = solving.case(EULER, [16, 15], gas(1, [0, 0], 1), 0.03, tables=tables, boundary=sides)
    gained = solving.solved(case).record.totals["density"] - 1
    assert gained == pytest.approx(0.2 * 3.5 * 0.02 * 1.5, rel=0.02)
    with pytest.raises(RunError, match=r"tables.pulse: at t = 0.02"):
        solving.solved(case.replace({"boundary.x_lower[0].where": "abs(y - 0.5) < 0.1"}))


def test_a_key_can_be_set_on_an_entry_that_is_only_a_path():
    site = str(paths.ROOT / "tests/data/rasters/area.tif")
    case = small_dam_break(f"tables.site={site}", "tables.site.nodata=7")
    assert case.tables["site"](500035.0, 5200025.0) == 7
    assert pickle.loads(pickle.dumps(case)) == case


def test_the_first_snapshot_with_a_table_still_restarts():
    state = pbp.load(paths.ROOT / "tests/data/with-table")
    case = pbp.Case.from_toml(state.case_toml).replace({"time.max_steps": 3})
    assert case.tables["cooling"](TEMPERATURES) == pytest.approx(RATES, rel=1e-12)
    result = pbp.run(case, output=False, restart=state.path, quiet=True)
    assert result.summary["steps"] == 3
