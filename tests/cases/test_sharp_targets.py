"""How sharp, and how free of ringing, the default settings are."""

import numpy as np
import pytest
from support import riemann, solving
from support.exact import density_error
from support.solving import rarely

import pbp

SOD = (1, 0, 1), (0.125, 0, 0.1), 0.2
LAX = (0.445, 0.698, 3.528), (0.5, 0, 0.571), 0.13


@pytest.mark.parametrize(
    ("name", "cells", "target"),
    [
        ("shu_osher", [200], 0.025),
        ("leblanc", [900], 4e-4),
        ("sedov2d", [48, 48], 0.048),
        pytest.param("sedov2d", [96, 96], 0.048, marks=pytest.mark.exhaustive),
        ("mach2000", [240, 120], 0.13),
    ],
    ids=str,
)
def test_error_of_the_density(name, cells, target):
    case = pbp.Case.read(name).replace({"mesh.cells": cells})
    density, *_ = solving.gas_averages(solving.solved(case))
    assert density_error(case, density) <= target


@pytest.mark.parametrize(("left", "right", "end"), [SOD, LAX], ids=["sod", "lax"])
def test_a_shock_tube_hardly_rings(left, right, end):
    """An overshoot is beyond the exact density within five cells, as a share of its range."""
    rho, v, p = (f"where(x < 0.5, {a}, {b})" for a, b in zip(left, right, strict=True))
    case = solving.case(solving.EULER, [200], solving.gas(rho, [v], p), end, boundary="outflow")
    density, *_ = solving.gas_averages(solving.solved(case))
    x = (np.arange(200 * 20) + 0.5) / (200 * 20)
    exact = riemann.solution(left, right, (x - 0.5) / end)[0].reshape(200, -1).mean(axis=1)
    assert abs(np.diff(density)).sum() <= 1.04 * abs(np.diff(exact)).sum()
    near = np.lib.stride_tricks.sliding_window_view(np.pad(exact, 5, "edge"), 11)
    overshoot = np.maximum(density - near.max(axis=1), near.min(axis=1) - density)
    assert overshoot.max() <= 0.01 * np.ptp(exact)


def vortex(degree, cells, preset="sharp"):
    """The errors of the density, and the most cells that a limiter changed in a step."""
    changes = {"scheme.preset": preset, "scheme.degree": degree, "mesh.cells": [cells] * 2}
    solver = solving.started(pbp.Case.read("vortex").replace(changes))
    limited = max(record.troubled_cells + record.scaled_cells for record in solving.steps(solver))
    return solver.errors()["density"], limited


@pytest.mark.parametrize("degree", [rarely(1), 2, rarely(3)])
@pytest.mark.parametrize("cells", [32, 64])
def test_the_vortex_is_no_less_accurate_than_with_the_papers_scheme(degree, cells):
    (ours, _), (papers, _) = vortex(degree, cells), vortex(degree, cells, "paper")
    assert ours["l1"] <= papers["l1"]
    assert ours["l2"] <= papers["l2"]


@pytest.mark.parametrize("degree", [rarely(1), 2, rarely(3)])
@pytest.mark.parametrize("cells", [20, 80])
def test_a_density_wave_is_about_as_accurate_as_with_the_papers_scheme(degree, cells):
    """HLLC alone has 1.3 to 1.45 times the paper's error at the odd degrees."""
    exact = solving.gas("1 + 0.2 * sin(2 * pi * (x - t))", [1], 1)
    case = solving.case(solving.EULER, [cells], exact, 1, exact=exact)
    ours, papers = (
        solving.solved(case.replace({"scheme.preset": preset, "scheme.degree": degree})).errors()
        for preset in ("sharp", "paper")
    )
    assert ours["density"]["l2"] <= (1.03 if degree % 2 else 1) * papers["density"]["l2"]


@pytest.mark.parametrize(("degree", "coarse", "fine"), [(1, 128, 192), (2, 64, 96), (3, 64, 96)])
def test_the_vortex_has_the_design_order_and_is_never_troubled_on_a_fine_mesh(degree, coarse, fine):
    (before, _), (after, limited) = vortex(degree, coarse), vortex(degree, fine)
    assert np.log(before["l2"] / after["l2"]) / np.log(fine / coarse) > degree + 1
    assert limited == 0
