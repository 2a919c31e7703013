"""The von Neumann stability limit of the scheme, for linear waves with a Lax–Friedrichs flux.

`von_neumann_limit` works it out from the DG operator, which takes seconds in 3D. A run therefore
interpolates in a table of its results. `python -m pbp.method.stability` writes that table anew.
"""

import itertools
import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import gauss_rule, legendre_values, modes
from pbp.method.integrators import INTEGRATORS, Integrator

TABLE_PATH = Path(__file__).with_name("stability_table.json")
TABLE_DEGREES = range(1, 6)
TABLE_INTERVALS = 4  # each slower axis has 0, 1/4, ... 1 times the fastest axis's rate

_DECAY_ERROR = 1e-4
_PHASES = 10  # per axis
_STARTS = 6  # the worst of those, from which the search goes on: several branches compete
_GROWTH_TOLERANCE = 1e-10  # well-resolved waves lie on the edge of stability, to round-off


class StabilityLimit:
    """The tabulated limit on Δt, in plain floats so that every rank finds the same bits."""

    def __init__(self, degree: int, dim: int, integrator: Integrator) -> None:
        rows = json.loads(TABLE_PATH.read_text(encoding="utf-8"))[f"{integrator.name} P{degree}"]
        # 1/limit is close to convex in the rates, so interpolating it errs on the safe side.
        size = range(TABLE_INTERVALS + 1)
        self._inverse = [[1 / rows[max(i, j)][min(i, j)] for j in size] for i in size]
        self._absent_axes = [0.0] * (3 - dim)

    def at(self, rates: Sequence[float]) -> float:
        slowest, middle, fastest = self._absent_axes + sorted(rates)
        if not 0 < fastest < math.inf:
            return 0.0 if fastest else math.inf
        x, y = middle / fastest * TABLE_INTERVALS, slowest / fastest * TABLE_INTERVALS
        i, j = min(int(x), TABLE_INTERVALS - 1), min(int(y), TABLE_INTERVALS - 1)
        below, above = self._inverse[i], self._inverse[i + 1]
        low = below[j] + (y - j) * (below[j + 1] - below[j])
        high = above[j] + (y - j) * (above[j + 1] - above[j])
        return 1 / ((low + (x - i) * (high - low)) * fastest)


def von_neumann_limit(degree: int, integrator: Integrator, rates: Sequence[float]) -> float:
    """The longest step at which no Fourier mode grows.

    The flux's coefficient is the largest wave speed, but a system has slower waves too. So this
    is the least over the two extremes: waves at that speed, and waves that stand still.
    """
    rates = [rate for rate in rates if rate]  # an idle axis only adds copies of lower degree
    dim = len(rates)
    if not dim:
        return math.inf
    polynomial = stability_polynomial(integrator)

    def steps(speed: float, phases: NDArray) -> NDArray:
        symbol = fourier_symbol(degree, rates, [speed] * dim, phases.reshape(-1, dim))
        return _longest_stable_steps(polynomial, np.linalg.eigvals(symbol)).reshape(
            phases.shape[:-1]
        )

    spacing = 2 * np.pi / _PHASES
    grid = spacing * np.array(list(itertools.product(range(_PHASES), repeat=dim)))
    grid = grid[grid[:, 0] < np.pi + spacing / 2]  # the other half is the complex conjugate
    standing = steps(
        0.0, grid[(grid < np.pi + spacing / 2).all(axis=1)]
    ).min()  # even in each phase
    worst = grid[np.argsort(steps(1.0, grid))[:_STARTS]]
    moves = spacing * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
    for halving in (1, 1, 1, 2, 2, 3, 3, 4):
        trials = worst[:, None] + moves / 2**halving
        moving = steps(1.0, trials)
        worst = trials[np.arange(_STARTS), moving.argmin(axis=1)]
    return float(min(standing, moving.min()))


def fourier_symbol(
    degree: int, rates: Sequence[float], speeds: Sequence[float], phases: NDArray
) -> NDArray:
    """The DG operator on waves whose phase grows by phases[wave, axis] from cell to cell.

    `speeds` are shares of the Lax–Friedrichs coefficient. Indexed [wave, mode, mode].
    """
    points, weights = gauss_rule(degree + 1)
    stiffness = (
        2 * (legendre_values(degree, points, 1).T * weights) @ legendre_values(degree, points)
    )
    lower, upper = legendre_values(degree, [-1.0, 1.0])
    inverse_mass = 2.0 * np.arange(degree + 1)[:, None] + 1
    orders = np.array(modes(degree, len(rates)))
    symbol = np.zeros((len(phases), len(orders), len(orders)), dtype=complex)
    for axis, (rate, speed) in enumerate(zip(rates, speeds, strict=True)):
        shift = np.exp(1j * phases[:, axis])[:, None, None]
        upper_flux = (speed + 1) / 2 * upper + (speed - 1) / 2 * shift * lower
        along = inverse_mass * (
            speed * stiffness - (upper[:, None] - lower[:, None] / shift) * upper_flux
        )
        across = np.delete(orders, axis, axis=1)
        coupled = (across[:, None] == across[None, :]).all(axis=2)
        symbol += rate * coupled * along[:, orders[:, axis, None], orders[:, axis]]
    return symbol


def stability_polynomial(integrator: Integrator) -> NDArray:
    """R(z), lowest power first: a step multiplies a mode with eigenvalue λ by R(λ·Δt)."""
    rows = integrator.butcher_rows
    stage_matrix = np.vstack([np.zeros(len(rows)), rows[:-1]])
    powers = [np.linalg.matrix_power(stage_matrix, n) for n in range(len(rows))]
    return np.array([1.0] + [(rows[-1] @ power).sum() for power in powers])


def resolved_decay(integrator: Integrator) -> float:
    """The largest λ·Δt up to which a step gives exp(−λ·Δt) to within `_DECAY_ERROR`."""
    decays = np.arange(1, 1024) / 128
    factors = np.polynomial.polynomial.polyval(-decays, stability_polynomial(integrator))
    return float(decays[(abs(factors - np.exp(-decays)) > _DECAY_ERROR).argmax()])


def _longest_stable_steps(polynomial: NDArray, spectra: NDArray) -> NDArray:
    """By bisection, for each row of eigenvalues. No s-stage method is stable past |z| = 2s²."""
    stable = np.zeros(len(spectra))
    increment = 2 * (len(polynomial) - 1) ** 2 / np.abs(spectra).max(axis=1).clip(1e-30)
    for _ in range(36):
        increment = increment / 2
        growth = np.polynomial.polynomial.polyval(
            (stable + increment)[:, None] * spectra, polynomial
        )
        stable += increment * (np.abs(growth).max(axis=1) <= 1 + _GROWTH_TOLERANCE)
    return stable


def write_table() -> None:
    """Entry [i][j] is the limit on Δt for rates 1, i/4 and j/4, with j ≤ i."""
    ratios = np.linspace(0, 1, TABLE_INTERVALS + 1).tolist()
    lines = []
    for integrator, degree in itertools.product(INTEGRATORS.values(), TABLE_DEGREES):
        rows = [
            [round(von_neumann_limit(degree, integrator, (1, a, b)), 5) for b in ratios if b <= a]
            for a in ratios
        ]
        lines.append(f'  "{integrator.name} P{degree}": {json.dumps(rows)}')
    TABLE_PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    write_table()
