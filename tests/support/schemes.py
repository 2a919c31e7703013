"""The schemes that the solver's tests share, since each compiles kernels of its own."""

import itertools
import random
from typing import NamedTuple

import pytest

from support import reference, solving

GLOBAL, LOCAL = "global-lax-friedrichs", "local-lax-friedrichs"
FLUXES = (GLOBAL, LOCAL, "hll", "hllc", "hllc-hll")
_LAWS = {
    "euler": reference.Gas(1.4),
    "water": reference.Water(9.81),
    "advection": reference.Scalar(1),
    "burgers": reference.Scalar(2),
}


class Scheme(NamedTuple):
    """By default the paper's. `sharp` gives those of the default preset."""

    system: str
    dim: int
    degree: int = 2
    flux: str = GLOBAL
    shock_limiter: str = "weno"
    decomposition: str = "optimal"
    preset: str = "paper"

    def __str__(self):
        return "{}-{}d-p{}-{}-{}-{}-{}".format(*self).replace("-lax-friedrichs", "")

    @property
    def law(self):
        return _LAWS[self.system]

    @property
    def is_scalar(self):
        return isinstance(self.law, reference.Scalar)

    @property
    def is_sharp(self):
        return self.preset == "sharp"

    def case(self, cells, initial=None, end=1.0, *, bounds=None, bound_limiter=True, **sections):
        """By default the state is constant, for tests that load coefficients of their own."""
        rest = [0] * self.dim
        equation, constant = {
            "euler": (solving.EULER, solving.gas(1, rest, 1)),
            "water": ({"system": "shallow_water.py:ShallowWater"}, {"depth": 1, "velocity": rest}),
            "advection": (solving.advection(self.dim), {"u": 0.5}),
            "burgers": (solving.BURGERS, {"u": 0.5}),
        }[self.system]
        scheme = {key: getattr(self, key) for key in self._fields[2:]}
        return solving.case(
            equation | ({"bounds": bounds} if bounds else {}),
            cells,
            initial or constant,
            end,
            scheme=scheme | {"bound_limiter": bound_limiter},
            **sections,
        )


def sharp(system, dim, degree=2, **changes):
    flux = "hllc-hll" if system == "euler" else LOCAL
    return Scheme(system, dim, degree, flux, "damping", preset="sharp")._replace(**changes)


EULER_1D, EULER_2D, EULER_3D = (Scheme("euler", dim) for dim in (1, 2, 3))
EULER_P1 = Scheme("euler", 2, 1, "hll")
EULER_P3 = Scheme("euler", 2, 3)
EULER_P5 = Scheme("euler", 1, 5, "hllc")
EULER_TVB = Scheme("euler", 2, 2, LOCAL, "tvb", "zhang-shu")
ADVECTION = Scheme("advection", 2, shock_limiter="none")
ADVECTION_P3 = ADVECTION._replace(degree=3)
BURGERS = Scheme("burgers", 2)
BURGERS_P4 = Scheme("burgers", 2, 4, LOCAL)

SHARP_1D, SHARP_2D, SHARP_3D = (sharp("euler", dim) for dim in (1, 2, 3))
SHARP_P1, SHARP_P3, SHARP_P5 = sharp("euler", 2, 1), sharp("euler", 2, 3), sharp("euler", 1, 5)
SHARP_P4 = sharp("euler", 1, 4, flux="hll")
SHARP_BURGERS = sharp("burgers", 2)

#: The default set's: every preset, degree, limiter, dimension and equation at least once.
COVERING = [
    *(SHARP_1D, SHARP_2D, SHARP_3D, SHARP_P1, SHARP_P3, SHARP_P4, SHARP_P5),
    *(SHARP_BURGERS, sharp("water", 1)),
    *(EULER_1D, EULER_2D, EULER_TVB, ADVECTION, ADVECTION_P3, BURGERS),
    EULER_TVB._replace(decomposition="jiang-liu"),  # the same nodes, so the same kernels
]
#: With those that only exhaustive tests of every kind share.
SHARED = [*COVERING, EULER_3D, EULER_P1, EULER_P3, EULER_P5, BURGERS_P4]

_CHOICES = Scheme(
    system=_LAWS,
    dim=(1, 2, 3),
    degree=range(1, 6),
    flux=FLUXES,
    shock_limiter=("damping", "weno", "tvb", "none"),
    decomposition=("optimal", "zhang-shu", "jiang-liu"),
    preset=("sharp", "paper"),
)


def _is_testable(scheme):
    """Whether it exists, support.reference has its formulas, and it compiles in seconds."""
    is_damped = scheme.shock_limiter == "damping"
    if scheme.dim == 1 and scheme.decomposition != "optimal":  # there they are all the same
        return False
    if "hllc" in scheme.flux and scheme.system != "euler":
        return False
    if (is_damped and not scheme.is_sharp) or (scheme.flux == "hllc-hll" and not is_damped):
        return False
    if scheme.dim == 3 and scheme.degree > 3:
        return scheme.is_scalar and scheme.decomposition == "optimal"
    return scheme.dim < 3 or scheme.system != "water"


def _pairs(scheme):
    return set(itertools.combinations(enumerate(scheme), 2))


def _completing_pairs(given, seed):
    """Further schemes, until every two choices have met. The default preset wins a tie."""
    pool = [s for s in itertools.starmap(Scheme, itertools.product(*_CHOICES)) if _is_testable(s)]
    random.Random(seed).shuffle(pool)
    pairs = {scheme: _pairs(scheme) for scheme in pool}
    missing = set().union(*pairs.values()).difference(*map(_pairs, given))
    while missing:
        best = max(pool, key=lambda s: (len(pairs[s] & missing), s.is_sharp, -s.dim * s.degree))
        missing -= pairs[best]
        yield best


_DEFAULTS = [sharp("euler", *shape) for shape in [(1, 1), (1, 3), (1, 4), (3, 1), (3, 3)]]
_ALL = [*SHARED, *_DEFAULTS, *_completing_pairs(SHARED + _DEFAULTS, seed=0)]


def marked(scheme, *values):
    """Parameters of a test, which is exhaustive unless the scheme is a covering one."""
    return pytest.param(scheme, *values, marks=[pytest.mark.exhaustive] * (scheme not in COVERING))


def each(*chosen):
    """Parametrize a test by `scheme`."""
    return pytest.mark.parametrize("scheme", list(map(marked, chosen)), ids=str)


def each_scheme(keep=lambda scheme: True):
    """The same, with a sample that has every pair of choices."""
    return each(*filter(keep, _ALL))
