"""Round geometries, solids, scalars and dry land in snapshots and plots, on states made by hand."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from matplotlib.colors import LogNorm
from mpi4py import MPI
from support.painted import paint
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

import pbp
from pbp.io.datasets import Slab, light_types
from pbp.io.snapshot import Header, VariableNames
from pbp.io.writer import write_snapshot
from pbp.method.basis import basis_values, inverse_mass, tensor_gauss_rule
from pbp.plotting.pictures import Options, draw_state
from pbp.solver.problem import Problem
from pbp.studies.comparison import distance, error

pytestmark = pytest.mark.filterwarnings("error")

STEP = {"mesh.solid": "x > 2 and y < 1"}
ROUND = {"mesh.geometry": "axisymmetric"}
DYE = {"equation.scalars": ["dye"], "initial.dye": 0}
BALL = {"mesh": {"lower": [0], "upper": [2], "cells": [4], "geometry": "spherical"}}


class Magnetised(pbp.Equation):
    conserved = ("mass", "drift", "field")
    vectors = ("drift", "field")
    positive = ("mass",)
    has_three_components = True

    def flux(self, u, axis):
        return list(u)

    def wave_speed(self, u, axis):
        return 1.0


def duct(changes):
    return pbp.Case(
        equation={"system": "euler", "gamma": 2},
        mesh={"lower": [0, 0], "upper": [4, 2], "cells": [8, 4]},
        time={"end": 1},
        initial={"density": 1, "velocity": [0, 0], "pressure": 1},
        boundary={"default": "wall"},
    ).replace({**changes, **({"initial.velocity": [0]} if "mesh" in changes else {})})


def save(folder, case, density=lambda r: 1 + r * r, light=False):
    """Gas of this density along the last axis, with pressure 3, speed 2 along x and dye 1/4."""
    problem = Problem(case)
    mesh, equation = problem.mesh, problem.equation
    points, weights = tensor_gauss_rule(4, mesh.dim)
    radii = mesh.coordinate(mesh.dim - 1, np.indices(mesh.cells)[-1, ..., None], points[:, -1])
    primitive = [density(radii), 2, *[0] * (mesh.dim - 1), 3, *[0.25] * ("dye" in case.to_toml())]
    values = np.stack(equation.to_conserved(primitive), axis=-2)
    stored = (values * weights) @ basis_values(2, points) * inverse_mass(2, mesh.dim)
    volumes = (weights * radii**mesh.power)[..., None, :]
    stored[..., 0] = (values * volumes).sum(axis=-1) / volumes.sum(axis=-1)
    whole = tuple(slice(0, count) for count in mesh.cells)
    stored[problem.is_solid(np.ogrid[whole])] = 0
    variables = VariableNames.of(equation)
    bounds = dict.fromkeys(("density", "pressure", *variables.scalars), (0.1, 100.0))
    header = Header(0.0, 0, case.to_toml(), mesh, 2, variables, bounds, has_solid=problem.has_solid)
    slabs = [Slab(whole, stored, problem.is_solid(np.ogrid[whole]))]
    if light:
        header = replace(header, light=light_types(equation, slabs, MPI.COMM_SELF))
    folder.mkdir(exist_ok=True)
    path = folder / "snapshot_0000.hdf"
    write_snapshot(path, header, equation, slabs, MPI.COMM_SELF)
    return pbp.load(path, run_code=False)


def under_the_step():
    return np.outer(np.arange(8) >= 4, np.arange(4) < 2)


@pytest.mark.parametrize("light", [False, True])
def test_a_plain_state_has_the_same_format_and_no_solid(tmp_path, light):
    state = save(tmp_path, duct({"gravity.acceleration": [0, "-y"]}), light=light)
    assert state.solid.shape == (8, 4)
    assert not state.solid.any()
    with h5py.File(state.path) as file:
        assert file["pbp"].attrs["format_version"] == 3


@pytest.mark.parametrize("changes", [ROUND, BALL])
def test_a_round_state_has_weighted_means_and_a_true_legendre_series(tmp_path, changes):
    state = save(tmp_path, duct(changes))
    n, faces = state.mesh.power, np.linspace(0, 2, 5)
    means = 1 + np.diff(faces ** (n + 3)) / (n + 3) / (np.diff(faces ** (n + 1)) / (n + 1))
    assert state.average("density").reshape(-1, 4)[0] == pytest.approx(means)
    plain = 1 + np.diff(faces**3) / 3 / 0.5
    assert state.coefficients[..., 0, 0].reshape(-1, 4)[0] == pytest.approx(plain)
    outer = (*[slice(None)] * (state.mesh.dim - 1), slice(1, None, 2))
    assert np.array_equal(state.read(outer), state.coefficients[outer])
    points = 2 * np.random.default_rng(0).random((20, state.mesh.dim))
    assert state.evaluate("density", points) == pytest.approx(1 + points[:, -1] ** 2)


@pytest.mark.parametrize("light", [False, True])
def test_every_field_is_nan_in_a_solid_from_a_function(tmp_path, light):
    case = duct({**DYE, "mesh.solid": lambda x, y: (x > 2) & (y < 1)})
    state, solid = save(tmp_path, case, light=light), under_the_step()
    np.testing.assert_array_equal(state.solid, solid, strict=True)
    for name in state.field_names:
        assert np.array_equal(np.isnan(state.average(name)), solid), name
    assert np.isnan(state.average("momentum", (slice(4, 6), slice(0, 2)))).all()
    assert state.average("dye_density")[~solid] == pytest.approx(
        state.average("density")[~solid] / 4
    )
    reader = vtkHDFReader()
    reader.SetFileName(str(state.path))
    reader.Update()
    dye = vtk_to_numpy(reader.GetOutput().GetCellData().GetArray("dye"))
    np.testing.assert_allclose(dye, np.where(solid.T, np.nan, 0.25).ravel())


def test_the_surface_of_a_solid_belongs_to_the_fluid(tmp_path):
    state = save(tmp_path, duct({**STEP, **DYE}))
    on_it, in_it = [[2, 0.3], [2, 0], [3, 1], [2, 1]], [[2.001, 0.3], [3, 0.5], [4, 0]]
    assert state.evaluate("density", on_it) == pytest.approx([1.09, 1, 2, 2])
    for name in ("density", "velocity", "dye"):
        assert np.isnan(state.evaluate(name, in_it)).all()
    assert not state.coefficients[state.solid].any()


def test_a_changed_mask_fails_its_checksum(tmp_path):
    path = save(tmp_path, duct(STEP)).path
    with h5py.File(path, "r+") as file:
        file["pbp/solid"][0, 0] = 1
    with pytest.raises(pbp.InputError, match="pbp/solid fails its checksum"):
        pbp.load(path).average("energy")


def test_distances_weigh_by_volume_and_skip_what_is_solid_on_either_mesh(tmp_path):
    case = duct({**ROUND, "mesh.solid": "y < 0.7"})  # up to 0.5, and to 0.75 on the finer mesh
    coarse = save(tmp_path / "coarse", case, lambda r: 1 + r)
    fine = save(tmp_path / "fine", case.replace({"mesh.cells": [16, 8]}), lambda r: 1 + 0 * r)

    def mean_radius(inner):
        return (8 - inner**3) / 3 / ((4 - inner**2) / 2)

    assert distance(coarse, fine, MPI.COMM_SELF)["density"]["l1"] == pytest.approx(
        mean_radius(0.75)
    )
    norms = error(coarse, case.initial, MPI.COMM_SELF)["density"]
    assert (norms["l1"], norms["l2"] ** 2) == pytest.approx((mean_radius(0.5), (4 + 0.25) / 2))


@pytest.mark.parametrize("options", [{}, {"polynomial": True}, {"scale": "schlieren"}])
def test_a_map_shows_a_solid_in_grey_and_no_larger_than_it_is(tmp_path, options):
    state = save(tmp_path, duct({**STEP, **ROUND, **DYE}))
    figure = draw_state(state, Options(**options))
    images = [image for axes in figure.axes for image in axes.images]
    labels = [image.colorbar.ax.get_ylabel() for image in images]
    assert labels == (["|∇ density|"] if "scale" in options else ["density", "pressure", "dye"])
    axes = images[0].axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("z", "r")
    assert images[0].get_array().mask.mean() == under_the_step().mean()
    assert "scale" in options or images[0].norm.vmin >= 1
    figure.canvas.draw()
    column, row = axes.transData.transform((3, 0.5)).astype(int)
    assert list(np.asarray(figure.canvas.buffer_rgba())[-row, column]) == [178, 178, 178, 255]


def test_a_line_shades_the_gap_of_a_solid(tmp_path):
    exact = {"density": "x", "velocity": [0, 0], "pressure": 1}
    state = save(tmp_path, duct({**ROUND, "mesh.solid": "2 < x < 3", "exact": exact}))
    axes = draw_state(state, Options(cut={"r": 0.2})).axes[0]
    (shade,) = axes.patches
    assert (shade.get_x(), shade.get_width(), axes.get_title()) == (2, 1, "r = 0.25")
    for x, values in (line.get_data() for line in axes.lines):
        assert np.array_equal(np.isnan(values), (x >= 2) & (x <= 3))
    with pytest.raises(pbp.InputError, match="axis y is given twice"):
        draw_state(state, Options(window={"r": (0, 1), "y": (0, 1)}))


@pytest.mark.parametrize("light", [False, True])
def test_a_lake_is_level_and_its_shore_is_dry(tmp_path, light):
    lake = {"system": "shallow-water", "bed": "slope * x^2"}
    changes = {"constants.slope": 0.25, "equation": lake}
    case = duct({**changes, "initial": {"depth": 1, "velocity": [0, 0]}})
    path = paint(tmp_path, case, lambda x, y: [np.maximum(1 - x * x / 4, 1e-60), 0, 0], light=light)
    state = pbp.load(path, run_code=False)
    assert not state.average("discharge").any()
    surface, depth, _ = draw_state(state, Options(cut={"y": 1})).axes
    assert surface.lines[0].get_ydata()[:4] == pytest.approx([1] * 4)
    assert surface.get_ylim()[0] < 0.03
    assert (depth.get_ylabel(), depth.get_yscale()) == ("depth", "linear")
    assert not isinstance(draw_state(state, Options()).axes[0].images[0].norm, LogNorm)
    draw_state(state, Options(scale="log")).canvas.draw()


@pytest.mark.parametrize("light", [False, True])
def test_vectors_of_three_components_on_one_axis(tmp_path, light):
    case = pbp.Case(
        equation={"system": Magnetised},
        mesh={"lower": [0], "upper": [1], "cells": [4]},
        time={"end": 1},
        initial={"mass": 1, "drift": [0, 0, 0], "field": [0, 0, 0]},
        boundary={"default": "periodic"},
    )
    state = pbp.load(paint(tmp_path, case, lambda x: range(1, 8), light=light), run_code=False)
    assert state.average("field") == pytest.approx(np.tile([5, 6, 7], (4, 1)))
    assert state.average("drift_z") == pytest.approx([4] * 4)
    assert light or state.evaluate("drift", [0.3]) == pytest.approx(np.array([[2, 3, 4]]))
    labels = [axes.get_ylabel() for axes in draw_state(state, Options()).axes]
    assert labels == ["mass", "drift_x", "field_y"]
