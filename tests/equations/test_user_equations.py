"""Users' own equations: loading them, and pointing at the line of a mistake."""

import numpy as np
import pytest
from support import launch

import pbp
from pbp import Case, Equation, InputError, shipped
from pbp.cli import main
from pbp.equations.user.checks import try_methods

TRAFFIC = """\
import math
import numpy as np
from pbp import Equation

class Traffic(Equation):
    conserved = ("cars",)
    top_speed: float = 1.0

    def flux(self, u, axis):
        return [self.top_speed * u[0] * (1 - u[0])]

    def wave_speed(self, u, axis):
        return self.top_speed * abs(1 - 2 * u[0])
"""
QUEUE = {
    "mesh": {"lower": -1, "upper": 1, "cells": 40},
    "time": {"end": 0.25},
    "initial": {"cars": "where(x < 0, 0.25, 1)"},
    "boundary": {"default": "outflow"},
}


def traffic(folder, source=TRAFFIC, **equation):
    (folder / "my road.py").write_text(source)
    return Case(folder=folder, equation={"system": "my road.py:Traffic", **equation}, **QUEUE)


def test_parameters_come_from_the_case_and_the_file_is_found_again(tmp_path):
    case = traffic(tmp_path, **{"Top-Speed": "8 * dx"})
    assert Case.from_toml(case.to_toml()).equation.instance.flux([0.5], 0) == [0.1]
    with pytest.raises(InputError, match=r"equation\.speed: .* did you mean 'top_speed'"):
        traffic(tmp_path, speed=1)
    with pytest.raises(InputError, match=r"equation\.top_speed: is missing"):
        traffic(tmp_path, TRAFFIC.replace(" = 1.0", ""))
    with pytest.raises(InputError, match=r"equation\.top_speed: .* `top_speed: float = 1.0`"):
        traffic(tmp_path, TRAFFIC.replace(": float", ""), top_speed=2)


def test_check_finds_what_works_on_arrays_but_not_in_a_kernel(tmp_path, capsys):
    case = traffic(tmp_path, TRAFFIC.replace("(1 - u[0])", "(1 - u[0]) * np.heaviside(u[0], 0)"))
    (tmp_path / "road.toml").write_text(case.to_toml())
    assert main(["check", str(tmp_path / "road.toml")]) == 2
    assert "line 10" in capsys.readouterr().err


def test_an_edit_is_seen_at_once(tmp_path):
    assert traffic(tmp_path).equation.instance.top_speed == 1
    assert traffic(tmp_path, TRAFFIC.replace("1.0", "2.0")).equation.instance.top_speed == 2


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("def flux(self, u, axis):", "def flux(self, u, axis)", 9, "SyntaxError"),
        ("import math", "import maths_of_mine", 1, "ModuleNotFoundError"),
        ("[self.top_speed", "[self.topspeed", 10, "AttributeError"),
        ("(1 - u[0])", "(1 - u[1])", 10, "IndexError"),
        ("abs(1 - 2 * u[0])", "(1 if u[0] < 0.5 else 2)", 13, "np.where"),
        ("abs(1", "math.fabs(1", 13, "NumPy's functions"),
        ("return [self", "u[0] *= 2; return [self", 10, "read-only"),
        ("[self.top_speed * u[0] * (1 - u[0])]", "u[0]", 9, "flux must return a list of 1"),
        ("(1 - u[0])]", "(1 - u[0]), 0]", 9, "flux must return a list of 1 value(s), not 2"),
        ("return self.top", "self.top", 12, "wave_speed must give one real value"),
        ("abs(1", "(1", 12, "must not be negative"),
        ("abs(1", "0.5 * abs(1", 12, "where the flux has a wave of speed 0.4"),
        ("flux(self, u, axis)", "flux(self, u)", 9, "must take the arguments (self, u, axis)"),
        ("def wave_speed", "def wavespeed", 5, "Traffic.wave_speed is not defined"),
        ('("cars",)', '("cars")', 6, "must be a tuple of names"),
        ("top_speed: float", 'positive = ("car",); top_speed: float', 7, "did you mean 'cars'"),
        ("top_speed: float", "to_primitive = lambda s, u: [2 * u[0]]; top_speed: float", 7, "back"),
    ],
)
def test_mistake_points_to_the_line(tmp_path, old, new, line, cause):
    assert old in TRAFFIC
    with pytest.raises(InputError, match=f"my road.py, line {line} ") as refusal:
        traffic(tmp_path, TRAFFIC.replace(old, new))
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        ("my road.py:Trafic", "did you mean 'Traffic'"),
        ("my road.py:np", "no subclass of pbp.Equation"),
        ("road.py:Traffic", "cannot read .*road.py"),
        ("my road.py", "file.py:Class"),
        ("__main__:Gone", "put it in a file"),
    ],
)
def test_class_that_is_not_there(tmp_path, system, cause):
    with pytest.raises(InputError, match=f"equation.system: .*{cause}"):
        traffic(tmp_path, system=system)


def test_class_given_directly_is_found_again_in_this_process():
    class Standstill(Equation):
        conserved = ("cars",)

        def flux(self, u, axis):
            return [0.0]

        def wave_speed(self, u, axis):
            return 0.0

    case = Case(equation={"system": Standstill}, **QUEUE)
    assert type(Case.from_toml(case.to_toml()).equation.instance) is Standstill


@pytest.mark.parametrize("name", ["mach2000", "sedov3d", "advection"])
def test_built_in_equations_pass_the_checks_of_users_ones(name):
    try_methods(Case.read(name).equation.instance)


@pytest.mark.parametrize("name", shipped.equations())
def test_example_is_under_sixty_lines(name):
    assert len(shipped.equations()[name].read_text("utf-8").splitlines()) < 60


@pytest.mark.exhaustive
def test_class_in_a_script_runs_restarts_and_loads(tmp_path):
    script = f"""{TRAFFIC}
import pbp
case = pbp.Case(equation={{"system": Traffic, "top_speed": 2}}, name="road", **{QUEUE})
pbp.run(case.replace({{"time.max_steps": 3}}), quiet=True)
print(pbp.run(case, restart=True, quiet=True).summary["status"])
"""
    (tmp_path / "script.py").write_text(script)
    assert launch.run("script.py", cwd=tmp_path).stdout.split() == ["finished"]
    state = pbp.load(tmp_path / "out" / "road")
    (x,), cars = state.centers, state.average("cars")
    shock = 2 * (1 - 0.25 - 1) * state.time  # Rankine and Hugoniot
    away = abs(x - shock) > 0.1
    assert cars[away] == pytest.approx(np.where(x < shock, 0.25, 1)[away], abs=0.01)


def test_mistake_that_only_the_kernels_meet_points_to_the_line(tmp_path):
    case = traffic(tmp_path, TRAFFIC.replace("abs(1 - 2 * u[0])", "np.abs(1 - 2 * u[0].real)"))
    with pytest.raises(InputError, match=r"my road\.py, line 13 "):
        pbp.run(case, output=tmp_path / "out", quiet=True)
