"""Refined snapshots as the readers of VTK, yt and xarray see them."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import launch
from support.refined_files import Solution, random_tree
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOHDF import vtkHDFReader

import pbp
from pbp.io.snapshot import DamagedFileError
from pbp.mesh.tree import Tree

pytestmark = pytest.mark.exhaustive

CELLS = [(21,), (3,), (13, 5), (9, 1), (11, 3, 2), (2, 2, 1)]


def gas(cells, levels=3, seed=0, **settings):
    return Solution(random_tree(cells, levels, seed, spots=3), **settings).randomize()


def read_with_vtk(path):
    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    sizes = vtkCellSizeFilter()
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutput()
    data = grid.GetCellData()
    arrays = map(data.GetArray, range(data.GetNumberOfArrays()))
    return grid, {each.GetName(): vtk_to_numpy(each) for each in arrays}


def bounds_of(grid, dim):
    """[cell, end, axis]."""
    corners = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(-1, 2**dim)
    points = vtk_to_numpy(grid.GetPoints().GetData())[corners, :dim]
    return np.stack([points.min(axis=1), points.max(axis=1)], axis=1)


@pytest.mark.parametrize("is_light", [False, True])
@pytest.mark.parametrize("cells", CELLS)
def test_vtk_has_each_leaf_at_its_place_and_size(tmp_path, monkeypatch, cells, is_light):
    monkeypatch.setattr("pbp.io.vtk_cells.ROWS_AT_ONCE", 37)
    dim, error = len(cells), 1e-7 if is_light else 1e-14
    for seed in range(4):
        solution = gas(cells, seed=seed)
        solution.solid[::7] = True
        grid, data = read_with_vtk(solution.write(tmp_path / f"{seed}.hdf", is_light))
        ends = solution.points(np.array([[-1], [1]]))
        np.testing.assert_allclose(bounds_of(grid, dim), ends, atol=error, strict=not is_light)
        sizes = data[("Length", "Area", "Volume")[dim - 1]]  # wrong if the corners are twisted
        np.testing.assert_allclose(sizes, solution.widths.prod(axis=1), rtol=1000 * error)
        assert np.array_equal(data["refinement_level"], solution.levels)
        averages = np.where(solution.solid[:, None], np.nan, solution.series[..., 0])
        np.testing.assert_allclose(data["density"], averages[:, 0], rtol=error)
        speeds = averages[:, 1:-1] / averages[:, :1]
        np.testing.assert_allclose(data["velocity"][:, :dim], speeds, rtol=error)
        points = vtk_to_numpy(grid.GetPoints().GetData())
        used = np.unique(vtk_to_numpy(grid.GetCells().GetConnectivityArray()))
        assert len(np.unique(points, axis=0)) == len(used) == len(points)


def test_a_mesh_that_is_not_yet_refined_is_the_same_kind_of_data(tmp_path):
    solution = Solution(Tree((5, 3), 2, [False] * 2)).randomize()
    path = solution.write(tmp_path / "a.hdf")
    grid, _ = read_with_vtk(path)
    assert (grid.GetClassName(), grid.GetNumberOfCells()) == ("vtkUnstructuredGrid", 15)
    dataset = pbp.load(path).to_yt()
    assert dataset.all_data()["gas", "density"].size == 15


@pytest.mark.parametrize(("lower", "width"), [(1e6, 1.0), (0.0, 1e-40), (-3e40, 7e40), (0.1, 0.7)])
def test_any_box_keeps_its_cells_apart(tmp_path, lower, width):
    solution = gas((13, 5))
    solution.mesh = replace(solution.mesh, lower=(lower,) * 2, upper=(lower + width,) * 2)
    path = solution.write(tmp_path / "a.hdf", is_light=True)
    ends = (bounds_of(read_with_vtk(path)[0], 2) - lower) / width
    np.testing.assert_allclose(ends, solution.points(np.array([[-1], [1]])), atol=1e-6)
    dataset = pbp.load(path).to_yt()
    levels = dataset.all_data()["index", "grid_level"].d
    assert np.array_equal(np.sort(levels), solution.levels)


def test_a_users_field_keeps_its_name(tmp_path):
    solution = gas((13, 5))
    own = dict.fromkeys(["refinement_level", "level"], 0.5 + solution.levels)
    path = solution.write(tmp_path / "a.hdf", derived=own)
    assert np.array_equal(read_with_vtk(path)[1]["refinement_level"], own["level"])
    dataset = pbp.load(path).to_yt()
    data = dataset.all_data()
    assert np.array_equal(data["gas", "level"].d, 0.5 + data["index", "grid_level"].d)


def test_a_changed_corner_is_found(tmp_path):
    path = gas((13, 5)).write(tmp_path / "a.hdf")
    with h5py.File(path, "r+") as file:
        file["VTKHDF/Connectivity"][5] += 1
    with pytest.raises(DamagedFileError, match="Connectivity"):
        pbp.load(path).file.verify(MPI.COMM_SELF)


WRITE_ON_RANKS = """
import sys
from pathlib import Path
from mpi4py import MPI
sys.path.append({tests!r})
from pbp.io import vtk_cells
from support.refined_files import Solution, random_tree
vtk_cells.ROWS_AT_ONCE = 100
for cells in (1,), (11, 3, 2):
    solution = Solution(random_tree(cells, len(cells))).randomize()
    solution.write(Path(f"{{len(cells)}}.hdf"), comm=MPI.COMM_WORLD)
"""


@pytest.mark.multirank
def test_three_ranks_write_the_same_grid_as_one(tmp_path, pytestconfig):
    script = WRITE_ON_RANKS.format(tests=str(pytestconfig.rootpath / "tests"))
    done = launch.run("-c", script, ranks=3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for cells in (1,), (11, 3, 2):
        alone = Solution(random_tree(cells, len(cells))).randomize().write(tmp_path / "alone.hdf")
        with h5py.File(alone) as one, h5py.File(tmp_path / f"{len(cells)}.hdf") as three:
            for name in "Points", "Connectivity", "Offsets", "Types", "CellData/refinement_level":
                assert np.array_equal(one["VTKHDF"][name], three["VTKHDF"][name]), name


@pytest.mark.parametrize("cells", CELLS)
def test_yt_has_each_leaf_once_at_its_place_and_size(tmp_path, cells):
    for seed in range(2):
        solution, axes = gas(cells, seed=seed), "xyz"[: len(cells)]
        dataset = pbp.load(solution.write(tmp_path / f"{seed}.hdf")).to_yt()
        data = dataset.all_data()
        leaves = solution.leaf_at(np.stack([data["index", axis].d for axis in axes], axis=-1))
        assert sorted(leaves) == list(range(len(solution.cells)))
        assert (dataset.dimensionality, dataset.index.max_level) == (len(cells), 3)
        assert np.array_equal(data["index", "grid_level"].d, solution.levels[leaves])
        assert np.array_equal(data["gas", "density"].d, solution.series[leaves, 0, 0])
        assert data["index", "cell_volume"].d == pytest.approx(solution.widths[leaves].prod(1))
        speeds = np.linalg.norm(solution.series[:, 1:-1, 0], axis=1) / solution.series[:, 0, 0]
        assert data["gas", "velocity_magnitude"].d == pytest.approx(speeds[leaves])


@pytest.mark.parametrize(
    ("geometry", "cells", "volume"),
    [
        ("cartesian", (11, 3, 2), 1),
        ("axisymmetric", (21,), np.pi),
        ("axisymmetric", (13, 5), np.pi),
        ("spherical", (21,), 4 / 3 * np.pi),
    ],
)
def test_yt_has_the_true_mass_and_the_means_of_covered_cells(tmp_path, geometry, cells, volume):
    solution = gas(cells, levels=2, geometry=geometry)
    solution.solid[::5] = True
    dataset = pbp.load(solution.write(tmp_path / "a.hdf")).to_yt()
    data, power = dataset.all_data(), solution.mesh.power
    assert data["index", "cell_volume"].sum().d == pytest.approx(volume)
    inner, outer = solution.points(np.array([[-1], [1]]))[..., -1].T ** (power + 1)
    volumes = volume * (outer - inner) * solution.widths[:, :-1].prod(axis=1)
    fluid = data.include_equal(("gas", "solid"), 0)
    assert fluid["gas", "mass"].sum().d == pytest.approx(volumes @ solution.stored()[:, 0, 0])
    coarse = dataset.index.grids[0]["stream", "density"].d.reshape(cells)
    np.testing.assert_allclose(coarse, solution.averages(0)[..., 0], rtol=1e-13)


@pytest.mark.filterwarnings("ignore:Something went wrong")  # yt's, of its ghost cells in 2D
@pytest.mark.parametrize("cells", [(21,), (13, 5), (11, 3, 2)])
def test_yt_slices_projects_and_differentiates_across_levels(tmp_path, cells):
    import yt

    solution, density = gas(cells, levels=2), ("gas", "density")
    solution.project(lambda at: (1 + 3 * at[..., :1]) * np.ones(len(cells) + 2))
    dataset = pbp.load(solution.write(tmp_path / "a.hdf")).to_yt()
    dataset.force_periodicity()  # for the ghost cells
    size = (4 * cells[0], 4 * (*cells, 1)[1])
    x, y = ((np.arange(count) + 0.5) / count for count in size)
    points = np.stack(np.broadcast_arrays(x, y[:, None], 0.3), axis=-1)[..., : len(cells)]
    plot = yt.SlicePlot(dataset, "z", density, center=[0.5, 0.5, 0.3], buff_size=size)
    np.testing.assert_allclose(plot.frb[density].d, solution.series[solution.leaf_at(points), 0, 0])
    for axis in "xyz":
        if len(cells) == 3 or (len(cells), axis) == (2, "z"):
            column = yt.ProjectionPlot(dataset, axis, density, buff_size=(264, 264)).frb[density]
            assert column.d.mean() == pytest.approx(2.5, rel=1e-4)
        else:
            with pytest.raises(pbp.InputError, match="would project"):
                yt.ProjectionPlot(dataset, axis, density)
    dataset.add_gradient_fields(density)
    middle = dataset.box([0.2, 0, 0], [0.8, 1, 1])
    assert middle["gas", "density_gradient_x"].d == pytest.approx(3)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_run_opens_as_a_series_whose_fine_cells_move(tmp_path, dim):
    """The gas carries a thin, dense layer."""
    layer = "1 + (abs(x - 0.253) < 1 / 32)"
    wave = {"density": layer, "velocity": [1] + [0] * (dim - 1), "pressure": 1}
    case = pbp.Case(
        equation={"system": "euler"},
        mesh={"lower": [0] * dim, "upper": [1] * dim, "cells": [64, 2, 2][:dim]},
        refinement={"levels": 2},
        scheme={"degree": 1},
        time={"end": 0.5},
        initial=wave,
        boundary={"default": "periodic"},
        output={"snapshots": 2, "coefficients": "last"},
    )
    pbp.run(case, output=tmp_path, quiet=True)
    listed, meshes = json.loads((tmp_path / "snapshots.hdf.series").read_text())["files"], set()
    assert [entry["time"] for entry in listed] == [0, 0.25, 0.5]
    for entry, state in zip(listed, pbp.states(tmp_path), strict=True):
        grid, data = read_with_vtk(tmp_path / entry["name"])
        centres, dataset = bounds_of(grid, dim).mean(axis=1), state.to_yt()
        excess = (data["density"] - 1) * data[("Length", "Area", "Volume")[dim - 1]]
        assert excess.sum() == pytest.approx(1 / 16, rel=1e-5)
        assert 16 * excess @ centres[:, 0] == pytest.approx(0.253 + entry["time"], abs=1e-3)
        assert data["refinement_level"][np.abs(data["density"] - 1.5).argmin()] == 2
        mass = dataset.all_data()["gas", "mass"].d
        assert (mass.size, mass.sum()) == pytest.approx((grid.GetNumberOfCells(), 1 + 1 / 16))
        meshes.add(centres.tobytes())
    assert len(meshes) == 3
    assert (tmp_path / "final.png").exists()


def test_xarray_has_the_averages_on_any_level(tmp_path):
    solution = gas((13, 5), levels=2, geometry="axisymmetric")
    state = pbp.load(solution.write(tmp_path / "a.hdf"))
    for level, data in enumerate([state.to_xarray(), state.to_xarray(1), state.to_xarray(level=2)]):
        np.testing.assert_allclose(data.density.T, solution.averages(level)[..., 0], rtol=1e-12)
        assert data.x.values == pytest.approx((np.arange(13 << level) + 0.5) / (13 << level))
        assert data.cell_volume.sum() * data.x.size == pytest.approx(np.pi)
