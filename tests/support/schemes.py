"""The schemes that the solver's tests share, since each compiles kernels of its own."""

import itertools
import random
from typing import NamedTuple

import pytest

from support import reference, solving

GLOBAL, LOCAL = "global-lax-friedrichs", "local-lax-friedrichs"
FLUXES = (GLOBAL, LOCAL, "hll", "hllc")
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
SHARP_BURGERS = sharp("burgers", 2)

#: Every preset, degree, flux, limiter, decomposition, dimension and equation at least once.
COVERING = [
    *(EULER_1D, EULER_2D, EULER_3D, EULER_P1, EULER_P3, EULER_P5, EULER_TVB),
    *(ADVECTION, ADVECTION_P3, BURGERS, BURGERS_P4),
    EULER_TVB._replace(decomposition="jiang-liu"),  # the same nodes, so the same kernels
    *(SHARP_1D, SHARP_2D, SHARP_3D, SHARP_P1, SHARP_P3, SHARP_P5),
    *(SHARP_BURGERS, sharp("water", 1)),
]

_DEGREES, _CLASSIC = range(1, 6), ("zhang-shu", "jiang-liu")
_WIDER = [
    *(Scheme("euler", dim, degree) for dim in (1, 2, 3) for degree in _DEGREES),
    *(Scheme("euler", 1, degree, flux) for degree in _DEGREES for flux in FLUXES),
    *(Scheme("euler", dim, 2, flux) for dim in (2, 3) for flux in FLUXES),
    *(Scheme("advection", 3, degree, shock_limiter="none") for degree in (2, 3, 4, 5)),
    *(Scheme("burgers", dim, degree, "hll") for dim, degree in [(1, 5), (2, 1), (3, 3)]),
    *(
        Scheme(system, dim, degree, GLOBAL, "none", kind)
        for system, dim, degree in [
            *(("advection", 2, 3), ("advection", 3, 2), ("burgers", 2, 2)),
            *(("burgers", 3, 3), ("euler", 2, 3), ("euler", 3, 2)),
        ]
        for kind in _CLASSIC
    ),
    *(Scheme("burgers", 2, 5, GLOBAL, "tvb", kind) for kind in _CLASSIC),
    *(Scheme("water", 1), Scheme("water", 2, 3, "hll")),
    *(sharp("euler", dim, degree) for dim, degree in [(1, 1), (1, 3), (1, 4), (3, 1), (3, 3)]),
    *(sharp("euler", 2, flux=flux) for flux in ("hll", "hllc")),
    sharp("euler", 2, decomposition="zhang-shu"),
    *random.Random(0).sample(
        [
            *itertools.starmap(sharp, itertools.product(_LAWS, (1, 2), _DEGREES)),
            *(sharp("euler", 1, degree, flux=flux) for degree in _DEGREES for flux in FLUXES),
            *(sharp("euler", 2, shock_limiter=limiter) for limiter in ("weno", "tvb", "none")),
        ],
        k=8,
    ),
]


def each_scheme(keep=lambda scheme: True):
    """Parametrize a test by `scheme`. Those beyond the covering ones are marked exhaustive."""
    return pytest.mark.parametrize(
        "scheme",
        [
            pytest.param(scheme, marks=[pytest.mark.exhaustive] * (scheme not in COVERING))
            for scheme in dict.fromkeys(COVERING + _WIDER)
            if keep(scheme)
        ],
        ids=str,
    )
