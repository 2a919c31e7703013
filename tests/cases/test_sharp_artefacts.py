"""Flows in which shock-capturing schemes go wrong, with default settings and along any axis."""

import itertools

import numpy as np
import pytest
from support import solving
from support.solving import EULER, gas

exhaustive = pytest.mark.exhaustive
AXES = [(dim, axis) for dim in (1, 2, 3) for axis in range(dim)]


def along(axis, dim, value, elsewhere):
    return [value if d == axis else elsewhere for d in range(dim)]


def asymmetry(solver, swaps=None):
    """The largest change of the density under a swap of two axes, over its largest value."""
    density, *_ = solving.gas_averages(solver)
    swaps = swaps or itertools.combinations(range(density.ndim), 2)
    return max(abs(density - density.swapaxes(*swap)).max() for swap in swaps) / density.max()


def implosion(cells, axes):
    """Liska and Wendroff's. The margin keeps quadrature points off the edge."""
    corner = f"{'+'.join(axes)} < 0.15 + {0.003 / max(cells)}"
    initial = gas(f"where({corner}, 0.125, 1)", [0] * len(cells), f"where({corner}, 0.14, 1)")
    return solving.case(EULER, cells, initial, 2, box=(0, 0.3), boundary="wall")


@pytest.mark.exhaustive
def test_the_implosion_stays_symmetric_to_the_bit():
    solver = solving.solved(implosion([48, 48], "xy"))
    assert np.ptp(solving.gas_averages(solver)[0]) > 0.1
    assert asymmetry(solver) == 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("degree", [1, 3])
def test_so_it_does_at_other_degrees(degree):
    solver = solving.started(implosion([19, 19], "xy").replace({"scheme.degree": degree}))
    solving.steps(solver, 100)
    assert asymmetry(solver) == 0


@pytest.mark.parametrize("axes", ["xyz", "xy", "xz", "yz"])
def test_a_3d_implosion_is_symmetric_to_round_off_after_the_first_steps(axes):
    solver = solving.started(implosion([12 if name in axes else 2 for name in "xyz"], axes))
    assert all(record.troubled_cells for record in solving.steps(solver, 3))
    assert asymmetry(solver, itertools.combinations(map("xyz".index, axes), 2)) < 1e-12


def noh(dim, count):
    axes = "xyz"[:dim]
    r = f"max(sqrt({'+'.join(f'{name}^2' for name in axes)}), 1e-30)"
    behind, inward = f"{r} < t/3", [f"-{name}/{r}" for name in axes]
    exact = gas(
        f"where({behind}, {4**dim}, (1 + t/{r})^{dim - 1})",
        [f"where({behind}, 0, {v})" for v in inward],
        f"where({behind}, {4**dim}/3, 1e-6)",
    )
    return solving.case(
        EULER | {"gamma": "5/3"},
        [count] * dim,
        gas(1, inward, 1e-6),
        0.6,
        box=(0, 0.5),
        boundary={"default": "exact"} | {f"{name}_lower": "wall" for name in axes},
        exact=exact,
    )


@pytest.mark.parametrize(
    ("dim", "count"),
    [(2, 24), *(pytest.param(*pair, marks=exhaustive) for pair in [(2, 50), (3, 12)])],
)
def test_nohs_implosion_has_no_streaks_ahead_of_its_shock(dim, count):
    solver = solving.solved(noh(dim, count))
    r = np.linalg.norm(np.meshgrid(*solver.problem.mesh.centers(), indexing="ij"), axis=0)
    ratio = solving.gas_averages(solver)[0] / (1 + 0.6 / r) ** (dim - 1)
    assert abs(ratio - 1)[r > 0.2 + 2.5 / count].max() < 0.01
    assert dim == 3 or asymmetry(solver) == 0


def test_nohs_implosion_in_3d_is_symmetric_to_round_off_after_the_first_steps():
    solver = solving.started(noh(3, 10))
    solving.steps(solver, 3)
    assert asymmetry(solver) < 1e-12


@pytest.mark.parametrize(
    ("dim", "axis", "across"),
    [
        (2, 0, "y"),
        (2, 1, "x"),
        pytest.param(3, 2, "x", marks=exhaustive),
        pytest.param(3, 1, "z", marks=exhaustive),
    ],
)
def test_quirks_shock_stays_plane(dim, axis, across):
    """At Mach 6 into rows whose density alternates by 0.1%: only that ripple stays, compressed."""
    name, density = "xyz"[axis], 1.4 * 2.4 * 36 / (0.4 * 36 + 2)
    speed, pressure = 6 * (1 - 1.4 / density), (2.8 * 36 - 0.4) / 2.4
    ripple = f"1e-3 * (2 * mod({'+'.join(f'floor({other})' for other in across)}, 2) - 1)"
    initial = gas(
        f"where({name} < 10, {density}, 1.4 * (1 + {ripple}))",
        along(axis, dim, f"where({name} < 10, {speed}, 0)", 0),
        f"where({name} < 10, {pressure}, 1)",
    )
    inflow = {"kind": "inflow", **gas(density, along(axis, dim, speed, 0), pressure)}
    sides = {"default": "wall", f"{name}_lower": inflow, f"{name}_upper": "outflow"}
    cells = along(axis, dim, 200, 1)
    for other in across:
        cells["xyz".index(other)] = 8
    case = solving.case(EULER, cells, initial, 28, box=(0, cells), boundary=sides)
    rows = np.moveaxis(solving.gas_averages(solving.solved(case))[0], axis, 0).reshape(200, -1)
    assert np.count_nonzero(rows[:, 0] > (density + 1.4) / 2) == pytest.approx(10 + 6 * 28, abs=1)
    assert np.ptp(rows, axis=1).max() <= 0.015


@pytest.mark.parametrize(
    ("dim", "axis"),
    [pytest.param(*pair, marks=[exhaustive] * (pair[0] == 3)) for pair in AXES],
)
@pytest.mark.parametrize("side", ["< 0.3", "> 0.7"])
def test_nothing_outruns_the_exact_front_of_an_expansion_into_vacuum(dim, axis, side):
    level = f"where({'xyz'[axis]} {side}, 1, 1e-12)"
    initial, cells = gas(level, [0] * dim, level), along(axis, dim, 200, 1)
    solver = solving.solved(solving.case(EULER, cells, initial, 0.05, boundary="outflow"))
    front = 2 * 1.4**0.5 / 0.4
    assert front / 2 < abs(solving.gas_averages(solver)[1]).max() <= front


@exhaustive
@pytest.mark.parametrize(("dim", "axis"), [(1, 0), (2, 1), (3, 2)])
def test_an_atmosphere_between_walls_stays_at_rest(dim, axis):
    """With no shock limiter at all, the truncation error stirs it to a speed of 1.7e-7."""
    name = "xyz"[axis]
    case = solving.case(
        EULER,
        along(axis, dim, 20, 2),
        gas(f"exp(-{name})", [0] * dim, f"exp(-{name})"),
        10,
        box=(0, 3),
        boundary="wall",
        source={"momentum": along(axis, dim, "-density", 0), "energy": f"-momentum_{name}"},
    )
    solver = solving.started(case)
    assert not any(record.troubled_cells for record in solving.steps(solver))
    assert abs(solving.gas_averages(solver)[1]).max() < 1e-6
