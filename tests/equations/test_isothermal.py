"""The isothermal gas, against exact solutions."""

from itertools import pairwise

import numpy as np
import pytest
from support import isothermal_tubes as tubes
from support import solving
from support.cutting import Job
from support.on_ranks import outcome
from support.solving import rarely

import pbp
from pbp.equations import Isothermal

GAS = {"system": "isothermal", "sound_speed": 1}
DYED = GAS | {"scalars": ["dye"]}


def averages(case):
    """Of the conserved variables, indexed [variable, x, y, z], and the solver."""
    solver = solving.solved(case)
    return np.moveaxis(solving.coefficients(solver)[..., 0], -1, 0), solver


def assert_solves(left, right, most, cells=200, dim=1, axis=0, **scheme):
    """`most` is the density's L1 error, over its variation and the width of a cell."""
    case = tubes.tube_case(left, right, cells, dim, axis, scheme=scheme)
    u, solver = averages(case)
    u = np.moveaxis(u, 1 + axis, 1).reshape(1 + dim, cells, -1)
    exact = tubes.averages(left, right, np.linspace(-1, 1, cells + 1) / case.time.end)[..., None]
    assert abs(u[0] - exact[0]).sum(axis=0).max() < most * abs(np.diff(exact[0, :, 0])).sum()
    for d in range(dim):
        ends = [left[1], right[1], tubes.star_state(left, right)[1]]
        ends = ends if d == axis else [left[2], right[2]]
        margin = 0.1 * (np.ptp(ends) + 1) if d == axis else 0.2 * np.ptp(ends)
        assert min(ends) - margin < (u[1 + d] / u[0]).min()
        assert max(ends) + margin > (u[1 + d] / u[0]).max()
    return solver


HARD_TUBES = {
    "into-vacuum": ((1, 0, 0), (1e-12, 0, 0)),
    "parting": ((1, -100, 0), (1, 100, 0)),
    "meeting": ((1, 10, 0), (1, -10, 0)),
    "running-shock": ((1e4, 99.99, 0), (1, 0, 0)),
    "slow-shock": ((1, 99, 0), (1e4, -0.99, 0)),
}


@pytest.mark.parametrize("tube", [*HARD_TUBES.values(), *map(tubes.random_tube, range(2000, 2012))])
def test_tubes_are_right_to_a_cell_at_the_physical_step(tube):
    solver = assert_solves(*tube, most=1)
    assert solver.step <= 115  # 100 at the exact solution's speeds


@pytest.mark.parametrize("degree", [2, rarely(3)])
def test_no_expansion_shock_stays_at_a_sonic_point(degree):
    for speed, decades, gain in (
        np.random.default_rng(7).uniform([0, 0.3, 0], [1, 3, 4], (20, 3)).tolist()
    ):
        assert_solves((1, speed, 0), (10**-decades, speed + gain, 0), 1, 100, degree=degree)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "scheme",
    [
        {"degree": 1},
        {"degree": 3},
        {"preset": "paper"},
        {"shock_limiter": "tvb", "flux": "hll"},
        {"flux": "local-lax-friedrichs"},
    ],
)
def test_other_schemes_solve_them_too(scheme):
    for seed in range(2020, 2026):
        assert_solves(*tubes.random_tube(seed), most=1.5, **scheme)


@pytest.mark.parametrize(("dim", "axis"), [rarely(2, 1), rarely(3, 2)])
def test_tubes_with_shear_along_other_axes(dim, axis):
    for seed in range(2030, 2035):
        assert_solves(*tubes.random_tube(seed), most=1, cells=100, dim=dim, axis=axis)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(2040, 2044))
def test_oblique_tubes(seed):
    """The sides' errors do not reach the middle, where each cell is judged by its diagonal."""
    (left, right), cells = tubes.random_tube(seed), 64
    end, ahead = 0.25 / (tubes.fastest(left, right) + max(abs(left[2]), abs(right[2]))), "x + y > 0"

    def jump(of):
        return f"where({ahead}, {of(right)}, {of(left)})"

    velocity = [jump(lambda s, sign=sign: (s[1] + sign * s[2]) / 2**0.5) for sign in (-1, 1)]
    start = {"density": jump(lambda s: s[0]), "velocity": velocity}
    u, _ = averages(solving.case(GAS, [cells] * 2, start, end, box=(-1, 1), boundary="outflow"))
    fine = (np.arange(16 * cells) + 0.5) / (8 * cells) - 1
    exact = tubes.solution(left, right, np.add.outer(fine, fine) / (2**0.5 * end))[0]
    exact, found = (np.diag(a)[16:48] for a in (exact.reshape(64, 16, 64, 16).mean((1, 3)), u[0]))
    assert abs(found - exact).sum() < abs(np.diff(exact)).sum()


def test_the_built_in_exact_solution_agrees_with_an_independent_one():
    x = np.linspace(-0.99, 0.99, 301)
    for left, right in map(tubes.random_tube, range(8)):
        case = tubes.tube_case(left, right, dim=2, exact={"riemann": True})
        found = np.broadcast_arrays(*case.exact([x, 0 * x], case.time.end))
        np.testing.assert_allclose(found, tubes.solution(left, right, x / case.time.end), rtol=1e-9)


@pytest.mark.parametrize("degree", [rarely(1), 2, rarely(3)])
def test_a_steepening_wave_has_full_order(degree):
    """A simple wave: v = ln ρ + 3 is constant along x = (v + 1)·t."""
    constants = {"v0": "3 + 0.3*sin(2*pi*(x - 4*t))"}
    for n in range(1, 14):
        constants[f"v{n}"] = f"3 + 0.3*sin(2*pi*(x - (v{n - 1} + 1)*t))"
    wave = {"density": "exp(v13 - 3)", "velocity": ["v13"]}

    def case_with(cells):
        sections = {"exact": wave, "constants": constants, "scheme": {"degree": degree}}
        return solving.case(GAS, [cells], wave, 0.1, **sections)

    assert solving.order(case_with, "density", 40) > degree + 0.85


def stream(density, speed):
    return {"kind": "inflow", "density": density, "velocity": [speed, 0]}


def test_a_shear_layer_at_rest_stays_sharp():
    start = {"density": 1, "velocity": [0, "where(x < 0.5, 20, -5)"]}
    u, _ = averages(solving.case(GAS, [8, 2], start, 0.2))
    assert (u[2, :, 0] == [20] * 4 + [-5] * 4).all()


@pytest.mark.parametrize(
    ("mach", "speed", "place", "degree"),
    [(10, 0.1, 0.5, 2), (100, -0.2, 0.5, 2), (100, 0, 0.5, 2), rarely(30, 0, 0.5125, 3)],
)
def test_a_slow_shock_grows_no_carbuncle(mach, speed, place, degree):
    ahead, behind = stream(1, mach + speed), stream(mach**2, 1 / mach + speed)
    start = {
        "density": f"where(x < {place}, 1, {mach**2}) * (1 + 1e-4*sin(977*y*y + 331*x))",
        "velocity": [f"where(x < {place}, {mach + speed}, {1 / mach + speed})", 0],
    }
    sides = {"x_lower": ahead, "x_upper": behind, "y_lower": "periodic", "y_upper": "periodic"}
    case = solving.case(GAS, [32, 16], start, 1.5, box=(0, [1, 0.5]), boundary=sides)
    u, _ = averages(case.replace({"scheme.degree": degree}))
    assert np.ptp(u[0], axis=1).max() < 0.02 * mach**2


def stirred(cells, end):
    axes = "xyz"[: len(cells)]
    waves = [f"8*sin(2*pi*({a} + 2*{b})) + 8*cos(2*pi*{b})" for a, b in pairwise(axes + "x")]
    return solving.case(GAS, cells, {"density": "1 + x*(1 - x)", "velocity": waves}, end)


@pytest.mark.parametrize("cells", [[24, 20], rarely([12, 10, 10])])
def test_supersonic_turbulence_keeps_its_step_and_its_books(cells):
    solver = solving.started(stirred(cells, 0.1))
    speeds = [max(record.wave_speeds) for record in solving.steps(solver)]
    assert max(speeds) < 1.2 * 17  # the fastest wave at the start
    assert max(solver.statistics()["conservation_error"].values()) < 1e-13


def test_the_bits_are_the_same_on_any_ranks_and_across_restarts():
    case = stirred([19, 9], 1).replace({"boundary.default": "outflow"})
    Job(case, 4).steps(8).outcome().assert_same_bits(outcome(case, 8))
    solving.assert_resuming_changes_no_bit(case, 3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("side", ["wall", "outflow"])
def test_a_round_atmosphere_with_a_solid_and_a_dye_stays_at_rest(side):
    rest = {"density": "exp(-3*(x^2 + y^2))"}
    case = solving.case(
        DYED | {"sound_speed": 2},
        [12, 10],
        rest | {"velocity": [0, 0], "dye": "x > 0.25"},
        boundary={"default": side, "y_lower": "wall"},
        mesh={"geometry": "axisymmetric", "solid": "x > 0.75 and y < 0.3"},
        gravity={"acceleration": ["-24*x", "-24*y"], "equilibrium": rest},
    )
    assert pbp.Case.from_toml(case.to_toml()).to_dict()["gravity"]["equilibrium"] == rest
    state = pbp.run(case, output=False, quiet=True).state
    assert np.nanmax(state.average("mach")) < 1e-14
    np.testing.assert_allclose(state.average("pressure"), 4 * state.average("density"))
    np.testing.assert_allclose(state.average("dye")[:, -1], [0] * 3 + [1] * 9, atol=1e-13)


@pytest.mark.exhaustive
def test_a_spherical_wind_under_gravity_has_full_order():
    """It has v = 2r, and the pull that this needs."""
    wind = {"density": "1 / x^3", "velocity": ["2*x"]}

    def case_with(cells):
        sections = {"gravity": {"acceleration": ["4*x - 3/x"]}, "mesh": {"geometry": "spherical"}}
        return solving.case(
            GAS, [cells], wind, box=(1, 2), boundary="exact", exact=wind, **sections
        )

    assert solving.order(case_with, "density", 16) > 2.85


@pytest.mark.exhaustive
def test_gas_that_turns_with_the_frame_has_full_order():
    """Its own rotation adds 1 to the frame's 2."""
    disc = {"density": "exp(4.5*(x^2 + y^2))", "velocity": ["-y", "x"]}

    def case_with(cells):
        sections = {"rotation": {"rate": 2}, "exact": disc, "boundary": "exact"}
        return solving.case(GAS, [cells] * 2, disc, 0.3, box=(-0.5, 0.5), **sections)

    assert solving.order(case_with, "density", 12) > 2.8


@pytest.mark.exhaustive
def test_a_stiff_drag_and_a_sink_act_as_they_should():
    source = {"density": "-density", "momentum": ["-1e4*(momentum_x - density)"]}
    u, _ = averages(solving.case(GAS, [8], {"density": 1, "velocity": [30]}, source=source))
    np.testing.assert_allclose(u.T, [np.exp(-1) * np.array([1, 1e4 / 9999])] * 8, rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("outside", "mach"), [(0.9, (-2 * np.log(0.9)) ** 0.5), (0.1, 1)])
def test_a_reservoir_feeds_a_pipe_until_it_chokes(outside, mach):
    densities = {"x_lower": 1, "x_upper": outside}
    sides = {side: {"kind": "reservoir", "density": value} for side, value in densities.items()}
    start = {"density": outside, "velocity": [0]}
    u, _ = averages(solving.case(GAS | {"sound_speed": 2}, [20], start, 20, boundary=sides))
    np.testing.assert_allclose(u[1], 2 * mach * np.exp(-(mach**2) / 2), rtol=1e-3)


def test_a_far_field_gives_the_exact_state_on_its_face():
    gas = Isothermal(1, sound_speed=1.0)
    for left, right in map(tubes.random_tube, range(300)):
        inner, far = (np.array([[s[0]], [s[0] * s[1]]]) for s in (left, right))
        outer = gas.to_primitive(gas.state_towards_far_field(inner, far, 0, 1.0))
        if left[1] < 1 or right[1] <= -1:  # a supersonic stream sweeps other gas away
            exact = tubes.solution(left, right, np.zeros(1))[:2]
            np.testing.assert_allclose(outer, exact, rtol=1e-8)


def test_gas_from_a_vessel_sends_only_a_wave_into_the_domain():
    gas, entered = Isothermal(1, sound_speed=1.0), 0
    for density, mach in np.random.default_rng(0).uniform([-3, -1], [1, 2], (200, 2)):
        inner = np.exp(density) * np.array([[1], [mach]])
        outer = np.ravel(gas.to_primitive(gas.state_from_vessel(inner, [1.0, 0.0], 0, 1.0)))
        if -1 < outer[1] < 0:
            entered += 1
            assert outer[0] == pytest.approx(np.exp(-(outer[1] ** 2) / 2))
            assert tubes.star_state((np.exp(density), mach), outer) == pytest.approx(outer)
    assert entered > 30


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"initial.pressure": 1}, r"initial.pressure: .* takes none, since it is sound_speed\^2"),
        ({"boundary.x_lower": stream(1, 0) | {"pressure": 1}}, "x_lower.pressure: .* takes none"),
        ({"boundary.x_lower": {"kind": "pressure", "pressure": 1}}, 'write kind = "reservoir"'),
        ({"gravity": {"acceleration": [0], "equilibrium": {"pressure": 1}}}, "takes none"),
        ({"equation.sound_speed": 0}, "sound_speed: must be positive"),
        ({"equation.sound_speed": None}, "sound_speed: is missing"),
    ],
)
def test_mistakes_are_named(change, cause):
    with pytest.raises(pbp.InputError, match=cause):
        tubes.tube_case(*HARD_TUBES["meeting"]).replace(change)


@pytest.mark.exhaustive
def test_a_density_that_underflows_ends_the_run_with_the_cause():
    start, gas = {"density": 1e-250, "velocity": [0]}, GAS | {"sound_speed": 0.02}
    case = solving.case(gas, [20], start, 100, boundary="wall", gravity={"acceleration": [-1]})
    with pytest.raises(pbp.RunError, match="can thin out without limit"):
        solving.solved(case)
