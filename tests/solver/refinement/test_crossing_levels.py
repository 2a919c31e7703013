"""Flows that pass through fixed levels, against exact solutions."""

import numpy as np
import pytest
from support import solving
from support.refining import fixed, leaves, refined

import pbp


def vortex_error(degree, cells):
    """It starts on the finest level, and leaves it through seams across x and across y."""
    changes = [f"scheme.degree={degree}", f"mesh.cells=[{cells}, {cells}]", "time.end=2"]
    case = fixed(pbp.Case.read("vortex", changes), 1, where="-8 < x < 0 and -2 < y < 1")
    solver = solving.solved(case)
    assert max(solver.statistics()["conservation_error"].values()) < 1e-14
    return solver.errors()["density"]["l1"]


@pytest.mark.parametrize("degree", [solving.rarely(1), 2, solving.rarely(3)])
def test_a_vortex_keeps_its_order(degree):
    assert np.log2(vortex_error(degree, 64) / vortex_error(degree, 128)) > degree + 0.75


def shock_at(mach):
    """The density, velocity and pressure behind one that enters gas with a sound speed of 1."""
    density = 1.4 * 2.4 * mach**2 / (0.4 * mach**2 + 2)
    return density, mach * (1 - 1.4 / density), (2.8 * mach**2 - 0.4) / 2.4


def sound_pulses(axis, **refinement):
    """Behind a Mach 10 shock: the area of the pulse from its start, and of that from x = 0.5."""
    name, (density, speed, pressure) = "xy"[axis], shock_at(10)
    behind = f"({name} < 0.1)"
    velocity = [f"{behind} * {speed * (d == axis)}" for d in (0, 1)]
    state = solving.gas(
        f"where({behind}, {density}, 1.4)", velocity, f"where({behind}, {pressure}, 1)"
    )
    sides = {
        "default": "periodic",
        f"{name}_lower": {"kind": "inflow", **state},
        f"{name}_upper": "wall",
    }
    case = solving.case(solving.EULER, [[128, 2], [2, 128]][axis], state, 0.08, boundary=sides)
    refinement["where"] = refinement["where"].replace("x", name)
    solver = solving.solved(refined(case, 1, **refinement))
    keys, series = leaves(solver)
    level, cells = solver.tree.place(keys)
    place = (cells[axis] + 0.5) / (128 << level)
    pressures = solver.problem.equation.to_primitive(list(series[:, :, 0].T))[-1]
    excess = (pressures / pressure - 1) / 4.0**level
    return [abs(excess[abs(place - centre) < 0.08]).sum() for centre in (0.4, 0.65)]


@pytest.mark.parametrize("where", ["x < 0.5", "x > 0.5"])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_strong_shock_leaves_no_more_echo_than_conservation_demands(axis, where):
    """A shock that changes its width sheds the difference of the two meshes' starting pulses."""
    start, noise = sound_pulses(axis, where="0", adaptive=False)
    assert sound_pulses(axis, where=where, adaptive=False)[1] < 0.5 * start + noise
    assert sound_pulses(axis, where=where)[1] < noise


@pytest.mark.parametrize(
    ("where", "most"), [("x < 0.45", 0.5), ("y < 0.45", 0.5), ("abs(x + y - 0.6 - 6*t) < 0.1", 3)]
)
def test_cold_gas_keeps_its_slopes_at_seams_and_in_new_cells(where, most):
    """Ahead of Noh's shock, the pressure is far less than the energy of a cell's shear."""
    box = {"mesh.lower": [0.2, 0.2], "mesh.upper": [0.7, 0.7], "mesh.cells": [32, 32]}
    ahead = {"exact": solving.gas("1 + t/r", ["-x/r", "-y/r"], "cold"), "time.end": 0.1}
    sides = {"boundary.x_lower": "outflow", "boundary.y_lower": "outflow"}
    case = pbp.Case.read("noh").replace({**box, **ahead, **sides})
    coarse, crossing = (
        solving.solved(each).errors()["density"]["l1"] for each in (case, fixed(case, 1, where))
    )
    assert crossing < most * coarse


@pytest.mark.exhaustive
def test_the_implosion_has_nearly_the_error_of_its_finest_mesh():
    case = pbp.Case.read("noh")
    finest, adaptive = (
        solving.solved(each).errors()["density"]["l1"]
        for each in (case, refined(case.replace({"mesh.cells": [25, 25]})))
    )
    assert adaptive < 1.25 * finest
