"""MHD's formulas against plain NumPy, and the steps of its proof on random extreme states."""

import numpy as np
import pytest
from support import plasma

from pbp.equations.euler import Euler
from pbp.equations.mhd import Mhd
from pbp.solver.dg.numerical_fluxes import FLUXES
from pbp.solver.terms.divergence.paired_fluxes import reach

COUNT = 6000
each_axis = pytest.mark.parametrize("axis", range(3))
each_flux = pytest.mark.parametrize("name", plasma.FLUXES[1:])


def stacked(values):
    return np.stack(np.broadcast_arrays(*values), axis=-1)


def pairs(seed, decades):
    """Half of them differ only a little."""
    left, right = plasma.random_states(np.random.default_rng(seed), (2, COUNT), decades)
    right[::2] = (
        left[::2] + 10.0 ** -np.resize([0.3, 1, 2, 4], (COUNT // 2, 1)) * (right - left)[::2]
    )
    return left, right


@each_axis
@pytest.mark.parametrize("dim", [2, 3])
def test_flux_is_the_textbook_one(dim, axis):
    u, _ = pairs(0, 2)
    found = stacked(Mhd(dim, gamma=1.4).flux(list(u.T), axis))
    np.testing.assert_allclose(found, plasma.flux(u, axis, 1.4), rtol=1e-11, atol=1e-11)


def wave_matrix(u, axis, gamma):
    """The flux's Jacobian by complex steps, with the Powell terms: [state, row, column]."""
    matrix = np.stack([plasma.flux(u + 1e-30j * e, axis, gamma).imag for e in np.eye(8)], -1) * 1e30
    _, velocity, _, field = plasma.split(u)
    matrix[..., 5 + axis] += plasma.powell(velocity, field)
    return matrix


@each_axis
def test_signal_speeds_are_the_outermost_eigenvalues(axis):
    u = pairs(1, 1)[0][:500]
    speeds = np.linalg.eigvals(wave_matrix(u, axis, 5 / 3)).real
    found = Mhd(3).signal_speeds(list(u.T), axis)
    np.testing.assert_allclose(found, [speeds.min(axis=1), speeds.max(axis=1)], atol=1e-6)
    np.testing.assert_allclose(Mhd(3).wave_speed(list(u.T), axis), abs(speeds).max(1), atol=1e-6)


@each_axis
def test_characteristics_diagonalise_the_waves_also_where_speeds_coincide(axis):
    u = pairs(2, 1)[0][:500]
    u[0] = plasma.join(np.ones(1), np.ones(3), np.full(1, 0.9), np.eye(3)[axis])  # three at once
    to_waves, from_waves = Mhd(3).characteristics(list(u.T), axis)
    left, right = (
        np.stack([stacked(f(list(e))) for e in np.eye(8)], -1) for f in (to_waves, from_waves)
    )
    np.testing.assert_allclose(left @ right, np.broadcast_to(np.eye(8), left.shape), atol=1e-11)
    diagonal = left @ wave_matrix(u, axis, 5 / 3) @ right
    np.testing.assert_allclose(diagonal * (1 - np.eye(8)), 0, atol=1e-10)


@each_flux
@each_axis
def test_between_equal_states_a_flux_is_the_physical_one(name, axis):
    u, equation = pairs(3, 12)[0], Mhd(3)
    for found in plasma.face_fluxes(name, equation, u, u, axis):
        np.testing.assert_array_equal(found, stacked(equation.flux(list(u.T), axis)))


@each_flux
@each_axis
def test_the_two_references_differ_by_the_powell_terms(name, axis):
    left, _ = pairs(4, 1)
    right = left * (1 + 1e-6 * np.random.default_rng(0).normal(size=left.shape))
    _, below, above = plasma.face_fluxes(name, Mhd(3), left, right, axis)
    _, velocity, _, field = plasma.split(left)
    expected = (right - left)[:, [5 + axis]] * plasma.powell(velocity, field)
    np.testing.assert_allclose(below - above, expected, atol=1e-8)
    assert abs(expected).max() > 1e-5
    np.testing.assert_array_equal(below[:, 0], above[:, 0])


@each_flux
@each_axis
@pytest.mark.parametrize("speed", [-30, 0, 0.5, 30])
def test_a_jump_of_the_normal_field_diffuses_however_fast_the_stream(name, axis, speed):
    along, jump = np.eye(3)[[axis]], 1e-6
    left, right = (
        plasma.join(np.ones((1, 1)), speed * along, np.full((1, 1), 0.9), (2 + side) * along)
        for side in (0, jump)
    )
    flux = plasma.face_fluxes(name, Mhd(3), left, right, axis)[0]
    rate = abs(speed) + 2 if "lax" in name else max(abs(speed), 2)  # the fast speed is 2
    assert flux[0, 5 + axis] == pytest.approx(-rate / 2 * jump, rel=1e-4)


def test_a_state_gets_heat_only_below_half_of_its_references_and_never_more_than_that_has():
    rng = np.random.default_rng(6)
    wanted = plasma.random_states(rng, (COUNT,), 4)
    u = wanted * (1 + rng.normal(size=wanted.shape) * 10 ** rng.uniform(-3, 0, (COUNT, 1)))
    u[:, 0] = wanted[:, 0]
    gain = np.maximum(Mhd(3).missing_heat(list(u.T), list((wanted - u).T)), 0)
    own, proved = (plasma.split(state)[2][:, 0] for state in (u, wanted))
    assert (own < 0).mean() > 0.05
    np.testing.assert_array_equal(gain > 0, own < proved / 2)
    shares = ((own + gain) / proved)[gain > 0]
    assert shares.min() >= 0.5 and shares.max() == pytest.approx(1)


def test_a_hypersonic_stream_keeps_the_whole_heat_of_its_reference():
    error = np.eye(8)[4] * 0.01
    for speed, gain in (800, 0.01), (80, 0):
        u = [1, speed, 0, 0, speed**2 / 2 + 1, 0, 0, 0]
        assert max(Mhd(3).missing_heat(u, error), 0) == gain


def test_a_steady_error_does_not_drain_the_heat_below_its_own_size():
    error, energy = np.eye(8)[4] * 1e-3, 1.0
    for _ in range(2000):
        energy -= error[4]
        energy += max(Mhd(3).missing_heat([1, 0, 0, 0, energy, 0, 0, 0], error), 0)
    assert energy == pytest.approx(1e-3)


@each_flux
@each_axis
@pytest.mark.parametrize(("gamma", "decades"), [(1.01, 4), (5 / 3, 12), (3, 1)])
def test_each_reference_is_that_of_a_fan_of_admissible_states(name, axis, gamma, decades):
    equation, (left, right) = Mhd(3, gamma=gamma), pairs(5 + axis, decades)
    speeds = reach(name.replace("global", "local"), equation, list(left.T), list(right.T), axis)
    _, below, above = plasma.face_fluxes(name, equation, left, right, axis)
    for sign, u, speed, flux in zip((-1, 1), (left, right), speeds, (below, above), strict=True):
        own, enters = plasma.flux(u, axis, gamma), speed > 0
        np.testing.assert_allclose(flux[~enters], own[~enters], atol=1e-6, rtol=1e-9)
        change = (flux - own)[enters] / (sign * speed[enters, None])
        sizes = abs(own[enters, 4]) / speed[enters] + u[enters, 4] + abs(change[:, 4])
        assert plasma.is_admissible(u[enters] + change, slack=1e-12 * sizes)


@each_axis
@pytest.mark.parametrize(("gamma", "decades"), [(1.01, 4), (5 / 3, 12), (3, 1)])
def test_pair_speeds_keep_opposite_traces_admissible(axis, gamma, decades):
    equation, (lower, upper) = Mhd(3, gamma=gamma), pairs(8 + axis, decades)
    slowest, fastest = equation.pair_speeds(list(lower.T), list(upper.T), axis)
    source = stacked(equation.jump_source(list(lower.T), list(upper.T), axis))
    net = plasma.flux(upper, axis, gamma) - plasma.flux(lower, axis, gamma) + source

    def middle(share):
        centre, half = (fastest + slowest)[:, None] / 2, share * (fastest - slowest)[:, None] / 2
        half = np.where(half > 0, half, 1)  # two gases that meet need no room between them
        return ((centre + half) * upper - (centre - half) * lower - net) / (2 * half)

    assert plasma.is_admissible(middle(1), slack=1e-12 * (lower[:, 4] + upper[:, 4]))
    assert not plasma.is_admissible(middle(0.5))


@each_flux
@each_axis
def test_without_a_field_each_flux_is_eulers(name, axis):
    left, right = (plasma.join(*plasma.split(u)[:3], 0 * u[:, 5:]) for u in pairs(11, 3))
    gases = (list(u[:, :5].T) for u in (left, right))
    expected = stacked(FLUXES[name.replace("global", "local")].evaluate(Euler(3), *gases, axis, 0))
    for found in plasma.face_fluxes(name, Mhd(3, gamma=1.4), left, right, axis):
        np.testing.assert_allclose(found[:, :5], expected, rtol=1e-10, atol=1e-10)
        assert not found[:, 5:].any()


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((1, [0, 1, 2], 1, [1, 2, 3]), (9, [0, 1, 2], 1, [1, 2, 3])),
        ((1, [0, 1, 2], 3, [0, 1, 0]), (9, [0, -4, 0], 1.5, [0, 0, 3**0.5])),
    ],
    ids=["contact", "tangential"],
)
def test_five_waves_keep_a_resting_discontinuity_that_hll_spreads(left, right):
    left, right = (plasma.join(*(np.array(x, float, ndmin=2) for x in u)) for u in (left, right))
    sharp, damped = (
        plasma.face_fluxes(name, Mhd(1), left, right, 0)[0] for name in ("hllc", "hll")
    )
    np.testing.assert_allclose(sharp, plasma.flux(left, 0, 5 / 3), atol=1e-14)
    assert abs(damped - sharp).max() > 1


def test_the_gauge_is_safe_and_limits_only_what_is_out_of_bounds():
    rng = np.random.default_rng(12)
    u = plasma.random_states(rng, (COUNT,), 8)
    density, _, heat, _ = plasma.split(u)
    other = u * (1 + rng.normal(size=u.shape) * 10 ** rng.uniform(-6, 1, (COUNT, 1)))
    frame = Mhd(3).admissible_frame(list(u.T))
    gauge = frame.gauge([1e-3, 1e-3], np.inf, 2.0, 3.0)(frame.relative(list((other - u).T)))

    def least_share(state):
        found = plasma.split(state)
        return np.minimum(found[0] / density, found[2] / heat)[:, 0]

    assert (least_share(u + (other - u) / np.maximum(gauge, 1)[:, None]) > 0.99e-3).all()
    assert 0.1 < (gauge > 1).mean() < 0.9
    is_low = least_share(other) < 2e-3 * np.maximum(1, density / other[:, :1])[:, 0]

    def squared_speed(state):
        """A bound on the fast speed's, in which what differs from u counts as heat."""
        mass, velocity, own_heat, field = plasma.split(state)
        slip, bend = velocity - plasma.split(u)[1], field - u[:, 5:]
        heat = own_heat + (mass * plasma.dot(slip, slip) + plasma.dot(bend, bend)) / 2
        return ((10 / 9 * heat + plasma.dot(field, field)) / mass)[:, 0]

    is_fast = squared_speed(other) > 0.999 * 9 * squared_speed(u)
    assert (is_low | is_fast)[gauge > 1].all()
    is_safe = frame.stays_admissible([list((other - u).T / 2)])
    assert is_safe.any()
    assert plasma.is_admissible(other[is_safe]) and plasma.is_admissible((2 * u - other)[is_safe])
