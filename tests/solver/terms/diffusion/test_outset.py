"""What `pbp check` knows of diffusion."""

import re

import pytest
from support import solving

from pbp.cli import main


def checked(case, folder, capsys):
    (path := folder / "case.toml").write_text(case.to_toml())
    main(["check", str(path)])
    return "".join(capsys.readouterr())


def wave(cells=(32,), **diffusion):
    state = solving.gas("1 + 0.2 * sin(2*pi*x)", [1, 0][: len(cells)], 1)
    return solving.case(solving.EULER, list(cells), state, diffusion=diffusion)


@pytest.mark.parametrize("cells", [(32,), solving.rarely((32, 1)), solving.rarely((32, 32))])
def test_it_foretells_a_plain_step(cells, tmp_path, capsys):
    case = wave(cells, viscosity=0.3, prandtl=0.75, steps="plain")
    report = checked(case, tmp_path, capsys)
    taken = list(solving.steps(solving.started(case), 3))[-1].step_size
    assert float(re.search(r"first step +(\S+),", report)[1]) == pytest.approx(taken, rel=0.15)
    assert "long ones" not in report


@pytest.mark.parametrize(("viscosity", "is_stiff"), [(1e-4, False), (0.3, True)])
def test_it_names_long_steps_where_they_may_pay(viscosity, is_stiff, tmp_path, capsys):
    assert ("long ones" in checked(wave(viscosity=viscosity), tmp_path, capsys)) == is_stiff


@pytest.mark.parametrize("formula", ["x - 0.01", "temperature - 0.85"])
def test_it_refuses_a_formula_that_is_negative_in_a_small_part(formula, tmp_path, capsys):
    report = checked(wave(conductivity=formula), tmp_path, capsys)
    assert re.search("diffusion.conductivity: must not be negative, but is -.* at x = 0", report)
