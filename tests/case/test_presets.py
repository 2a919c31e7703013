"""What `scheme.preset` fills in, in a case, after a restart, and in the studies."""

import json
import shutil

import pytest
from support import paths, solving
from support.runs import assert_same_run, no_picture, small_jet  # noqa: F401
from support.schemes import GLOBAL, LOCAL

import pbp
from pbp.cli import main
from pbp.equations.euler import Euler

SHARP = ("sharp", "hllc-hll", "damping", "ssprk-dg3")
PAPER = ("paper", GLOBAL, "weno", "ssprk3")


def scheme_of(case):
    return case.scheme.preset, case.scheme.flux, case.scheme.shock_limiter, case.time.integrator


def saved_scheme(folder):
    return scheme_of(pbp.Case.from_toml(pbp.load(folder).case_toml))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, SHARP),
        ({"scheme.degree": 1}, SHARP),
        *(({"scheme.degree": k}, (*SHARP[:3], "ssprk-dg4")) for k in (3, 4, 5)),
        ({"scheme.preset": "Paper"}, PAPER),
        ({"scheme.preset": "paper", "scheme.degree": 3}, (*PAPER[:3], "ssprk54")),
        ({"scheme.flux": "hll"}, ("sharp", "hll", "damping", "ssprk-dg3")),
        ({"scheme.shock_limiter": "weno"}, ("sharp", "hllc-hll", "weno", "ssprk-dg3")),
        ({"time.integrator": "ssprk3"}, ("sharp", "hllc-hll", "damping", "ssprk3")),
        ({"scheme.preset": "paper", "scheme.flux": "hllc"}, ("paper", "hllc", "weno", "ssprk3")),
        *(({"time.step": step}, SHARP) for step in ("bp", "classic", "standard", 1e-4, "dx/10")),
        ({"time.step": "auto", "time.cfl": 0.5}, SHARP),
        ({"time.step": "bp", "scheme.preset": "paper"}, PAPER),
    ],
    ids=str,
)
def test_a_preset_fills_in_only_the_keys_that_are_left_out(changes, expected):
    case = pbp.Case.read("sod").replace(changes)
    assert scheme_of(case) == scheme_of(pbp.Case.from_toml(case.to_toml())) == expected


def test_filled_keys_follow_a_replaced_preset():
    paper = pbp.Case.read("sod").replace({"scheme.preset": "paper"})
    assert scheme_of(paper.replace({"scheme.preset": "sharp"})) == SHARP


def test_an_unknown_preset_gets_the_nearest():
    with pytest.raises(pbp.InputError, match=r"scheme\.preset: .*'sharp'"):
        pbp.Case.read("sod", ["scheme.preset=sharpe"])


@pytest.mark.parametrize(
    ("name", "degree", "integrator"),
    [
        ("shallow_water", 2, "ssprk-dg3"),
        ("shallow_water", 3, "ssprk-dg4"),
        ("burgers", 2, "ssprk3"),
        ("advection", 3, "ssprk54"),
    ],
)
def test_an_equation_without_a_contact_gets_the_local_flux(name, degree, integrator):
    case = pbp.Case.read(name).replace({"scheme": {"preset": "sharp", "degree": degree}})
    assert scheme_of(case) == ("sharp", LOCAL, "damping", integrator)


def test_the_blended_flux_is_refused_for_an_equation_without_a_contact():
    with pytest.raises(pbp.InputError, match=r"scheme\.flux: "):
        pbp.Case.read("shallow_water", ["scheme.flux=hllc-hll"])


class Monatomic(Euler):
    gamma: float = 5 / 3


class Drifting(Euler):
    """A gas as seen from a frame that moves at the speed −3."""

    def flux(self, u, axis):
        return [f + 3 * value for f, value in zip(super().flux(u, axis), u, strict=True)]

    def wave_speed(self, u, axis):
        drift, sound_squared = self.wave_speed_terms(u, axis)
        return drift + sound_squared**0.5

    def wave_speed_terms(self, u, axis):
        drift, sound_squared = super().wave_speed_terms(u, axis)
        return 3 + drift, sound_squared


def test_a_subclass_of_euler_with_the_same_physics_keeps_the_scheme():
    assert scheme_of(pbp.Case.read("sod").replace({"equation": {"system": Monatomic}})) == SHARP


def test_a_subclass_of_euler_with_another_flux_is_solved_with_that_flux():
    wave = solving.gas("2 + sin(2*pi*(x - 3*t))", [0], 1)
    case = solving.case({"system": Drifting}, [40], wave, 0.1, exact=wave)
    assert scheme_of(case) == ("sharp", LOCAL, "damping", "ssprk-dg3")
    assert solving.solved(case).errors()["density"]["linf"] < 1e-3


def test_such_a_subclass_cannot_use_the_signal_speeds_that_it_inherits():
    with pytest.raises(pbp.InputError, match="hll does not suit Drifting"):
        pbp.Case.read("sod").replace({"equation": {"system": Drifting}, "scheme.flux": "hll"})


def test_a_file_from_before_the_presets_goes_on_with_the_papers_scheme(tmp_path):
    kept = paths.DATA / "format-1"
    tables = pbp.Case.from_toml(pbp.load(kept).case_toml).to_dict()
    left_out = {"scheme": {}, "time": {"end": 0.1}, "output": {"snapshots": 2}}
    case = pbp.Case(**tables | left_out)
    assert scheme_of(case) == SHARP
    resumed = pbp.run(case, shutil.copytree(kept, tmp_path / "resumed"), restart=True)
    fresh = pbp.run(case.replace({"scheme.preset": "paper"}), tmp_path / "fresh")
    assert saved_scheme(resumed.output) == PAPER
    assert resumed.summary["steps"] == fresh.summary["steps"]
    assert resumed.state.coefficients == pytest.approx(fresh.state.coefficients, abs=1e-11)


@pytest.mark.parametrize(
    "saved",
    [
        ["scheme.preset=paper"],
        ["time.integrator=ssprk54"],
        ["scheme.preset=paper", "time.integrator=ssprk-dg3"],
    ],
    ids=" ".join,
)
def test_a_restart_that_leaves_out_the_scheme_changes_no_bit(tmp_path, saved):
    unbroken = pbp.run(small_jet(*saved), tmp_path / "unbroken").output
    pbp.run(small_jet(*saved, "time.max_steps=2"), tmp_path / "out")
    assert_same_run(pbp.run(small_jet(), tmp_path / "out", restart=True).output, unbroken)


@pytest.mark.parametrize(
    ("saved", "given", "expected"),
    [
        (["scheme.preset=paper"], ["scheme.preset=sharp"], SHARP),
        (["time.integrator=ssprk54"], ["scheme.preset=paper"], PAPER),
        (["time.integrator=ssprk54"], ["scheme.preset=sharp"], (*SHARP[:3], "ssprk54")),
        (["scheme.preset=paper"], ["time.integrator=ssprk54"], (*PAPER[:3], "ssprk54")),
        ([], ["time.step=bp"], SHARP),
        (["scheme.preset=paper", "time.step=bp"], ["time.step=bp"], PAPER),
        (
            ["scheme.flux=hll", "scheme.shock_limiter=none"],
            [],
            ("sharp", "hll", "none", "ssprk-dg3"),
        ),
    ],
    ids=" ".join,
)
@pytest.mark.exhaustive
def test_a_restart_changes_only_what_the_case_names(tmp_path, saved, given, expected):
    pbp.run(pbp.Case.read("sod", [*saved, "time.max_steps=2"]), tmp_path)
    pbp.run(pbp.Case.read("sod", [*given, "time.max_steps=4"]), tmp_path, restart=True)
    assert (pbp.load(tmp_path).step, saved_scheme(tmp_path)) == (4, expected)


def test_the_papers_scalar_examples_are_shipped_with_its_scheme():
    assert scheme_of(pbp.Case.read("advection")) == ("paper", GLOBAL, "none", "ssprk3")
    assert scheme_of(pbp.Case.read("burgers")) == PAPER


def test_pbp_paper_runs_the_papers_scheme(tmp_path):
    small = ["--set=mesh.cells=[24,12]", "--set=time.end=2e-5"]
    assert main(["paper", "ambient", *small, "--output", str(tmp_path)]) == 0
    assert {saved_scheme(path.parent) for path in tmp_path.rglob("summary.json")} == {PAPER}


@pytest.mark.exhaustive
@pytest.mark.parametrize("preset", ["sharp", "paper"])
def test_compare_shows_the_optimal_decompositions_gain(tmp_path, preset):
    """At equal rates the limits are 1/8 and 1/12, unless stability cuts the longer one."""
    settings = [
        f"scheme.preset={preset}",
        "mesh.cells=[20,20]",
        "output.snapshots=1",
    ]
    words = [f"--set={setting}" for setting in settings]
    assert main(["compare", "sedov2d", *words, "--output", str(tmp_path)]) == 0
    runs = json.loads((tmp_path / "comparison.json").read_text())["decompositions"]
    for kind in ("zhang-shu", "jiang-liu"):
        assert {"paper": 1.45, "sharp": 1.2}[preset] < runs[kind]["step_ratio"] < 1.55
    assert not any(run["rejected_steps"] for run in runs.values())
