"""The sharp scheme's flux, step and bounds against plain NumPy, and Theorem 1 for them."""

import numpy as np
import pytest
from support import reference, schemes, solving
from support.random_data import BOUNDS, is_admissible, mild_data, random_shape, rough_data
from support.schemes import each_scheme
from support.solving import gas

from pbp.method.basis import modes
from pbp.method.decomposition import decompose
from pbp.method.integrators import FORWARD_EULER

CELLS = [(43,), (11, 5), (9, 3, 2)]
FANS = ("hll", "hllc", "hllc-hll")
each_damped = each_scheme(lambda scheme: scheme.shock_limiter == "damping")


def has_fan(scheme):
    return scheme.is_sharp and scheme.system == "euler" and scheme.flux in FANS


def stage_and_weak_form(scheme, before):
    """A short Euler step: its record, the solver's change, and the weak form's."""
    step, box = 1e-6, (0, [1.0, 0.7, 0.4][: scheme.dim])
    initial = {"u": "2*x - 1"} if scheme.is_scalar else None
    cells = before.shape[: scheme.dim]
    case = scheme.case(cells, initial, box=box, bound_limiter=False, time={"step": step})
    solver = solving.started(case, integrator=FORWARD_EULER)
    solving.load(solver, before)
    record = solver.advance(1.0)
    spacing, borrows = solver.problem.mesh.spacing, scheme.system == "euler"
    expected = step * reference.right_hand_side(
        scheme.law, scheme.flux, before, scheme.degree, spacing, borrows
    )
    return record, solving.coefficients(solver) - before, expected


@each_damped
@pytest.mark.parametrize("drift", [-2, 0, 2], ids=["sonic down", "at rest", "sonic up"])
def test_a_stage_is_the_weak_form_but_for_the_shapes_of_troubled_cells(scheme, drift):
    rng = np.random.default_rng(2 + drift)
    before = mild_data(scheme, rng, CELLS[scheme.dim - 1], drift)
    level = before[(0,) * scheme.dim].copy()
    level[:, 1:] = 0
    before[:6] = level + 1e-3 * (before[:6] - level)  # too even to be troubled
    record, change, expected = stage_and_weak_form(scheme, before)
    differs = abs(change - expected) > 1e-10 * abs(expected).max()
    assert not differs[..., 0].any()
    assert not differs[1:5].any()
    assert 0 < differs.any(axis=(-2, -1)).sum() <= record.troubled_cells < before[..., 0, 0].size


@pytest.mark.parametrize(
    "scheme",
    [
        *(schemes.SHARP_2D, schemes.SHARP_3D, schemes.SHARP_P1, schemes.SHARP_P3),
        pytest.param(schemes.SHARP_2D._replace(shock_limiter="none"), marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
@pytest.mark.parametrize("drift", [-1, 0])
def test_the_flux_goes_over_to_hll_where_the_pressure_varies_along_a_face(scheme, drift):
    rng, cells = np.random.default_rng(0), CELLS[scheme.dim - 1]
    before = mild_data(scheme, rng, cells, drift)
    slopes = slice(1, 1 + scheme.dim)
    steepness = rng.choice([0.01, 0.1, 0.4], (*cells, 1), p=[0.5, 0.3, 0.2])
    before[..., -1, slopes] = 8 * steepness * rng.uniform(-1, 1, (*cells, scheme.dim))
    sides = [reference.traces(before, scheme.degree, axis) for axis in range(scheme.dim)]
    shares = np.array([reference.share_of_hll(scheme.law, *pair) for pair in sides])
    assert {0, 1} < set(shares.ravel())
    _, change, expected = stage_and_weak_form(scheme, before)
    undamped = slice(None if scheme.shock_limiter == "none" else 1)
    tolerance = 1e-10 * abs(expected).max()
    np.testing.assert_allclose(change[..., undamped], expected[..., undamped], 0, tolerance)


@pytest.mark.parametrize(
    "scheme",
    [
        *(schemes.SHARP_P1, schemes.SHARP_P3, schemes.SHARP_P5),
        pytest.param(schemes.SHARP_3D._replace(degree=3), marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_odd_degrees_go_over_to_the_midpoint_flux_on_smooth_faces(scheme):
    rng, cells = np.random.default_rng(0), CELLS[scheme.dim - 1]
    before = mild_data(scheme, rng, cells, 1)
    level = before[(0,) * scheme.dim].copy()
    level[:, 1:] = 0
    before = level + (before - level) * np.geomspace(1e-3, 0.3, cells[0]).reshape(
        -1, *[1] * (scheme.dim + 1)
    )
    shares = reference.share_of_riemann_solver(
        *reference.traces(before, scheme.degree, 0), scheme.degree
    )
    assert {0, 1} < set(shares.ravel())
    record, change, expected = stage_and_weak_form(scheme, before)
    differs = abs(change - expected) > 1e-9 * abs(expected).max()
    assert not differs[..., 0].any()
    assert differs.any(axis=(-2, -1)).sum() <= record.troubled_cells < before[..., 0, 0].size


@pytest.mark.parametrize("scheme", [schemes.SHARP_1D, schemes.SHARP_2D, schemes.SHARP_3D], ids=str)
def test_the_fan_narrows_where_the_densities_differ(scheme):
    rng, cells = np.random.default_rng(0), CELLS[scheme.dim - 1]
    before = mild_data(scheme, rng, cells, 0)
    before[..., 1:] *= 0.1
    before[..., :-1, :] *= 10 ** rng.uniform(-1.5, 0, (*cells, 1, 1))
    _, change, expected = stage_and_weak_form(scheme, before)
    np.testing.assert_allclose(change[..., 0], expected[..., 0], 0, 1e-9 * abs(expected).max())
    below, above = (side[..., 0] for side in reference.traces(before, scheme.degree, 0))
    assert {0, 1, 2} == set(np.digitize(np.maximum(below / above, above / below), [2, 4]).ravel())


@pytest.mark.parametrize(
    "scheme", [schemes.SHARP_1D, schemes.SHARP_2D, schemes.SHARP_3D, schemes.SHARP_P3], ids=str
)
def test_thin_volume_points_borrow_cold_gas(scheme):
    """The slopes alternate, so the data are continuous and nothing is damped."""
    cells, rng = [(10,), (6, 4), (4, 2, 2)][scheme.dim - 1], np.random.default_rng(0)
    before = np.zeros((*cells, scheme.dim + 2, len(modes(scheme.degree, scheme.dim))))
    before[..., 0] = [1, *[2] * scheme.dim, 20]
    for axis, index in enumerate(np.indices(cells)):
        slope = [0.95 / scheme.dim, *rng.uniform(0.5, 1.5, scheme.dim + 1) / scheme.dim]
        before[..., 1 + axis] = (-1.0) ** index[..., None] * slope
    record, change, expected = stage_and_weak_form(scheme, before)
    assert record.troubled_cells == 0
    np.testing.assert_allclose(change, expected, 0, 1e-9 * abs(expected).max())


@pytest.mark.parametrize(
    "scheme", [schemes.SHARP_1D, schemes.SHARP_2D, schemes.SHARP_3D, schemes.SHARP_P3], ids=str
)
@pytest.mark.parametrize("ratio", [0.125, 1e-6])
def test_a_stationary_contact_stays_exact(scheme, ratio):
    for name in "xyz"[: scheme.dim]:
        contact = gas(f"where({name} < 0.5, 1, {ratio})", [0] * scheme.dim, 0.7)
        solver = solving.started(scheme.case([6] * scheme.dim, contact, 100, boundary="wall"))
        before = solving.coefficients(solver)
        assert len(solving.steps(solver, 20)) == 20
        np.testing.assert_array_equal(solving.coefficients(solver), before)


def face_by_face_rates(scheme, solver):
    values, rates = solving.coefficients(solver), []
    for axis, spacing in enumerate(solver.problem.mesh.spacing):
        face = scheme.law, *reference.traces(values, scheme.degree, axis), axis
        speeds = [reference.face_by_face_speed(*face)]
        if scheme.flux == "hllc-hll" and scheme.degree % 2:
            speeds.append(reference.midpoint_speed(*face))
        rates.append(np.max(speeds) / spacing)
    return rates


def merged_node(scheme, values, rates):
    """The weighted mean of the states at the decomposition's internal nodes."""
    found = decompose(scheme.degree, rates, [1] * scheme.dim, scheme.decomposition)
    if not len(found.nodes):
        return values[..., 0]
    at_nodes = reference.values_at(values, scheme.degree, found.nodes)
    return found.node_weights @ at_nodes / found.node_weights.sum()


def assert_admissible_nodes(scheme, solver):
    values = solving.coefficients(solver)
    assert is_admissible(scheme, reference.face_values(values, scheme.degree))
    assert is_admissible(scheme, merged_node(scheme, values, solver.carry()["node_rates"]))


def wild_data(scheme, rng, cells):
    """As `rough_data`, but the nodes' velocities and temperatures vary as much as their density."""
    values = rough_data(scheme, rng, cells)
    if not scheme.is_scalar:
        values += values[..., :1] * random_shape(scheme, rng, cells, values.shape[-2])
    return values


def solvers_with_rough_data(scheme, seeds, integrator=None, **time):
    cells = [(403,), (27, 19), (11, 6, 5)][scheme.dim - 1]
    for stretch in (1, 3.7):
        box = (0, (np.array(cells) * [1, stretch, stretch**-0.5][: scheme.dim]).tolist())
        bounds = BOUNDS if scheme.is_scalar else None
        case = scheme.case(cells, end=1e9, box=box, bounds=bounds, time=time)
        solver = solving.started(case, integrator=integrator)
        for seed in range(seeds):
            limited = (rough_data, wild_data)[seed % 2](scheme, np.random.default_rng(seed), cells)
            for _ in range(5):  # limiting changes the speeds, and the speeds move the nodes
                rates = (
                    face_by_face_rates(scheme, solver) if has_fan(scheme) else solving.rates(solver)
                )
                solving.load(solver, limited, rates)
                limited = solving.coefficients(solver)
            yield solver


@each_scheme(has_fan)
@pytest.mark.parametrize("drift", [-5, 0, 1])
def test_the_bound_preserving_step_follows_the_face_by_face_rate(scheme, drift):
    cells = CELLS[scheme.dim - 1]
    solver = solving.started(scheme.case(cells, time={"step": "bp"}), integrator=FORWARD_EULER)
    for seed in range(8):  # so that the fastest face lies in other lanes and on other sides
        values = mild_data(scheme, np.random.default_rng(seed), cells, drift)
        solving.load(solver, values)
        rates = face_by_face_rates(scheme, solver)
        solving.load(solver, values, rates)
        limit = decompose(scheme.degree, rates, [1] * scheme.dim, scheme.decomposition).step_limit()
        assert solver.advance(1.0).step_size == pytest.approx(limit, rel=1e-12)


@each_scheme(lambda scheme: scheme.is_sharp)
def test_theorem_1_an_euler_step_at_the_limit_keeps_every_average_admissible(scheme):
    c0, fullest = 1.0 if has_fan(scheme) or not scheme.flux.startswith("hll") else 0.5, 0.0
    for solver in solvers_with_rough_data(scheme, 4, FORWARD_EULER, step="bp"):
        assert_admissible_nodes(scheme, solver)
        rates = face_by_face_rates(scheme, solver) if has_fan(scheme) else solving.rates(solver)
        record = solver.advance(1e9)
        assert solver.statistics()["rejected_steps"] == 0
        assert is_admissible(scheme, solving.coefficients(solver)[..., 0])
        found = decompose(scheme.degree, rates, [1] * scheme.dim, scheme.decomposition)
        fullest = max(fullest, record.step_size / found.step_limit(c0))
    assert fullest == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("scheme", [schemes.SHARP_1D, schemes.SHARP_2D], ids=str)
def test_a_clearly_longer_step_is_redone(scheme):
    for solver in solvers_with_rough_data(scheme, 4, FORWARD_EULER, step="bp", cfl=8):
        solver.advance(1e9)
        assert is_admissible(scheme, solving.coefficients(solver)[..., 0])
    assert solver.statistics()["rejected_steps"] > 0


@each_damped
def test_every_node_is_admissible_after_each_step(scheme):
    for solver in solvers_with_rough_data(scheme, 2):
        for _ in range(3):
            solver.advance(1e9)
            assert_admissible_nodes(scheme, solver)


@pytest.mark.parametrize(
    "scheme", [schemes.SHARP_2D, schemes.SHARP_P1, schemes.SHARP_P3, schemes.SHARP_3D], ids=str
)
def test_data_that_are_constant_along_an_axis_stay_so(scheme):
    for axis in range(scheme.dim):
        others = [name for name in "xyz"[: scheme.dim] if name != "xyz"[axis]]
        inside = "+".join(f"({name} - 0.4)^2" for name in others) + " < 0.07"
        velocity = [0.5, -2, 1][: scheme.dim]
        blast = gas(f"where({inside}, 1, 1e-4)", velocity, f"where({inside}, 100, 1e-6)")
        cells = [5 if d == axis else 11 for d in range(scheme.dim)]
        solver = solving.started(scheme.case(cells, blast))
        records = solving.steps(solver, 20)
        assert any(record.troubled_cells and record.scaled_cells for record in records)
        values = np.moveaxis(solving.coefficients(solver), axis, 0)
        np.testing.assert_array_equal(values, np.broadcast_to(values[0], values.shape))
        varies = np.array(modes(scheme.degree, scheme.dim))[:, axis] > 0
        assert abs(values[..., varies]).max() <= 1e-13 * abs(values).max()
