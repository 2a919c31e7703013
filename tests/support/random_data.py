"""Seeded coefficients, indexed [x, y, z, variable, mode], to load into a solver."""

import math

import numpy as np

BOUNDS = [-0.5, 1.0]


def random_shape(scheme, rng, cells, variables):
    shape = rng.normal(size=(*cells, variables, math.comb(scheme.degree + scheme.dim, scheme.dim)))
    shape[..., 0] = 0
    return shape


def state_of(scheme, density, velocity, pressure):
    momentum = density * velocity
    if scheme.system == "water":
        return np.concatenate([density, momentum], axis=-1)
    energy = pressure / 0.4 + (momentum * velocity).sum(axis=-1, keepdims=True) / 2
    return np.concatenate([density, momentum, energy], axis=-1)


def mild_data(scheme, rng, cells, drift):
    """Far from any bound. Some cells vary too little to be troubled."""
    if scheme.is_scalar:
        averages = rng.uniform(-1, 1, (*cells, 1))
    else:
        density, pressure = rng.uniform(1, 1.3, (2, *cells, 1))
        velocity = drift + rng.uniform(-0.2, 0.2, (*cells, scheme.dim))
        averages = state_of(scheme, density, velocity, 3 * pressure)
    values = random_shape(scheme, rng, cells, averages.shape[-1])
    values *= 0.1 / min(values.shape[-1], 21) * rng.choice([0.01, 1], (*cells, 1, 1))
    values[..., 0] = averages
    return values


def rough_data(scheme, rng, cells):
    """Admissible averages, many of them near a bound, under shapes that break the bounds."""
    if scheme.is_scalar:
        share = rng.choice([0, 1e-3, 0.1, 0.3, 0.9, 1], (*cells, 1), p=[0.5] + [0.1] * 5)
        averages = BOUNDS[0] + (BOUNDS[1] - BOUNDS[0]) * (share if rng.integers(2) else 1 - share)
        values = random_shape(scheme, rng, cells, 1)
    else:
        density, heat = (10 ** rng.uniform(low, 0, (*cells, 1)) for low in (-6, -4))
        averages = state_of(scheme, density, rng.normal(size=(*cells, scheme.dim)), density * heat)
        # Shapes along the state itself keep its speed, so that no one node shortens the step.
        values = averages[..., None] * random_shape(scheme, rng, cells, 1)
        noise = random_shape(scheme, rng, cells, averages.shape[-1])
        values += averages[..., None] * noise * rng.choice([0, 1e-6, 1e-3]) * heat[..., None]
    values[..., 0] = averages
    return values


def is_admissible(scheme, states):
    if scheme.is_scalar:
        return (states >= BOUNDS[0] - 1e-14).all() and (states <= BOUNDS[1] + 1e-14).all()
    return (scheme.law.positive_part(states) > 0).all()
