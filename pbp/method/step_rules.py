"""The step size for each value of `time.step`, and the limits that a step may exceed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pbp.method.decomposition import Rates, limiting_rate, lobatto_end_weight
from pbp.method.integrators import INTEGRATORS, Integrator
from pbp.method.stability import StabilityLimit

RULES = ("auto", "bp", "classic", "standard")
STABLE_SHARE = 0.95  # leaves room for speeds that grow within a step
_ROUND_OFF = 1e-9


class SourceRates(NamedTuple):
    """Of the cells that take their source within the stages."""

    drain: float  # one over an Euler step of the source alone that keeps averages admissible
    decay: float  # the size of its Jacobian's largest eigenvalue


NO_SOURCE = SourceRates(0.0, 0.0)


class StepRule:
    """Steps from the rates a_d/Δx_d, and from the face weights that the state was limited at.

    Where the rates are the face-by-face ones, linear stability goes by `wave_rates` instead.
    """

    def __init__(
        self,
        step: str | float,
        cfl: float,
        degree: int,
        dim: int,
        integrator: Integrator,
        c0: float,
        power: int = 0,
    ) -> None:
        self._step, self._cfl, self._c0 = step, cfl, c0
        self._degree, self._ssp = degree, integrator.ssp_coefficient
        self._classic_weight = lobatto_end_weight(degree + power)
        # Forward Euler is unstable at any step, so there is no limit to keep to.
        self._stability = (
            StabilityLimit(degree, dim, integrator) if integrator.name in INTEGRATORS else None
        )

    def choose(
        self,
        rates: Rates,
        face_weights: Sequence[float],
        source: SourceRates = NO_SOURCE,
        wave_rates: Rates | None = None,
    ) -> float:
        """The step size: inf if nothing moves, 0 if an axis moves whose faces have no weight."""
        if not isinstance(self._step, str):
            return float(self._step)
        if self._step == "classic":  # the paper's τ1
            rate = sum(rates) / (self._classic_weight * self._c0)
            return self._cfl * self._ssp_step(rate + source.drain)
        if self._step == "standard":  # τ2
            return self._cfl * self._ssp_step(
                (2 * self._degree + 1) * sum(wave_rates or rates) + source.drain
            )
        step = self.bound_preserving_limit(rates, face_weights, source.drain)  # τ0 if optimal
        if self._step == "auto":
            step = min(step, STABLE_SHARE * self.stability_limit(wave_rates or rates, source.decay))
        return self._cfl * step

    def warning(
        self,
        step_size: float,
        rates: Rates,
        face_weights: Sequence[float],
        source: SourceRates = NO_SOURCE,
        wave_rates: Rates | None = None,
    ) -> str | None:
        """Which limits the step exceeds, if any."""
        bound_preserving = self.bound_preserving_limit(rates, face_weights, source.drain)
        stable = self.stability_limit(wave_rates or rates, source.decay)
        size = step_size * (1 - _ROUND_OFF)
        exceeded = []
        if size > bound_preserving:
            exceeded.append(f"the bound-preserving limit {bound_preserving:.4g}")
        if size > stable:
            exceeded.append(f"the linear stability limit {stable:.4g}")
        if not exceeded:
            return None
        risk = "errors may grow" if size > stable else "steps may have to be redone"
        return (
            f"the step {step_size:.4g} exceeds {' and '.join(exceeded)}, so {risk}; "
            'time.step = "auto" with time.cfl at most 1 is safe'
        )

    def bound_preserving_limit(
        self, rates: Rates, face_weights: Sequence[float], source_rate: float = 0.0
    ) -> float:
        return self._ssp_step(limiting_rate(rates, face_weights) / self._c0 + source_rate)

    def stability_limit(self, rates: Rates, decay: float = 0.0) -> float:
        """A decay shifts the spectrum. Alone, it is stable for twice the SSP coefficient."""
        limit = self._stability.at(rates) if self._stability else math.inf
        return 1 / (1 / limit + decay / (2 * self._ssp)) if decay and limit else limit

    def _ssp_step(self, rate: float) -> float:
        return self._ssp / rate if rate else math.inf
