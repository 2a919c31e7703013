"""A seeded survey of violent flows, on meshes that change at random under them."""

import numpy as np
import pytest
from support import solving
from support.refining import RefinedJob, fixed


def in_quarters(values):
    """A formula that has one of four values on each side of two slanted lines."""
    first, second = "x + 0.3*y < 0.6", "y - 0.2*x < 0.4"
    a, b, c, d = (f"{value:.6e}" for value in values)
    return f"where({first}, where({second}, {a}, {b}), where({second}, {c}, {d}))"


def decades(chance, low, high):
    return in_quarters(10 ** chance.uniform(low, high, 4))


def stream(chance, length, speed):
    return [in_quarters(chance.normal(0, speed, 4)) for _ in range(length)]


def gas(chance):
    state = solving.gas(decades(chance, -6, 1), stream(chance, 2, 30), decades(chance, -7, 3))
    return solving.EULER, state, {}


def dyed_gas_about_an_axis(chance):
    state = gas(chance)[1] | {"dye": in_quarters([0, 1, 1, chance.random()])}
    return (
        {**solving.EULER, "scalars": ["dye"]},
        state,
        {"boundary": "wall", "mesh": {"geometry": "axisymmetric"}},
    )


def plasma_of_low_beta(chance):
    state = solving.gas(decades(chance, -2, 1), stream(chance, 3, 10), decades(chance, -6, 2))
    return {"system": "mhd"}, state | {"magnetic_field": chance.normal(0, 30, 3).tolist()}, {}


def isothermal_gas(chance):
    state = {"density": decades(chance, -4, 1), "velocity": stream(chance, 2, 10)}
    return {"system": "isothermal", "sound_speed": 1}, state, {}


def papers_flux(chance):
    return *gas(chance)[:2], {"scheme": {"preset": "paper"}}


def scalar_law(chance):
    return solving.BURGERS, {"u": in_quarters(chance.normal(0, 1, 4))}, {}


def survey(kind, seed, ranks=1):
    chance = np.random.default_rng(seed)
    equation, state, sections = kind(chance)
    case = solving.case(equation, chance.integers(5, 20, 2).tolist(), state, 100, **sections)
    job = RefinedJob(fixed(case, int(chance.integers(1, 4))), ranks)
    return job.remeshed_at_random(seed, changes=5, steps=3)


KINDS = [dyed_gas_about_an_axis, isothermal_gas, papers_flux, scalar_law]


@pytest.mark.parametrize("kind", [gas, plasma_of_low_beta, *map(solving.rarely, KINDS)])
def test_bounds_and_totals_are_kept(kind):
    for seed in range(12):
        job = survey(kind, seed)
        statistics, solver = job.statistics(), job.solvers[0]
        assert job.conservation_error() < 1e-13, seed
        for name, least in statistics["minimum"].items():
            if name == "u":
                lower, upper = solver.bounds.data_range
                assert lower - 1e-12 <= least <= statistics["maximum"][name] <= upper + 1e-12
            elif name == "dye":
                assert -1e-10 <= least <= statistics["maximum"][name] <= 1 + 1e-10
            else:
                assert least > 0, seed
    shared = survey(kind, seed, ranks=3)
    assert (shared.digest(), shared.records) == (job.digest(), job.records)
