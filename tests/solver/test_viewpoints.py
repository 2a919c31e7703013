"""Seeded problems give the same result in other units, along other axes and far from the origin."""

import random

import numpy as np
import pytest
from support import schemes
from support.solving import rarely
from support.viewpoints import KINDS, Puzzle, View

BELOW_3D = [scheme for scheme in schemes.COVERING if scheme.dim < 3]


def puzzles(all_schemes):
    """The schemes take the kinds of side in turn, and the default one in 2D takes them all.

    The default set has every third, of the covering schemes below 3D.
    """
    params = []
    for number, scheme in enumerate(all_schemes):
        kinds = [kind for kind in KINDS if kind != "wall" or not scheme.is_scalar]
        is_quick = scheme in schemes.COVERING and scheme.dim < 3 and number % 3 == 0
        for turn in range(len(kinds) if scheme == schemes.SHARP_2D else 1):
            kind = kinds[(number + turn) % len(kinds)]
            marks = [pytest.mark.exhaustive] * bool(turn or not is_quick)
            params.append(pytest.param(scheme, kind, marks=marks, id=f"{scheme}-{kind}"))
    return pytest.mark.parametrize(("scheme", "kind"), params)


def assert_same(puzzle, views, tolerance, step=None):
    time, values = puzzle.solved(step=step)
    for view in views:
        their_time, theirs = puzzle.solved(view, step)
        assert abs(their_time - time) <= tolerance * time, view
        assert abs(theirs - values).max() <= tolerance * abs(values).max(), view


def units(scheme, length, speed, amount):
    """Advection's velocity is compiled into its kernels, so it keeps its unit."""
    speed = 1.0 if scheme.system == "advection" else speed
    return View(tuple(range(scheme.dim)), length=length, speed=speed, amount=amount)


@puzzles(schemes.COVERING)
def test_units_that_are_powers_of_two_change_no_bit(scheme, kind):
    rng = random.Random(f"{scheme}{kind}")
    powers = [[rng.randint(-most, most) for most in (200, 60, 200)] for _ in range(2)]
    views = [units(scheme, *np.exp2(exponents).tolist()) for exponents in powers]
    assert_same(Puzzle(scheme, kind, 0), views, 0)


@puzzles(BELOW_3D[::-1])
def test_a_galaxy_in_cgs_units_differs_by_round_off(scheme, kind):
    assert_same(Puzzle(scheme, kind, 1), [units(scheme, 3.086e21, 2.9e7, 1.67e-27)], 1e-11)


@puzzles([s for s in schemes.SHARED if s.dim > 1 and s.shock_limiter != "weno"])
def test_swapped_axes(scheme, kind):
    views = [View((1, 0))] if scheme.dim == 2 else [View((1, 2, 0)), View((0, 2, 1))]
    assert_same(Puzzle(scheme, kind, 2), views, 1e-12)


@puzzles([scheme for scheme in schemes.COVERING if scheme.system != "advection"])
def test_reflected_axes(scheme, kind):
    """Burgers' equation is unchanged only if all axes turn, and u with them."""
    axes = tuple(range(scheme.dim))
    turned = [axes] if scheme.is_scalar else [(axis,) for axis in axes]
    assert_same(Puzzle(scheme, kind, 3), [View(axes, some) for some in turned], 1e-11)


@puzzles(BELOW_3D[1:])
def test_a_domain_far_from_the_origin(scheme, kind):
    """There, places are known to 2e-9 of a cell, and so are the data."""
    assert_same(Puzzle(scheme, kind, 4), [View(tuple(range(scheme.dim)), origin=-2e6 / 3)], 1e-7)


@pytest.mark.parametrize(
    ("scheme", "kind", "cells"),
    [
        (schemes.SHARP_1D, "wall", 3),
        (schemes.SHARP_1D, "exact", 1),
        (schemes.EULER_1D, "periodic", 3),
        rarely(schemes.SHARP_2D, "inflow", 3),
        rarely(schemes.EULER_2D, "outflow", 3),
        rarely(schemes.ADVECTION_P3, "exact", 3),
        rarely(schemes.SHARP_2D, "wall", 1),
    ],
    ids=str,
)
def test_an_idle_axis(scheme, kind, cells):
    """Without the bound limiter, whose nodes depend on the dimension."""
    axes = range(scheme.dim + 1)
    views = [View(tuple(a for a in axes if a != idle), idle_cells=cells) for idle in axes]
    assert_same(Puzzle(scheme, kind, 5, contrast=2, bound_limiter=False), views, 1e-12, step=5e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("scheme", [schemes.SHARP_1D, schemes.SHARP_BURGERS], ids=str)
def test_with_a_source(scheme):
    axes = tuple(range(scheme.dim))
    views = [units(scheme, 3.086e21, 2.9e7, 1.67e-27), View(axes[::-1], axes)]
    assert_same(Puzzle(scheme, "outflow", 6, source=True), views, 1e-11)
