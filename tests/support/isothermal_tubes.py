"""Riemann problems of an isothermal gas with a sound speed of 1. States are (ρ, v, shear)."""

import numpy as np
from scipy.optimize import brentq

import pbp


def _slowing(compression):
    """The velocity that gas loses in a wave that raises the logarithm of its density so far."""
    return 2 * np.sinh(compression / 2) if compression > 0 else compression


def star_state(left, right):
    def gap(logarithm):
        return right[1] - left[1] + sum(_slowing(logarithm - np.log(s[0])) for s in (left, right))

    logarithm = brentq(gap, -600, 600, xtol=1e-14)
    return np.exp(logarithm), left[1] - _slowing(logarithm - np.log(left[0]))


def _left_wave(state, star, ray):
    if star[0] > state[0]:
        ahead = ray < state[1] - np.sqrt(star[0] / state[0])
        return np.where(ahead, state[0], star[0]), np.where(ahead, state[1], star[1])
    velocity = np.clip(ray + 1, state[1], star[1])
    return state[0] * np.exp(state[1] - velocity), velocity


def solution(left, right, ray):
    """Rows of density, velocity and shear at each x/t."""
    star = star_state(left, right)
    below = _left_wave(left, star, ray)
    above = _left_wave((right[0], -right[1]), (star[0], -star[1]), -ray)
    ones = np.ones_like(ray)
    return np.where(ray < star[1], [*below, left[2] * ones], [above[0], -above[1], right[2] * ones])


def averages(left, right, edges):
    """Of the conserved variables between these rays. The integral of u is ray·u − f(u)."""
    density, velocity, shear = solution(left, right, edges)
    mass = density * (edges - velocity)
    return np.diff([mass, mass * velocity - density, mass * shear]) / np.diff(edges)


def fastest(left, right):
    return max(abs(left[1]), abs(right[1]), abs(star_state(left, right)[1])) + 1


def random_tube(seed):
    """Up to Mach 100 and a contrast of 10⁸."""
    random = np.random.default_rng(seed)
    mach, decades = 10 ** random.uniform(-0.5, 2), random.choice([1, 4, 8])
    velocities, shears = random.uniform(-mach, mach, (2, 2))
    densities = 10 ** random.uniform(-decades / 2, decades / 2, 2)
    return tuple(zip(densities.tolist(), velocities.tolist(), shears.tolist(), strict=True))


def tube_case(left, right, cells=200, dim=1, axis=0, **sections):
    """On [−1, 1], until the fastest wave could have gone 0.8. In 1D there is no shear."""

    def jump(n):
        return f"where({'xyz'[axis]} < 0, {left[n]!r}, {right[n]!r})"

    def along(here, elsewhere):
        return [here if d == axis else elsewhere for d in range(dim)]

    return pbp.Case(
        equation={"system": "isothermal", "sound_speed": 1},
        mesh={"lower": [-1] * dim, "upper": [1] * dim, "cells": along(cells, 2)},
        time={"end": 0.8 / fastest(left, right)},
        initial={"density": jump(0), "velocity": along(jump(1), jump(2))},
        boundary={
            f"{'xyz'[d]}_{end}": "outflow" if d == axis else "periodic"
            for d in range(dim)
            for end in ("lower", "upper")
        },
        **sections,
    )
