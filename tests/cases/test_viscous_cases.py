"""The shipped cases with diffusion, against solutions from other codes."""

import pytest
from support import solving

import pbp
from pbp.studies.references import FineMesh, polynomial_averages

pytestmark = pytest.mark.exhaustive

# Zhou, Xu and Liu (2018), on 1500 × 750 cells: the density along the floor, by x.
FLOOR = {
    0.3030: 39.84,
    0.5230: 52.65,
    0.6577: 36.96,
    0.7317: 108.39,
    0.7957: 59.44,
    0.8617: 117.65,
    0.9437: 96.43,
    0.9883: 81.85,
}


def test_the_viscous_tube_has_the_published_densities_on_its_floor(tmp_path):
    case = pbp.Case.read("viscous_tube").replace({"output.snapshots": 1})
    state = pbp.run(case, output=tmp_path, quiet=True).state
    found = state.evaluate("density", [[x, 0] for x in FLOOR])
    assert found == pytest.approx(list(FLOOR.values()), rel=0.03)


def test_the_shear_layers_come_near_their_reference():
    case = pbp.Case.read("kelvin_helmholtz").replace({"mesh.cells": [24, 48]})
    coefficients = solving.coefficients(solving.solved(case))
    fine, density = FineMesh(case), coefficients[..., :1, :]
    assert fine.error(polynomial_averages(fine.mesh, density, case.scheme.degree)) < 1.3e-3
