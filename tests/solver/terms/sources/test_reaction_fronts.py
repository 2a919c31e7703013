"""A reaction front moves at its speed, or the case is refused."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from support import solving
from support.solving import gas

import pbp
from pbp.solver.problem import Problem
from pbp.solver.solver import Solver

exhaustive = pytest.mark.exhaustive
SWITCHED, SMOOTH = "where(u > a, k * (1 - u), -k * u)", "-k * u * (u - 1) * (u - a)"


def front(source, rate, threshold=0.5, initial="x < 0.3", velocity=(1,), cells=(100,)):
    equation = {"system": "advection", "velocity": list(velocity), "bounds": [0, 1]}
    sections = {"source": {"u": source}, "constants": {"k": rate, "a": threshold}}
    return solving.case(equation, cells, {"u": initial}, 0.4, boundary="outflow", **sections)


@pytest.mark.parametrize("threshold", [0.5, 0.25, 0.7])
@pytest.mark.parametrize("initial", ["x < 0.3", "0.5 - 0.5 * tanh((x - 0.3) / 0.01)"])
@pytest.mark.parametrize(
    ("source", "slow"),
    [(SWITCHED, [1, 4]), solving.rarely(SMOOTH, [1, 25])],
    ids=["where", "cubic"],
)
def test_a_front_has_its_speed_or_is_refused(source, slow, initial, threshold):
    for rate in [*slow, 50, 150, 400, 1e3, 1e7]:
        try:
            solver = solving.solved(front(source, rate, threshold, initial))
        except (pbp.InputError, pbp.RunError) as error:
            assert "wrong speed" in str(error)
            assert rate not in slow
        else:
            assert solver.record.totals["u"] == pytest.approx(0.7, abs=0.025)


def test_the_refusal_comes_before_any_step_and_names_the_cell_and_a_mesh_that_serves():
    with pytest.raises(pbp.InputError, match=r"cell \[29\] at x = 0.295.* 3 times finer"):
        solving.started(front(SWITCHED, 200))
    solver = solving.solved(front(SWITCHED, 200, cells=[600]))
    assert solver.record.totals["u"] == pytest.approx(0.7, abs=0.02)


def test_a_front_that_does_not_move_may_be_thin():
    solver = solving.solved(front(SWITCHED, 1e6, velocity=[0]))
    assert solver.record.totals["u"] == pytest.approx(0.3)


def test_a_run_that_was_saved_without_the_check_goes_on_with_a_warning():
    slow = solving.started(front(SWITCHED, 1))
    carry = json.loads(json.dumps(slow.carry()))
    del carry["refuses_unresolved_data"], carry["front_sightings"], carry["front_lead"]
    solver = Solver(Problem(front(SWITCHED, 1e6)), MPI.COMM_SELF)
    solver.resume(solving.coefficients(slow).__getitem__, carry)
    solving.steps(solver, 20)
    (warning,) = solver.warnings
    assert "wrong speed" in warning


@exhaustive
def test_a_front_across_another_axis_is_refused():
    with pytest.raises(pbp.InputError, match="wrong speed"):
        solving.started(front(SWITCHED, 1e4, 0.5, "y > 0.7", [0, -1], [3, 20]))


LIT_BY_A_TRACE, LOGISTIC = "where(u > a, k * (1 - u), 0)", "k * u * (1 - u)"
BUMP = "max(0, 1 - ((x - 0.2) / 0.1)**2)**2"


def exact_total(source, rate, threshold):
    """Of the bump at the end, along its characteristics."""
    u = np.maximum(0, 1 - np.linspace(-2, 8, 100_001) ** 2) ** 2
    left = (1 - u) * np.exp(-0.4 * rate)
    return (u / (u + left) if source == LOGISTIC else np.where(u > threshold, 1 - left, u)).mean()


@pytest.mark.parametrize("cells", [100, 400])
@pytest.mark.parametrize(
    ("source", "threshold", "slow"),
    [
        (LIT_BY_A_TRACE, 0.0, 0),
        (LIT_BY_A_TRACE, 1e-8, 0),
        (LIT_BY_A_TRACE, 0.05, 0.5),
        solving.rarely(LOGISTIC, 0.0, 5),
    ],
)
def test_a_front_that_its_tail_lights_has_its_speed_or_is_refused(source, threshold, slow, cells):
    for rate in (0.5, 2, 5, 15, 30, 150):
        try:
            solver = solving.solved(front(source, rate, threshold, BUMP, cells=[cells]))
        except (pbp.InputError, pbp.RunError) as error:
            assert "wrong speed" in str(error)
            assert rate > slow
        else:
            exact = exact_total(source, rate, threshold)
            assert solver.record.totals["u"] == pytest.approx(exact, abs=0.02)


def test_a_restart_keeps_the_lead_that_a_front_has_gained():
    case = front(LIT_BY_A_TRACE, 2, 1e-3, BUMP)
    with pytest.raises(pbp.RunError, match="faint tail") as whole:
        solving.solved(case)
    first = solving.started(case)
    solving.steps(first, 5)
    assert first.carry()["front_lead"][0] > 0
    second = solving.resumed(first)
    with pytest.raises(pbp.RunError) as resumed:
        solving.steps(second, 1000)
    assert str(resumed.value) == str(whole.value)


@exhaustive
def test_a_tail_that_lights_a_front_across_another_axis_is_refused():
    case = front(LIT_BY_A_TRACE, 1, 0.0, "y > 0.7", [0, -1], [3, 100])
    with pytest.raises(pbp.RunError, match="faint tail"):
        solving.solved(case)


@exhaustive
@pytest.mark.parametrize("rate", [2, 40])
def test_a_tail_that_lights_a_scalar_in_a_gas_is_refused(rate):
    case = solving.case(
        solving.EULER | {"scalars": ["c"]},
        [64],
        gas(1, [1], 0.5) | {"c": "abs(x - 0.5) < 0.2"},
        0.3,
        boundary="periodic",
        source={"c_density": "where(c > 0.002, k * density * (1 - c), 0)"},
        constants={"k": rate},
    )
    with pytest.raises(pbp.RunError, match="wrong speed"):
        solving.solved(case)


def detonation(rate):
    """Chapman and Jouguet's for the heat 25, which runs at 7.1247."""
    burnt, burning = (
        "where(x < 0.1, {}, {})".format,
        "where(pressure > 1.5 * density, k * fuel_density, 0)",
    )
    state = gas(burnt(1.6812, 1), [burnt(2.8867, 0)], burnt(21.5672, 1)) | {"fuel": burnt(0, 1)}
    source = {"fuel_density": f"-{burning}", "energy": f"25 * {burning}"}
    equation = solving.EULER | {"scalars": ["fuel"]}
    return solving.case(
        equation, [400], state, 0.1, boundary="outflow", source=source, constants={"k": rate}
    )


@exhaustive
def test_a_detonation_runs_at_its_speed_if_its_reaction_spans_cells():
    energy = solving.coefficients(solving.solved(detonation(1200)))[:, 2, 0]
    assert ((energy > 10).sum() / 400 - 0.1) / 0.1 == pytest.approx(7.1247, rel=0.03)
    for rate in (1e4, 1e8):
        with pytest.raises(pbp.RunError, match="wrong speed"):
            solving.solved(detonation(rate))


@exhaustive
@pytest.mark.parametrize("rate", [1e2, 1e4, 1e8])
def test_a_cooling_floor_is_no_front(rate):
    source = {"energy": "where(pressure > density, -k * density * pressure, 0)"}
    tube = gas("where(x < 0.5, 1, 0.01)", ["where(x < 0.5, 5, -1)"], "where(x < 0.5, 0.5, 1)")
    case = solving.case(
        solving.EULER, [60], tube, 0.06, boundary="outflow", source=source, constants={"k": rate}
    )
    assert not solving.solved(case).warnings


@pytest.mark.parametrize(
    ("source", "rate", "height"),
    [
        ("k * u", 20, np.exp(8)),
        solving.rarely("-k * max(u - a, 0)", 1e3, 0.5),
        solving.rarely("where(u > 0, -k, 0)", 1, 0.6),
    ],
)
def test_a_source_that_does_not_ignite_leaves_a_carried_step_in_its_place(source, rate, height):
    sections = {"source": {"u": source}, "constants": {"k": rate, "a": 0.5}}
    equation, step = {"system": "advection", "velocity": [1]}, {"u": "abs(x - 0.3) < 0.15"}
    solver = solving.solved(solving.case(equation, [200], step, 0.4, **sections))
    exact = abs((np.arange(200) + 0.5) / 200 - 0.7) < 0.15
    assert abs(solving.coefficients(solver)[:, 0, 0] / height - exact).mean() < 0.015


RESTORING = {
    "thermostat": {"energy": "-k * (pressure - a * density)"},
    "floor": {"energy": "where(pressure > a * density, -k * sqrt(pressure * density^3), 0)"},
    "heater": {"energy": "where(pressure < a * density, k * density, 0)"},
    "wind": {
        "momentum": ["-k * (momentum_x - a * density)"],
        "energy": "-k * (momentum_x - a * density) * velocity_x",
    },
}


@exhaustive
@pytest.mark.parametrize("kind", RESTORING)
def test_a_restoring_source_lights_no_front_at_random_contacts(kind):
    rng, slab = np.random.default_rng(0), "where(abs(x - 0.4) < 0.15, {}, {})".format
    for _ in range(12):
        constants = {"k": 10 ** rng.uniform(0, 6), "a": rng.uniform(0.3, 2)}
        density = 10 ** rng.uniform(-1.5, 1.5, 2)
        initial = gas(slab(*density), [rng.uniform(-3, 3)], constants["a"] * density[1])
        solver = solving.started(
            solving.case(
                solving.EULER, [100], initial, 0.2, source=RESTORING[kind], constants=constants
            )
        )
        solving.steps(solver, 500)
        assert solver.record.totals["density"] == pytest.approx(density @ [0.3, 0.7], rel=1e-12)
