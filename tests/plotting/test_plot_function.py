"""`pbp.plot`: its sources, its keywords, and drawing into a user's axes."""

import gc
import weakref

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from mpi4py import MPI
from support import launch
from support.painted import paint

import pbp
from pbp.driver.result import collect

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def ramp(folder, *cells, time=0.0, number=0):
    """u = x + 10 y + 100 z + t on [0, 4] × [0, 2] × [0, 1]."""
    dim = len(cells)
    case = pbp.Case(
        equation={"system": "burgers"},
        mesh={"lower": [0] * dim, "upper": [4, 2, 1][:dim], "cells": list(cells)},
        time={"end": 1},
        initial={"u": 0},
        boundary={"default": "periodic"},
        exact={"u": "x + t"},
    )

    def u(*position):
        return [time + sum(10**axis * x for axis, x in enumerate(position))]

    return pbp.load(paint(folder, case, u, number=number, time=time))


def labels(axes):
    return axes.get_legend_handles_labels()[1]


def test_a_state_a_result_a_file_or_a_folder_at_any_time(tmp_path):
    first, *_ = [ramp(tmp_path, 2, time=n / 4, number=n) for n in range(3)]
    result = collect({}, tmp_path, False, None, first.equation, MPI.COMM_SELF)
    for source, keywords, time in [
        (first, {}, 0),
        (str(first.path), {}, 0),
        (tmp_path, {}, 0.5),
        (tmp_path, {"time": 0.3}, 0.25),
        (result, {}, 0.5),
        (result, {"time": 0.1}, 0),
    ]:
        (axes,) = pbp.plot(source, **keywords).axes
        assert axes.lines[-1].get_ydata() == pytest.approx([1 + time, 3 + time])


def test_curves_add_up_under_labels_that_differ_and_share_the_exact_solution(tmp_path):
    figure = Figure(figsize=(3, 2))
    axes = figure.subfigures(1, 2)[1].subplots()
    axes.set(xlabel="mine", title="also mine")
    place = axes.get_position().bounds
    coarse, fine = ramp(tmp_path, 2), ramp(tmp_path, 8, number=1)
    assert pbp.plot(coarse, "u", ax=axes) is figure
    assert labels(axes) == ["exact", "u"]
    pbp.plot(fine, "u", axes)
    pbp.plot(fine, "u", axes)
    pbp.plot(fine, "u", axes, label="$u_h$")
    assert labels(axes) == ["exact", "2 cells", "8 cells", "8 cells (2)", "$u_h$"]
    assert len(axes.lines) == 5
    assert axes.lines[1].get_xydata() == pytest.approx(np.array([[1, 1], [3, 3]]))
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_title()) == ("mine", "u", "also mine")
    assert (axes.get_xlim(), axes.get_position().bounds) == ((0, 4), place)
    assert (figure.axes, figure.legends, figure.get_suptitle()) == ([axes], [], "")
    assert (list(figure.get_size_inches()), pyplot.get_fignums()) == ([3, 2], [])


def test_each_time_has_its_exact_solution_and_the_axes_hold_them_all(tmp_path):
    axes = Figure().subplots()
    for number, time in enumerate([9.0, 0.0]):
        pbp.plot(ramp(tmp_path, 4, time=time, number=number), ax=axes)
    assert labels(axes) == ["exact", "t = 9", "t = 0"]
    assert [line.get_ydata()[0] for line in axes.lines] == pytest.approx([9, 9.5, 0, 0.5])
    assert axes.get_ylim()[0] < 0 and axes.get_ylim()[1] > 13
    axes.clear()
    pbp.plot(tmp_path, ax=axes, limits=(1, 2), scale="log")
    assert (labels(axes), axes.get_ylim(), axes.get_yscale()) == (["exact", "u"], (1, 2), "log")


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_map_and_its_bar_replace_the_last_and_leave_the_neighbour_alone(tmp_path, layout):
    figure = Figure(layout=layout)
    axes, neighbour = figure.subplots(1, 2)
    place, state = neighbour.get_position().bounds, ramp(tmp_path, 2, 2, 3)
    pbp.plot(state, "u", axes, cut={"x": 1})
    room = axes.get_position(original=True).bounds
    axes.clear()
    pbp.plot(state, "u", axes, limits=(0, 1))
    pbp.plot(state, "u", axes, label=r"$\phi$", colormap="gray")
    (image,) = axes.images
    np.testing.assert_allclose(image.get_array(), [[56, 58], [66, 68]])
    assert (image.colorbar.ax.get_ylabel(), image.get_cmap().name) == (r"$\phi$", "gray")
    assert len(figure.axes) + len(axes.child_axes) == 3
    assert axes.get_position(original=True).bounds == pytest.approx(room)
    assert neighbour.get_position().bounds == place


def test_a_loop_of_figures_neither_warns_nor_leaks_and_spares_the_users_own(tmp_path):
    state, own = ramp(tmp_path, 2), pyplot.figure()
    with matplotlib.rc_context({"figure.max_open_warning": 3}):
        kept = pbp.plot(state)
        others = [weakref.ref(pbp.plot(state)) for _ in range(5)]
    gc.collect()
    assert [other() is not None for other in others] == [False] * 3 + [True] * 2
    assert pyplot.gcf() is others[-1]()
    assert pyplot.figure(1) is own
    kept.savefig(tmp_path / "kept.pdf")
    assert (tmp_path / "kept.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.exhaustive
def test_a_script_needs_no_display_and_no_mpi(tmp_path):
    script = (
        "import sys, pbp, h5py; pbp.plot(sys.argv[1]).savefig('u.png')\n"
        "from matplotlib import pyplot\n"
        "print(pyplot.get_fignums(), 'mpi4py.MPI' in sys.modules and not h5py.get_config().mpi)"
    )
    done = launch.run("-c", script, ramp(tmp_path, 2, 2).path, cwd=tmp_path, env={"DISPLAY": ""})
    assert (done.stdout, done.stderr) == ("[1] False\n", "")
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    return ramp(tmp_path_factory.mktemp("plane"), 2, 2)


def test_numpys_numbers_serve_as_arguments(plane):
    cut, window = {"y": np.int64(1)}, {"x": [np.float32(0), 2]}
    figure = pbp.plot(plane, limits=np.array([0, 9]), cut=cut, window=window, polynomial=np.True_)
    assert (figure.axes[0].get_title(), figure.axes[0].get_xlim()) == ("y = 1", (0, 2))


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"source": 3}, "expected a State, a Result or a path"),
        ({"source": "no/such/folder"}, "no/such/folder"),
        ({"field": "density"}, "no field 'density'"),
        ({"field": []}, "field: expected a name"),
        ({"field": Figure().subplots()}, "give the axes as ax="),
        ({"field": ["u", "u"], "ax": Figure().subplots()}, "one field at a time"),
        ({"ax": Figure().subplots(2)}, "ax: expected one Matplotlib Axes"),
        ({"time": 0}, "one time only"),
        ({"scale": "logarithmic"}, "scale: must be 'auto', 'linear', 'log' or"),
        ({"limits": 3}, "limits: must be a valid tuple"),
        ({"limits": (2, 1)}, "lower end first"),
        ({"limits": (0, np.inf)}, "finite number"),
        ({"cut": "y=0"}, "cut: must be a valid dict"),
        ({"cut": {"y": "0"}}, "cut: must be a valid number"),
        ({"cut": {"z": 0}}, "no axis 'z'"),
        ({"window": {"x": 1}}, "window: must be a valid tuple"),
        ({"polynomial": "yes"}, "True or False"),
        ({"colormap": "sunset"}, "no colour map"),
        ({"colormap": "sunset", "cut": {"y": 1}}, "no colour map"),
        ({"field_lines": True}, "has no magnetic field"),
        ({"label": 1}, "label: must be a valid string"),
        ({"run_code": "no"}, "run_code: expected True or False"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_no_figure(plane, keywords, cause):
    with pytest.raises(pbp.InputError, match=cause):
        pbp.plot(**{"source": plane, **keywords})
    assert pyplot.get_fignums() == []
