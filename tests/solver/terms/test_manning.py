"""Manning's friction, against normal depths, kinematic waves and exact profiles."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import cutting, solving
from support.solving import rarely

import pbp

G = 9.81
FALL = {"kind": "far-field", "depth": 0, "velocity": [0]}


def water(cells, depth, velocity, end, manning=0.03, bed=0, **keys):
    equation = {"system": "shallow-water", "manning": manning, "bed": bed}
    return solving.case(equation, cells, {"depth": depth, "velocity": velocity}, end, **keys)


def averages(solver):
    return np.moveaxis(solving.coefficients(solver)[..., 0], -1, 0)


def normal_depth(discharge, slope):
    return (0.03 * discharge / slope**0.5) ** 0.6


def river(discharge, slope, end, **keys):
    sides = {"x_lower": {"kind": "flow-rate", "discharge": discharge}, "x_upper": "outflow"}
    return water([25], 0, [0], end, bed=f"-{slope} * x", box=(0, 1000), boundary=sides, **keys)


@pytest.mark.parametrize("cfl", [1, 0.3])
@pytest.mark.parametrize(("discharge", "slope"), [(0.5, 1e-3), (0.01, 0.01), (1e-4, 0.05)])
def test_a_river_floods_its_bed_and_settles_at_its_normal_depth_at_any_step(discharge, slope, cfl):
    depth = normal_depth(discharge, slope)
    solver = solving.solved(river(discharge, slope, 6000 * depth / discharge, time={"cfl": cfl}))
    np.testing.assert_allclose(averages(solver).T, [[depth, discharge]] * 25, rtol=1e-6)
    books = solver.statistics()
    assert max(books["conservation_error"].values()) < 1e-10
    assert books["minimum"]["depth"] >= 0


@pytest.mark.parametrize("cells", [10, 50, 200])
@pytest.mark.exhaustive
def test_rain_runs_off_a_slope_as_a_kinematic_wave(cells):
    """The finest mesh begins to see the drawdown before the brink, which that wave lacks."""
    keys = {"box": (0, 100), "boundary": {"x_lower": "wall", "x_upper": FALL}}
    case = water([cells], 0, [0], 1500, bed="0.01 * (100 - x)", source={"depth": 1e-5}, **keys)
    solver, x = solving.started(case), (np.arange(cells) + 0.5) * 100 / cells
    for time in (300, 1500):
        while solver.time < time:
            solver.advance(time)
        exact = np.minimum(1e-5 * x, (1e-5 * time) ** (5 / 3) * 0.1 / 0.03)
        depth, discharge = averages(solver)
        is_smooth = abs(x - exact[-1] / 1e-5) > 5 * (time < 1500)
        is_smooth &= (x < 98) | (cells < 200)
        np.testing.assert_allclose(discharge[is_smooth], exact[is_smooth], rtol=0.01)
        is_smooth[[0, -1]] = False
        sheet = normal_depth(exact, 0.01)
        np.testing.assert_allclose(depth[is_smooth], sheet[is_smooth], rtol=0.01)
    assert solver.record.totals["depth"] == pytest.approx(0.481, rel=0.01)


@pytest.mark.parametrize(("discharge", "slope"), [(0.05, 1e-3), (0.02, 5e-4)])
def test_a_coarse_mesh_keeps_the_discharge_in_the_drawdown_before_a_fall(discharge, slope):
    def rise(_, h):
        return (slope - (0.03 * discharge) ** 2 / h ** (10 / 3)) / (1 - discharge**2 / (G * h**3))

    brink = 1.01 * np.cbrt(discharge**2 / G)
    profile = solve_ivp(rise, (2000, 0), [brink], "Radau", rtol=1e-7, dense_output=True).sol
    exact = profile(np.arange(0.5, 2000))[0].reshape(10, -1).mean(axis=1)
    sides = {"x_lower": {"kind": "flow-rate", "discharge": discharge}, "x_upper": FALL}
    case = water([10], 0, [0], 1e5, bed=f"-{slope} * x", box=(0, 2000), boundary=sides)
    depth, found = averages(solving.solved(case))
    np.testing.assert_allclose(found, discharge, rtol=0.05)
    np.testing.assert_allclose(depth, exact, rtol=0.05)


def decayed(speed, manning, depth, time):
    return 1 / (1 / speed + G * manning**2 * time / depth ** (4 / 3))


@pytest.mark.parametrize(("integrator", "order"), [("ssprk-dg3", 3), ("ssprk-dg4", 4)])
@pytest.mark.exhaustive
def test_a_stream_decays_at_the_integrators_order(integrator, order):
    def error(step):
        time = {"step": step, "integrator": integrator}
        solver = solving.solved(water([4], 0.5, [2], 100, box=(0, 1e3), time=time))
        return abs(averages(solver)[1] / 0.5 - decayed(2, 0.03, 0.5, 100)).max()

    assert np.log2(error(2) / error(1)) > order - 0.2


@pytest.mark.parametrize("depth", [1e-2, 1e-6, 1e-30])
@pytest.mark.exhaustive
def test_stiff_friction_neither_reverses_a_stream_nor_shortens_the_step(depth):
    solver, free = (
        solving.started(water([20], depth, [1], 1e3, n, box=(0, 1e3))) for n in (0.1, 1e-9)
    )
    assert solver.advance(1e3).time == free.advance(1e3).time
    speeds = [1]
    while solver.time < 1e3:
        speeds.append(averages(solver)[1, 0] / depth)
        solver.advance(min(solver.time + 20, 1e3))
    assert min(speeds) >= 0
    assert (np.diff(speeds) <= 0).all()
    last = averages(solver)[1] / depth
    np.testing.assert_allclose(last, decayed(1, 0.1, depth, 1e3), rtol=0.15, atol=1e-15)


def varied_river(cells, degree, manning):
    """MacDonald's method: the bed under which a chosen depth is steady."""
    depth = "((1 + 0.3 * sin(x / 100))^(-0.3))"
    roughness, lost = {
        False: (0.03, "x - 30 * cos(x / 100)"),
        True: (
            "0.03 * sqrt(1 + x / 500)",
            "(1 + x/1000) * x - 30 * (1 + x/500) * cos(x/100) + 6 * sin(x/100)",
        ),
    }[manning]
    bed = f"-{depth} - 0.5 / (9.81 * {depth}^2) - 0.03^2 * ({lost})"
    state = {"depth": depth, "velocity": [f"1 / {depth}"]}
    sides = {"x_lower": {"kind": "flow-rate", "discharge": 1}, "x_upper": "exact"}
    keys = {"box": (0, 1000), "boundary": sides, "exact": state, "scheme": {"degree": degree}}
    return water([cells], *state.values(), 3000, roughness, bed, **keys)


@pytest.mark.parametrize(("degree", "varies"), [(2, False), rarely(1, True), rarely(3, True)])
def test_a_varied_river_converges_at_full_order(degree, varies):
    assert solving.order(lambda n: varied_river(n, degree, varies), "depth", 40) > degree + 0.8


def test_a_lake_stays_at_rest():
    bed = "max(0, 0.25 - 5 * (x - 0.5)^2)"
    sides = {"x_lower": {"kind": "flow-rate", "discharge": 0}, "x_upper": "wall"}
    solver = solving.solved(water([37], "max(0, 0.2 - bed)", [0], 2, 0.1, bed, boundary=sides))
    assert abs(solving.coefficients(solver)[:, 1]).max() < 1e-14


@pytest.mark.exhaustive
def test_still_water_sleeps_and_a_stream_does_not():
    still, stream = (solving.started(water([200], 1, [speed], 1)) for speed in (0, 1))
    assert solving.skipped_share(still) > 0.8
    assert solving.skipped_share(stream) == 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("depth", [1, 1e-3])
def test_friction_is_the_same_in_every_direction(depth):
    def velocity(*start):
        solver = solving.solved(water([3, 3], depth, start, 50, box=(0, 1e3), time={"step": 5}))
        return averages(solver)[1:, 0, 0] / depth

    speed = velocity(1, 0)[0]
    np.testing.assert_allclose(velocity(-0.6, 0.8), [-0.6 * speed, 0.8 * speed], rtol=1e-12)


@pytest.mark.exhaustive
def test_a_flood_over_rough_land_has_the_same_bits_on_any_ranks_and_across_restarts():
    inlet = {"kind": "flow-rate", "discharge": "0.5 + t / 50", "where": "31 < y < 58"}
    keys = {"box": (0, 100), "boundary": {"default": "wall", "x_lower": [inlet]}}
    land = "where(y > 50, 0.1, 0.02)", "0.2 * sin(x / 9) * cos(y / 7) - x / 50"
    case = water([27, 9], "max(0, -1 - bed)", [0, 0], 99, *land, **keys)
    alone, shared = (cutting.Job(case, ranks).steps(25).outcome() for ranks in (1, 6))
    assert alone.digest == shared.digest
    solving.assert_resuming_changes_no_bit(case, 8)


@pytest.mark.parametrize("manning", [-0.01, "0.5 - x", "where(abs(x - 0.5) < 1e-9, -1, 0)"])
def test_a_negative_roughness_is_refused(manning):
    with pytest.raises(pbp.InputError, match=r"equation\.manning.*cannot be negative"):
        solving.started(water([5], 1, [0], 1, manning))


def test_a_constant_of_that_name_may_still_serve_a_source():
    equation, still = {"system": "shallow-water"}, {"depth": 1, "velocity": [0]}
    keys = {"constants": {"manning": 0.03}, "source": {"discharge": ["-manning * discharge_x"]}}
    assert not solving.case(equation, [4], still, **keys).ambiguities
    with pytest.raises(pbp.InputError, match=r"but equation\.manning is 0"):
        pbp.run(solving.case(equation, [4], still, constants={"manning": 0.03}), output=False)
