"""No-slip walls without diffusion: their keys, and the field lines that they tie."""

import numpy as np
import pytest
from support import plasma, solving
from support.exact import exact_means
from support.plasma import mhd
from support.solving import EULER, gas, rarely

import pbp
from pbp.equations.mhd import Mhd
from pbp.solver.boundaries.tied_lines import tied_state, with_true_drag
from pbp.solver.problem import Problem
from pbp.solver.stepping.estimate import first_step, require_sound_start
from pbp.solver.terms.divergence.paired_fluxes import paired_flux, reach

COLD = {"system": "isothermal-mhd", "sound_speed": 1}
WATER = {"system": "shallow-water"}


def wall(**keys):
    return {"kind": "no-slip", **keys}


def turned(vector, axis):
    """Its first component comes to lie along the axis."""
    return [vector[(n - axis) % 3] for n in range(3)]


def tube(equation, dim, axis, velocity, field, end, lower="no-slip", upper="no-slip", **options):
    """Plasma between two walls. Vectors begin with the component across those, `s` is the place."""
    name, count = "xyz"[axis], options.pop("cells", 32)

    def placed(vector):
        return turned(
            [each.replace("S", name) if each == str(each) else each for each in vector], axis
        )

    state = {"density": 1, "velocity": placed(velocity), "magnetic_field": placed(field)}
    state |= {"pressure": 1} if equation["system"] == "mhd" else {}
    lower, upper = (w if w == "no-slip" else wall(velocity=placed(w)) for w in (lower, upper))
    cells, box = [count if n == axis else 2 for n in range(dim)], (0, 1)
    sides = {"default": "periodic", f"{name}_lower": lower, f"{name}_upper": upper}
    return solving.case(equation, cells, state, end, box=box, boundary=sides, **options)


def distance(solver, axis, variable, exact):
    means = exact_means(solver.problem.mesh, lambda *place: exact(place[axis]))
    return abs(solving.coefficients(solver)[..., variable, 0] - means).max()


LAYOUTS = [
    (mhd(), 1, 0),
    *(rarely(mhd(), dim, axis) for dim in (2, 3) for axis in range(dim)),
    rarely(COLD, 1, 0),
]


@pytest.mark.parametrize(("equation", "dim", "axis"), LAYOUTS)
def test_a_field_that_enters_the_walls_stays_as_it_is(equation, dim, axis):
    case = tube(equation, dim, axis, [0, 0, 0], [1, 0.3, -2], 0.5, cells=6)
    with solving.every_cell_computed():
        solver = solving.started(case)
    before = solving.coefficients(solver).copy()
    solving.steps(solver, 10)
    np.testing.assert_array_equal(solving.coefficients(solver), before)


@pytest.mark.parametrize(("equation", "dim", "axis"), LAYOUTS)
def test_an_alfven_wave_comes_back_with_its_field_and_the_opposite_velocity(equation, dim, axis):
    pulse = "1e-5 * exp(-((S - 0.5) / 0.1)^2)"
    solver = solving.solved(tube(equation, dim, axis, [0, pulse, 0], [1, f"-{pulse}", 0], 1.0))
    across = (axis + 1) % 3
    for variable in (1 + across, across - 3):
        assert (
            distance(solver, axis, variable, lambda s: -1e-5 * np.exp(-100 * (s - 0.5) ** 2)) < 1e-7
        )


@pytest.mark.parametrize(("equation", "dim", "axis"), LAYOUTS)
def test_a_shaken_wall_launches_an_alfven_wave(equation, dim, axis):
    shaken = [0, 0, "1e-5 * sin(pi * t / 0.4)^4"]
    solver = solving.solved(tube(equation, dim, axis, [0, 0, 0], [1.5, 0, 0], 0.4, upper=shaken))

    def wave(s):
        return 1e-5 * np.sin(np.pi * np.maximum(s - 0.4, 0) / 0.6) ** 4

    across = (axis + 2) % 3
    assert max(distance(solver, axis, row, wave) for row in (1 + across, across - 3)) < 2e-8
    assert max(solver.statistics()["conservation_error"].values()) < 1e-13


def test_walls_that_follow_a_strong_circular_wave_keep_the_order():
    wave = ["0.5 * cos(5 * (S - t))", "0.5 * sin(5 * (S - t))"]

    def error(cells):
        velocity, field = [0, *wave], [1, *[f"-{each}" for each in wave]]
        case = tube(mhd(), 1, 0, velocity, field, 0.5, velocity, velocity, cells=cells)
        return distance(solving.solved(case), 0, 2, lambda x: 0.5 * np.cos(5 * (x - 0.5)))

    assert np.log2(error(16) / error(32)) > 2.8


@pytest.mark.parametrize(("dim", "axis"), [rarely(2, 0), rarely(2, 1)])
def test_a_solid_ties_the_lines_as_a_side_does(dim, axis):
    name, moving = "xyz"[axis], [0, 0.2, -0.1]
    case = tube(
        mhd(), dim, axis, ["0.2 * sin(7 * S)", 0.3, 0], [1, 0.5, 0], 0.2, moving, moving, cells=16
    )
    changes = {
        "mesh.lower": [-0.25 * (n == axis) for n in range(dim)],
        "mesh.upper": [1 + 0.25 * (n == axis) for n in range(dim)],
        "mesh.cells": [24 if n == axis else 2 for n in range(dim)],
        "mesh.solid": f"{name} < 0 or {name} > 1",
        "boundary": {"default": "periodic", "solid": wall(velocity=turned(moving, axis))},
    }
    sides, solid = (solving.solved(each) for each in (case, case.replace(changes)))
    inside = solving.coefficients(solid).take(range(4, 20), axis)
    np.testing.assert_allclose(inside, solving.coefficients(sides), atol=1e-11)
    assert max(solid.statistics()["conservation_error"].values()) < 1e-13


def test_a_field_that_enters_a_slip_wall_is_refused_with_the_remedy():
    case = tube(mhd(), 1, 0, [0, 0, 0], [1, 0, 0], 1)
    with pytest.raises(pbp.InputError, match=r'x_upper: .* enters the wall.*"no-slip"'):
        require_sound_start(Problem(case.replace({"boundary.x_upper": "wall"})))
    with pytest.raises(pbp.InputError, match=r'enters the solid.*boundary.solid = "no-slip"'):
        require_sound_start(Problem(case.replace({"mesh.solid": "x > 0.75"})))


def channel(sides, equation=EULER, state=None, **sections):
    state = state or gas("1 + 0.2 * sin(2 * pi * x) * y", [0.5, "0.1 * y"], 1)
    boundary = {"x_lower": "periodic", "x_upper": "periodic", "default": "no-slip", **sides}
    return solving.case(equation, [8, 6], state, 0.1, boundary=boundary, **sections)


@pytest.mark.exhaustive
def test_without_viscosity_the_gas_slips_and_the_run_says_so():
    held = solving.solved(channel({"y_upper": wall(velocity=["x", 0], temperature=3)}))
    slipping = solving.solved(channel({"default": "wall"}))
    np.testing.assert_allclose(*map(solving.coefficients, (held, slipping)), atol=1e-14)
    assert not slipping.warnings
    assert ["slips" in each for each in held.warnings] == [True, False]
    assert "boundary.y_upper has a temperature" in held.warnings[1]


def test_the_walls_read_back_as_they_were_written():
    sides = {
        "y_upper": [wall(where="x < 0.5", velocity=["sin(t) * x", 0], temperature="1 + x"), "wall"],
        "solid": wall(temperature=2),
    }
    case = channel(sides, mesh={"solid": "hypot(x - 0.5, y - 0.5) < 0.3"})
    table = case.to_dict()["boundary"]
    assert (table["y_lower"], table["solid"]) == ("no-slip", wall(temperature=2))
    assert pbp.Case.from_toml(case.to_toml()) == case
    assert "solid" not in case.replace({"boundary.solid": "wall"}).to_dict()["boundary"]


def test_an_axis_of_one_cell_between_no_slip_walls_is_not_idle():
    case = channel({}, state=gas(1, [1, 0], 1)).replace({"mesh.cells": [8, 1]})
    assert solving.possibly_idle_axes(case) == []
    assert solving.possibly_idle_axes(case.replace({"boundary.default": "wall"})) == [1]


def test_a_formula_may_vanish_on_the_wall_by_round_off():
    assert first_step(Problem(channel({"default": wall(velocity=[0, "sin(pi * y)"])}))) > 0


BLOCK, ROUND = {"solid": "x < 0.5 and y < 0.5"}, {"geometry": "axisymmetric"}
LAKE = {"depth": 1, "velocity": [0, 0]}


@pytest.mark.parametrize(
    ("sides", "options", "message"),
    [
        (
            {"y_upper": wall(velocity=[1, 0.1])},
            {},
            "velocity_y = 0.1 .* through the wall at y_upper",
        ),
        ({"default": wall(velocity=[0, "y"])}, {}, "default: .* through the wall at y_upper"),
        ({"y_upper": wall(velocity=[1])}, {}, "y_upper.velocity"),
        ({"y_upper": wall(velocity=["log(x - 0.5)", 0])}, {}, "velocity_x = nan .* not finite"),
        ({"y_upper": wall(temperature=0)}, {}, "temperature = 0 .* must be positive"),
        ({"y_upper": wall(temperature="x - 0.5")}, {}, "temperature = -0.* must be positive"),
        ({"y_upper": wall(density=1)}, {}, "takes only the velocity and temperature"),
        ({"y_upper": {"kind": "wall", "velocity": [1, 0]}}, {}, 'belongs to kind = "no-slip"'),
        ({"y_upper": wall(temperature=1)}, {"equation": WATER, "state": LAKE}, "has no energy"),
        ({}, {"equation": solving.BURGERS, "state": {"u": 1}}, "holds a fluid's velocity"),
        ({"y_lower": "no-slip"}, {"mesh": ROUND}, "y_lower: is at radius 0"),
        ({"solid": "no-slip"}, {}, "solid: is the surface of mesh.solid"),
        ({"solid": "outflow"}, {"mesh": BLOCK}, 'is "wall" or "no-slip"'),
        ({"solid": wall(velocity=[1, 0])}, {"mesh": BLOCK}, "through the solid's face"),
        ({"solid": wall(temperature=-1)}, {"mesh": BLOCK}, "solid: temperature = -1 .* must be"),
        ({"solid": wall(temperature="1 + t")}, {"mesh": BLOCK}, "but not with time"),
    ],
)
def test_unfit_walls_are_refused(sides, options, message):
    with pytest.raises(pbp.InputError, match=message):
        require_sound_start(problem := Problem(channel(sides, **options)))
        first_step(problem)


@pytest.mark.parametrize("mesh", [{}, rarely({"solid": "x > 0.75"})])
def test_a_wall_that_no_line_enters_exerts_no_drag(mesh):
    case = tube(mhd(), 1 + bool(mesh), 0, [0, 0.7, -0.2], [0, 1, 0.5], 0.3, mesh=mesh)
    solver = solving.started(case.replace({"boundary.solid": "no-slip"} if mesh else {}))
    before = solving.coefficients(solver).copy()
    solving.steps(solver)
    np.testing.assert_allclose(solving.coefficients(solver), before, atol=1e-13)


@pytest.mark.parametrize("name", ["hll", "local-lax-friedrichs"])
def test_the_state_in_a_walls_fan_is_admissible(name):
    """That is all that the proof of the bounds asks of a flux."""
    rng, flow = np.random.default_rng(3), Mhd(1, gamma=3.0)
    sizes = 10 ** rng.uniform(-2, 2, (11, 100_000))
    density, pressure = sizes[:2]
    velocity, field, moving = np.split(sizes[2:] * rng.normal(size=sizes[2:].shape), 3)
    moving[0] = 0
    inner = flow.to_conserved([density, *velocity, pressure, *field])
    states = [inner, tied_state(flow, inner, list(moving))]
    flux = with_true_drag(flow, paired_flux(name, flow, *states, 0, 0.0)[:8], states, 0)
    inner, speed = np.transpose(inner), reach(name, flow, *states, 0)[0][:, None]
    middle = inner + (plasma.flux(inner, 0, 3.0) - np.transpose(flux)) / speed
    assert plasma.is_admissible(middle)
    assert (abs(flux[0]) < 1e-7 * density * speed[:, 0]).all()
