"""States on bounds, jumps, thin meshes, and problems that are as extreme as doubles allow."""

import numpy as np
import pytest
from support import reference, schemes, solving
from support.solving import gas, rarely

import pbp

GASES = [scheme for scheme in schemes.SHARED if scheme.system == "euler"]
each_scalar = schemes.each(*(scheme for scheme in schemes.SHARED if scheme.is_scalar))
each_gas = schemes.each(*GASES)
each_burgers = schemes.each(schemes.BURGERS, schemes.SHARP_BURGERS)


def assert_positive(solver, scheme):
    """By the solver's own account of all stages, and by evaluating the final state anew."""
    assert min(solver.statistics()["minimum"].values()) > 0
    traces = reference.face_values(solving.coefficients(solver), scheme.degree)
    assert (scheme.law.positive_part(traces) > 0).all()


@each_scalar
@pytest.mark.parametrize(("value", "bounds"), [(0.3, [0.3, 1]), (0.3, [0, 0.3]), (0.3, None)])
def test_a_constant_on_a_bound_stays_there(scheme, value, bounds):
    solver = solving.solved(scheme.case([9, 3], {"u": value}, bounds=bounds))
    statistics, values = solver.statistics(), solving.coefficients(solver)
    assert statistics["rejected_steps"] == 0
    assert statistics["minimum"] == statistics["maximum"] == {"u": value}
    assert (values[..., 0] == value).all()
    assert not values[..., 1:].any()


@each_scalar
@pytest.mark.parametrize(("low", "high"), [(0, 1), (-1, 0.8), (0.1, 0.3), (1, 1 + 1e-9)])
def test_the_flux_sees_values_inside_the_bounds_exactly(scheme, low, high):
    disc = {"u": f"where(hypot(x - 0.5, y - 0.5) < 0.3, {high}, {low})"}
    statistics = solving.solved(scheme.case([27, 21], disc)).statistics()
    assert statistics["rejected_steps"] == 0
    assert (statistics["minimum"]["u"], statistics["maximum"]["u"]) == (low, high)


@each_scalar
@pytest.mark.parametrize("low", [0.0, 0.1])
def test_an_average_within_round_off_of_a_bound(scheme, low):
    solver = solving.started(scheme.case([9, 4], bounds=[low, 1]))
    rng, values = np.random.default_rng(0), solving.coefficients(solver)
    values[:] = rng.normal(size=values.shape) * 10.0 ** rng.integers(-20, 1, (9, 4, 1, 1))
    values[..., 0] = low + np.spacing(low) * rng.integers(0, 4, (9, 4, 1))
    solving.load(solver, values)
    np.testing.assert_array_equal(solving.coefficients(solver)[..., 0], values[..., 0])
    assert solver.record.minimum["u"] >= low
    assert min(record.minimum["u"] for record in solving.steps(solver, 20)) >= low


@each_gas
@pytest.mark.parametrize("heat", [1e-12, 1e-14])
def test_an_average_pressure_within_round_off_of_zero(scheme, heat):
    """The internal energy is some thousands, or some tens, of last places of the total."""
    cold = gas("1 + 0.9*sin(2*pi*x)", [1, 0.5, 0.25][: scheme.dim], heat)
    solver = solving.started(scheme.case([17, 3, 2][: scheme.dim], cold, 10))
    solving.steps(solver, 50)
    assert solver.time > 0.01
    assert min(solver.statistics()["minimum"].values()) > 0


@pytest.mark.parametrize("rule", ["auto", "bp", "classic", "standard"])
@each_burgers
def test_with_no_wave_speed_a_step_goes_straight_to_the_output_time(scheme, rule):
    solver = solving.started(scheme.case([9, 3], {"u": 0}, 7, time={"step": rule}))
    records = [solver.advance(2.0), solver.advance(7.0)]
    assert [(record.time, record.wave_speeds) for record in records] == [(2, (0, 0)), (7, (0, 0))]
    assert not solving.coefficients(solver).any()


@each_burgers
def test_an_inflow_that_starts_later_is_not_stepped_over(scheme):
    pulse = {"kind": "inflow", "u": "where(0.3 < t < 0.5, 1, 0)"}
    case = scheme.case([40, 2], {"u": 0}, boundary={"default": "outflow", "x_lower": pulse})
    solver = solving.solved(case)
    assert solver.record.totals["u"] == pytest.approx(0.2 / 2, rel=0.15)
    assert (solver.statistics()["minimum"]["u"], solver.statistics()["maximum"]["u"] <= 1) == (
        0,
        True,
    )


@each_gas
@pytest.mark.parametrize("test", ["x < 0.3", "x <= 0.3"])
def test_a_jump_on_a_face_reaches_neither_cell(scheme, test):
    jump = gas(f"where({test}, 1, 1e-10)", [0] * scheme.dim, f"where({test}, 1e10, 1)")
    values = solving.coefficients(solving.started(scheme.case([10, 2, 2][: scheme.dim], jump)))
    assert (values[:3, ..., 0, 0] == 1).all()
    assert (values[3:, ..., 0, 0] == 1e-10).all()
    assert not values[..., 1:].any()


@each_gas
@pytest.mark.parametrize("place", [0.302, 0.33, 0.35, 0.398])
def test_a_jump_inside_a_cell_is_projected_to_an_admissible_state(scheme, place):
    test, rest = f"x < {place}", [0] * (scheme.dim - 1)
    jump = gas(
        f"where({test}, 1, 1e-10)", [f"where({test}, 0, -9)", *rest], f"where({test}, 1, 1e-12)"
    )
    solver = solving.started(scheme.case([10, 2, 2][: scheme.dim], jump))
    assert_positive(solver, scheme)
    # The quadrature misplaces the jump by less than the space between its points.
    assert solver.record.totals["density"] == pytest.approx(place, abs=0.1 / (scheme.degree + 2))


@pytest.mark.parametrize("boundary", ["periodic", "wall", "outflow"])
@pytest.mark.parametrize(
    ("tube_scheme", "dim", "axis"),
    [
        *((schemes.SHARP_1D, 2, axis) for axis in range(2)),
        *(rarely(schemes.SHARP_1D, 3, axis) for axis in range(3)),
        rarely(schemes.EULER_1D, 2, 1),
    ],
    ids=str,
)
def test_a_mesh_one_cell_thick_gives_the_1d_solution(tube_scheme, dim, axis, boundary):
    def averages(dim, axis):
        name = "xyz"[axis]
        tube = gas(f"where({name} < 0.5, 1, 0.125)", [0] * dim, f"where({name} < 0.5, 1, 0.1)")
        cells = [20 if d == axis else 1 for d in range(dim)]
        sides = {"default": boundary, f"{name}_lower": "wall", f"{name}_upper": "outflow"}
        case = tube_scheme._replace(dim=dim).case(
            cells, tube, 0.1, boundary=sides, time={"step": 2e-3}
        )
        return solving.coefficients(solving.solved(case))[..., [0, 1 + axis, -1], 0].squeeze()

    np.testing.assert_allclose(averages(dim, axis), averages(1, 0), rtol=0, atol=1e-12)


@each_gas
@pytest.mark.parametrize("boundary", ["periodic", "wall", "outflow"])
def test_a_mesh_of_one_cell(scheme, boundary):
    pressure = " + ".join(["1", *"xyz"[: scheme.dim]])
    initial = gas("where(x < 0.4, 1, 0.01)", [0.3] * scheme.dim, pressure)
    solver = solving.solved(scheme.case([1] * scheme.dim, initial, boundary=boundary))
    assert_positive(solver, scheme)
    assert max(solver.statistics()["conservation_error"].values()) < 1e-14


def extreme_problem(scheme, seed):
    """Slanted regions with density and pressure ratios up to 1e10, at Mach numbers up to 1e4."""
    rng = np.random.default_rng(seed)
    axes = "xyz"[: scheme.dim]

    def random_state():
        exponents = rng.choice([-10, 0, *rng.uniform(-10, 0, 3)], 2)
        density, pressure = (10.0**exponents).tolist()
        mach, direction = (
            rng.choice([0, 1e4, *10 ** rng.uniform(-1, 4, 3)]),
            rng.normal(size=len(axes)),
        )
        speed = mach * (1.4 * pressure / density) ** 0.5
        return [density, *(speed * direction / np.linalg.norm(direction)).tolist(), pressure]

    values = random_state()
    for _ in range(rng.integers(1, 4)):
        side = "+".join(f"{rng.normal()}*({axis} - {rng.uniform(0.2, 0.8)})" for axis in axes)
        pairs = zip(random_state(), values, strict=True)
        values = [f"where({side} > 0, {new}, {old})" for new, old in pairs]
    boundary = {}
    for axis in axes:
        kinds = (
            rng.choice(["wall", "outflow", "inflow"], 2) if rng.integers(3) else ["periodic"] * 2
        )
        for end, kind in zip(("lower", "upper"), kinds, strict=True):
            density, *velocity, pressure = random_state()
            given = gas(density, velocity, pressure) if kind == "inflow" else {}
            boundary[f"{axis}_{end}"] = {"kind": str(kind), **given}
    cells = rng.integers(*[(20, 60), (8, 18), (4, 8)][scheme.dim - 1], scheme.dim).tolist()
    return scheme.case(cells, gas(values[0], values[1:-1], values[-1]), boundary=boundary)


@pytest.mark.parametrize(
    ("scheme", "seed"),
    [
        (schemes.marked if turn < 3 else rarely)(scheme, len(GASES) * turn + number)
        for number, scheme in enumerate(GASES)
        for turn in range(30 if scheme.is_sharp else 6)
    ],
    ids=str,
)
def test_random_extreme_problems_finish(scheme, seed, request):
    """Each runs until the fastest of its first waves could have crossed half of the box."""
    if seed >= len(GASES) or scheme.dim == 3:
        request.getfixturevalue("gauss_points_only")
    case = extreme_problem(scheme, seed)
    end = 0.5 / max(solving.started(case).record.wave_speeds)
    solver = solving.started(case.replace({"time.end": end}))
    assert not solver.warnings
    solving.steps(solver, 20_000)
    assert solver.time == end
    assert_positive(solver, scheme)
    assert max(solver.statistics()["conservation_error"].values()) < 1e-12


@pytest.mark.parametrize(("preset", "dim"), [("sharp", 2), rarely("sharp", 3), rarely("paper", 1)])
def test_a_limited_pressure_stands_out_from_the_round_off_of_the_energy(preset, dim):
    """A jump inside a cell at Mach 1e4, where 1e-8 of the pressure is the energy's last bit."""
    state = gas(1, [1e4] * dim, f"where({'xyz'[dim - 1]} < 0.4, 1e-3, 1)")
    scheme = {"preset": preset, "shock_limiter": "none"}
    cells = [2] * (dim - 1) + [4]
    case = solving.case(solving.EULER, cells, state, scheme=scheme)
    traces = reference.face_values(solving.coefficients(solving.started(case)), 2)
    heat, energy = reference.Gas(1.4).positive_part(traces)[..., 1] / 0.4, traces[..., -1]
    assert (heat > 8 * np.spacing(energy)).all()


def test_the_jet_fails_without_limiters_and_keeps_its_last_good_state(tmp_path):
    changes = {
        "scheme.shock_limiter": "none",
        "scheme.bound_limiter": False,
        "mesh.cells": [48, 24],
    }
    expected = r"t = \S+: cell \[0, \d+\] at x = .*pressure = -.*scheme.bound_limiter = true"
    with pytest.raises(pbp.RunError, match=expected):
        pbp.run(pbp.Case.read("mach2000").replace(changes), tmp_path, quiet=True)
    saved = pbp.load(tmp_path)
    assert saved.step < 10
    assert saved.average("pressure").min() > 0
