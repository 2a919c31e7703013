"""The MHD kernels against plain NumPy, Theorem 1 for them, and what holds for every equation."""

import math

import numpy as np
import pytest
from support import on_ranks, plasma, reference, solving
from support.cutting import Job, random_partition
from support.plasma import mhd
from support.solving import rarely

from pbp.equations.mhd import Mhd
from pbp.method.basis import modes
from pbp.method.decomposition import decompose
from pbp.method.integrators import FORWARD_EULER

pytestmark = pytest.mark.usefixtures("gauss_points_only")
LOCAL, GLOBAL = plasma.FLUXES[3:]
REST = plasma.plasma(1, [0, 0, 0], 1, [0, 0, 0])
each_scheme = pytest.mark.parametrize(
    ("dim", "scheme"),
    [
        (2, {}),
        (1, {}),
        rarely(3, {}),
        rarely(2, {"degree": 1}),
        rarely(2, {"degree": 3}),
        rarely(3, {"degree": 1, "flux": "hllc-hll"}),
        rarely(2, {"degree": 4, "flux": LOCAL, "shock_limiter": "tvb"}),
        rarely(2, {"degree": 5, "flux": "hllc", "shock_limiter": "none"}),
        rarely(2, {"preset": "paper"}),
    ],
    ids=str,
)


def divergence(coefficients, degree, spacing):
    """At the Gauss points, times the least width."""
    points = reference.gauss(degree + 1, len(spacing))[0]
    return sum(
        coefficients[..., 5 + d, :] @ reference.basis(degree, points, d).T * min(spacing) / width
        for d, width in enumerate(spacing)
    )


def without_divergence(coefficients, degree, spacing):
    """The nearest field in L2, by least squares. The heat keeps its part that is linear in it."""
    dim, count = len(spacing), coefficients.shape[-1]
    norms = np.tile(np.prod(2 * np.array(modes(degree, dim)) + 1, axis=1) ** -0.5, 3)
    units = np.zeros((3 * count, 8, count))
    units[:, 5:] = np.diag(1 / norms).reshape(-1, 3, count)
    constraints = divergence(units, degree, spacing)
    field = coefficients[..., 5:, :]
    change = (
        (field.reshape(-1, 3 * count) * norms) @ constraints @ np.linalg.pinv(constraints, 1e-9)
    )
    change = -(change / norms).reshape(field.shape)
    result = coefficients.copy()
    result[..., 5:, :] += change
    return result, change


def random_data(rng, case, decades, roughness):
    mesh, degree = case.mesh.build(), case.scheme.degree
    averages = plasma.random_states(rng, mesh.cells, decades)
    if mesh.dim == 1:
        averages = plasma.join(
            *plasma.split(averages)[:3], averages[:, 5:] * [0, 1, 1] + [0.5, 0, 0]
        )
    count = math.comb(degree + mesh.dim, degree)
    values = averages[..., None] * rng.normal(size=(*averages.shape, count)) * roughness / count
    values[..., 0] = averages
    return without_divergence(values, degree, mesh.spacing)[0]


def box_case(dim, scheme, **sections):
    cells, box = [(43,), (11, 7), (9, 3, 4)][dim - 1], (0, [1.0, 0.4, 0.7][:dim])
    return solving.case(mhd(), cells, REST, 1e9, box=box, scheme=scheme, **sections)


def weak_form(case, u, is_reference=False):
    """Before the projection. Some of the higher modes take half of each Powell term."""
    mesh, degree, total = case.mesh.build(), case.scheme.degree, 0
    points, weights = reference.gauss(degree + 1, mesh.dim)
    face_weights = reference.gauss(degree + 1, mesh.dim - 1)[1]
    for axis, width in enumerate(mesh.spacing):
        inside = plasma.flux(reference.values_at(u, degree, points), axis, 5 / 3)
        slopes = reference.basis(degree, points, axis)
        total += 2 / width * np.einsum("...pv,p,pm->...vm", inside, weights, slopes)
        sides = reference.traces(u, degree, axis)
        flux, below, above = plasma.face_fluxes(case.scheme.flux, Mhd(mesh.dim), *sides, axis)
        force, degrees = (below - above) / 2, np.sum(modes(degree, mesh.dim), axis=1)
        takes = np.outer(np.arange(8) < 5, degrees >= (2 if degree < 3 else 1))
        takes[5 + axis] = degrees >= 3
        for side, own in (1, below), (-1, above):
            table = reference.basis(degree, reference.face_points(degree, mesh.dim, axis, side))
            whole, of_shapes = (
                np.roll(np.einsum("...pv,p,pm->...vm", f, face_weights, table), int(side < 0), axis)
                for f in ((own, 0 * force) if is_reference else (flux, side * force))
            )
            total -= side / width * (whole + takes * of_shapes)
    return total / (weights @ reference.basis(degree, points) ** 2)


@pytest.mark.parametrize(
    ("dim", "scheme"),
    [(2, {}), (1, {}), rarely(3, {}), rarely(2, {"degree": 3}), rarely(2, {"flux": "hllc"})],
    ids=str,
)
def test_a_stage_is_the_projected_weak_form(dim, scheme):
    step, rng = 1e-6, np.random.default_rng(0)
    case = box_case(dim, {"preset": "sharp", **scheme}, time={"step": step})
    spacing, degree = case.mesh.build().spacing, case.scheme.degree
    before = np.zeros((*case.mesh.cells, 8, math.comb(degree + dim, dim)))
    before[..., 0] = [1, 0.3, -0.2, 0.1, 3, 0.8, -0.6, 0.5]
    before += 2e-3 / before.shape[-1] * rng.normal(size=before.shape)  # too even to be troubled
    before = without_divergence(before, degree, spacing)[0]
    solver = solving.started(case, integrator=FORWARD_EULER)
    solving.load(solver, before)
    record = solver.advance(1.0)
    expected, of_field = without_divergence(step * weak_form(case, before), degree, spacing)
    expected[..., 4, :] += (before[..., 5:, :1] * of_field).sum(axis=-2)
    assert record.troubled_cells == 0
    change = solving.coefficients(solver) - before
    np.testing.assert_allclose(change, expected, atol=1e-7 * abs(expected).max())
    assert not any(record.drift)


def growth(scheme, velocity, pressure, field, height, angles):
    """Of small waves in a uniform stream, per cell crossed. The cells are 1 wide."""
    degree = scheme.get("degree", 2)
    count = math.comb(degree + 2, 2)
    size, spacing = 8 * count, (1, height)
    cells, box = (3 * size, 3), (0, [3 * size, 3 * height])
    case = solving.case(mhd(), cells, REST, 1, box=box, scheme=scheme)
    primitive = np.array([1, *velocity, pressure, *field], np.longdouble)
    state, *moved = (
        np.array(Mhd(2).to_conserved(list(primitive + change)))
        for change in (0, *1e-7 * np.diag([1, 1, 1, 1, pressure, 1, 1, 1]))
    )
    # One block of 3×3 cells for each mode, in units that keep the pressure from round-off.
    units = np.kron(np.array(moved) - state, np.eye(count))
    stream, pulses = np.zeros((2, *cells, 8, count), np.longdouble)
    stream[..., 0], pulses[1::3, 1] = state, units.reshape(size, 8, count)
    rates = (weak_form(case, stream + pulses) - weak_form(case, stream - pulses)) / 2
    rates, of_field = without_divergence(rates, degree, spacing)
    rates[..., 4, :] += state[5:] @ of_field
    rates = rates.reshape(size, 3, 3, size).astype(float) @ np.linalg.inv(units.astype(float))
    shifts = np.exp(1j * angles[..., None] * [-1, 0, 1])
    symbols = np.einsum("mijn,ki,kj->kmn", rates, shifts[:, 0], shifts[:, 1])
    crossing = max(Mhd(2).wave_speed(list(state), d) / spacing[d] for d in (0, 1))
    return float(np.linalg.eigvals(symbols).real.max() / crossing)


@pytest.mark.parametrize(
    ("scheme", "most"),
    [
        ({}, 1e-4),
        rarely({"degree": 1}, 1e-3),
        rarely({"degree": 3}, 1e-3),
        rarely({"flux": "hllc"}, 1e-3),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "stream",
    [
        ([0.7, -38, -2], 0.3, [-0.28, -0.96, -0.04], 1),
        ([218, 0.8, 0], 0.08, [0.88, -0.47, 0], 0.25),
        ([77, 0.7, 0], 0.13, [0.95, 0.32, 0], 1),
        ([180, 0.6, 0], 0.5, [0.005, 0.008, 0], 1),
        ([1, 1.28, 0], 0.01, [0.95, -0.31, 0], 1),
    ],
    ids=["along y", "flat cells", "along the field", "weak field", "sonic"],
)
def test_waves_do_not_grow_in_the_streams_that_need_the_damping(stream, scheme, most):
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (24, 2))
    assert growth(scheme, *stream, angles) < most


@pytest.mark.parametrize("scheme", [{}, rarely({"degree": 1}), rarely({"degree": 3})], ids=str)
@pytest.mark.parametrize("height", [0.1, 0.01])
def test_noise_does_not_grow_in_a_fast_stream_along_flat_cells(height, scheme):
    initial = plasma.plasma(1, [218, 0.8, 0], 0.08, [0.88, -0.47, 0])
    solver = solving.started(
        solving.case(mhd(), [8, 8], initial, 1e9, box=(0, [8, 8 * height]), scheme=scheme)
    )
    stream = solving.coefficients(solver)
    noisy = stream.copy()
    noisy[..., 5:, 0] += 1e-9 * np.random.default_rng(0).normal(size=(8, 8, 3))
    solving.load(solver, noisy)
    solving.steps(solver, 300)
    assert abs(solving.coefficients(solver) - stream)[..., 5:, :].max() < 1e-6


@pytest.mark.parametrize(
    ("dim", "scheme"), [(2, {}), rarely(3, {}), rarely(2, {"flux": "hllc"})], ids=str
)
def test_a_cold_stream_gets_the_heat_that_its_reference_asks_for_and_no_more(dim, scheme):
    case = box_case(dim, {"preset": "sharp", **scheme}, time={"step": "bp"})
    solver, rng = solving.started(case, integrator=FORWARD_EULER), np.random.default_rng(0)
    field = np.array([3, 2, 1]) + 0.01 * rng.normal(size=(*case.mesh.cells, 3))
    ones = np.ones((*case.mesh.cells, 1))
    before = np.zeros((*case.mesh.cells, 8, math.comb(case.scheme.degree + dim, dim)))
    before[..., 0] = plasma.join(ones, ones * [20, 10, 0], 0.01 * ones, field)
    solving.load(solver, before)
    record = solver.advance(1.0)
    plain, proved = (
        (before + record.step_size * weak_form(case, before, is_reference))[..., 0]
        for is_reference in (False, True)
    )
    own, wanted = (plasma.split(u)[2] for u in (plain, proved))
    assert (own < 0).any() and (wanted > 0).all()
    kinetic = (plain[..., 1:4] ** 2).sum(-1, keepdims=True) / (2 * plain[..., :1])
    least = np.maximum(wanted - own, 1e-4 * kinetic)
    heat = (np.maximum(own, np.minimum(wanted, least)) - own) * np.eye(8)[4]
    np.testing.assert_allclose(solving.coefficients(solver)[..., 0], plain + heat, atol=1e-11)
    booked = heat.reshape(-1, 8).sum(axis=0) * np.prod(case.mesh.build().spacing)
    np.testing.assert_allclose(record.drift, booked, rtol=1e-9)


@each_scheme
def test_the_divergence_error_is_the_normal_jumps_over_the_field(dim, scheme):
    case = box_case(dim, scheme)
    solver, degree = solving.started(case), case.scheme.degree
    solving.load(solver, random_data(np.random.default_rng(1), case, 1, 0.1))
    u, weights = solving.coefficients(solver), reference.gauss(degree + 1, dim - 1)[1]
    areas = 1 / np.array(case.mesh.build().spacing)
    jumps = [
        (abs(np.subtract(*reference.traces(u, degree, d))[..., 5 + d]) @ weights).mean()
        for d in range(dim)
    ]
    expected = np.average(jumps, weights=areas) / np.linalg.norm(u[..., 5:, 0], axis=-1).mean()
    assert solver.record.divergence_error == pytest.approx(expected, rel=1e-12, abs=1e-15)


@each_scheme
def test_theorem_1_an_euler_step_at_the_limit_keeps_every_average_admissible(dim, scheme):
    case = box_case(dim, {"preset": "sharp", **scheme}, time={"step": "bp"})
    solver, degree = solving.started(case, integrator=FORWARD_EULER), case.scheme.degree
    spacing = case.mesh.build().spacing
    for seed in range(12):
        rng = np.random.default_rng(seed)
        solving.load(solver, random_data(rng, case, [1, 4, 12][seed % 3], [3, 0.01][seed % 2]))
        before = solving.coefficients(solver)[..., 0].reshape(-1, 8)
        record = solver.advance(1e9)
        u = solving.coefficients(solver)
        after = u[..., 0].reshape(-1, 8)
        gains = np.delete((after - before).sum(0) / (abs(after) + abs(before)).sum(0), 4)
        assert abs(gains).max() < 1e-14
        assert solver.statistics()["rejected_steps"] == 0
        assert plasma.is_admissible(u[..., 0])
        assert plasma.is_admissible(reference.face_values(u, degree))
        sizes = np.sqrt(u[..., 4, :1])
        assert (abs(divergence(u, degree, spacing)) < 1e-12 * sizes).all()
        assert record.step_size > 0


@pytest.mark.parametrize("flux", ["hll", rarely("hllc-hll"), rarely(GLOBAL)])
def test_the_step_of_a_cold_plasma_at_rest_is_that_for_twice_its_alfven_speed(flux):
    initial = plasma.plasma(4, [0, 0, 0], 1e-12, [0, 0, 6])
    scheme = {"preset": "sharp", "flux": flux}
    case = solving.case(mhd(), [8, 4], initial, scheme=scheme, time={"step": "bp"})
    step = solving.started(case, integrator=FORWARD_EULER).advance(1.0).step_size
    assert step == pytest.approx(decompose(2, [6 * 8, 6 * 4], [1, 1]).step_limit())


def blast(dim, scheme, cells=None, equation=None, **sections):
    """In an oblique field, and across the outflow sides soon."""
    inside = " and ".join(f"abs({x} - 0.4) < 0.2" for x in "xyz"[:dim])
    initial = plasma.plasma(1, [0, 0, 0], f"where({inside}, 100, 1e-3)", [7, 5, 3])
    cells = cells or [(40,), (20, 10), (10, 5, 5)][dim - 1]
    initial |= sections.pop("initial", {})
    sections.setdefault("boundary", "outflow")
    return solving.case(equation or mhd(), cells, initial, scheme=scheme, **sections)


@each_scheme
def test_a_blast_keeps_its_bounds_its_totals_and_no_divergence_in_any_cell(dim, scheme):
    case = blast(dim, scheme)
    solver = solving.started(case)
    records, found = solving.steps(solver, 25), solver.statistics()
    u = solving.coefficients(solver)
    assert min(found["minimum"].values()) > 0
    assert abs(divergence(u, case.scheme.degree, case.mesh.build().spacing)).max() < 1e-12
    assert max(found["conservation_error"].values()) < 1e-13
    *others, heat = np.roll(solver.record.drift, 3)
    assert not any(others) and heat >= 0 and (dim > 1 or heat == 0)
    assert found["divergence_error"]["largest"] == max(each.divergence_error for each in records)


@each_scheme
def test_other_ranks_and_moves_change_no_bit(dim, scheme):
    case, chance = blast(dim, scheme), np.random.default_rng(0)
    job = Job(case, 3)
    for _ in range(2):
        job.steps(2).move_to(random_partition(chance, case.mesh.cells, 3))
    job.steps(2).outcome().assert_same_bits(on_ranks.outcome(case, 6))


@each_scheme
def test_resuming_changes_no_bit(dim, scheme):
    solving.assert_resuming_changes_no_bit(blast(dim, scheme), 5)


@each_scheme
def test_skipping_constant_regions_changes_no_bit(dim, scheme):
    case = blast(dim, scheme, [(200,), (60, 25), (40, 10, 5)][dim - 1])
    skipping = solving.started(case)
    with solving.every_cell_computed():
        plain = solving.started(case)
    assert solving.skipped_share(skipping) > 0.1
    assert solving.steps(skipping, 2) == solving.steps(plain, 2)
    np.testing.assert_array_equal(solving.coefficients(skipping), solving.coefficients(plain))


@pytest.mark.parametrize(("dim", "seeds"), [(2, 4), rarely(1, 30), rarely(2, 20), rarely(3, 4)])
def test_extreme_problems_stay_admissible(dim, seeds):
    for seed in range(seeds):
        solver = solving.started(plasma.extreme_problem(seed, dim))
        solving.steps(solver, 20)
        found = solver.statistics()
        assert min(found["minimum"].values()) > 0, seed
        assert plasma.is_admissible(solving.coefficients(solver)[..., 0]), seed
        assert max(found["conservation_error"].values()) < 1e-12, seed
        assert not any("divergence" in warning for warning in solver.warnings), seed


@pytest.mark.parametrize(
    ("dim", "scheme", "step"),
    [
        rarely(2, {"flux": "hll"}, "auto"),
        # The optimal nodes move with the speeds that set the step, and these do not.
        rarely(2, {"flux": "hllc-hll", "decomposition": "jiang-liu"}, 4e-3),
        rarely(1, {"degree": 3, "flux": "hllc"}, "auto"),
        rarely(1, {"flux": LOCAL}, 1e-3),
        rarely(1, {"preset": "paper"}, 2e-4),
    ],
    ids=str,
)
def test_without_a_field_the_result_is_eulers(dim, scheme, step):
    inside, cells = " and ".join(f"{x} < 0.4" for x in "xyz"[:dim]), [(50,), (15, 10), (5, 5, 5)]
    ambient = 0.1 if step == "auto" else 1e-5  # a strong shock can make MHD's own step shorter
    density, pressure = f"where({inside}, 1, 0.125)", f"where({inside}, 1, {ambient})"

    def solved(equation, initial):
        sections = {"scheme": {"preset": "sharp", **scheme}, "time": {"step": step}}
        case = solving.case(equation, cells[dim - 1], initial, 0.2, boundary="wall", **sections)
        return solving.coefficients(solving.solved(case))

    gas = solved(solving.EULER, solving.gas(density, [0] * dim, pressure))
    found = solved(mhd(1.4), plasma.plasma(density, [0] * 3, pressure, [0] * 3))
    same = [*range(1 + dim), 4]
    np.testing.assert_allclose(found[..., same, :], gas, atol=1e-10)
    assert not np.delete(found, same, axis=-2).any()
