"""Valid cases that may be misread get a warning with the cause, and plain ones get none."""

import pytest

from pbp import Case, Equation, InputError, shipped
from pbp.cli import main
from pbp.equations.euler import Euler


def doubts(*overrides, case="sod"):
    return Case.read(case, overrides).warnings


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (
            ["initial.density=2 + T"],
            "initial.density: 'T' in the formula '2 + T' is not defined, and is read as the time t",
        ),
        (["initial.density=1 + X", "initial.pressure=2 + X"], "is read as the coordinate x"),
        (["time.step=Dx/9"], "time.step: 'Dx' in the formula 'Dx/9' is not defined, and is read "),
        (["source.energy=-T"], "source.energy: 'T'"),
        (["constants.r=2", "initial.density=R"], "is read as the constant r"),
        (["constants.T_wall=2", "time.end=t_wall"], "is read as the constant T_wall"),
        (["constants.T=2", "time.end=t"], "time.end: 't' in the formula 't' is not defined"),
        (["constants.Ω=2", "time.end=ω"], "is read as the constant Ω"),
        (["constants.hot=1 + T", "initial.pressure=hot"], "'T' in the constant hot = '1 + T'"),
        (
            ["boundary.x_lower=[{kind='wall', where='T < 1'}]"],
            "boundary.x_lower[0].where: 'T'",
        ),
        (["initial.pressure=1 + t"], "is read as the time, which is always 0 in [initial]"),
        (
            ["constants.e=0.5", "initial.density=e^(-x)"],
            "is read as the constant e = 0.5, which hides Euler's number",
        ),
        (
            ["constants.gamma=7/6", "initial.pressure=gamma"],
            "constants.gamma is 1.1666666667, but equation.gamma is 1.4",
        ),
        (
            ["equation.gamma=", "constants.gamma=2", "initial.pressure=gamma"],
            "constants.gamma is 2, but equation.gamma is 1.4",
        ),
        (["constants.Gamma=2", "initial.pressure=Gamma"], "constants.Gamma is 2, but"),
        (["constants.gamma=2", "equation.gamma=gamma + 1"], "is 2, but equation.gamma is 3"),
        (["constants.gamma=1.4 + x", "initial.pressure=gamma"], "gamma is '1.4 + x', but"),
        (["constants.gamma=1.4000001", "initial.pressure=gamma"], "is 1.4000001, but"),
    ],
)
def test_a_misreading_gets_one_warning_with_its_cause(overrides, cause):
    (warning,) = doubts(*overrides)
    assert cause in warning


@pytest.mark.parametrize(
    ("constants", "pressure", "cause"),
    [
        ({"gamma": 2}, 1, "constants.gamma is 2, but equation.gamma is 1.4"),
        ({"Gamma": 2}, "gamma", "constants.Gamma is 2, but equation.gamma is 1.4"),
        ({"E": 2}, "0.4 * e", "is read as Euler's number, while constants.E is used by no formula"),
        ({"T": 2}, "1 + t", "is read as the time t, while constants.T is used by no formula"),
        ({"cfl": 0.5}, 1, "does not set time.cfl"),
    ],
)
def test_a_constant_that_is_passed_over_is_named(constants, pressure, cause):
    tables = Case.read("sod").replace({"initial.pressure": pressure}).to_dict()
    (warning,) = Case(constants=constants, **tables).warnings
    assert cause in warning


@pytest.mark.parametrize(
    "overrides",
    [
        ["initial.pressure=Gamma * SIN(PI*x) + Pi"],
        ["source.energy=Velocity_X * DENSITY * t"],
        ["constants.rho_l=1", "constants.u_l=1", "initial.density=Rho_L * u_L"],
        ["constants={T=300, R=2, r=1}", "initial.pressure=r * R * T"],
        ["constants.gamma=5/3", "equation.gamma=gamma"],
        ["constants.gamma=14 * 0.1", "initial.pressure=gamma"],
        ["constants.Gamma=5", "initial.pressure=gamma", "initial.velocity=[Gamma * x]"],
        ["constants.e=2.5", "initial.pressure=(gamma - 1) * e + e^2 + 1e-3"],
        ["constants.e=2.71828", "initial.pressure=e^x"],
        ["initial.pressure=e^x / e"],
        ["initial.density=2 + sin(x - t)", "exact={density='2+sin(x-t)', velocity=1, pressure=1}"],
    ],
)
def test_what_is_harmless_gets_no_warning(overrides):
    assert doubts(*overrides) == ()


@pytest.mark.parametrize("name", shipped.cases())
def test_a_shipped_case_gets_no_warning_nor_does_its_resolved_form(name):
    case = Case.read(name)
    assert case.warnings == Case.from_toml(case.to_toml()).warnings == ()


def test_a_constant_may_be_the_speed_behind_a_velocity():
    speed = ["constants.velocity=5", "exact.u=x - velocity*t"]
    assert doubts(*speed, "equation.velocity=[3, 4]", case="advection") == ()
    assert doubts(*speed, "equation.velocity=[velocity/2, 1]", case="advection") == ()
    (warning,) = doubts(*speed, case="advection")
    assert "constants.velocity is 5, but equation.velocity is [1, 1]" in warning


def test_a_doubtful_case_keeps_its_reading_and_check_prints_the_warning(capsys):
    overrides = ["constants.gamma=3", "initial.pressure=gamma + T"]
    case = Case.read("sod", overrides)
    assert (case.initial([0.5], 2.0)[-1], case.equation.instance.gamma) == (5, 1.4)
    assert main(["check", "sod", *(f"--set={text}" for text in overrides)]) == 0
    assert capsys.readouterr().err.splitlines() == [f"pbp: warning: {w}" for w in case.warnings]
    assert len(case.warnings) == 2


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
    assert case_of(**{typed: member}).warnings == (
        f"equation.system: Mine.{typed} is never used; did you mean {meant!r}?",
    )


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
    (warning,) = case_of(Euler, rest, wavespeed=method).warnings
    assert "Mine.wavespeed is never used; did you mean 'wave_speed'?" in warning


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
