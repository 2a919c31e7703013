"""What has two plausible readings is refused with both, and what has one is accepted."""

import re
import shutil

import pytest
from support.runs import no_picture  # noqa: F401

import pbp
from pbp import Case, Equation, InputError, shipped
from pbp.cli import main
from pbp.equations.euler import Euler


def refusal(*overrides, case="sod"):
    with pytest.raises(InputError) as caught:
        Case.read(case, overrides)
    return str(caught.value)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (
            ["initial.density=2 + T"],
            "initial.density: 'T' in the formula '2 + T' is not defined; define it in "
            "[constants], or write t for the time",
        ),
        (["initial.density=1 + X*x"], "or write x for the coordinate x"),
        (["source.density=-X"], "or write x for the coordinate x"),
        (["source.energy=-T"], "source.energy: 'T'"),
        (["constants.r=2", "initial.density=R"], "write r for the constant r"),
        (["constants.T_wall=2", "time.end=t_wall"], "for the constant T_wall"),
        (["constants.T=2", "time.end=t"], "time.end: 't' in the formula 't' is not defined"),
        (["constants.Ω=2", "time.end=ω"], "for the constant Ω"),
        (["constants.hot=1 + T", "initial.pressure=hot"], "'T' in the constant hot = '1 + T'"),
        (["boundary.x_lower=[{kind='wall', where='T < 1'}]"], "boundary.x_lower[0].where: 'T'"),
        (
            ["constants.T=2", "initial.density=1/T", "initial.pressure=1 + t"],
            "may be the time, which is time.start here, or the constant T",
        ),
        (["constants.e=0.5", "initial.density=e^(-x)"], "may be Euler's number or the constant e"),
        (
            ["constants.gamma=7/6", "initial.pressure=gamma"],
            'constants.gamma: is 1.1666666667, but equation.gamma is 1.4; write gamma = "gamma"',
        ),
        (
            ["equation.gamma=", "constants.gamma=2", "initial.pressure=gamma"],
            "constants.gamma: is 2, but equation.gamma is 1.4",
        ),
        (["constants.Gamma=2", "initial.pressure=Gamma"], "constants.Gamma: is 2, but"),
        (["constants.gamma=2", "equation.gamma=gamma + 1"], "is 2, but equation.gamma is 3"),
        (["constants.gamma=1.4 + x", "initial.pressure=gamma"], "gamma: is '1.4 + x', but"),
        (["constants.gamma=1.4000001", "initial.pressure=gamma"], "is 1.4000001, but"),
    ],
)
def test_a_name_with_two_readings_is_refused(overrides, cause):
    assert cause in refusal(*overrides)


@pytest.mark.parametrize(
    ("constants", "pressure", "cause"),
    [
        ({"gamma": 2}, 1, "constants.gamma: is 2, but equation.gamma is 1.4"),
        ({"Gamma": 2}, "gamma", "constants.Gamma: is 2, but equation.gamma is 1.4"),
        ({"E": 2}, "0.4 * e", "may be Euler's number or the constant E"),
        ({"T": 2}, "1 + t", "or the constant T"),
        ({"cfl": 0.5}, 1, "does not set time.cfl"),
    ],
)
def test_a_constant_that_would_be_passed_over_is_refused(constants, pressure, cause):
    tables = Case.read("sod").replace({"initial.pressure": pressure}).to_dict()
    with pytest.raises(InputError, match=re.escape(cause)):
        Case(constants=constants, **tables | {"time": {"end": 1}})


@pytest.mark.parametrize(
    "overrides",
    [
        ["initial.pressure=Gamma * SIN(PI*X) + Pi", "time.step=Dx/9"],
        ["source.energy=Velocity_X * DENSITY * t"],
        ["constants.rho_l=1", "constants.u_l=1", "initial.density=Rho_L * u_L"],
        ["constants={T=300, R=2, r=1}", "initial.pressure=r * R * T"],
        ["constants.gamma=5/3", "equation.gamma=gamma"],
        ["constants.gamma=14 * 0.1", "initial.pressure=gamma"],
        ["constants.Gamma=5", "initial.pressure=gamma", "initial.velocity=[Gamma * x]"],
        ["constants.e=2.5", "initial.pressure=(gamma - 1) * e + e^2 + 1e-3"],
        ["constants.e=2.71828", "initial.pressure=e^x"],
        ["initial.pressure=e^x / e"],
        ["initial.density=2 + sin(x - t)"],
        ["constants.T=2", "time.end=T", "source.energy=t"],
        ["constants.cfl=0.5", "time.cfl=cfl"],
    ],
)
def test_what_has_one_reading_is_accepted_and_so_is_its_resolved_form(overrides):
    case = Case.read("sod", overrides)
    assert Case(**case.to_dict()) == case


@pytest.mark.parametrize("name", shipped.cases())
def test_a_shipped_case_has_no_ambiguity_nor_does_its_resolved_form(name):
    assert Case.from_toml(Case.read(name).to_toml()).ambiguities == ()


def test_a_constant_may_be_the_speed_behind_a_velocity():
    speed = ["constants.velocity=5", "exact.u=x - velocity*t"]
    Case.read("advection", [*speed, "equation.velocity=[3, 4]"])
    Case.read("advection", [*speed, "equation.velocity=[velocity/2, 1]"])
    assert "is 5, but equation.velocity is [1, 1]" in refusal(*speed, case="advection")


AMBIGUOUS = ["constants.gamma=3", "initial.pressure=gamma + T", "mesh.cells=[16]"]


@pytest.mark.parametrize("command", [["check"], ["run"], ["run", "--restart"], ["converge"]])
def test_a_fresh_run_is_refused_before_it_writes(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([command[0], "sod", *(f"--set={text}" for text in AMBIGUOUS), *command[1:]]) == 2
    assert "constants.gamma: is 3" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.hdf"))


def test_a_run_that_was_saved_with_ambiguities_opens_and_goes_on(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = ["sod", *(f"--set={text}" for text in AMBIGUOUS), "--quiet"]
    with monkeypatch.context() as lenient:  # as the release that only warned
        lenient.setattr("pbp.case.case.find_ambiguities", lambda *_: ())
        assert main([*flags, "--set=time.max_steps=1"]) == 0
    shutil.copytree("out/sod", "copy")
    assert pbp.load("copy", time=0).evaluate("pressure", [0.3]) == pytest.approx([3])
    assert main(["check", "copy"]) == 0

    assert main([*flags, "--set=time.max_steps=2", "--restart"]) == 0
    assert "goes on as it began, but constants.gamma" in capsys.readouterr().err
    saved = Case.from_toml(pbp.load("copy").case_toml).replace({"time.max_steps": 2})
    resumed = pbp.run(saved, "copy", restart=True, quiet=True)
    assert (resumed.state.coefficients == pbp.load("out/sod").coefficients).all()
    assert len(resumed.summary["warnings"]) == 2

    with pytest.raises(InputError, match=r"constants\.gamma: is 3"):
        pbp.run(saved, "fresh")
    assert main([*flags, "--set=constants.r=1", "--set=source.energy=R", "--restart"]) == 2
    assert "source.energy: 'R'" in capsys.readouterr().err


def method(self, u, axis=0):
    return u


def case_of(base=Equation, initial=None, **members):
    required = {"flux": method, "wave_speed": lambda self, u, axis: 1.0} if base is Equation else {}
    members = {name: member for name, member in (required | members).items() if member is not None}
    return Case(
        equation={"system": type("Mine", (base,), {"__module__": __name__, **members})},
        mesh={"lower": 0, "upper": 1, "cells": 4},
        time={"end": 1},
        initial=initial or {"u": 1},
        boundary={"default": "periodic"},
    )


@pytest.mark.parametrize(
    ("typed", "member", "meant"),
    [
        ("signal_speed", method, "signal_speeds"),
        ("getSignalSpeeds", method, "signal_speeds"),
        ("to_primitve", method, "to_primitive"),
        ("primitives", method, "to_primitive"),
        ("from_primitive", method, "to_conserved"),
        ("sources", method, "source"),
        ("source_term", method, "source"),
        ("Source", staticmethod(abs), "source"),
        ("soruce", method, "source"),
        ("rhs", method, "source"),
        ("wave_speed_term", method, "wave_speed_terms"),
        ("magnitude", method, "magnitudes"),
        ("postive", ("u",), "positive"),
        ("primitives", ["u"], "primitive"),
        ("vector", "u", "vectors"),
        ("conserved_variables", ("u",), "conserved"),
    ],
)
def test_a_misspelt_member_is_named_with_its_likely_meaning(typed, member, meant):
    with pytest.raises(InputError, match=rf"Mine\.{typed} is never used; did you mean '{meant}'"):
        case_of(**{typed: member})


@pytest.mark.parametrize(
    "members",
    [
        dict.fromkeys(["sound_speed", "pressure", "entropy", "force", "shock_speed"], method),
        {"flux_x": method, "wave_speeds": method, "_sources": method, "position": (0.5,)},
        {"source": lambda self, u: [0 * u[0]]},
        {"sources": method, "flux": lambda self, u, axis: [self.sources(v) for v in u]},
        {"__annotations__": {"vector": str}, "vector": "east"},
    ],
)
def test_helpers_and_parameters_are_left_in_peace(members):
    assert case_of(**members).warnings == ()


def test_a_misspelt_override_of_a_built_in_equation_is_named():
    rest = {"density": 1, "velocity": 0, "pressure": 1}
    with pytest.raises(InputError, match="wavespeed is never used; did you mean 'wave_speed'"):
        case_of(Euler, rest, wavespeed=method)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"flux": None, "fluxes": method}, r"flux is not defined \(Mine.fluxes .* 'flux'"),
        ({"wave_speed": None, "max_wave_speed": method}, r"defined \(Mine.max_wave_speed "),
        (
            {"primitive": ("v",), "to_primitive": method, "to_conservative": method},
            r"to_conserved is not defined \(Mine.to_conservative ",
        ),
        ({"conservd": ("h",), "initial": {"h": 1}}, r"initial.h: unknown key.* \(Mine.conservd "),
    ],
)
def test_an_error_names_the_misspelling_behind_it(members, cause):
    with pytest.raises(InputError, match=cause):
        case_of(**members)
