"""Riemann problems of isothermal MHD with a sound speed of 1, and finite volumes that solve them.

States are (ρ, v_x, v_y, v_z, B_x, B_y, B_z).
"""

import numpy as np

import pbp

NAMES = ["density", *(f"{name}_{a}" for name in ("velocity", "magnetic_field") for a in "xyz")]


def _fast_speed(w):
    total = 1 + (w[4] ** 2 + w[5] ** 2 + w[6] ** 2) / w[0]
    return np.sqrt((total + np.sqrt(np.maximum(total**2 - 4 * w[4] ** 2 / w[0], 0))) / 2)


def _moving_flux(w, speed):
    """f − speed·u."""
    mass, field = w[0] * (w[1] - speed), w[4:]
    stress = mass * w[1:4] - field[0] * field
    stress[0] += w[0] + (field**2).sum(axis=0) / 2
    return np.vstack([mass, stress, (w[1] - speed) * field - field[0] * w[1:4]])


def _primitive(u):
    return np.vstack([u[0], u[1:4] / u[0], u[4:]])


def _rates(u):
    """Times the cells' width: van Leer's slopes and the HLL flux."""
    w = np.pad(_primitive(u), ((0, 0), (2, 2)), "edge")
    below, above = np.diff(w)[:, :-1], np.diff(w)[:, 1:]
    agree = below * above > 0
    half = np.where(agree, below * above, 0) / np.where(agree, below + above, 1)
    left, right = (w[:, 1:-1] + half)[:, :-1], (w[:, 1:-1] - half)[:, 1:]
    fast = _fast_speed(left), _fast_speed(right)
    low = np.minimum(np.minimum(left[1] - fast[0], right[1] - fast[1]), 0)
    high = np.maximum(np.maximum(left[1] + fast[0], right[1] + fast[1]), 0)
    flux = high * _moving_flux(left, low) - low * _moving_flux(right, high)
    return -np.diff(flux / (high - low))


def finite_volumes(left, right, end, cells, refinement=1):
    """The primitive variables of the cells' averages on [−1, 1], from a mesh that much finer."""
    count = cells * refinement
    w = np.repeat(np.transpose([left, right]), count // 2, axis=1).astype(float)
    u, remaining = np.vstack([w[0], w[0] * w[1:4], w[4:]]), end * count / 2
    while remaining > 0:
        w = _primitive(u)
        step = min(0.45 / (abs(w[1]) + _fast_speed(w)).max(), remaining)
        first = u + step * _rates(u)
        u, remaining = (u + first + step * _rates(first)) / 2, remaining - step
    return _primitive(u.reshape(7, cells, refinement).mean(axis=2))


def random_tube(seed):
    """Up to Mach 50 and a contrast of 10³, with β down to 10⁻⁴. Then a time to end at."""
    random = np.random.default_rng(seed)
    mach, strength = 10 ** random.uniform(0, 1.7), np.sqrt(2 / 3 * 10 ** random.uniform(0, 4))
    states = random.uniform(-1, 1, (7, 2)) * np.array([1.5, *[mach] * 3, *[strength] * 3])[:, None]
    states[0], states[4] = 10 ** states[0], states[4, 0]
    return *states.T.tolist(), 0.5 / (abs(states[1]) + _fast_speed(states)).max()


def tube_case(left, right, end, cells=200, **sections):
    values = [f"where(x < 0, {a!r}, {b!r})" for a, b in zip(left, right, strict=True)]
    return pbp.Case(
        equation={"system": "isothermal-mhd", "sound_speed": 1},
        mesh={"lower": [-1], "upper": [1], "cells": [cells]},
        time={"end": float(end)},
        initial={"density": values[0], "velocity": values[1:4], "magnetic_field": values[4:]},
        boundary={"default": "outflow"},
        **sections,
    )


def errors_in_cells(found, reference):
    """Of the density, the velocity and the field: the L1 error over the variation and a width."""
    return [
        abs(found[rows] - reference[rows]).sum() / abs(np.diff(reference[rows])).sum()
        for rows in (slice(0, 1), slice(1, 4), slice(4, 7))
    ]
