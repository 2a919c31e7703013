"""Which fields a picture shows when none are named."""

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from support.painted import paint
from support.runs import small_jet

import pbp
from pbp.plotting.default_fields import choose_fields
from pbp.plotting.history import draw_history
from pbp.plotting.pictures import Options, draw_state
from pbp.plotting.views import choose_views

pytestmark = pytest.mark.filterwarnings("error")


def case_of(equation, initial, dim):
    return pbp.Case(
        equation=equation,
        mesh={"lower": [0] * dim, "upper": [2 * np.pi] * dim, "cells": [12, 3, 3][:dim]},
        scheme={"degree": 1},
        time={"end": 1},
        initial=initial,
        boundary={"default": "periodic"},
    )


def system(folder, values, dim=2, positive=(), **saving):
    """A user's equation whose variables are these functions of x."""

    class Many(pbp.Equation):
        conserved = tuple(values)

        def flux(self, u, axis):
            return list(u)

        def wave_speed(self, u, axis):
            return 1.0

    Many.positive = positive
    case = case_of({"system": Many}, dict.fromkeys(values, 1), dim)
    path = paint(folder, case, lambda x, *_: [f(x) for f in values.values()], **saving)
    return pbp.load(path, run_code=False)


def gas(folder, primitive, degree=1, **saving):
    case = case_of({"system": "euler"}, {"density": 1, "velocity": [0, 0], "pressure": 1}, 2)
    case = case.replace({"scheme.degree": degree, "boundary": {"default": "outflow"}})
    conserved = case.equation.instance.to_conserved
    return pbp.load(paint(folder, case, lambda x, y: conserved(primitive(x)), **saving))


def chosen(*states, **cut):
    fields, notes = choose_fields(states, choose_views(states[0].mesh, cut, {}))
    return fields, " ".join(notes)


def test_an_alfven_wave_shows_its_components_and_names_its_noise(tmp_path):
    def wave(x, y):
        density, across = 1 + 1e-6 * np.sin(3 * x), [0.1 * np.sin(x), 0.1 * np.cos(x)]
        return [density, 0, *across, 1 + 1e-6 * np.cos(3 * x), 1, *across]

    rest = {"density": 1, "velocity": [0] * 3, "pressure": 1, "magnetic_field": [0] * 3}
    state = pbp.load(paint(tmp_path, case_of({"system": "mhd"}, rest, 2), wave))
    parts = ["velocity_y", "velocity_z", "magnetic_field_y", "magnetic_field_z"]
    assert chosen(state, y=1)[0] == parts
    figure = draw_state(state, Options())
    assert [axes.images[0].colorbar.ax.get_ylabel() for axes in figure.axes] == parts
    assert [bool(axes.collections) for axes in figure.axes] == [False, False, True, False]
    assert figure.texts[-1].get_text().endswith("e-06, so not shown: density, pressure.")


def test_a_faint_sound_wave_is_no_noise(tmp_path):
    state = gas(
        tmp_path, lambda x: [1 + 1e-7 * np.sin(x), 1e-7 * np.sin(x), 0, 1 + 1e-7 * np.sin(x)]
    )
    assert chosen(state) == (["density", "pressure", "velocity_x"], "")


def test_round_off_in_a_gas_at_rest_is_no_motion(tmp_path):
    def atmosphere(speed):
        return lambda x: [np.exp(-x), speed * np.sin(x), 0, np.exp(-x)]

    for speed, shown in [(1e-16, []), (1e-8, ["velocity_x"])]:
        state = gas(tmp_path, atmosphere(speed), number=50, time=1.0)
        assert chosen(state)[0] == ["density", "pressure", *shown]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_action_is_found_among_many_uniform_variables(tmp_path, dim):
    values = {f"q{n}": np.ones_like for n in range(7)}
    values |= {"q7": lambda x: 1e-16 * np.sin(x), "last": lambda x: np.sin(x) - 2}
    state = system(tmp_path, values, dim, positive=("q0",))
    shown, notes = chosen(state)
    assert shown == (["last"] if dim == 1 else ["q0", "last"])
    assert notes.endswith("q1, q2, q3, q4, q5, q6, q7.")


@pytest.mark.parametrize(("dim", "room"), [(1, 20), (2, 20), (3, 10)])
def test_of_too_many_the_most_varying_are_shown_and_the_rest_named(tmp_path, dim, room):
    names = [f"q{n}" for n in range(30)]
    values = {name: lambda x, n=n: 100 + (n + 1) * np.sin(x) for n, name in enumerate(names)}
    shown, notes = chosen(system(tmp_path, values, dim))
    assert (shown, notes) == (names[-room:], f"No room for: {', '.join(names[:-room])}.")


def test_an_animation_shows_what_varies_in_any_frame(tmp_path):
    still = {name: np.ones_like for name in "abcde"}
    frames = [system(tmp_path, still | {name: np.sin}, number=n) for n, name in enumerate("be")]
    assert chosen(*frames)[0] == ["b", "e"]


@pytest.mark.parametrize(
    "dim", [1, *(pytest.param(dim, marks=pytest.mark.exhaustive) for dim in (2, 3))]
)
def test_many_panels_are_legible_and_apart(tmp_path, dim):
    values = {f"q{n}": lambda x, n=n: np.sin(x + n) for n in range(7)} | {"still": np.ones_like}
    label = "a legend" if dim == 1 else None
    figure = draw_state(system(tmp_path, values, dim), Options(label=label))
    figure.draw_without_rendering()
    assert len(figure.axes) == 7 * (3 if dim == 3 else 1)
    assert min(min(axes.bbox.size) for axes in figure.axes) > 1.5 * figure.dpi
    boxes = [each.get_tightbbox() for each in (*figure.axes, *figure.texts, *figure.legends)]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
    assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)


def test_derived_fields_of_a_polynomial(tmp_path):
    state = gas(tmp_path, lambda x: [2, 0, (x - 2) ** 2 / 2, 99], degree=2)
    for polynomial in (False, True):
        options = Options(fields=["vorticity"], polynomial=polynomial)
        (image,) = draw_state(state, options).axes[0].images
        count = image.get_array().shape[1]
        x = (np.arange(count) + 0.5) * 2 * np.pi / count
        assert (count > 12) == polynomial
        np.testing.assert_allclose(image.get_array()[0], x - 2, atol=1e-7)
        assert image.get_clim() == pytest.approx((2 - x[-1], x[-1] - 2))
        assert image.get_cmap().name == "RdBu_r"


def test_a_cases_fields_are_all_shown_whatever_they_hold(tmp_path, monkeypatch):
    monkeypatch.setattr("pbp.plotting.final_picture", lambda *_: None)
    fields = {"schlieren": "schlieren", "wild": "1 / velocity_x", "void": "sqrt(-density)"}
    case = small_jet("time.max_steps=3").replace({"output.fields": fields})
    state = pbp.load(pbp.run(case, tmp_path, quiet=True).output, run_code=False)
    assert np.isinf(state.average("wild")).any()
    figure = draw_state(state, Options())
    figure.draw_without_rendering()
    maps = {axes.images[0].colorbar.ax.get_ylabel(): axes.images[0] for axes in figure.axes}
    assert list(maps) == ["density", "pressure", "|velocity|", *fields]
    assert isinstance(maps["schlieren"].norm, LogNorm)
    assert maps["schlieren"].get_cmap().name == "gray_r"
    assert np.array_equal(maps["wild"].get_array().mask.T, np.isinf(state.average("wild")))
    assert maps["void"].get_array().mask.all()
    lines = draw_state(state, Options(cut={"y": 0}, polynomial=True))
    assert np.isnan(lines.axes[-1].lines[0].get_ydata()).all()


def test_the_history_draws_integrals_of_any_name(tmp_path):
    (tmp_path / "history.csv").write_text(
        "step,time,step_size,wave_speed_x,min_u,max_u,total_u,scaled_cells,troubled_cells,"
        "min_heat,total_x\n0,0,0,1,0,1,2,0,0,5,7\n1,1,1,1,0,1,2,0,0,6,-8\n"
    )
    curves = {a.get_ylabel(): list(a.lines[0].get_ydata()) for a in draw_history(tmp_path).axes}
    assert list(curves.items())[-2:] == [("min_heat", [5, 6]), ("total_x", [7, -8])]
    assert len(curves) == 7
