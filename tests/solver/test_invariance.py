"""What must not change: totals, constant states, and results under other units or mirrors."""

import numpy as np
import pytest
from support import schemes, solving
from support.schemes import each, each_scheme
from support.solving import gas

from pbp.method.basis import modes

pytestmark = pytest.mark.usefixtures("gauss_points_only")
CELLS = [(37,), (13, 7), (9, 4, 3)]
each_gas = each(*(scheme for scheme in schemes.SHARED if scheme.system == "euler"))


def state(scheme, level, velocity):
    if scheme.is_scalar:
        return {"u": level}
    if scheme.system == "water":
        return {"depth": level, "velocity": velocity[: scheme.dim]}
    return gas(level, velocity[: scheme.dim], f"({level})^2")


def ball(dim, centre=0.4, radius=0.3):
    return "+".join(f"({axis} - {centre})^2" for axis in "xyz"[:dim]) + f" < {radius**2}"


@each_scheme(lambda scheme: (scheme.system, scheme.shock_limiter) != ("water", "none"))
def test_totals_are_conserved_on_a_periodic_mesh(scheme):
    """With no shock limiter, nothing would hold back the speed of nearly dry water."""
    initial = state(scheme, f"where({ball(scheme.dim)}, 1, 1e-3)", [0.7, -0.3, 0.2])
    solver = solving.started(scheme.case(CELLS[scheme.dim - 1], initial, 100))
    before = solving.coefficients(solver)[..., 0].reshape(-1, len(solver.record.totals))
    record = solving.steps(solver, 100)[-1]
    after = solving.coefficients(solver)[..., 0].reshape(before.shape)
    assert abs(after - before).max() > 0.01
    np.testing.assert_allclose(after.mean(axis=0), before.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(list(record.totals.values()), before.mean(axis=0), rtol=1e-14)
    assert max(solver.statistics()["conservation_error"].values()) < 1e-14


@each(schemes.ADVECTION, schemes.ADVECTION_P3)
def test_the_integrators_weights_cause_no_drift(scheme):
    """Weights that summed to 1 + 1e-16 would move the total by 1e-12 in these steps."""
    solver = solving.started(scheme.case([8, 8], {"u": "1/3 + sin(2*pi*(x + y))/7"}, 1e9))
    assert solving.steps(solver, 10_000)[-1].totals["u"] == pytest.approx(1 / 3, abs=2e-14)


@each(schemes.SHARP_1D, schemes.SHARP_P5)
def test_nor_do_those_of_the_twelve_stage_integrators(scheme):
    solver = solving.started(scheme.case([8], gas("1 + sin(2*pi*x)/7", [1], 1), 1e9))
    assert solving.steps(solver, 3000)[-1].totals["density"] == pytest.approx(1, abs=2e-14)


@each_scheme()
@pytest.mark.parametrize("boundary", ["periodic", "outflow", "exact"])
def test_a_uniform_flow_keeps_its_bits(scheme, boundary):
    flow = state(scheme, 0.7, [1 / 3, -2.1, 0.1])
    case = scheme.case(CELLS[scheme.dim - 1], flow, 100, exact=flow, boundary=boundary)
    with solving.every_cell_computed():
        solver = solving.started(case)
    before = solving.coefficients(solver)
    assert len(solving.steps(solver, 10)) == 10
    assert not before[..., 1:].any()
    np.testing.assert_array_equal(solving.coefficients(solver), before)


@each(*schemes.SHARED)
@pytest.mark.parametrize("boundary", [solving.rarely("periodic"), "outflow"])
def test_skipping_constant_regions_changes_no_bit(scheme, boundary):
    cells = [(203,), (59, 23), (43, 9, 8)][scheme.dim - 1]
    level = f"where({ball(scheme.dim, 0.12, 0.1)}, 1, 0.01)"
    case = scheme.case(cells, state(scheme, level, [0.5, -0.2, 0.1]), 100, boundary=boundary)
    skipping = solving.started(case)
    with solving.every_cell_computed():
        plain = solving.started(case)
    at_first = solving.skipped_share(skipping)
    count = 12 if scheme.is_sharp and not scheme.is_scalar else 40  # those have 12 stages
    assert solving.steps(skipping, count) == solving.steps(plain, count)
    assert solving.skipped_share(plain) == 0 <= solving.skipped_share(skipping) < at_first
    assert solving.coefficients(skipping).tobytes() == solving.coefficients(plain).tobytes()


@each_gas
def test_units_do_not_matter(scheme):
    """A jet meets a blast, in a laboratory and at 1e-24 g/cm³ across 1e18 cm."""

    def solve(density, length, speed):
        def flow(rho, velocity, p):
            velocity = [v * speed for v in velocity[: scheme.dim]]
            return gas(f"{density} * {rho}", velocity, f"{density * speed**2} * {p}")

        inside = f"abs(x/{length} - 0.6) + abs({'xyz'[scheme.dim - 1]}/{length} - 0.5) < 0.3"
        case = scheme.case(
            CELLS[scheme.dim - 1],
            flow(f"where({inside}, 3, 0.01)", [0, 0, 0], f"where({inside}, 100, 1e-4)"),
            length / speed,
            box=(0, length),
            boundary={"default": "wall", "x_lower": {"kind": "inflow", **flow(5, [20, 1, 0], 0.4)}},
        )
        solver = solving.started(case)
        records = solving.steps(solver, 60)
        units = density * speed ** np.array([0, *[1] * scheme.dim, 2])
        history = [(r.time * speed / length, r.scaled_cells, r.troubled_cells) for r in records]
        return solving.coefficients(solver) / units[:, None], history

    ours, history = solve(1.0, 1.0, 1.0)
    theirs, their_history = solve(2.0**-80, 2.0**60, 2.0**17)
    assert np.sum(history, axis=0).all()  # both limiters were at work
    assert history == their_history
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=1e-14 * abs(ours).max())


@each(schemes.BURGERS, schemes.BURGERS_P4, schemes.SHARP_BURGERS)
@pytest.mark.parametrize("unit", [2.0**-80, 2.0**80])
def test_units_of_a_scalar_do_not_matter(scheme, unit):
    def solve(unit):
        initial = {"u": f"{unit} * where({ball(2)}, 1, -0.4)"}
        solver = solving.solved(scheme.case([13, 7], initial, 0.3 / unit))
        return solver.step, (solving.coefficients(solver) / unit).tolist()

    assert solve(unit) == solve(1.0)


@each_gas
def test_a_wall_is_a_mirror(scheme):
    """A closed box against a periodic one that holds the box and all its mirror images."""
    axes, cells = "xyz"[: scheme.dim], np.array([(11,), (9, 5), (3, 4, 2)][scheme.dim - 1])
    inside = "+".join(f"abs({axis})" for axis in axes) + " < 0.77"
    velocity = [f"-0.5 * sin(pi*{axis})" for axis in axes]
    initial = gas(f"where({inside}, 1, 0.3)", velocity, f"where({inside}, 5, 1)")
    box = solving.started(scheme.case(cells.tolist(), initial, boundary="wall"))
    whole = solving.started(scheme.case((2 * cells).tolist(), initial, box=(-1, 1)))
    assert any(record.troubled_cells for record in solving.steps(box, 20))
    solving.steps(whole, 20)
    both = solving.coefficients(whole)
    corner = both[tuple(slice(n, None) for n in cells)]
    np.testing.assert_allclose(solving.coefficients(box), corner, rtol=0, atol=1e-10)
    signs = np.outer(
        [1, -1] + [1] * scheme.dim, (-1) ** np.array(modes(scheme.degree, scheme.dim))[:, 0]
    )
    np.testing.assert_allclose(both[::-1] * signs, both, rtol=0, atol=1e-10)
