"""What the figures show, read back from Matplotlib's artists and from the pixels."""

import h5py
import matplotlib
import numpy as np
import pytest
from matplotlib.colors import LogNorm
from PIL import Image, ImageSequence
from support import launch
from support.painted import paint

from pbp import Case, load, states
from pbp.cli import main
from pbp.plotting import final_picture
from pbp.plotting.history import draw_history
from pbp.plotting.pictures import Options, draw_frames, draw_state

TITLE = r"From $5 to $x^{ [b] \alpha"
HISTORY = """\
step,time,step_size,wave_speed_x,min_u,max_u,total_u,scaled_cells,troubled_cells
0,0.0,0.0,1.0,-1.0,1.0,2.0,0,0
1,0.25,0.25,1.5,-0.5,1.0,2.5,3,4
2,0.375,0.125,2.0,-0.25,0.75,3.5,1,2
3,0.5,0.1"""


def scalar(*cells, **sections):
    """On [0, 4] × [0, 2] × [0, 1]."""
    dim = len(cells)
    return Case(
        title=TITLE,
        equation={"system": "burgers"},
        mesh={"lower": [0] * dim, "upper": [4, 2, 1][:dim], "cells": list(cells)},
        time={"end": 1},
        initial={"u": 0},
        boundary={"default": "periodic"},
        **sections,
    )


def gas(*cells):
    rest = {"density": 1, "velocity": [0] * len(cells), "pressure": 1}
    return scalar(*cells).replace({"equation": {"system": "euler", "gamma": 2}, "initial": rest})


def ramp(*position):
    return [sum(10**axis * x for axis, x in enumerate(position))]


def centres(length, count):
    return (np.arange(count) + 0.5) * length / count


def draw(path, **options):
    return draw_state(load(path), Options(**options))


def images(figure):
    return [image for axes in figure.axes for image in axes.images]


def test_a_map_is_upright_labelled_and_of_true_aspect(tmp_path):
    figure = draw(paint(tmp_path, scalar(8, 5), ramp))
    figure.canvas.draw()
    (image,) = images(figure)
    axes, pixels = image.axes, np.asarray(figure.canvas.buffer_rgba())
    assert (axes.get_xlabel(), axes.get_ylabel(), image.colorbar.ax.get_ylabel()) == ("x", "y", "u")
    assert axes.bbox.width / axes.bbox.height == pytest.approx(2)
    for x, y in [(0.25, 0.2), (3.75, 0.2), (1.25, 1.4), (3.75, 1.8)]:
        column, row = axes.transData.transform((x, y)).astype(int)
        expected = matplotlib.colormaps["viridis"]((x + 10 * y - 2.25) / 19.5, bytes=True)
        np.testing.assert_allclose(pixels[-row, column], expected, atol=3)


def test_a_title_stays_plain_text(tmp_path):
    picture = tmp_path / "title.svg"
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        final_picture(paint(tmp_path, scalar(4), ramp, time=0.5), picture)
    assert f">{TITLE}, t = 0.5<" in picture.read_text()


def test_3d_shows_three_middle_planes_or_the_chosen_one(tmp_path):
    path = paint(tmp_path, scalar(5, 3, 7), ramp)
    x, y, z = centres(4, 5), centres(2, 3), centres(1, 7)
    planes = [(x, 10 * y + 50), (x, 100 * z + 10), (10 * y, 100 * z + 2)]
    for image, (across, up) in zip(images(draw(path)), planes, strict=True):
        np.testing.assert_allclose(image.get_array(), across + up[:, None])
    (image,) = images(draw(path, cut={"y": 2.0}, polynomial=True))
    assert (image.axes.get_title(), image.axes.get_ylabel()) == ("y = 2", "z")
    rows, columns = image.get_array().shape
    expected = centres(4, columns) + 20 + 100 * centres(1, rows)[:, None]
    np.testing.assert_allclose(image.get_array(), expected)


def test_a_line_cut_shows_the_exact_solution_at_that_place_and_time(tmp_path):
    case = scalar(8, 5, exact={"u": "x + 10*y + t"})
    (axes,) = draw(paint(tmp_path, case, ramp, time=0.5), cut={"x": 1.1}).axes
    exact, computed = axes.lines
    assert (axes.get_title(), axes.get_xlabel()) == ("x = 1.25", "y")
    np.testing.assert_allclose(computed.get_xdata(), centres(2, 5))
    np.testing.assert_allclose(computed.get_ydata(), 1.25 + 10 * centres(2, 5))
    np.testing.assert_allclose(exact.get_ydata(), 1.75 + 10 * exact.get_xdata())


def test_the_polynomial_is_drawn_within_the_bounds_that_the_run_kept(tmp_path):
    path = paint(tmp_path, scalar(2), lambda x: [x * x], bounds={"u": (1.0, 12.0)})
    x, u = draw(path, polynomial=True).axes[0].lines[0].get_data()
    assert len(x) > 20
    np.testing.assert_allclose(u, np.clip(x * x, 1, 12))


def test_a_polynomial_through_vacuum_gives_no_wild_velocity_or_pressure(tmp_path):
    bounds = {"density": (0.5, 9.0), "pressure": (0.1, 9.0)}
    path = paint(tmp_path, gas(1), lambda x: [x - 0.2, 1, 2], bounds=bounds)
    density, velocity, pressure = (a.lines[0].get_ydata() for a in draw(path, polynomial=True).axes)
    assert density.min() == 0.5
    assert 0 < velocity.min() < velocity.max() <= 1 / 0.5
    assert 2 - 0.5 / 0.5 <= pressure.min() < pressure.max() < 2


def test_scales(tmp_path):
    path = paint(tmp_path, gas(8, 4), lambda x, y: [1 + 3 * x + 4 * y, 0, 0, 10**x])
    assert [isinstance(i.norm, LogNorm) for i in images(draw(path))] == [False, True]
    assert [isinstance(i.norm, LogNorm) for i in images(draw(path, scale="log"))] == [True, True]
    assert [i.get_clim() for i in images(draw(path, limits=(2, 3)))] == [(2, 3)]
    (schlieren,) = images(draw(path, scale="schlieren"))
    np.testing.assert_allclose(schlieren.get_array(), 5)


def test_a_near_vacuum_takes_no_colours_unless_asked_and_an_arrow_says_so(tmp_path):
    path = paint(tmp_path, gas(4, 1), lambda x, y: [1, 0, 0, np.where(x < 1, 1e-9, 5)])
    for options, limits, arrows in [
        ({}, (5e-4, 5), "min"),
        ({"scale": "log"}, (1e-9, 5), "neither"),
        ({"limits": (1e-12, 1)}, (1e-12, 1), "max"),
    ]:
        (image,) = images(draw(path, fields=["pressure"], **options))
        assert (image.get_clim(), image.colorbar.extend) == (pytest.approx(limits), arrows)


def test_a_short_logarithmic_scale_is_marked_with_plain_numbers(tmp_path):
    figure = draw(paint(tmp_path, scalar(4, 2), ramp), scale="log", limits=(0.4, 30))
    figure.canvas.draw()
    labels = images(figure)[0].colorbar.ax.get_yticklabels(which="both")
    shown = [label.get_text() for label in labels if 0.4 < label.get_position()[1] < 30]
    assert list(filter(None, shown)) == ["0.5", "1", "2", "5", "10", "20"]


def test_a_vector_is_drawn_by_its_length_and_a_uniform_field_without_noise(tmp_path):
    path = paint(tmp_path, gas(8, 4), lambda x, y: [2 + x, 3 * (2 + x), -4 * (2 + x), 99])
    (image,) = images(draw(path, fields=["velocity"]))
    np.testing.assert_allclose(image.get_array(), 5)
    assert np.ptp(image.get_clim()) > 0.1


@pytest.mark.parametrize(
    ("cells", "options", "most_cells"),
    [
        ((20, 20, 20), {"cut": {"z": 0.5}}, 400),
        ((20, 20, 20), {"cut": {"x": 1, "z": 0.5}}, 20),
        ((40, 20), {"window": {"x": (1, 2), "y": (-9, 0.5)}}, 50),
        ((8000, 2), {}, 3200),
    ],
)
def test_only_what_is_drawn_is_read(tmp_path, monkeypatch, cells, options, most_cells):
    path = paint(tmp_path, scalar(*cells, scheme={"degree": 1}), ramp)
    read, counts = h5py.Dataset.__getitem__, []

    def counting(dataset, key):
        values = read(dataset, key)
        counts.append(np.prod(values.shape[: len(cells)]))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    draw(path, polynomial=True, **options)
    assert max(counts) == most_cells


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    for n in range(3):
        paint(folder, scalar(4, 2), lambda x, y, n=n: [x - n], number=n, time=n / 10)
    (folder / "history.csv").write_text(HISTORY)
    return folder


def test_an_animation_has_every_snapshot_on_one_scale(series, tmp_path):
    frames = [images(figure)[0] for figure in draw_frames(states(series), Options())]
    np.testing.assert_allclose([image.get_clim() for image in frames], [(-1.5, 3.5)] * 3)
    np.testing.assert_allclose([image.get_array().max() for image in frames], [3.5, 2.5, 1.5])
    assert main(["plot", str(series), "--animate", "4", "--output", str(tmp_path / "a.gif")]) == 0
    with Image.open(tmp_path / "a.gif") as movie:
        assert [frame.info["duration"] for frame in ImageSequence.Iterator(movie)] == [250] * 3


def test_the_history_is_drawn_up_to_its_last_whole_row(series):
    (series / "probes.csv").write_text('step,time,"a.$,b$.u"\n0,0.0,7.0\n1,0.25,8.0\n')
    curves = {
        axes.get_ylabel(): [list(line.get_ydata()) for line in axes.lines]
        for axes in draw_history(series).axes
    }
    assert curves == {
        "step size": [[0.25, 0.125]],
        "wave speed": [[1, 1.5, 2]],
        "u": [[1, 1, 0.75], [-1, -0.5, -0.25]],
        "change of total u": [[0, 0.5, 1.5]],
        "limited cells": [[0, 3, 1], [0, 4, 2]],
        "u at the probes": [[7, 8]],
    }


def test_limited_cells_are_drawn_per_step_when_a_row_covers_several(tmp_path):
    (tmp_path / "history.csv").write_text(HISTORY.replace("\n1,", "\n4,").replace("\n2,", "\n6,"))
    (axes,) = [axes for axes in draw_history(tmp_path).axes if axes.get_ylabel() == "limited cells"]
    assert [list(line.get_ydata()) for line in axes.lines] == [[0, 0.75, 0.5], [0, 1, 1]]


def test_the_command_needs_no_display_and_no_mpi(series):
    script = "import sys, pbp.cli; pbp.cli.main(); print('mpi4py.MPI' in sys.modules)"
    flags = ["--time", "0.12", "--cut", "y=1", "--polynomial"]
    done = launch.run(
        "-c", script, "plot", series, *flags, env={"MPLBACKEND": "TkAgg", "DISPLAY": ""}
    )
    picture = series / "snapshot_0001-y1-polynomial.png"
    assert done.stdout.splitlines() == [str(picture), str(h5py.get_config().mpi)], done.stderr
    with Image.open(picture) as image:
        assert image.format == "PNG"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--field density", "no field 'density'; it has u"),
        ("--cut z=0", "no axis 'z'"),
        ("--cut y=3", "y runs from 0 to 2"),
        ("--cut y", "not of the form"),
        ("--cut y=nan", "not a finite number"),
        ("--cut y=1 --cut y=2", "twice"),
        ("--cut y=1 --cut x=2", "nothing to draw"),
        ("--cut y=1 --window y=0:1", "both"),
        ("--cut y=1 --scale schlieren", "needs a plane"),
        ("--window x=5:6", "holds nothing"),
        ("--window x=0:1 --scale log", "nowhere positive"),
        ("--limits 0 1 --scale log", "not positive"),
        ("--limits 2 1", "lower end first"),
        ("--colormap sunset", "no colour map"),
        ("--output picture.doc", ".png"),
        ("--animate --output movie.pdf", ".gif"),
        ("--animate 0", "positive"),
        ("--history --field u", "does not go with"),
    ],
)
def test_a_bad_flag_gets_status_2_and_the_cause(series, capsys, flags, cause):
    assert main(["plot", str(series), *flags.split()]) == 2
    assert cause in capsys.readouterr().err


def test_a_folder_without_results_is_named(tmp_path, capsys):
    for arguments in ([tmp_path], [tmp_path, "--history"], [tmp_path / "typo"]):
        assert main(["plot", *map(str, arguments)]) == 2
        assert str(arguments[0]) in capsys.readouterr().err
