"""Field lines and MHD's pictures, against fields whose lines are known. No kernel is compiled."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.contour import ContourSet
from PIL import Image
from support.painted import paint

from pbp import Case, load
from pbp.cli import main
from pbp.plotting.flux_function import aligned, flux_function
from pbp.plotting.history import draw_history
from pbp.plotting.pictures import Options, draw_frames, draw_state

pytestmark = pytest.mark.filterwarnings("error")

LINES = Options(fields=["density"], field_lines="magnetic_field")
STREAMLINES = replace(LINES, field_lines="velocity")


def plasma(folder, cells, field=lambda *_: [0, 0, 0], velocity=lambda *_: [0, 0, 0], **saving):
    """On [-2, 2] × [-1, 1] × [-1, 1]."""
    dim = len(cells)
    case = Case(
        equation={"system": "mhd"},
        mesh={"lower": [-2, -1, -1][:dim], "upper": [2, 1, 1][:dim], "cells": list(cells)},
        time={"end": 1},
        initial={"density": 1, "velocity": [0] * 3, "pressure": 1, "magnetic_field": [0] * 3},
        boundary={"default": "outflow"},
    )
    path = paint(folder, case, lambda *at: [1, *velocity(*at), 100, *field(*at)], **saving)
    return load(path, run_code=False)


def with_solid(state, solid):
    """As a snapshot gives its averages."""
    average = state.average
    state.average = lambda name, region: np.where(solid[region], np.nan, average(name, region))
    return state


def ellipses(x, y, *_):
    """The field of ψ = x²/4 + y²."""
    return [2 * y, -x / 2, 1]


def flux_of_ellipses(line):
    return line[:, 0] ** 2 / 4 + line[:, 1] ** 2


def lines_of(axes):
    collections = [each for each in axes.collections if isinstance(each, LineCollection)]
    levels = [
        level for each in axes.collections if isinstance(each, ContourSet) for level in each.allsegs
    ]
    levels += [each.get_segments() for each in collections]
    return [line for level in levels for line in level if len(line) > 1]


def drawn(state, options=LINES, **changes):
    return lines_of(draw_state(state, replace(options, **changes)).axes[0])


def waves_on_a_mean_field(count):
    """ψ on the corners of cells of unequal sides, and its field in their centres."""
    x, y = np.meshgrid(*[np.linspace(0, side, 2 * count + 1) for side in (2, 1)], indexing="ij")
    flux = np.sin(2 * x) * np.cos(3 * y) + 2 * y - x
    field = [2 - 3 * np.sin(2 * x) * np.sin(3 * y), 1 - 2 * np.cos(2 * x) * np.cos(3 * y)]
    return flux[::2, ::2], np.array(field)[:, 1::2, 1::2], (2 / count, 1 / count)


def spread(values):
    return np.nanmax(values) - np.nanmin(values)


@pytest.mark.parametrize("has_solid", [False, True])
def test_the_flux_function_is_of_second_order(has_solid):
    errors = []
    for count in (16, 32):
        exact, field, spacing = waves_on_a_mean_field(count)
        if has_solid:
            field[:, count // 4 : count // 2, count // 4 : 3 * count // 4] = np.nan
        flux = flux_function(*field, spacing)
        assert np.isnan(flux).sum() == has_solid * (count // 4 - 1) * (count // 2 - 1)
        errors.append(spread(flux - exact))
    assert errors[1] < min(0.02, errors[0] / 3)


def test_a_cell_with_a_divergence_leaves_no_trail():
    across, up = np.ones((41, 41)), np.zeros((41, 41))
    across[20, 20] += 1  # an integral along y would be off by 1 from here to the boundary
    error = flux_function(across, up, (1, 1)) - np.arange(42)
    error[15:27, 15:27] = np.nan
    assert spread(error) < 0.1


def test_chambers_that_a_thin_wall_parts_keep_their_own_constants():
    fluid = np.ones((9, 4), dtype=bool)
    fluid[5] = False
    earlier = np.arange(50.0).reshape(10, 5)
    flux = earlier + np.where(np.arange(10) <= 5, 3, -7)[:, None]
    np.testing.assert_allclose(aligned(flux, fluid, earlier), earlier)


@pytest.mark.parametrize(
    ("light", "changes", "tolerance"),
    [(True, {}, 0.01), (False, {"polynomial": True, "window": {"x": (-1, 2)}}, 1e-4)],
)
def test_magnetic_lines_are_closed_and_equally_spaced_in_flux(tmp_path, light, changes, tolerance):
    lines = drawn(plasma(tmp_path, (24, 16), ellipses, light=light), **changes)
    fluxes = [flux_of_ellipses(line) for line in lines]
    assert max(map(np.ptp, fluxes)) < tolerance
    gaps = np.diff(sorted(flux.mean() for flux in fluxes))
    steps = gaps[gaps > tolerance]  # the others are between the pieces of one level
    assert len(steps) >= 5
    assert np.ptp(steps) < tolerance
    inner = [line for line, flux in zip(lines, fluxes, strict=True) if flux.mean() < 0.24]
    assert inner
    assert all(np.allclose(line[0], line[-1]) for line in inner)
    assert np.concatenate(lines)[:, 0].min() == pytest.approx(-1 if changes else -2)


@pytest.mark.parametrize("options", [LINES, STREAMLINES])
def test_a_mesh_of_one_row_has_lines_from_edge_to_edge(tmp_path, options):
    state = plasma(tmp_path, (8, 1), lambda x, y: [1, 2, 0], lambda x, y: [1, 2, 0])
    lines = drawn(state, options)
    assert max(np.ptp(2 * line[:, 0] - line[:, 1]) for line in lines) < 1e-6
    assert max(np.ptp(line[:, 1]) for line in lines) == pytest.approx(2)


def test_a_plane_of_3d_data_has_the_lines_and_arrows_of_its_two_components(tmp_path):
    state = plasma(tmp_path, (4, 2, 3), lambda x, y, z: [-2, 5, 1])
    (axes,) = draw_state(state, replace(LINES, cut={"y": 0.5})).axes
    assert max(np.ptp(line[:, 0] + 2 * line[:, 1]) for line in lines_of(axes)) < 1e-9
    steps = np.array([np.diff(arrow.get_path().vertices[:2], axis=0)[0] for arrow in axes.patches])
    assert (np.sign(steps) == (-1, 1)).all()


def test_lines_show_on_black_and_on_white_but_not_in_a_thin_solid(tmp_path):
    solid = np.zeros((16, 8), dtype=bool)
    solid[8, 2:6] = True  # x from 0 to 0.25, y from -0.5 to 0.5
    state = with_solid(plasma(tmp_path, (16, 8), lambda x, y: [1, 0, np.sign(x) + 1]), solid)
    figure = draw_state(state, replace(LINES, fields=["magnetic_field_z"], colormap="gray"))
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, 0]

    def greys(x):
        (column, low), (_, high) = figure.axes[0].transData.transform([(x, -0.45), (x, 0.45)])
        return pixels[int(low) : int(high), int(column)]

    assert np.median(greys(-1)) == 0
    assert greys(-1).max() > 150
    assert np.median(greys(1)) == 255
    assert greys(1).min() < 170
    assert np.ptp(greys(0.125)) == 0


def test_an_animation_moves_no_line_where_the_field_has_stayed(tmp_path):
    def frame(number):
        """The field grows beyond x = 1, which changes the flux function's range and its mean."""

        def field(x, y):
            return [0, 1 + 0.7 * number * (x > 1), 0]

        return plasma(tmp_path, (16, 2), field, number=number)

    figures = draw_frames([frame(0), frame(1)], LINES)
    before, after = (np.sort([line[0, 0] for line in lines_of(f.axes[0])]) for f in figures)
    np.testing.assert_allclose(after[after < 0.7], before[before < 0.7], atol=1e-6)
    assert np.diff(before)[-1] / np.diff(after)[-1] == pytest.approx(1.7)


@pytest.mark.exhaustive
def test_animated_streamlines_turn_only_as_the_flow_does(tmp_path):
    states = [
        plasma(tmp_path, (8, 4), velocity=lambda x, y, n=n: [1, 0.01 * n, 0], number=n)
        for n in (0, 1)
    ]
    before, after = (lines_of(figure.axes[0]) for figure in draw_frames(states, STREAMLINES))
    heights = [[line[:, 1].mean() for line in lines] for lines in (before, after)]
    assert len(before) > 20
    np.testing.assert_allclose(*heights, atol=0.01)


def test_the_default_maps_have_lines_on_the_field_alone(tmp_path):
    figure = draw_state(plasma(tmp_path, (8, 4), ellipses), Options())
    shown = {a.images[0].colorbar.ax.get_ylabel(): bool(lines_of(a)) for a in figure.axes}
    assert shown == {
        "density": False,
        "pressure": False,
        "|velocity|": False,
        "|magnetic_field|": True,
    }


def test_a_field_across_the_plane_warns_only_if_lines_were_asked_for(tmp_path):
    state = plasma(tmp_path, (4, 4), lambda x, y: [1e-17 * y, 0, 1])
    assert not any(map(lines_of, draw_state(state, Options()).axes))
    with pytest.warns(UserWarning, match="magnetic_field has no component in the plane"):
        assert drawn(state) == []


def test_the_command_names_the_picture_after_the_vector(tmp_path):
    plasma(tmp_path, (4, 4), ellipses)
    assert main(["plot", str(tmp_path), "--field", "density", "--field-lines", "--no-code"]) == 0
    assert (tmp_path / "snapshot_0000-density-magnetic_field_lines.png").exists()


@pytest.mark.exhaustive
def test_an_animation_that_starts_at_rest_has_lines_later_and_no_warning(tmp_path, capsys):
    plasma(tmp_path, (4, 4))
    plasma(tmp_path, (4, 4), velocity=ellipses, number=1, time=1.0)
    flags = ["--field", "density", "--field-lines", "velocity", "--animate"]
    assert main(["plot", str(tmp_path), *flags]) == 0
    assert capsys.readouterr().err == ""
    with Image.open(tmp_path / "animation-density-velocity_lines.gif") as animation:
        assert animation.n_frames == 2


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--cut", "y=0"], "needs a plane, and this plot is along a line"),
        (["--history"], "--field-lines does not go with --history"),
        (["pressure"], "pressure is not a vector; name one of momentum, velocity"),
        (["wind"], "has no vector 'wind'"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, capsys, flags, cause):
    plasma(tmp_path, (2, 2))
    assert main(["plot", str(tmp_path), "--field-lines", *flags]) != 0
    assert cause in " ".join(capsys.readouterr().err.split())


def test_a_gas_has_no_magnetic_field(tmp_path, capsys):
    case = Case(
        equation={"system": "euler"},
        mesh={"lower": [0, 0], "upper": [1, 1], "cells": [2, 2]},
        time={"end": 1},
        initial={"density": 1, "velocity": [0, 0], "pressure": 1},
        boundary={"default": "wall"},
    )
    paint(tmp_path, case, lambda x, y: [1, 0, 0, 1])
    assert main(["plot", str(tmp_path), "--field-lines"]) != 0
    assert "has no magnetic field; name one of" in " ".join(capsys.readouterr().err.split())


def test_the_history_shows_the_divergence_error_and_the_drift(tmp_path):
    (tmp_path / "history.csv").write_text(
        "step,time,step_size,wave_speed_x,total_energy,scaled_cells,troubled_cells,"
        "divergence_error,drift_energy,drift_magnetic_field_x,drift_magnetic_field_y,"
        "drift_momentum_x\n"
        "0,0,0,1,5,0,0,0,0,0,0,0\n"
        "1,0.5,0.5,1,7,0,0,0.25,0.5,3,4,0\n"
    )
    charts = {
        axes.get_ylabel(): [line.get_ydata()[-1] for line in axes.lines]
        for axes in draw_history(tmp_path).axes
    }
    assert charts["change of total energy"] == [2]
    assert charts["drift of energy"] == [0.5]
    assert charts["drift of magnetic_field"] == [3, 4]
    assert "drift of momentum" not in charts
    assert charts["divergence error"] == [0.25]
