"""Cases that combine geometry, solids, gravity, scalars and subsonic sides in any way."""

import itertools
import random
from typing import NamedTuple

import pytest

from support import solving

CELLS = [(53,), (21, 11), (13, 5, 6)]
OF_GAS = ("round", "solid", "gravity", "balanced", "scalars", "subsonic", "source", "paper")
OF_WATER = ("round", "solid", "bed", "scalars", "subsonic", "source", "paper")


class Combination(NamedTuple):
    system: str
    dim: int
    degree: int
    features: tuple

    def __str__(self):
        return "-".join([self.system, f"{self.dim}d", f"p{self.degree}", *self.features])

    @property
    def is_gas(self):
        return self.system == "euler"

    @property
    def diffuses(self):
        return "viscous" in self.features or "stiff" in self.features

    def _state(self, level, velocity):
        """The level multiplies the state at rest. It is a formula, like the velocity's entries."""
        has, last = self.features.__contains__, "xyz"[self.dim - 1]
        state = {"velocity": velocity[: self.dim]}
        if not self.is_gas:
            state["depth"] = f"max(0, 0.5 * ({level}) - bed)"
        else:
            at_rest = f"exp(-x - {last}^2)" if has("gravity") or has("balanced") else "1"
            state |= {"density": f"({level}) * {at_rest}", "pressure": f"({level})^2 * {at_rest}"}
        return state | ({"dye": "x < 0.45", "even": 0.3} if has("scalars") else {})

    def _sections(self):
        has, last = self.features.__contains__, "xyz"[self.dim - 1]
        equation, mesh, sections = {"system": self.system}, {}, {}
        if has("bed"):
            equation["bed"] = f"0.9 * (x - 0.3)^2 + 0.2 * {last}^2"
        if has("scalars"):
            equation["scalars"] = ["dye", "even"]
        if has("round"):
            is_ball = self.dim == 1 and self.is_gas and self.degree % 2 == 0
            mesh["geometry"] = "spherical" if is_ball else "axisymmetric"
        if has("solid"):
            mesh["solid"] = f"0.52 < x < 0.9 and abs({last} - 0.5) < 0.3 or x < 0.08 < {last} / 9"
        if has("gravity") or has("balanced"):
            pulls = [f"-{int(axis == 'x')} - 2 * {int(axis == last)} * {last}" for axis in "xyz"]
            sections["gravity"] = {"acceleration": pulls[: self.dim]}
        if has("balanced"):
            at_rest = self._state(1, [])
            sections["gravity"]["equilibrium"] = {k: at_rest[k] for k in ("density", "pressure")}
        if has("source"):
            vector = "momentum" if self.is_gas else "discharge"
            sections["source"] = {
                vector: [f"-3000 * x^8 * {vector}_{a}" for a in "xyz"[: self.dim]]
            }
        if self.diffuses:
            sections["diffusion"] = self._diffusion(0.1 if has("stiff") else 2e-4)
        scheme = {"degree": self.degree, "preset": "paper" if has("paper") else "sharp"}
        return equation, {"mesh": mesh, "scheme": scheme, **sections}

    def _diffusion(self, size):
        viscosity = size if self.degree % 2 else f"{size} * sqrt(temperature)"
        mixing = {"scalars": size} if "scalars" in self.features else {}
        return {"viscosity": viscosity, "prandtl": 0.7, **mixing}

    def _case(self, initial, cells):
        equation, sections = self._sections()
        sides, calm = {"default": "wall", "x_upper": "outflow"}, self._state(1, [0, 0, 0])
        if self.diffuses and self.dim > 1:
            sides["x_lower"] = "no-slip"
        if "subsonic" in self.features:
            sides["x_upper"] = {"kind": "far-field", **calm}
            if self.is_gas and self.dim > 1:
                sides["y_upper"] = {"kind": "pressure", "pressure": calm["pressure"]}
        cells = cells or CELLS[self.dim - 1]
        return solving.case(equation, cells, initial, 100, boundary=sides, **sections)

    def at_rest(self):
        return self._case(self._state(1, [0, 0, 0]), None)

    def blast(self, cells=None):
        ball = "+".join(f"({axis} - 0.3)^2" for axis in "xyz"[: self.dim]) + " < 0.03"
        level = f"where({ball}, {30 if self.is_gas else 4}, 1)"
        return self._case(self._state(level, [f"({ball}) * {v}" for v in (9, -3, 1)]), cells)


#: All that a gas can have at once, and all that water can.
RICHEST = [
    Combination("euler", 2, 2, ("round", "solid", "balanced", "scalars", "subsonic")),
    Combination("shallow-water", 1, 2, ("round", "solid", "bed", "scalars", "subsonic")),
    Combination("euler", 2, 1, ("solid", "scalars", "stiff")),
]


def _covering_pairs(richest, features, seed):
    """Random combinations, until every pair of features has been in one of them or the richest."""
    chance, system = random.Random(seed), richest.system
    missing = set(itertools.combinations(features, 2)) - {("gravity", "balanced")}
    missing -= set(itertools.combinations(richest.features, 2))
    for degree in itertools.cycle((1, 3, 2, 4, 1, 5)):
        wanted = {*chance.choice(sorted(missing)), *chance.sample(features, 3)}
        chosen = tuple(feature for feature in features if feature in wanted)
        is_flat = "round" in chosen or degree > 2 or system != "euler"
        dim = 1 if degree == 5 else chance.choice((1, 2, 2) if is_flat else (2, 3))
        yield Combination(system, dim, degree, chosen)
        missing -= set(itertools.combinations(chosen, 2))
        if not missing:
            return


SAMPLED = [*_covering_pairs(RICHEST[0], OF_GAS, 3), *_covering_pairs(RICHEST[1], OF_WATER, 0)]
# Diffusion within the stages and in long steps, each with every other feature.
SAMPLED += [
    Combination("euler", 2, 2, ("round", "solid", "balanced", "scalars", "subsonic", "viscous")),
    Combination("euler", 3, 1, ("gravity", "source", "paper", "viscous")),
    Combination("euler", 1, 4, ("round", "gravity", "source", "paper", "stiff")),
    Combination("euler", 2, 3, ("round", "balanced", "subsonic", "stiff")),
    Combination("euler", 3, 2, ("stiff",)),
]


def each_combination(keep=lambda combination: True):
    """Parametrize a test by `combination`. The sampled ones are marked exhaustive."""
    return pytest.mark.parametrize(
        "combination",
        [
            pytest.param(each, marks=[pytest.mark.exhaustive] * (each not in RICHEST))
            for each in RICHEST + SAMPLED
            if keep(each)
        ],
        ids=str,
    )
