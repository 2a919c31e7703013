"""Pictures of refined snapshots that were made without the solver."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from support.painted import paint
from support.refined_files import GAMMA, Solution, level_map, random_tree

import pbp
from pbp.cli import main
from pbp.equations import BUILT_IN
from pbp.io.folder import snapshot_name
from pbp.io.snapshot import Header
from pbp.mesh.tree import Tree
from pbp.plotting.pictures import Options, draw_frames, draw_state


@pytest.fixture
def saved(tmp_path, monkeypatch):
    def save(solution, number=0, **how):
        bounds = dict.fromkeys(solution.equation.positive, (0.0, 99.0))
        changes = {"bounds": bounds, "step": number, "time": number / 4}
        monkeypatch.setattr(
            "support.refined_files.Header", lambda *given: replace(Header(*given), **changes)
        )
        return pbp.load(solution.write(tmp_path / snapshot_name(number), **how))

    return save


def gas(cells, levels=2, seed=1, **settings):
    solution = Solution(random_tree(cells, levels, seed, spots=3), **settings).randomize()
    solution.solid[::9] = True
    return solution


def draw(state, field="density", **options):
    return draw_state(state, Options([field], **options)).axes[0]


def shown(axes):
    """A map's values, and the middle of each as [row, column, axis]."""
    image = axes.images[0]
    values, (left, right, bottom, top) = image.get_array().filled(np.nan), image.get_extent()
    y, x = ((np.arange(count) + 0.5) / count for count in values.shape)
    grid = np.meshgrid(left + x * (right - left), bottom + y * (top - bottom))
    return values, np.stack(grid, axis=-1)


def densities(solution, points):
    return np.where(solution.solid, np.nan, solution.stored()[:, 0, 0])[solution.leaf_at(points)]


@pytest.mark.parametrize("is_light", [False, True])
@pytest.mark.parametrize("window", [{}, {"x": (0.31, 0.8), "y": (0.12, 0.9)}])
def test_a_map_shows_each_leafs_average_at_its_size(saved, window, is_light):
    solution = gas((13, 5))
    values, points = shown(draw(saved(solution, is_light=is_light), window=window))
    assert values.shape == ((16, 26) if window else (20, 52))
    assert_allclose(values, densities(solution, points), rtol=1e-7)


@pytest.mark.parametrize(
    "axis", [0, *(pytest.param(n, marks=pytest.mark.exhaustive) for n in (1, 2))]
)
def test_a_cut_crosses_the_leaves_of_every_level(saved, axis):
    solution = gas((11, 3, 2))
    state, cut = saved(solution), {"xyz"[axis]: 0.43}
    values, points = shown(draw(state, cut=cut))
    assert_array_equal(values, densities(solution, np.insert(points, axis, 0.43, axis=-1)))
    values, points = shown(draw(state, cut=cut, polynomial=True))
    assert_allclose(values, solution.at(np.insert(points, axis, 0.43, axis=-1))[..., 0])


@pytest.mark.parametrize("field", ["pressure", "mach"])
def test_a_map_of_the_polynomial_is_that_of_each_leaf(saved, field):
    solution = gas((5, 3), levels=1, geometry="axisymmetric")
    values, points = shown(draw(saved(solution), field, polynomial=True))
    density, *momentum, energy = np.moveaxis(solution.at(points), -1, 0)
    speed = np.hypot(*momentum) / density
    pressure = (GAMMA - 1) * (energy - density * speed**2 / 2)
    mach = speed / np.sqrt(GAMMA * pressure / density)
    assert_allclose(values, mach if field == "mach" else pressure)


@pytest.mark.parametrize(
    ("cells", "cut"), [((21,), {}), ((13, 5), {"x": 0.43}), ((11, 3, 2), {"y": 0.43, "z": 0.43})]
)
def test_a_line_has_a_point_for_each_leaf_and_a_band_for_each_level(saved, cells, cut):
    tree, axis = Tree(cells, 2, [False] * len(cells)), int("x" in cut)
    solution = Solution(tree.splitting(tree.tile(1, [[int(0.86 * n)] for n in cells]))).randomize()
    solution.solid[::9] = True
    state = saved(solution)

    def on_line(positions):
        return np.insert(np.full((len(positions), len(cut)), 0.43), axis, positions, axis=1)

    dense = (np.arange(4 * cells[axis]) + 0.5) / (4 * cells[axis])
    crossed = solution.leaf_at(on_line(dense))
    leaves = list(dict.fromkeys(crossed))
    axes = draw(state, cut=cut, levels=True)
    along, values = axes.lines[0].get_data()
    assert_allclose(along, solution.points(np.zeros((1, 1)))[leaves, 0, axis])
    assert_array_equal(values, densities(solution, on_line(along)))
    assert len(set(solution.levels[leaves])) > 1
    for level, bands in enumerate(axes.collections, start=1):
        inside = np.zeros(len(dense), dtype=bool)
        for path in bands.get_paths():
            inside |= (path.vertices[:, 0].min() < dense) & (dense < path.vertices[:, 0].max())
        assert_array_equal(inside, solution.levels[crossed] == level)
    assert level == 2
    greyed = sum(patch.get_width() for patch in axes.patches)
    assert greyed == pytest.approx(solution.solid[crossed].mean())

    curve = draw(state, cut=cut, polynomial=True).lines[0].get_data()
    along, values = (each.reshape(len(leaves), -1)[:, 1:-1].ravel() for each in curve)
    assert_allclose(values, solution.at(on_line(along))[:, 0])


def test_the_outlines_are_the_faces_between_levels(saved):
    solution = gas((13, 5), levels=3)
    axes, levels = Figure().subplots(), level_map(solution.tree)
    pbp.plot(saved(solution), "density", axes, levels=True)
    assert [lines.get_label() for lines in axes.collections] == ["level 1", "level 2", "level 3"]
    for level, lines in enumerate(axes.collections, start=1):
        expected = [np.diff(levels >= level, axis=a, prepend=False, append=False) for a in (0, 1)]
        faces = [np.zeros(each.shape, dtype=int) for each in expected]
        for (x, y), (to_x, to_y) in np.rint(np.array(lines.get_segments()) * levels.shape).astype(
            int
        ):
            faces[0][x, y:to_y] += 1
            faces[1][x:to_x, y] += 1
        for axis in 0, 1:
            assert_array_equal(faces[axis], expected[axis])


def test_schlieren_shows_no_edges_of_coarse_cells_or_of_levels(saved):
    solution = gas((13, 5), levels=3).project(lambda at: (1 + at @ [[3], [4]]) * [1, 0, 0, 1])
    solution.solid[:] = np.arange(len(solution.solid)) == len(solution.solid) // 2
    values, points = shown(draw(saved(solution), scale="schlieren"))
    assert_allclose(values, 5 + 0 * densities(solution, points))


@pytest.mark.parametrize("cells", [(9,), (9, 4), (9, 4, 2)])
def test_a_deep_tree_takes_no_more_memory_than_a_picture(saved, cells):
    dim, levels = len(cells), (20, 16, 10)[len(cells) - 1]
    tree = Tree(cells, levels, [False] * dim)
    tree = tree.splitting(tree.tile(levels - 1, [[n << (levels - 2)] for n in cells]))
    solution = Solution(Tree(cells, 0, [False] * dim), degree=0)
    solution.tree = tree  # with too many cells on the finest level to find its leaves from them
    solution.solid = np.zeros(tree.cell_count(), dtype=bool)
    solution.series = np.ones((tree.cell_count(), dim + 2, 1))
    solution.series[:, 0, 0] += np.arange(tree.cell_count())
    state, cut = saved(solution), {"z": 0.5} if dim == 3 else {}
    near = {x: (0.5, 0.5 + 2 / (n << levels)) for x, n in zip("xy", cells, strict=False)}
    tracemalloc.start()
    draw(state, cut=cut, levels=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * 8 * 1600 ** min(dim, 2) + 5e6
    close = draw(state, cut=cut, window=near)
    values = close.lines[0].get_ydata() if dim == 1 else shown(close)[0]
    assert len(np.unique(values)) == 2 ** min(dim, 2)


@pytest.mark.parametrize("polynomial", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_magnetic_field_lines_stay_circles_across_levels(saved, polynomial):
    def whirl(at):
        x, y = np.moveaxis(at - 0.5, -1, 0)
        return np.stack(np.broadcast_arrays(1, 0, 0, 0, 9, -y, x, 0), axis=-1)

    case = '[equation]\nsystem = "mhd"\ngamma = 2\n'
    tree, equation = random_tree((32, 32), 2, spots=9), BUILT_IN["mhd"](2, gamma=2)
    state = saved(Solution(tree, equation=equation, case=case).project(whirl))
    (lines,) = draw(state, field_lines="magnetic_field", polynomial=polynomial).collections
    radii = [np.hypot(*(path.vertices - 0.5).T) for path in lines.get_paths()]
    assert len(radii) > 5
    assert max(map(np.ptp, radii)) < (0.01 if polynomial else 0.25) / 32


def test_a_movie_follows_the_mesh_even_where_a_restart_added_levels(saved, tmp_path, capsys):
    rest = {"density": 1, "velocity": [0, 0], "pressure": 1}
    case = pbp.Case(
        equation={"system": "euler", "gamma": GAMMA},
        mesh={"lower": [0, 0], "upper": [1, 1], "cells": [13, 5]},
        time={"end": 1},
        initial=rest,
        boundary={"default": "wall"},
    )
    paint(tmp_path, case, lambda x, y: [1 + x, 0, 0, 1])
    solutions = [gas((13, 5), levels) for levels in (1, 2)]
    for number, solution in enumerate(solutions, start=1):
        saved(solution, number)
    first, *frames = draw_frames(pbp.states(tmp_path), Options(["density"], levels=True))
    values, points = shown(first.axes[0])
    assert_allclose(values, 1 + (np.floor(13 * points[..., 0]) + 0.5) / 13)
    for frame, solution in zip(frames, solutions, strict=True):
        assert_array_equal(shown(frame.axes[0])[0], densities(solution, points))
        assert [text.get_text() for text in frame.legends[0].texts] == ["level 1", "level 2"]
    assert not main(["plot", str(tmp_path), "--field", "density", "--levels", "--animate"])
    assert Image.open(tmp_path / "animation-density-levels.gif").n_frames == 3
    assert not main(["plot", str(tmp_path), "--levels", "--time", "0"])
    assert "no refined cells" in capsys.readouterr().err
