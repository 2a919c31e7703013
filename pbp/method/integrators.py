"""Strong-stability-preserving Runge–Kutta methods, as convex combinations of Euler steps.

Every combination is written u + w·(other − u), so its weights sum to exactly 1 and neither
totals nor constant states drift. Register 0 holds the step's start and is never written,
so that a step can be redone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Stage:
    """target = v + base_weight·(base − v), after the Euler step v = source + step_weight·Δt·L."""

    source: int
    target: int
    step_weight: float
    base: int = 0
    base_weight: float = 0.0
    # A later stage may need v again. It is folded into a register instead of stored, once the
    # base has been read: stash = stash + stash_weight·(v − stash).
    stash: int | None = None
    stash_weight: float = 0.0


@dataclass(frozen=True)
class Integrator:
    name: str
    ssp_coefficient: float
    stages: tuple[Stage, ...]

    @property
    def register_count(self) -> int:
        return 1 + max(stage.target for stage in self.stages)

    @cached_property
    def butcher_rows(self) -> np.ndarray:
        """Row i gives stage i's result as u0 + Δt·Σ_j row[j]·L_j; the last row is the step."""
        slopes = np.eye(len(self.stages))
        registers = np.zeros((self.register_count, len(self.stages)))
        rows = []
        for stage, slope in zip(self.stages, slopes, strict=True):
            stepped = registers[stage.source] + stage.step_weight * slope
            row = stepped + stage.base_weight * (registers[stage.base] - stepped)
            if stage.stash is not None:
                registers[stage.stash] += stage.stash_weight * (stepped - registers[stage.stash])
            registers[stage.target] = row
            rows.append(row)
        return np.array(rows)

    @cached_property
    def schedule(self) -> list[tuple[Stage, float, float]]:
        """Each stage, its residual's weight in the step, and the share of Δt that it reaches."""
        rows = self.butcher_rows
        return list(zip(self.stages, rows[-1].tolist(), rows.sum(axis=1).tolist(), strict=True))


FORWARD_EULER = Integrator("forward-euler", 1.0, (Stage(0, 1, 1.0),))

SSPRK3 = Integrator(
    "ssprk3",
    1.0,
    (
        Stage(0, 1, 1.0),
        Stage(1, 1, 1.0, base_weight=3 / 4),
        Stage(1, 1, 1.0, base_weight=1 / 3),
    ),
)

# Spiteri and Ruuth's five-stage, fourth-order method. The stash is the part of the last stage
# that comes from u2, u3 and L(u3), divided by its weight.
_STASHED = 0.517231671970585 + 0.096059710526147
SSPRK54 = Integrator(
    "ssprk54",
    1.50818,
    (
        Stage(0, 1, 0.391752226571890),
        Stage(1, 1, 0.368410593050371 / 0.555629506348765, base_weight=0.444370493651235),
        Stage(1, 2, 0.251891774271694 / 0.379898148511597, base_weight=0.620101851488403),
        Stage(
            2,
            2,
            0.544974750228521 / 0.821920045606868,
            base_weight=0.178079954393132,
            stash=1,
            stash_weight=0.096059710526147 / _STASHED,
        ),
        Stage(2, 2, 0.226007483236906 / (1 - _STASHED), base=1, base_weight=_STASHED),
    ),
)

# Twelve stages on three registers, from a numerical search for the longest step that is both
# bound-preserving and stable on this DG operator's spectrum. The first is of third order, and of
# fourth on linear problems, where its long step would otherwise show in the error.
_DG3, _DG4 = 1 / 7.185, 1 / 5.995  # the longest of their Euler steps
SSPRK_DG3 = Integrator(
    "ssprk-dg3",
    1 / _DG3,
    (
        Stage(0, 1, _DG3),
        Stage(1, 1, _DG3),
        Stage(1, 1, _DG3),
        Stage(1, 1, _DG3),
        Stage(1, 1, _DG3, base_weight=0.0876994203197997),
        Stage(1, 2, _DG3, base_weight=0.5913777249446988),
        Stage(2, 2, _DG3),
        Stage(2, 2, _DG3),
        Stage(
            2,
            2,
            _DG3,
            base=1,
            base_weight=0.3884847147381579,
            stash=1,
            stash_weight=0.03095124675922658,
        ),
        Stage(2, 2, _DG3),
        Stage(2, 2, _DG3),
        Stage(2, 2, _DG3, base=1, base_weight=0.2377282455915612),
    ),
)

SSPRK_DG4 = Integrator(
    "ssprk-dg4",
    1 / _DG4,
    (
        Stage(0, 1, _DG4),
        Stage(1, 1, 0.160667521682026),
        Stage(1, 1, 0.1560275085428437, base_weight=0.2522509817298867),
        Stage(1, 1, _DG4),
        Stage(1, 1, 0.135445253165425),
        Stage(1, 2, _DG4, base_weight=0.511899357191787),
        Stage(2, 2, _DG4, base_weight=0.2645430749691984),
        Stage(
            2,
            2,
            _DG4,
            base=1,
            base_weight=0.3413317384702678,
            stash=1,
            stash_weight=0.185051919122892,
        ),
        Stage(2, 2, _DG4, base=1, base_weight=0.187869613478439),
        Stage(2, 2, _DG4, base=1, base_weight=0.4139756663403018),
        Stage(2, 2, _DG4, base=1, base_weight=0.05769855566552661),
        Stage(2, 2, 0.1658752692387687, base=1, base_weight=0.2606598499475192),
    ),
)

INTEGRATORS = {
    integrator.name: integrator for integrator in (SSPRK3, SSPRK54, SSPRK_DG3, SSPRK_DG4)
}
