"""Random shock tubes with their exact solutions, and the measure by which a code gets one wrong."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.case import Case
from pbp.method.exact_riemann import Gas, solve

CELLS = 200
MOST_STEPS = 50_000  # a run that needs more has stalled
#: An error above this is plain to see in a plot.
LARGE_ERROR = 0.05

# A value that is listed twice is drawn twice as often.
_GAMMAS = (1.001, 1.01, 1.1, 1.4, 1.4, 5 / 3, 5 / 3, 3)
_DENSITY_DECADES = (1, 3, 6)
_PRESSURE_DECADES = (0, 1, 3, 6)
_MACH_NUMBERS = (0, 1, 3, 10)
_NEAR_VACUUM = 1e-6  # the pressure between the waves, over the lower one outside them
_MARGIN = 0.1  # between the waves and each end
_SAMPLES_PER_CELL = 16
_HARMLESS_ERROR = 0.01


class Tube(NamedTuple):
    """A Riemann problem on [0, 1], whose waves are still inside at the time `end`."""

    gamma: float
    left: Gas
    right: Gas
    diaphragm: float
    end: float

    def case(self) -> Case:
        """With the default scheme, and the exact solution."""
        density, velocity, pressure = (
            f"where(x < {self.diaphragm!r}, {left!r}, {right!r})"
            for left, right in zip(self.left, self.right, strict=True)
        )
        return Case(
            name="tube",
            equation={"system": "euler", "gamma": self.gamma},
            mesh={"lower": [0], "upper": [1], "cells": [CELLS]},
            time={"end": self.end},
            initial={"density": density, "velocity": [velocity], "pressure": pressure},
            boundary={"default": "outflow"},
            exact={"riemann": True},
            output={"snapshots": 1},
        )


def random_tubes(seed: int, count: int) -> list[Tube]:
    """A smaller count gives the first of the same tubes."""
    return list(itertools.islice(_endless_tubes(np.random.default_rng(seed)), count))


def _endless_tubes(random: np.random.Generator) -> Iterator[Tube]:
    def within(limits: tuple[int, ...]) -> float:
        """Mild values are as common as extreme ones, since the limit is drawn too."""
        return float(random.uniform(-1, 1) * random.choice(limits))

    while True:
        gamma = float(random.choice(_GAMMAS))
        left = Gas(1.0, 0.0, 1.0)
        right = Gas(10 ** within(_DENSITY_DECADES), 0.0, 10 ** within(_PRESSURE_DECADES))
        sound = min(left.sound(gamma), right.sound(gamma))
        approach, drift = sound * within(_MACH_NUMBERS), sound * within(_MACH_NUMBERS)
        left = left._replace(velocity=drift + approach)
        right = right._replace(velocity=drift - approach)
        waves = solve(left, right, gamma)
        if not waves or waves[0].behind.pressure < _NEAR_VACUUM * min(1, right.pressure):
            continue
        leftward, rightward = max(-waves[0].head, 0), max(waves[1].head, 0)
        end = (1 - 2 * _MARGIN) / (leftward + rightward)
        yield Tube(gamma, left, right, round(_MARGIN + leftward * end, 2), end)  # on a face


def tube_error(tube: Tube, density: NDArray, velocity: NDArray, pressure: NDArray) -> float:
    """The largest of three mean absolute errors, each relative to its variable's scale.

    The variables are those of the conserved cell averages, on any number of cells.
    """
    case, count = tube.case(), len(density) * _SAMPLES_PER_CELL
    assert case.exact is not None
    x = (np.arange(count) + 0.5) / count
    exact = np.broadcast_arrays(x, *case.exact([x], tube.end))[1:]
    equation = case.equation.instance
    averages = np.reshape(equation.to_conserved(exact), (3, -1, _SAMPLES_PER_CELL)).mean(axis=-1)
    misses = np.subtract([density, velocity, pressure], equation.to_primitive(list(averages)))
    # The sound speed gives a scale to a velocity that is uniform.
    least_sound = np.sqrt(tube.gamma * exact[2] / exact[0]).min()
    scales = exact[0].max(), np.ptp(exact[1]) + least_sound, exact[2].max()
    error = float((np.abs(misses).mean(axis=1) / scales).max())
    return error if np.isfinite(error) else np.inf


def bad_tubes(errors: ArrayLike, peer_errors: ArrayLike) -> list[int]:
    """The indices of those that fail, or whose error matters and is over twice the peer's.

    A failure's error is infinite. Where the peer fails, it counts as having a large error.
    """
    peer = np.where(np.isfinite(peer_errors), peer_errors, LARGE_ERROR)
    return np.flatnonzero(np.greater(errors, np.maximum(2 * peer, _HARMLESS_ERROR))).tolist()
