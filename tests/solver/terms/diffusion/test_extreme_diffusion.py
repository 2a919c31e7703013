"""Viscous, conducting gas on extreme problems: right, positive, and not stalled by a vacuum."""

import numpy as np
import pytest
from scipy.special import beta
from support import viscous_tubes
from support.solving import (
    EULER,
    assert_resuming_changes_no_bit,
    case,
    coefficients,
    gas,
    gas_averages,
    rarely,
    started,
    steps,
)
from support.viscous_tubes import Tube, random_tube

import pbp


def finished(problem, most=3000):
    solver = started(problem)
    records = steps(solver, most)
    assert solver.time == problem.time.end
    density, _, pressure = gas_averages(solver)
    assert min(density.min(), pressure.min()) > 0
    return solver, records


def error(tube, solver):
    expected = viscous_tubes.reference(tube, 100, 8)
    return viscous_tubes.distance(tube, coefficients(solver)[..., 0].T, expected)


def work(solver):
    """In stages, of which a super-stage costs about half."""
    carry = solver.carry()
    return carry["counts"]["stages"] + carry.get("diffusion", {}).get("super_stages", 0) / 2


def is_held_back(solver):
    return any("too thin to be a continuum" in text for text in solver.carry()["warnings"].values())


@pytest.mark.parametrize("seed", [0, 21, 40, 206, *map(rarely, [2, 10, 11, 22, 30, 42, 57])])
def test_a_random_tube_agrees_with_finite_volumes(seed):
    tube = random_tube(seed)
    assert error(tube, finished(tube.case(100))[0]) < 0.02


def void(density, reynolds):
    return Tube((1.0, 0.0, 1.0), (density, 0.0, density), 1.4, reynolds, 0.72)


@pytest.mark.parametrize("density", [1e-6, 1e-14])
@pytest.mark.parametrize("reynolds", [1e3, 1e8])
def test_a_void_stalls_no_run_and_leaves_the_dense_gas_right(density, reynolds):
    tube = void(density, reynolds)
    viscous, inviscid = (finished(each.case(100))[0] for each in (tube, tube.inviscid()))
    assert work(viscous) < 20 * work(inviscid)
    assert error(void(1e-6, reynolds), viscous) < 0.02
    assert is_held_back(viscous) or density * reynolds > 1


def test_thin_gas_that_bears_the_pressure_diffuses_in_full():
    tube = Tube((1.0, 0.0, 1.0), (1e-5, 0.0, 2.0), 1.4, 1e5, 10)
    assert not is_held_back(finished(tube.case(100))[0])


def test_resuming_beside_a_void_changes_no_bit():
    assert is_held_back(assert_resuming_changes_no_bit(void(1e-10, 1e3).case(100), 8))


@pytest.mark.exhaustive
def test_a_corona_conducts_in_full():
    """At 1e-7 of the base's density, its diffusivity is its sound speed times the domain."""
    initial = gas("where(x < 0.1, 1, 1e-7)", [0], "where(x < 0.1, 1, 2e-5)")
    diffusion = {"conductivity": "4e-6 * (temperature / 200)**2.5"}
    solver, _ = finished(case(EULER, [100], initial, 1e-3, boundary="wall", diffusion=diffusion))
    assert not is_held_back(solver)


@pytest.mark.exhaustive
def test_a_heat_front_keeps_the_pace_of_zeldovich_and_kompaneets():
    """∂T/∂t = ∂(T^2.5·∂T/∂x)/∂x, so fast that the gas stands still. It starts as a hot slab."""
    power, heat, end = 2.5, 0.02, 1e-5
    initial = gas(1, [0], "where(x < 0.02, 1, 1e-10)")
    diffusion = {"conductivity": "2.5e8 * temperature**2.5"}
    solver, _ = finished(case(EULER, [100], initial, end, boundary="wall", diffusion=diffusion))
    area = beta(0.5, 1 + 1 / power) / 2  # under (1 − ξ²)^(1/n), from 0 to 1
    front = (2 * (power + 2) / power * 1e8 * end * (heat / area) ** power) ** (1 / (power + 2))
    shape = np.maximum(1 - ((np.arange(10_000) + 0.5) / 10_000 / front) ** 2, 0) ** (1 / power)
    exact = heat / (area * front) * shape.reshape(100, -1).mean(axis=1)
    density, _, pressure = gas_averages(solver)
    assert abs(pressure / density - exact).sum() < 0.01 * exact.sum()


@pytest.mark.parametrize(
    ("name", "cells", "unit_viscosity"),
    [
        rarely("leblanc", [150], 3),
        rarely("sedov_spherical", [40], 1),
        rarely("sedov2d", [16, 16], 1),
    ],
)
def test_a_blast_conserves_and_tends_to_the_inviscid_one(name, cells, unit_viscosity):
    plain = pbp.Case.read(name).replace({"mesh.cells": cells, "boundary.default": "wall"})
    inviscid, gaps = gas_averages(finished(plain)[0])[0], []
    for reynolds in (1e2, 1e5, 1e8):
        diffusion = {"viscosity": unit_viscosity / reynolds, "prandtl": 0.72}
        solver, records = finished(plain.replace({"diffusion": diffusion}))
        first, last = ([records[n].totals[key] for key in ("density", "energy")] for n in (0, -1))
        assert last == pytest.approx(first, rel=1e-12)
        density = gas_averages(solver)[0]
        assert density == pytest.approx(density.T, rel=1e-6)
        gaps.append(abs(density - inviscid).sum() / inviscid.sum())
    assert gaps[2] < gaps[1] < gaps[0]
    assert gaps[2] < 0.01
