"""States in xarray and yt, against the integrals of the polynomials that they were made from."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from mpi4py import MPI
from support import solving
from support.painted import paint

import pbp
from pbp.io.datasets import Slab
from pbp.io.writer import write_snapshot

SIDES = [4, 2, 1]


def flow(folder, *cells, changes=None, **saving):
    """Density 1 + x + 10 y + 100 z, moving at (2, 3, 4), with the energy 9000."""
    dim = len(cells)
    case = pbp.Case(
        title="Düse",
        equation={"system": "euler", "gamma": 2},
        mesh={"lower": [0] * dim, "upper": SIDES[:dim], "cells": list(cells)},
        time={"end": 1},
        initial={"density": 1, "velocity": [0] * dim, "pressure": 1},
        boundary={"default": "wall"},
    ).replace(changes or {})

    def conserved(*position):
        mass = density(*position)
        return [mass, *(mass * speed for speed in (2, 3, 4)[:dim]), 9000]

    return pbp.load(paint(folder, case, conserved, **saving))


def density(*position):
    return 1 + sum(10**axis * x for axis, x in enumerate(position))


def with_solid_corner(state):
    """The cell at the origin is solid."""
    solid = np.indices(state.mesh.cells).sum(axis=0) == 0
    whole = tuple(slice(0, count) for count in state.mesh.cells)
    header, slabs = replace(state.header, has_solid=True), [Slab(whole, state.coefficients, solid)]
    write_snapshot(state.path, header, state.equation, slabs, MPI.COMM_SELF)
    return pbp.load(state.path)


@pytest.mark.parametrize("package", ["xarray", "yt"])
def test_a_missing_package_is_named_with_its_command(tmp_path, monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"not installed; run: pip install {package}$") as caught:
        getattr(flow(tmp_path, 2), f"to_{package}")()
    assert isinstance(caught.value, pbp.InputError)


@pytest.mark.exhaustive
@pytest.mark.parametrize("light", [False, True])
@pytest.mark.parametrize("cells", [(4,), (4, 2), (4, 2, 5)])
def test_xarray_has_every_field_at_its_place(tmp_path, cells, light):
    state = flow(tmp_path, *cells, time=0.5, light=light)
    data = state.to_xarray()
    assert tuple(data.data_vars) == state.field_names
    assert data.density.dims == ("z", "y", "x")[-len(cells) :]
    assert (list(data.x.values), data.time.item(), data.title) == (
        [0.5, 1.5, 2.5, 3.5],
        0.5,
        "Düse",
    )
    expected = density(*(data[axis] for axis in "xyz"[: len(cells)]))
    assert abs(data.momentum_x / expected - 2).max() < (1e-6 if light else 1e-13)


@pytest.mark.exhaustive
def test_xarray_draws_x_across(tmp_path):
    axes = Figure().subplots()
    flow(tmp_path, 4, 2).to_xarray().density.plot(ax=axes)
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_xlim()) == ("x", "y", (0, 4))


@pytest.mark.exhaustive
def test_a_series_with_a_solid_survives_netcdf(tmp_path):
    import xarray

    states = [with_solid_corner(flow(tmp_path, 4, 2, number=n, time=n / 2)) for n in range(2)]
    series = xarray.concat([state.to_xarray() for state in states], "time")
    series.to_netcdf(tmp_path / "series.nc")
    read = xarray.load_dataset(tmp_path / "series.nc")
    xarray.testing.assert_identical(read, series)
    assert read.density.sel(time=0.5, x=2.5, y=1.5) == pytest.approx(18.5)
    assert read.solid.sum() == 1
    assert (read.density.isnull() == read.solid).all()
    assert pbp.Case.from_toml(read.case_toml).title == "Düse"


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("cells", "mass"), [((4,), 4 * 3), ((4, 2), 8 * 13), ((4, 2, 5), 8 * 63), ((1, 2), 8 * 13)]
)
def test_yt_has_the_box_the_time_and_the_fields(tmp_path, cells, mass):
    periodic = {"boundary.x_lower": "periodic", "boundary.x_upper": "periodic"}
    dataset, dim = flow(tmp_path, *cells, changes=periodic, time=0.5).to_yt(), len(cells)
    assert (dataset.dimensionality, dataset.current_time.to_value("code_time")) == (dim, 0.5)
    assert list(dataset.domain_right_edge.d[:dim]) == SIDES[:dim]
    assert dataset.periodicity[:dim] == (True, False, False)[:dim]
    data = dataset.all_data()
    expected = density(*(data["index", axis].d for axis in "xyz"[:dim]))
    assert data["gas", "density"].d == pytest.approx(expected, rel=1e-13)
    assert data["gas", "mass"].sum().d == pytest.approx(mass, rel=1e-13)
    assert data["gas", "energy"].d == pytest.approx(9000, rel=1e-13)
    speed = np.linalg.norm([2, 3, 4][:dim])
    assert data["gas", "velocity_magnitude"].d == pytest.approx(speed, rel=1e-13)
    pressure = 9000 - expected * speed**2 / 2
    assert data["gas", "sound_speed"].d == pytest.approx(np.sqrt(2 * pressure / expected))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("geometry", "cells", "volume", "radial_speed"),
    [
        ("axisymmetric", (4,), 16 * np.pi, 2),
        ("axisymmetric", (4, 3), 16 * np.pi, 3),
        ("spherical", (4,), 256 / 3 * np.pi, 2),
    ],
)
def test_a_round_geometry_has_its_true_volumes(tmp_path, geometry, cells, volume, radial_speed):
    state = flow(tmp_path, *cells, changes={"mesh.geometry": geometry})
    dataset = state.to_yt()  # named, since yt's selections hold it only weakly
    data, table = dataset.all_data(), state.to_xarray()
    assert (data["gas", "energy"] * data["index", "cell_volume"]).sum().d == pytest.approx(
        9000 * volume, rel=1e-13
    )
    assert (table.energy * table.cell_volume).sum() == pytest.approx(9000 * volume, rel=1e-13)
    assert data["gas", "velocity_r"].d == pytest.approx(radial_speed)
    assert not data["gas", "velocity_theta"].any()
    speed = np.linalg.norm([2, 3][: len(cells)])
    assert data["gas", "velocity_magnitude"].d == pytest.approx(speed)
    fresh = dataset.all_data()  # which has read no component yet
    assert fresh["gas", "mach_number"].d == pytest.approx(state.average("mach").ravel())


@pytest.mark.exhaustive
def test_yt_slices_around_a_solid(tmp_path):
    import yt

    dataset = with_solid_corner(flow(tmp_path, 4, 2)).to_yt()
    pixels = yt.SlicePlot(dataset, "z", ("gas", "density"), buff_size=(4, 2)).frb["gas", "density"]
    np.testing.assert_allclose(pixels.d, [[np.nan, 7.5, 8.5, 9.5], [16.5, 17.5, 18.5, 19.5]])
    fluid = dataset.all_data().include_equal(("gas", "solid"), 0)
    assert fluid["gas", "mass"].sum().d == pytest.approx(8 * 13 - 6.5)


@pytest.mark.exhaustive
def test_yt_finds_an_isothermal_gas_s_pressure_and_mach_number(tmp_path):
    gas = {"system": "isothermal", "sound_speed": "6/2"}
    case = solving.case(gas, [2], {"density": 1, "velocity": [0]})
    dataset = pbp.load(paint(tmp_path, case, lambda x: [2, 24])).to_yt()
    data = dataset.all_data()
    assert data["gas", "pressure"].to_value("code_pressure") == pytest.approx(18)
    assert data["gas", "mach_number"].d == pytest.approx(4)


@pytest.mark.exhaustive
def test_yt_finds_the_same_magnetic_pressure(tmp_path):
    case = pbp.Case.read("brio_wu").replace({"mesh.cells": [2]})
    dataset = pbp.load(paint(tmp_path, case, lambda x: [1, 0, 0, 0, 99, 1, 2, 3])).to_yt()
    data = dataset.all_data()
    assert data["gas", "magnetic_pressure"].to_value("code_pressure") == pytest.approx(7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_yt_derives_from_all_three_components(tmp_path, dim):
    state = {**solving.gas(1, [0] * 3, 1), "magnetic_field": [0] * 3}
    case = solving.case({"system": "mhd", "gamma": 2}, [4] * dim, state)
    uniform = paint(tmp_path, case, lambda *_: [1, 1, 2, 2, 29.5, 2, 3, 6])
    dataset = pbp.load(uniform).to_yt()
    data = dataset.all_data()
    expected = {
        "velocity_magnitude": 3,
        "mach_number": 3,
        "mach_alfven": 3 / 7,
        "magnetic_field_magnitude": 7,
        "kinetic_energy_density": 4.5,
        "magnetic_energy_density": 24.5,
        "velocity_cylindrical_z": 2,
    }
    for name, value in expected.items():
        assert data["gas", name].d == pytest.approx(value), name
    parts = data["gas", "radial_velocity"].d, data["gas", "tangential_velocity"].d
    assert np.hypot(*parts) == pytest.approx(3)
    moving = dataset.all_data()
    moving.set_field_parameter("bulk_velocity", dataset.arr([1, 2, 0], "code_velocity"))
    assert moving["gas", "velocity_magnitude"].d == pytest.approx(2)

    def sheared(x, *_):
        return [1, 0, 3 * (x > 0.5), 4 * (x > 0.5), 99, 0, 0, 0]

    dataset = pbp.load(paint(tmp_path, case, sheared, number=1)).to_yt()
    data = dataset.all_data()
    assert data["gas", "vorticity_magnitude"].d == pytest.approx(10)
    assert data["gas", "vorticity_squared"].d == pytest.approx(100)
