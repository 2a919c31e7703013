"""The same bits however the mesh is cut, down to blocks that are thinner than the WENO halo."""

import pytest
from mpi4py import MPI
from support import on_ranks, schemes, solving, stiff
from support.schemes import each
from support.solving import gas

import pbp

pytestmark = [pytest.mark.mpi(min_size=4), pytest.mark.usefixtures("gauss_points_only")]
WORLD = MPI.COMM_WORLD
each_preset = each(schemes.EULER_2D, schemes.SHARP_2D)

JET = {"kind": "inflow", "where": "abs(y - 0.4 - 9*t) < 0.3", **gas("5 + t", [30, 3], 0.4)}
SIDES = {
    "periodic": "periodic",
    "wall": "wall",
    "mixed": {"default": "outflow", "y_upper": "wall", "x_lower": [JET, {"kind": "wall"}]},
}


def blast(scheme, cells, **sections):
    inside = "+".join(f"({axis} - 0.3)^2" for axis in "xyz"[: scheme.dim]) + " < 0.08"
    velocity = [1, -2, 0.5][: scheme.dim]
    initial = gas(f"where({inside}, 1, 0.01) * (1 + x)", velocity, f"where({inside}, 100, 0.01)")
    return scheme.case(cells, initial, **sections)


def compare(case, ranks, steps=2):
    """Returns the outcome on one rank."""
    cut = on_ranks.outcome(case.replace({"mesh.ranks": ranks}), steps, WORLD)
    alone = WORLD.bcast(on_ranks.outcome(case, steps) if WORLD.rank == 0 else None)
    WORLD.bcast(cut).assert_same_bits(alone)
    assert any(record.troubled_cells for record in alone.records[1:])
    return alone


@pytest.mark.parametrize(
    ("cells", "ranks", "sides"),
    [
        ([5, 6], [4, 1], "mixed"),
        ([9, 4], [1, 4], "wall"),
        ([3, 5], [2, 2], "periodic"),
        ([3, 5], [2, 2], "mixed"),
    ],
)
@each(schemes.EULER_2D, schemes.EULER_P3, schemes.SHARP_P3)
def test_blocks_thinner_than_the_halo(scheme, cells, ranks, sides):
    compare(blast(scheme, cells, boundary=SIDES[sides]), ranks, steps=1)


@pytest.mark.parametrize("sides", ["periodic", "wall"])
@each(schemes.EULER_P5, schemes.SHARP_P5)
def test_a_halo_that_is_deeper_than_the_mesh(scheme, sides):
    compare(blast(scheme, [4], boundary=sides), [4], steps=1)


@each(schemes.EULER_P1, schemes.EULER_TVB, schemes.SHARP_P1)
def test_other_fluxes_and_limiters(scheme):
    compare(blast(scheme, [19, 11], boundary=SIDES["mixed"]), [2, 2])


@each(schemes.EULER_3D, schemes.SHARP_3D)
def test_edges_and_corners_in_3d(scheme):
    compare(blast(scheme, [9, 3, 5]), [1, 2, 2])


@each(schemes.BURGERS, schemes.SHARP_BURGERS)
def test_a_scalar_finds_its_bounds_on_all_ranks(scheme):
    initial = {"u": "where(hypot(x - 0.3, y - 0.3) < 0.2, -1, sin(3*x) * sin(2*y))"}
    compare(scheme.case([19, 11], initial), [2, 2])


@each_preset
def test_all_ranks_redo_a_step_that_fails_on_some(scheme):
    assert compare(blast(scheme, [19, 11], time={"cfl": 30}), [2, 2]).rejected_steps


@pytest.mark.parametrize(
    "changes",
    [
        {"scheme.bound_limiter": False},
        {"boundary.x_lower[0].pressure": "where(t > 0 and y < 0.3, -1, 1)"},
    ],
    ids=["cell", "inflow"],
)
@each_preset
def test_a_failure_on_some_ranks_gives_all_the_message_of_one(scheme, changes):
    case = scheme.case([19, 11], gas(1, [0, 0], 1e-3), boundary=SIDES["mixed"])
    messages = []
    for comm in (WORLD, MPI.COMM_SELF):
        with pytest.raises(pbp.RunError) as failure:
            solving.steps(solving.started(case.replace(changes), comm), 20)
        messages.append(str(failure.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    ("scheme", "cells", "ranks"),
    [
        (schemes.SHARP_1D, [157], [4]),
        pytest.param(schemes.SHARP_2D, [37, 19], [2, 2], marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_a_source_that_is_stiff_on_some_ranks(scheme, cells, ranks):
    compare(stiff.cloud(scheme, cells), ranks, steps=6)


def test_an_axis_of_one_cell_is_idle_on_all_ranks_or_on_none():
    for density in ("where(x < 0.5, 1, 0.1)", "where(x < 0.5, 1, 0.1) + (x > 0.9) * y"):
        compare(schemes.SHARP_2D.case([20, 1], gas(density, [1, 0], 1), box=(0, [1, 0.01])), [4, 1])


def test_all_ranks_name_the_cell_that_puts_the_end_out_of_reach():
    case = schemes.SHARP_2D.case([8, 8], gas(1, [0, 0], "1 + 1e9 * (x > 0.75 and y > 0.5)"), 1e9)
    solvers = [solving.started(case, comm) for comm in (WORLD, MPI.COMM_SELF)]
    for solver in solvers:
        solving.steps(solver, 1)
    assert solvers[0].warnings == solvers[1].warnings != []
