"""A gas's admissible set in its own frame, against the conserved variables and bisection."""

import itertools

import numpy as np
import pytest
from support import reference

from pbp.equations.euler import Euler

COUNT = 2000
pytestmark = [
    pytest.mark.parametrize("dim", [1, 2, 3]),
    pytest.mark.parametrize("gamma", [1.1, 1.4, 3.0]),
]


def conserved(density, velocity, pressure, gamma):
    energy = pressure / (gamma - 1) + density * (velocity**2).sum(axis=0) / 2
    return np.array([density, *(density * velocity), energy])


def states_and_changes(rng, dim, gamma, sizes):
    """States [variable, sample] in any units, up to Mach 100, and a change for each size."""
    density, pressure = 10 ** rng.uniform(-10, 10, (2, COUNT))
    sound = np.sqrt(gamma * pressure / density)
    velocity = rng.normal(size=(dim, COUNT)) * sound * 10 ** rng.uniform(-2, 2, COUNT)
    u, changes = conserved(density, velocity, pressure, gamma), []
    for size in sizes:
        noise = rng.normal(size=(dim + 2, COUNT)) * rng.choice([0.01, 1], (dim + 2, COUNT))
        other = conserved(
            density * (1 + noise[0]),
            velocity + sound * noise[1:-1],
            pressure * (1 + noise[-1]),
            gamma,
        )
        changes.append(size * (other - u))
    return u, changes


def test_the_gauge_is_what_bisection_finds(dim, gamma):
    rng, gas, floors, leeway = np.random.default_rng(dim), reference.Gas(gamma), (2e-3, 1e-4), 1.75
    u, (change,) = states_and_changes(rng, dim, gamma, [10 ** rng.uniform(-1, 2, COUNT)])
    own = gas.positive_part(u.T).T
    sound = np.sqrt(gamma * own[1] / own[0])
    fastest = sound * rng.choice([0, 0.5, 2, 1e3], COUNT)
    top = np.minimum(leeway * np.maximum(fastest, sound), 3 * sound)

    def is_within_bounds(state):
        """The floors' mass and heat are set aside at u's velocity; sound goes by u's frame."""
        density, _, pressure = gas.split((state - floors[0] * u).T)
        heat = pressure[:, 0] + (floors[0] - floors[1]) * own[1]
        mass, *momentum, energy = state
        drift = u[1:-1] / u[0]
        in_frame = energy - (drift * momentum).sum(axis=0) + mass * (drift**2).sum(axis=0) / 2
        is_slow = gamma * (gamma - 1) * in_frame <= mass * top**2
        return (density[:, 0] > 0) & (heat > 0) & is_slow

    low, high = np.full(COUNT, 1e-3), np.full(COUNT, 1e9)
    for _ in range(60):
        middle = np.sqrt(low * high)
        fits = is_within_bounds(u + change / middle)
        low, high = np.where(fits, low, middle), np.where(fits, middle, high)
    frame = Euler(len(u) - 2, gamma=gamma).admissible_frame(list(u))
    gauge = np.maximum(frame.gauge(floors, fastest, leeway, 3)(frame.relative(list(change))), 1e-3)
    assert 0.1 < np.mean(gauge > 1) < 0.9
    np.testing.assert_allclose(gauge, high, rtol=1e-6)

    density, pressure = gas.positive_part((u + change / gauge).T).T
    assert (density / own[0] > floors[0] * (1 - 1e-6)).all()
    assert (pressure / own[1] > floors[1] * (1 - 1e-3)).all()
    assert (gamma * pressure / density < (1.000001 * top) ** 2).all()


def test_a_safe_cell_is_admissible_for_twice_its_modes_with_any_signs(dim, gamma):
    """The admissible set is convex, so the corners stand for all nodes."""
    rng, gas = np.random.default_rng(dim), reference.Gas(gamma)
    u, changes = states_and_changes(rng, dim, gamma, 10 ** rng.uniform(-2, 0, (4, COUNT)))
    is_safe = (
        Euler(len(u) - 2, gamma=gamma)
        .admissible_frame(list(u))
        .stays_admissible([list(change) for change in changes])
    )
    corners = u + np.tensordot(list(itertools.product([-2, 2], repeat=4)), changes, axes=1)
    is_admissible = (gas.positive_part(corners.swapaxes(1, 2)) > 0).all(axis=(0, 2))
    assert is_admissible[is_safe].all()
    assert 0.5 * is_admissible.mean() < is_safe.mean() <= is_admissible.mean() < 0.9


def test_a_state_that_is_not_admissible_is_never_safe(dim, gamma):
    density, pressure = np.array([[1.0, -1, -1, 1], [-1, 1, -1, np.nan]])
    u = conserved(density, np.ones((dim, 4)), pressure, gamma)
    with np.errstate(invalid="ignore"):
        frame = Euler(len(u) - 2, gamma=gamma).admissible_frame(list(u))
        assert not frame.is_admissible.any()
        assert not frame.stays_admissible([list(np.zeros_like(u))]).any()


def test_a_change_of_momentum_alone_takes_its_kinetic_energy_from_the_heat(dim, gamma):
    u, (change,) = states_and_changes(np.random.default_rng(5), dim, gamma, [1.0])
    change[0] = 0
    frame = Euler(len(u) - 2, gamma=gamma).admissible_frame(list(u))
    relative = frame.relative(list(change))
    heat = reference.Gas(gamma).positive_part((u + change).T)[:, 1] / (gamma - 1)
    share = 1 + relative[-1] - frame.kinetic_product(relative, relative)
    assert share == pytest.approx(heat / frame.heat, abs=1e-9)
