"""A lake or an atmosphere that starts from its saved state, on another mesh or degree."""

import numpy as np
import pytest
from mpi4py import MPI
from support import solving
from support.runs import first_state, no_picture  # noqa: F401
from support.solving import rarely

import pbp
from pbp.driver.saved_start import open_origin
from pbp.parallel.partition import Partition
from pbp.solver.initial import remapping
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.solver import Solver
from pbp.solver.storage.layout import Layout, read_region

RING = "hypot(x - 0.48, y - 0.51) - 0.3"
LAKES = {
    "beach": ("2*x - 1.03", "max(0, -bed)"),
    "hills": ("sin(9*x) + (x > 0.37)", "max(0, 1.2 - bed)"),
    "dike": ("max(0, 2 - 300 * abs(x - 0.53))", "max(0, where(x < 0.53, 1.9, 0.7) - bed)"),
    "bowl": ("(x - 0.5)^2 + (y - 0.4)^2 + 0.05 * sin(9*x*y)", "max(0, 0.15 - bed)"),
    "ring": (f"max(0, 2 - 90 * abs({RING}))", f"max(0, 1.9 - bed) * ({RING} < 0)"),
}


def lake(name, cells, depth=None):
    bed, at_rest = LAKES[name]
    initial = {"depth": depth or at_rest, "velocity": [0] * len(cells)}
    return solving.case({"system": "shallow-water", "bed": bed}, cells, initial, boundary="wall")


def moved(state, case, cells, degree=2):
    changes = {"initial": state, "mesh.cells": cells, "scheme.degree": degree, "time.end": 9}
    return open_origin(case.replace(changes))


def started(case, saved):
    solver = Solver(Problem(case), MPI.COMM_SELF)
    solver.start(saved)
    return solver


def remapped(case, saved, ranks):
    problem = Problem(case)
    scheme, partition = Scheme(problem), Partition.grid(problem.mesh.cells, ranks)
    whole = np.empty((*problem.mesh.cells, scheme.variables, scheme.modes))
    for rank in range(np.prod(ranks)):
        layout = Layout(scheme, partition, rank)
        state = layout.new_state()
        remapping.remap_initial(problem, saved, layout, state, MPI.COMM_SELF)
        whole[layout.block.slices] = read_region(layout, state, layout.block.slices)
    return whole


@pytest.mark.parametrize(
    ("name", "before", "after", "degree"),
    [
        *[(name, [20], [n], 2) for name in ("beach", "hills", "dike") for n in (80, 33, 7)],
        *[(name, [12, 11], cells, 2) for name in ("bowl", "ring") for cells in ([25, 19], [7, 8])],
        rarely("hills", [20], [20], 3),
        rarely("dike", [20], [31], 1),
    ],
)
def test_a_lake_stays_at_rest_and_at_its_level(name, before, after, degree):
    case = lake(name, before)
    solver = started(*moved(first_state(case), case, after, degree))
    solving.steps(solver, 20)
    fresh = solving.started(case.replace({"mesh.cells": after, "scheme.degree": degree}))
    found, wanted = map(solving.coefficients, (solver, fresh))
    np.testing.assert_allclose(found, wanted, atol=1e-13, rtol=0)


def test_a_faint_ripple_on_a_lake_carries_over():
    case = lake("hills", [40], "max(0, 2.5 - bed + 1e-7 * cos(3*x))")
    case = case.replace({"equation.bed": "sin(9*x)"})
    found = remapped(*moved(first_state(case), case, [57]), [1])
    wanted = solving.coefficients(solving.started(case.replace({"mesh.cells": [57]})))
    np.testing.assert_allclose(found, wanted, atol=1e-11, rtol=0)


@pytest.mark.parametrize("cells", [7, 50])
def test_a_dam_that_is_about_to_break_keeps_its_water(cells):
    case = lake("beach", [20], "(1 - bed) * (x < 0.35)")
    found = remapped(*moved(first_state(case), case, [cells]), [1])
    assert found[:, 0, 0].mean() == pytest.approx(0.35 * (2.03 - 0.35), rel=1e-13)


def test_water_in_motion_keeps_its_volume():
    case = pbp.Case.read("thacker", ["mesh.cells=[20,20]", "time.end=3"])
    state = pbp.run(case, output=False).state
    found = remapped(*moved(state, case, [33, 29]), [1, 1])
    assert found[..., 0, 0].mean() == pytest.approx(state.average("depth").mean(), rel=1e-12)


def test_a_lake_has_the_same_bits_on_any_blocks(monkeypatch):
    case = lake("ring", [12, 11])
    start = moved(first_state(case), case, [17, 9])
    whole = remapped(*start, [1, 1])
    monkeypatch.setattr(remapping, "_VALUES_AT_ONCE", 500)
    assert remapped(*start, [2, 2]).tobytes() == whole.tobytes()


@pytest.mark.parametrize(("cells", "degree"), [(50, 2), (7, 2), rarely(12, 3)])
def test_an_atmosphere_stays_at_rest(cells, degree):
    at_rest = {"density": "exp(-3*x)", "pressure": "exp(-3*x) / 3"}
    gravity = {"acceleration": [-1], "equilibrium": at_rest}
    initial = {**at_rest, "velocity": [0]}
    case = solving.case(solving.EULER, [12], initial, boundary="wall", gravity=gravity)
    solver = started(*moved(first_state(case), case, [cells], degree))
    solving.steps(solver, 40)
    assert abs(solving.coefficients(solver)[:, 1]).max() < 1e-14


def test_a_parameter_that_falls_back_to_its_default_is_refused():
    case = lake("beach", [20])
    state = first_state(case)
    with pytest.raises(pbp.InputError, match=r"equation.bed: is .2\*x - 1.03. in the state of"):
        open_origin(case.replace({"initial": state, "equation.bed": None}))
    _, saved = open_origin(case.replace({"initial": state, "equation.bed": 0}))
    assert "equation.bed was" in saved.warnings[0]


@pytest.mark.exhaustive
def test_a_round_lake_with_a_dye_keeps_its_level_where_a_pier_gives_way():
    changes = {"mesh.geometry": "axisymmetric", "mesh.solid": "hypot(x - 0.5, y - 0.4) < 0.13"}
    changes |= {"equation.scalars": ["dye"], "initial.dye": 0.25}
    case = lake("bowl", [12, 11]).replace(changes)
    found = remapped(*moved(first_state(case), case, [19, 17]), [1, 1])
    wanted = solving.coefficients(solving.started(case.replace({"mesh.cells": [19, 17]})))
    np.testing.assert_allclose(found, wanted, atol=1e-13, rtol=0)


def test_a_light_snapshot_gives_a_lake_to_single_precision(tmp_path):
    case = lake("hills", [20]).replace({"output.coefficients": "last", "time.end": 0.01})
    light = pbp.load(pbp.run(case, tmp_path, quiet=True).output, time=0)
    start, saved = moved(light, case, [20])
    assert "light snapshot" in saved.warnings[0]
    wanted = solving.coefficients(solving.started(case))
    np.testing.assert_allclose(remapped(start, saved, [1]), wanted, atol=1e-6, rtol=0)
