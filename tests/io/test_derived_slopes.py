"""Derivatives count the jumps between cells, against the fundamental theorem of calculus."""

import math

import numpy as np
import pytest
from support import launch, paths, solving
from support.painted import paint
from support.runs import assert_same_run, no_picture  # noqa: F401

import pbp

WALLS = {"default": "outflow"}


def test_derivatives_on_sod_add_up_to_the_differences_between_its_ends(tmp_path):
    slopes = {f"d_{name}": f"ddx({name})" for name in ("density", "pressure", "velocity_x")}
    changes = {"output.fields": slopes, "output.integrals": slopes, "mesh.cells": [100]}
    case = pbp.Case.read("sod").replace({**changes, "output.coefficients": "last", "time.end": 0.1})
    result = pbp.run(case, tmp_path)
    points = (np.arange(100)[:, None] + np.linspace(0.05, 0.95, 10)).ravel() / 100
    for name, exact in zip(slopes, (-0.875, -0.9, 0), strict=True):
        assert result.history[name] == pytest.approx(exact, abs=1e-10)
        assert result.state.evaluate(name, points).mean() == pytest.approx(exact, abs=1e-10)
        for state in result.states():
            assert state.average(name).mean() == pytest.approx(exact, abs=1e-6)
    at_start = result.states()[0].average("d_density")
    assert at_start[48:52] == pytest.approx([0, -43.75, -43.75, 0], abs=1e-9)
    for polynomial in (False, True):
        (axes,) = pbp.plot(result, "d_density", polynomial=polynomial).axes
        x, y = (values[np.isfinite(values)] for values in axes.lines[-1].get_data())
        assert np.trapezoid(y, x) == pytest.approx(-0.875, rel=0.01)


@pytest.mark.parametrize("boundary", ["periodic", "outflow"])
@pytest.mark.parametrize(("dim", "axis"), [(1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (3, 2)])
def test_a_sheet_on_a_face_carries_its_jump(tmp_path, dim, axis, boundary):
    """The density jumps too, so the chain rule would be wrong."""
    state = {**solving.gas(1, [0] * 3, 1), "magnetic_field": [0] * 3}
    case = solving.case({"system": "mhd"}, [6] * dim, state, boundary=boundary)
    along, across = (axis + 1) % 3, "xyz"[(axis + 2) % 3]

    def conserved(*position):
        above, u = position[axis] > 0.5, [0.0] * 8
        u[0], u[4] = 1 + 9 * above, 1000
        u[1 + along], u[5 + along] = u[0] * (3 * above - 1), 5.0 * above
        return u

    state = pbp.load(paint(tmp_path, case, conserved))
    seam = -3 * (boundary == "periodic")
    shape = [6 if each == axis else 1 for each in range(dim)]
    profile = np.broadcast_to(np.reshape([seam, 0, 3, 3, 0, seam], shape), [6] * dim)
    centres = np.stack(np.meshgrid(*state.centers, indexing="ij"), -1).reshape(-1, dim)
    expected = {f"vorticity_{across}": 3 * profile, f"current_{across}": 5 * profile}
    for name, values in {**expected, "schlieren": 9 * abs(profile), "divergence": 0}.items():
        assert state.average(name) == pytest.approx(values, abs=1e-10)
        assert state.evaluate(name, centres + 0.03) == pytest.approx(
            np.ravel(values) if np.ndim(values) else 0, abs=1e-10
        )
    whole = state.average("schlieren")
    for span in (slice(0, 1), slice(3, 4), slice(1, None, 2), slice(2, 2), slice(-2, None)):
        region = (span,) * dim
        assert np.array_equal(state.average("schlieren", region), whole[region])


def test_a_large_region_is_taken_in_slabs(tmp_path, monkeypatch):
    case = solving.case(solving.EULER, [5, 7], solving.gas(1, [0, 0], 1))
    state = pbp.load(paint(tmp_path, case, lambda x, y: [1 + x * y, y**3, np.sin(x), 99]))
    whole = state.average("vorticity")
    monkeypatch.setattr("pbp.io.evaluation.CELLS_AT_ONCE", 10)
    assert np.array_equal(state.average("vorticity"), whole)


def test_a_point_without_an_admissible_state_leaves_the_integral_right(tmp_path):
    case = solving.case(solving.EULER, [5], solving.gas(1, [0], 1), boundary=WALLS)

    def conserved(x):
        density = np.where(abs(x - 0.5) < 0.01, -0.1, 1.0)
        return [density, density * 2 * (x > 0.6), 99]

    state = pbp.load(paint(tmp_path, case, conserved))
    assert state.evaluate("divergence", state.centers[0]).mean() == pytest.approx(2)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("cells", "mesh", "axis", "area"),
    [
        ([40], {"geometry": "spherical"}, "x", math.pi * (1 + 1 / 1200)),
        ([8, 10], {"geometry": "axisymmetric"}, "y", math.pi),
        ([8, 10], {"geometry": "axisymmetric", "solid": "x > 0.75"}, "y", 0.75 * math.pi),
        ([8, 10], {"geometry": "axisymmetric", "solid": "y > 0.8"}, "x", 0.64 * math.pi),
        ([3, 4, 6], {}, "z", 1),
    ],
)
def test_a_jump_counts_over_its_true_area_and_a_solid_adds_none(cells, mesh, axis, area):
    """A sphere's jump is spread over two shells, whose mean r² is larger by Δr²/3."""
    step, slopes = f"({axis} > 0.5)", {"heap": "ddx(density)", "push": "ddx(pressure)"}
    slopes = {name: text.replace("ddx", f"dd{axis}") for name, text in slopes.items()}
    initial = solving.gas(f"1 + 2*{step}", [0] * len(cells), f"4 - 3*{step}")
    output = {"fields": slopes, "integrals": slopes}
    case = solving.case(solving.EULER, cells, initial, boundary=WALLS, mesh=mesh, output=output)
    result = pbp.run(case.replace({"time.max_steps": 0}), output=False)
    state, data = result.state, result.state.to_xarray()
    for name, jump in (("heap", 2), ("push", -3)):
        assert result.history[name] == pytest.approx([jump * area])
        volumes = data.get("cell_volume", state.mesh.cell_volume)
        assert (data[name] * volumes).sum().item() == pytest.approx(jump * area)
        assert np.array_equal(np.isnan(state.average(name)), state.solid)


ON_RANKS = """
import sys, numpy, pbp, pbp.plotting
pbp.plotting.final_picture = lambda state, picture: picture.touch()
seen = {}
def look(block):
    if block.region[0].start or block.region[1].start:
        seen[block.step] = block.region, block.average("vorticity")
state = pbp.run(pbp.Case.from_toml(sys.argv[1]), sys.argv[2], callback=look).state
for region, values in list(seen.values())[-1:]:
    assert numpy.array_equal(values, state.average("vorticity", region))
    print("compared")
"""


@pytest.mark.parametrize("ranks", [[2, 2], pytest.param([1, 3], marks=pytest.mark.exhaustive)])
@pytest.mark.exhaustive
def test_layers_on_rank_borders_and_periodic_sides_have_the_bits_of_one_rank(tmp_path, ranks):
    initial = solving.gas("1 + (y > 0.5)", ["(y > 0.5) + 0.1*random(1)", "x > 0.5"], 5)
    integrals = {"circulation": "vorticity", "upper": "vorticity * (y > 0.25) * (y < 0.75)"}
    output = {"fields": ["vorticity"], "integrals": integrals, "probes": {"a": [0.1, 0.1]}}
    case = solving.case(solving.EULER, [22, 12], initial, 0.01, output=output | {"snapshots": 1})
    alone = pbp.run(case, tmp_path / "alone")
    assert alone.history["circulation"] == pytest.approx(0, abs=1e-13)
    assert alone.history["upper"] == pytest.approx(-1, abs=0.03)
    text, count = case.replace({"mesh.ranks": ranks}).to_toml(), math.prod(ranks)
    arguments = "-m", "mpi4py", "-c", ON_RANKS, text, tmp_path / "shared"
    done = launch.run(*arguments, ranks=count, cwd=paths.TESTS)
    assert done.returncode == 0 and done.stdout.count("compared") == count - 1, done.stderr
    assert_same_run(tmp_path / "shared", alone.output)
