"""Snapshots of cell averages in single precision, on states made by hand."""

import shutil

import h5py
import numpy as np
import pytest
from support import paths
from support.painted import paint

import pbp
from pbp.cli import main
from pbp.plotting.pictures import Options, draw_frames, draw_state

ROUNDING = 2.0**-24


def gas(*cells, **sections):
    """On the unit cube, with the energy 2 p + ρ v² / 2."""
    dim = len(cells)
    return pbp.Case(
        equation={"system": "euler", "gamma": 1.5},
        mesh={"lower": [0] * dim, "upper": [1] * dim, "cells": list(cells)},
        time={"end": 1},
        initial={"density": 1, "velocity": [0] * dim, "pressure": 1},
        boundary={"default": "outflow"},
        **sections,
    )


def stream(density, speed, pressure):
    return [density, density * speed, 2 * pressure + density * speed**2 / 2]


def types_in(path):
    with h5py.File(path) as file:
        return {name: data.dtype.itemsize for name, data in file["VTKHDF/CellData"].items()}


def test_a_fast_stream_keeps_its_pressure_and_its_conserved_variables(tmp_path):
    """The pressure is a hundredth of the rounding error of the energy."""
    path = paint(tmp_path, gas(4), lambda x: stream(5 + x, 8e4, 0.4), light=True)
    state = pbp.load(path, run_code=False)
    density = 5 + state.centers[0]
    assert types_in(path) == {"density": 4, "velocity": 4, "pressure": 4}
    assert state.average("pressure") == pytest.approx([0.4] * 4, rel=1e-4)
    assert state.average("density").dtype == np.float64
    for name, exact in zip(
        ("density", "momentum_x", "energy"), stream(density, 8e4, 0.4), strict=True
    ):
        assert state.average(name) == pytest.approx(exact, rel=3 * ROUNDING)
    assert state.average("momentum", (slice(1, 3),)) == pytest.approx(8e4 * density[1:3, None])


@pytest.mark.parametrize(
    ("left", "right", "doubles"),
    [
        ((1, 0, 1), (1e-50, 0, 1), ["density"]),
        ((1, 0, 1), (1, 0, 1e-42), ["pressure"]),  # it would keep three digits
        ((1e39, 0, 1e300), (1, 0, 1), ["density", "pressure"]),
        ((1, -1e39, 1e80), (1, 0, 1), ["pressure", "velocity"]),
        ((1, 1e-50, 1), (1, 0, 1), ["velocity"]),
        ((1e30, 1e8, 1e38), (1e-37, 0, 1e-37), []),  # though the energy is beyond the range
    ],
)
def test_a_field_beyond_single_precision_is_stored_in_double(tmp_path, left, right, doubles):
    def halves(x):
        return stream(*(np.where(x < 0.5, a, b) for a, b in zip(left, right, strict=True)))

    path = paint(tmp_path, gas(2), lambda x: np.array(halves(x), dtype=float), light=True)
    assert sorted(name for name, size in types_in(path).items() if size == 8) == doubles
    state = pbp.load(path)
    for name, *exact in zip(("density", "velocity_x", "pressure"), left, right, strict=True):
        assert state.average(name) == pytest.approx(exact, rel=1e-6, abs=0)
    energies = [stream(*side)[2] for side in (left, right)]
    assert state.average("energy") == pytest.approx(energies, rel=1e-6, abs=0)


def test_the_tail_of_a_velocity_costs_no_space(tmp_path):
    path = paint(tmp_path, gas(2), lambda x: stream(1, np.where(x < 0.5, 2, 1e-60), 1), light=True)
    assert types_in(path)["velocity"] == 4
    assert pbp.load(path).average("velocity_x").tolist() == [2, 0]


def test_the_conserved_variables_of_a_users_equation_need_no_code(tmp_path):
    case = pbp.Case.read("shallow_water", ["mesh.cells=[5]"])
    path = paint(tmp_path, case, lambda x: [2, 3 * x + 0.1], light=True)
    state = pbp.load(path, run_code=False)
    discharge = 3 * state.centers[0] + 0.1
    assert state.average("discharge_x") == pytest.approx(discharge, rel=ROUNDING)
    assert state.average("velocity_x") == pytest.approx(discharge / 2, rel=ROUNDING)


def test_asking_for_coefficients_names_the_cause_and_the_file_to_use(tmp_path, capsys):
    path = paint(tmp_path, gas(4), lambda x: stream(1, 0, 1), light=True)
    state = pbp.load(tmp_path)
    assert not state.has_coefficients
    with pytest.raises(pbp.InputError, match=r"only cell averages.*folder holds no state that"):
        state.read()
    paint(tmp_path, gas(4), lambda x: stream(1, 0, 1), number=1, time=1.0)
    advice = r'output.coefficients = "last".* Use .*snapshot_0001.hdf, at t = 1'
    for ask in (lambda: state.coefficients, lambda: state.evaluate("density", [0.5])):
        with pytest.raises(pbp.InputError, match=advice):
            ask()
    assert main(["plot", str(path), "--polynomial"]) == 2
    assert "snapshot_0001.hdf, at t = 1" in capsys.readouterr().err


def test_a_changed_value_or_a_replaced_file_is_noticed(tmp_path):
    state = pbp.load(paint(tmp_path, gas(4), lambda x: stream(1, 0, 1), light=True))
    path = paint(tmp_path, gas(4), lambda x: stream(2, 0, 1), light=True)
    with pytest.raises(pbp.InputError, match="replaced since it was loaded"):
        state.average("density")
    with h5py.File(path, "r+") as file:
        file["VTKHDF/CellData/density"][2] = np.nextafter(np.float32(2), np.float32(3))
    with pytest.raises(pbp.InputError, match="fails its checksum"):
        pbp.load(path).average("density")


def test_a_cut_shows_a_conserved_variable(tmp_path):
    path = paint(tmp_path, gas(4, 2), lambda x, y: [2, x + 10 * y, 0, 100], light=True)
    figure = draw_state(pbp.load(path), Options(fields=["momentum_x"], cut={"y": 0.75}))
    (curve,) = figure.axes[0].lines
    assert curve.get_ydata() == pytest.approx([7.625, 7.875, 8.125, 8.375])


def test_rounding_does_not_show_in_a_uniform_field(tmp_path):
    """Neither beside the exact solution, nor beside the last frame, which is not rounded."""
    case = gas(4, exact={"density": 0.1, "velocity": [0], "pressure": 1})
    paint(tmp_path, case, lambda x: stream(0.1, 0, 1), light=True)
    paint(tmp_path, case, lambda x: stream(0.1, 0, 1), number=1, time=1.0)
    states, options = pbp.states(tmp_path), Options(fields=["density"])
    figures = [draw_state(states[0], options), *draw_frames(states, options)]
    assert len(figures) == 3
    for figure in figures:
        lower, upper = figure.axes[0].get_ylim()
        assert lower < 0.099 and upper > 0.101


def test_a_light_snapshot_of_format_version_2_loads(tmp_path):
    """A density wave at t = 0.05. Never write this file anew."""
    path = shutil.copy(paths.DATA / "format-2" / "snapshot_0001.hdf", tmp_path)
    with h5py.File(path) as file:
        assert file["pbp"].attrs["format_version"] == 2
    state = pbp.load(path)
    assert (state.time, state.mesh.cells, state.has_coefficients) == (0.05, (10, 8), False)
    x, y = np.meshgrid(*state.centers, indexing="ij")
    amplitude = 0.2 * np.sinc(np.divide(state.mesh.spacing, 2)).prod()  # of the averages
    wave = 1 + amplitude * np.sin(np.pi * (x + y - 1.5 * state.time))
    assert state.average("density") == pytest.approx(wave, abs=1e-3)
    assert state.average("momentum_y") == pytest.approx(wave / 2, abs=1e-3)
