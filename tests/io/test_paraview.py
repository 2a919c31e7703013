"""Snapshots as VTK's own reader sees them, and the index of their times."""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from support.painted import paint
from support.runs import no_picture  # noqa: F401
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

from pbp import Case, run
from pbp.io.folder import SERIES
from pbp.io.writer import extend_series, write_series

LOWER, UPPER, CELLS = [-1.0, 2.0, 0.5], [2.0, 3.0, 4.5], [5, 4, 3]
VELOCITY = [3.0, -5.0, 7.0]


def box(dim):
    return Case(
        equation={"system": "euler", "gamma": 1.5},
        mesh={"lower": LOWER[:dim], "upper": UPPER[:dim], "cells": CELLS[:dim]},
        time={"end": 1},
        initial={"density": 1, "velocity": [0] * dim, "pressure": 1},
        boundary={"default": "outflow"},
    )


def density(*position):
    """Linear, so a cell's average is the value at its centre; different along every axis."""
    return 5 + sum(10**axis * x for axis, x in enumerate(position))


def gas(*position):
    rho, velocity = density(*position), VELOCITY[: len(position)]
    pressure = 2 + position[0]
    return [rho, *(rho * v for v in velocity), 2 * pressure + rho * np.dot(velocity, velocity) / 2]


def read_with_vtk(path):
    reader = vtkHDFReader()
    assert reader.CanReadFile(str(path))
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def centres_of(image):
    corners = [image.GetCell(cell).GetBounds() for cell in range(image.GetNumberOfCells())]
    return np.reshape(corners, (-1, 3, 2)).mean(axis=2).T


def cell_data(image, name):
    return vtk_to_numpy(image.GetCellData().GetArray(name))


def index_of(folder):
    return [(f["name"], f["time"]) for f in json.loads((folder / SERIES).read_text())["files"]]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_vtk_finds_each_value_in_its_own_cell(tmp_path, dim):
    image = read_with_vtk(paint(tmp_path, box(dim), gas))
    assert image.GetDataDimension() == dim
    assert image.GetNumberOfCells() == np.prod(CELLS[:dim])
    bounds = np.reshape(image.GetBounds(), (3, 2))
    np.testing.assert_allclose(bounds[:dim].T, [LOWER[:dim], UPPER[:dim]])

    centres = centres_of(image)[:dim]
    np.testing.assert_allclose(cell_data(image, "density"), density(*centres), rtol=1e-13)
    np.testing.assert_allclose(cell_data(image, "pressure"), 2 + centres[0], rtol=1e-10)
    vectors = np.tile(VELOCITY[:dim] + [0] * (3 - dim), (image.GetNumberOfCells(), 1))
    np.testing.assert_allclose(cell_data(image, "velocity"), vectors, rtol=1e-13, strict=True)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("scale", "dtype"), [(1, np.float32), (1e-50, np.float64)])
def test_vtk_reads_a_light_snapshot(tmp_path, dim, scale, dtype):
    path = paint(tmp_path, box(dim), lambda *x: [scale * u for u in gas(*x)], light=True)
    image = read_with_vtk(path)
    centres = centres_of(image)[:dim]
    assert cell_data(image, "density").dtype == dtype
    np.testing.assert_allclose(cell_data(image, "density"), scale * density(*centres), rtol=1e-7)
    np.testing.assert_allclose(cell_data(image, "pressure"), scale * (2 + centres[0]), rtol=1e-7)
    vectors = np.tile(VELOCITY[:dim] + [0] * (3 - dim), (image.GetNumberOfCells(), 1))
    np.testing.assert_array_equal(cell_data(image, "velocity"), np.float32(vectors), strict=True)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_run_opens_as_a_series_in_which_the_gas_drifts(tmp_path, dim):
    """A linear density in a uniform stream, which the scheme carries exactly."""
    terms = [f"{10**a} * ({'xyz'[a]} - {VELOCITY[a]} * t)" for a in range(dim)]
    stream = {"density": " + ".join(["5", *terms]), "velocity": VELOCITY[:dim], "pressure": 2}
    changes = {"initial": stream, "exact": stream, "boundary.default": "exact"}
    case = box(dim).replace({**changes, "equation.gamma": 1.4, "time.end": 0.03})
    run(case.replace({"output.snapshots": 3}), output=tmp_path, quiet=True)

    assert [time for _, time in index_of(tmp_path)] == pytest.approx([0, 0.01, 0.02, 0.03])
    for name, time in index_of(tmp_path):
        image = read_with_vtk(tmp_path / name)
        origins = centres_of(image)[:dim] - time * np.c_[VELOCITY[:dim]]
        np.testing.assert_allclose(cell_data(image, "density"), density(*origins), rtol=1e-11)
        np.testing.assert_allclose(cell_data(image, "velocity")[:, :dim] / VELOCITY[:dim], 1, 1e-11)


def test_the_series_gives_each_snapshot_its_time(tmp_path):
    times = [0.0, 1e-4 / 3, 0.25]
    for number, time in enumerate(times):
        paint(tmp_path, box(1), lambda x, time=time: [1 + time, 0, 1], number=number, time=time)
        write_series(tmp_path)
    assert json.loads((tmp_path / SERIES).read_text())["file-series-version"] == "1.0"
    assert [time for _, time in index_of(tmp_path)] == times
    for name, time in index_of(tmp_path):
        image = read_with_vtk(tmp_path / name)
        assert image.GetCellData().GetArray("density").GetRange() == pytest.approx([1 + time] * 2)


def test_an_extended_series_is_the_one_that_would_be_written_anew(tmp_path):
    for number in range(4):
        if number == 2:
            (tmp_path / SERIES).write_text("[")
        extend_series(paint(tmp_path, box(1), gas, number=number, time=number / 3), number / 3)
        assert [time for _, time in index_of(tmp_path)] == [n / 3 for n in range(number + 1)]
    extended = (tmp_path / SERIES).read_bytes()
    write_series(tmp_path)
    assert (tmp_path / SERIES).read_bytes() == extended


def test_a_run_lists_its_folder_no_more_often_for_more_snapshots(tmp_path, monkeypatch):
    monkeypatch.setattr("pbp.plotting.final_picture", lambda state, picture: picture.touch())
    counts = []
    for snapshots in (2, 20):
        case = Case.read("sod", ["mesh.cells=[8]", f"output.snapshots={snapshots}"])
        with mock.patch.object(Path, "iterdir", autospec=True, side_effect=Path.iterdir) as listing:
            run(case, tmp_path / str(snapshots), quiet=True)
        counts.append(listing.call_count)
        assert len(index_of(tmp_path / str(snapshots))) == snapshots + 1
    assert counts[0] == counts[1] > 0


def test_the_series_follows_rewritten_removed_and_damaged_snapshots(tmp_path):
    paths = [paint(tmp_path, box(1), gas, number=n, time=n) for n in range(4)]
    write_series(tmp_path)
    paint(tmp_path, box(1), gas, number=1, time=0.5)
    paths[2].write_bytes(b"cut short")
    write_series(tmp_path)
    assert index_of(tmp_path) == [(paths[0].name, 0), (paths[1].name, 0.5), (paths[3].name, 3)]

    paths[3].unlink()
    (tmp_path / SERIES).write_text("[")
    write_series(tmp_path)
    assert index_of(tmp_path) == [(paths[0].name, 0), (paths[1].name, 0.5)]
