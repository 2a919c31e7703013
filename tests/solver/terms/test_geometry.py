"""Axisymmetric and spherical flow, against exact solutions."""

import numpy as np
import pytest
from support import solving
from support.solving import EULER, gas, rarely

import pbp

POWERS = {"axisymmetric": 1, "spherical": 2}
BLAST = 0.851072  # its shock has the radius 1 at t = 1


def shells(solver):
    """The true volume of each radial cell, per unit of length along the axis."""
    mesh = solver.problem.mesh
    radii = np.linspace(mesh.lower[-1], mesh.upper[-1], mesh.cells[-1] + 1)
    return np.diff(
        np.pi * radii**2 if mesh.geometry == "axisymmetric" else 4 / 3 * np.pi * radii**3
    )


def shock_radius(radii, density):
    """Where the density falls through the middle of its peak and the 1 ahead."""
    peak = density.argmax()
    ahead = slice(peak, peak + np.argmax(density[peak:] < 1.01) + 1)
    return np.interp(-(density[peak] + 1) / 2, -density[ahead], radii[ahead])


@pytest.mark.parametrize(("geometry", "dim"), [("spherical", 1), ("axisymmetric", 2)])
@pytest.mark.parametrize("inner", [0, 0.3])
def test_gas_at_rest_or_moving_along_the_axis_keeps_its_bits(geometry, dim, inner):
    state = gas(0.7, [1 / 3, 0][-dim:], 1.9)
    sides = {"default": "wall"} | (
        {"x_lower": "periodic", "x_upper": "periodic"} if dim > 1 else {}
    )
    case = solving.case(
        EULER, [9] * dim, state, 9, box=(inner, 1), boundary=sides, mesh={"geometry": geometry}
    )
    with solving.every_cell_computed():
        solver = solving.started(case)
    before = solving.coefficients(solver)
    solving.steps(solver, 20)
    np.testing.assert_array_equal(solving.coefficients(solver), before)
    volume = shells(solver).sum() * (1 - inner) ** (dim - 1)
    assert solver.record.totals["density"] == pytest.approx(0.7 * volume, rel=1e-14)


@pytest.mark.parametrize(
    ("geometry", "dim", "degree"),
    [
        ("spherical", 1, 2),
        ("axisymmetric", 2, 2),
        *(rarely("spherical", 1, degree) for degree in (1, 3, 4)),
        rarely("axisymmetric", 2, 3),
    ],
)
def test_a_free_expansion_converges_at_the_design_order(geometry, dim, degree):
    origin, growth = f"{'xy'[dim - 1]} / (1 + t)", f"(1 + t)^{POWERS[geometry] + 1}"
    wave = f"cos(4 * {origin})" + " * sin(2*pi*(x - t))" * (dim - 1)
    exact = gas(f"(1 + 0.3 * {wave}) / {growth}", [1, origin][-dim:], f"({growth})^-gamma")
    keys = {"mesh": {"geometry": geometry}, "scheme": {"degree": degree}, "time": {"cfl": 0.5}}

    def case_with(cells):
        return solving.case(EULER, [cells] * dim, exact, 0.2, boundary="exact", exact=exact, **keys)

    assert solving.order(case_with, "density", 8) > degree + 0.95


def test_sedovs_blast_in_one_dimension():
    solver = solving.solved(pbp.Case.read("sedov_spherical"))
    density, velocity, pressure = solving.gas_averages(solver)
    radii = (np.arange(120) + 0.5) / 100
    assert solving.coefficients(solver)[:, -1, 0] @ shells(solver) == pytest.approx(BLAST, rel=1e-7)
    assert solver.statistics()["conservation_error"]["energy"] < 1e-13
    assert shock_radius(radii, density) == pytest.approx(1, abs=0.005)
    # Towards the centre, the pressure tends to a constant and the velocity to 2r/(5γt).
    np.testing.assert_allclose(pressure[:20], 0.04873, rtol=0.01)
    np.testing.assert_allclose(velocity[:20, 0], radii[:20] / 3.5, atol=0.002)


def test_a_blast_far_smaller_than_a_cell_has_its_energy():
    solver = solving.started(pbp.Case.read("sedov_spherical", ["constants.radius=dx/100"]))
    assert solver.record.totals["energy"] == pytest.approx(BLAST, rel=1e-3)


@pytest.mark.parametrize("cells", [48, rarely(96)])
def test_sedovs_blast_is_round_in_z_and_r(cells):
    hot = f"where(hypot(x, y) < 0.1, (gamma - 1) * {BLAST} / (4/3 * pi * 0.1^3), 1e-6)"
    keys = {"box": (0, 1.2), "boundary": "wall", "mesh": {"geometry": "axisymmetric"}}
    solver = solving.started(solving.case(EULER, [cells] * 2, gas(1, [0, 0], hot), **keys))
    energy = solver.record.totals["energy"]
    assert energy == pytest.approx(BLAST / 2, rel=1e-3)
    assert solving.steps(solver)[-1].totals["energy"] == pytest.approx(energy, rel=1e-13)
    density, radii = solving.gas_averages(solver)[0], (np.arange(cells) + 0.5) * 1.2 / cells
    rays = [(radii, density[0]), (radii, density[:, 0]), (radii * 2**0.5, density.diagonal())]
    shocks = [shock_radius(*ray) for ray in rays]
    assert shocks == pytest.approx([1] * 3, abs=0.015)
    assert np.ptp(shocks) < 0.5 * 1.2 / cells


@pytest.mark.parametrize("geometry", ["spherical", rarely("axisymmetric")])
def test_nohs_plateau(geometry):
    n, cold = POWERS[geometry], 1e-6
    outside = {"x_upper": {"kind": "inflow", **gas(f"(1 + t/x)^{n}", [-1], cold)}}
    keys = {"box": (0, 0.5), "boundary": outside, "mesh": {"geometry": geometry}}
    case = solving.case(EULER | {"gamma": 5 / 3}, [100], gas(1, [-1], cold), 0.6, **keys)
    density, _, pressure = solving.gas_averages(solving.solved(case))
    np.testing.assert_allclose(density[10:38], 4 ** (n + 1), rtol=0.03)
    assert pressure[10:38].mean() == pytest.approx(4 ** (n + 1) / 3, rel=0.01)
    np.testing.assert_allclose(density[41:], (1 + 120 / np.arange(41.5, 100)) ** n, rtol=1e-3)


def difference_from_a_quarter_in_3d(cells):
    """A wall surrounds the nozzle, so that all the energy is the jet's."""
    undyed = dict.fromkeys(["equation.scalars", "initial.dye", "boundary.x_lower[0].dye"])
    case = pbp.Case.read("round_jet").replace({"mesh.cells": [2 * cells, cells], **undyed})
    nozzle = {"kind": "inflow", "where": "y < radius", **gas(5, [800, 0], 0.4127)}
    round_nozzle = nozzle | {"where": "hypot(y, z) < radius", "velocity": [800, 0, 0]}
    in_3d = {
        "mesh": {"lower": [0] * 3, "upper": [0.5, 0.25, 0.25], "cells": [2 * cells, cells, cells]},
        "initial.velocity": [0, 0, 0],
        "boundary.x_lower": [round_nozzle, "wall"],
        "boundary.y_lower": "wall",
        "boundary.z_lower": "wall",
    }
    plane = solving.solved(case.replace({"boundary.x_lower": [nozzle, "wall"]}))
    quarter = solving.solved(case.replace(in_3d))
    ours, theirs = solving.gas_averages(plane)[0], solving.gas_averages(quarter)[0][..., 0]
    heads = [np.flatnonzero(density[:, 0] > 10).max() for density in (ours, theirs)]
    assert abs(heads[0] - heads[1]) <= 1
    injected = np.pi * 0.05**2 * 0.5 * 5 * 800**3 * 0.001
    assert plane.record.totals["energy"] == pytest.approx(injected, rel=1e-3)
    assert 4 * quarter.record.totals["energy"] == pytest.approx(injected, rel=0.01)
    return abs(ours - theirs).mean() / theirs.mean()


@pytest.mark.exhaustive
def test_the_round_jet_converges_to_the_jet_in_3d():
    coarse, fine = map(difference_from_a_quarter_in_3d, (15, 30))
    assert fine < 0.6 * coarse < 0.1


@pytest.mark.parametrize(
    ("geometry", "dim", "scheme"),
    [
        ("spherical", 1, {}),
        ("axisymmetric", 2, {}),
        *(rarely("spherical", 1, {"degree": degree}) for degree in (1, 3, 4)),
        rarely("spherical", 1, {"preset": "paper"}),
    ],
)
@pytest.mark.parametrize("speed", [7, 2000])
def test_gas_that_leaves_a_vacuum_at_the_centre_runs_on(geometry, dim, scheme, speed):
    state, keys = gas(1, [0, speed][-dim:], 1), {"mesh": {"geometry": geometry}, "scheme": scheme}
    case = solving.case(EULER, [2, 40][-dim:], state, 10 / speed, boundary="outflow", **keys)
    solver = solving.solved(case)
    found = solver.statistics()
    assert max(found["conservation_error"].values()) < 1e-13
    assert found["minimum"]["density"] > 1e-60  # far from underflow
    assert solving.gas_averages(solver)[0].max() < 0.01
