"""Real parameters reach the kernels as they run, unless the equation needs them as numbers."""

import math
from functools import cached_property
from unittest import mock

import numpy as np
import pytest
from support.exact import mean_error
from support.solving import case, coefficients, gas, solved

from pbp import Equation
from pbp.equations.euler import Euler
from pbp.solver.cache_key import fingerprint, free_numbers
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme


def kernels_of(given):
    scheme = Scheme(Problem(given))
    return fingerprint(scheme, free_numbers(scheme))


def tube(gamma):
    state = gas("where(x < 0.5, 1, 0.125)", [0], "where(x < 0.5, 1, 0.1)")
    return case({"system": "euler", "gamma": gamma}, [40], state, 0.1, boundary="wall")


def test_a_sweep_over_gamma_compiles_once_and_has_each_speed_of_sound():
    def sound(gamma):
        wave = "1e-6 * sin(2*pi*x)"
        state = gas(f"1 + {wave}", [f"sqrt(gamma) * {wave}"], f"1 + gamma * {wave}")
        return case({"system": "euler", "gamma": gamma}, [32], state, 0.5)

    assert len({kernels_of(sound(gamma)) for gamma in (1.1, 1.4, 2, 3)}) == 1
    for gamma in (1.1, 3):
        way = 0.5 * math.sqrt(gamma)
        wave = solved(sound(gamma))
        assert mean_error(wave, lambda x, s=way: 1 + 1e-6 * np.sin(2 * np.pi * (x - s))) < 1e-10


@pytest.mark.exhaustive
def test_a_gamma_that_is_compiled_in_gives_the_same_shock_tube():
    free = coefficients(solved(tube(5 / 3)))
    with mock.patch("pbp.solver.compilation.free_numbers", return_value=[]):
        assert coefficients(solved(tube(5 / 3))) == pytest.approx(free, abs=1e-12)


def test_what_follows_from_gamma_follows_a_subclass_that_sets_it_late():
    class Monatomic(Euler):
        def __init__(self, dim, **parameters):
            super().__init__(dim, **parameters)
            self.gamma = 5 / 3

    late = tube(1.4).replace({"equation.system": Monatomic, "scheme.flux": "hllc-hll"})
    assert coefficients(solved(late)) == pytest.approx(coefficients(solved(tube(5 / 3))), abs=1e-12)


class Drift(Equation):
    """Each subclass has the speed a², by another way."""

    a: float = 1.0

    def speed(self):
        return self.a * self.a

    def flux(self, u, axis):
        return [self.speed() * u[0]]

    def wave_speed(self, u, axis):
        return abs(self.speed())


class Checked(Drift):
    def check(self):
        self._speed = self.a * self.a

    def speed(self):
        return self._speed


class Cached(Drift):
    @cached_property
    def _speed(self):
        return self.a * self.a

    def speed(self):
        return self._speed


class Branching(Drift):
    def speed(self):
        return self.a * self.a if self.a > 0 else 0.0


class WithMath(Drift):
    def speed(self):
        return math.pow(self.a, 2)


class Exponent(Drift):
    def flux(self, u, axis):
        return [self.speed() * (3 + u[0]) ** (self.a + 1) / (3 + u[0]) ** self.a]


class Closure(Drift):
    def __init__(self, dim, a):
        super().__init__(dim, a=a)
        self.speed = lambda: a * a


class Table(Drift):
    def check(self):
        self._table = np.array([self.a * self.a])

    def speed(self):
        return self._table[0]


class Lazy(Drift):
    _speed = None

    def speed(self):
        if self._speed is None:
            self._speed = self.a * self.a
        return self._speed


class Typed(Drift):
    def speed(self):
        return self.a * self.a if isinstance(self.a, float) else 1.0


def drift(system, a):
    return case({"system": system, "a": a}, [32], {"u": "sin(2*pi*x)"}, 0.1)


@pytest.mark.parametrize("system", [Drift, Checked, Cached, Lazy])
def test_a_sweep_over_a_users_parameter_compiles_once(system):
    assert len({kernels_of(drift(system, a)) for a in (0.5, 1, 2)}) == 1


@pytest.mark.parametrize("system", [Branching, WithMath, Exponent, Closure, Table, Typed])
def test_a_parameter_that_must_be_a_number_is_compiled_in(system):
    assert len({kernels_of(drift(system, a)) for a in (0.5, 1, 2)}) == 3


OTHERS = [Checked, Cached, Lazy, Branching, WithMath, Exponent, Closure, Table, Typed]


@pytest.mark.parametrize(
    "system", [Drift, *(pytest.param(other, marks=pytest.mark.exhaustive) for other in OTHERS)]
)
def test_each_value_gives_its_own_speed(system):
    for a in (0.5, 2):
        moved = solved(drift(system, a))
        assert mean_error(moved, lambda x, a=a: np.sin(2 * np.pi * (x - 0.1 * a * a))) < 1e-4


def test_one_parameter_that_is_compiled_in_leaves_the_others_free():
    class Mixed(Branching):
        b: tuple[float, ...] = (1.0, 2.0)

        def speed(self):
            return super().speed() + self.b[1]

    given = drift(Mixed, 1)
    assert kernels_of(given) == kernels_of(given.replace({"equation.b": [3, 4]}))
    assert kernels_of(given) != kernels_of(given.replace({"equation.a": 2}))
