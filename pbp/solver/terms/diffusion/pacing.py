"""Chooses for each step whether diffusion acts within the stages, or in long steps beside them."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from pbp.errors import InputError
from pbp.method.integrators import Integrator
from pbp.method.interior_penalty import decay_rates
from pbp.method.step_rules import NO_SOURCE, SourceRates
from pbp.method.super_steps import stage_count, super_stages
from pbp.solver.compilation import Kernel
from pbp.solver.component import Callback, Notices
from pbp.solver.storage.batch import ASLEEP
from pbp.solver.storage.connectivity import INNER, RIM
from pbp.solver.subdomain import Subdomain
from pbp.solver.terms.diffusion.inner_flux import HOOP_SHARE
from pbp.solver.terms.diffusion.long_steps import PACK, load_super_sweep
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, penalty
from pbp.solver.terms.diffusion.split_error import SplitError

_NEAR_VACUUM = 1e-4  # of the greatest density
# Diffusivities may grow so much within a step, if the coefficient is fixed and if it varies.
_HEADROOM = 1.08, 1.25
_FREE_RATE = 0.05  # over that of the waves: a diffusivity that costs the step next to nothing
_AT_AXIS = {1: 2.0, 2: 3.0}  # by which round cells decay faster than plane ones

# Costs, in stages with diffusion: one without, a super-stage, and all else in a long step.
_PLAIN_STAGE, _SUPER_STAGE, _OVERHEAD = 0.7, 0.5, 5.0
_WORTHWHILE = 0.75
_MOST_GROWTH, _RECOVERY, _TOO_WRONG = 3.0, 1.02, 4.0


class Pacing(Callback):
    """Its own `Splitting`."""

    is_like_a_stage, feeds_flow = True, False

    def __init__(
        self, subdomain: Subdomain, term: Mechanisms, integrator: Integrator, notices: Notices
    ) -> None:
        self.splitting, self.has_stiff_cells, self.obstacle = self, False, ""
        self._subdomain, self._term, self._notices = subdomain, term, notices
        self._integrator, self._error = integrator, SplitError(subdomain, term.rows)
        scheme, mesh = subdomain.scheme, subdomain.problem.mesh
        widths = tuple(mesh.spacing[axis] for axis in scheme.live_axes)
        #: Of each law's fastest mode, for a unit diffusivity.
        self._unit_rates = [
            decay_rates(scheme.degree, widths, penalty(scheme, law), law.coupling)[1]
            * _AT_AXIS.get(mesh.power, 1.0)
            if widths
            else 0.0
            for law in term.laws
        ]
        subdomain.parameters["face_gains"] = _face_gains(subdomain)
        self._length = math.dist(mesh.lower, mesh.upper)
        self._is_fixed = not isinstance(subdomain.problem.case.time.step, str)
        self._sweep: Kernel | None = None
        #: The longest step whose splitting is expected to be accurate enough, once that is known.
        self._accurate = 0.0
        self._pending_counts = self._counts = {"long_steps": 0, "super_stages": 0}
        self._has_changed = False
        self._time = math.nan

    def _peaks(self, name: str) -> list[float]:
        subdomain = self._subdomain
        return list(subdomain.tallies.peaks[subdomain.scheme.peaks[name]].tolist())

    def _diffusivities(self) -> list[float]:
        """The greatest of each law. A near vacuum is no continuum, and does not count in full."""
        densest = self._peaks("averages")[0] or 1.0
        free_flight = self._length * self._peaks("fastest_mass")[0] / densest
        found = []
        for law, greatest, by_density in zip(
            self._term.laws,
            self._peaks("diffusivity"),
            self._peaks("diffusivity_by_density"),
            strict=True,
        ):
            limit = max(free_flight, by_density / (_NEAR_VACUUM * densest))
            found.append(max(min(greatest, limit) if law.is_per_mass else greatest, 0.0))
        return found

    def _fastest_rate(self) -> float:
        """Of any mode, in the state that was last measured. The kernels keep within it."""
        subdomain, laws = self._subdomain, self._term.laws
        spacing, speeds = subdomain.problem.mesh.spacing, self._peaks("wave_speeds")
        rate = _FREE_RATE * sum(
            max(speeds[d], 0.0) / spacing[d] for d in subdomain.scheme.live_axes
        )
        rate += max(
            _HEADROOM[law.varies] * unit * diffusivity
            for law, unit, diffusivity in zip(
                laws, self._unit_rates, self._diffusivities(), strict=True
            )
        )
        subdomain.parameters["greatest_diffusivity"] = [
            rate / (unit or 1) for unit in self._unit_rates
        ]
        return rate

    def state_faults(self, step: int, time: float) -> dict[str, str]:
        pairs = zip(self._term.laws, self._peaks("unfit_coefficient"), strict=True)
        for law in (law for law, is_unfit in pairs if is_unfit > 0):
            key = law.key if law.key in self._term.given.formulas else "prandtl"
            fault = f"diffusion.{key}: is negative or not finite in some cell, at t = {time:.6g}"
            return {"coefficient": fault}
        return {}

    def _gain(self, long_step: float, plain_step: float, rate: float) -> float:
        """The cost of plain steps over that of long ones."""
        stages = len(self._integrator.stages)
        cost = _PLAIN_STAGE * stages + 2 * _SUPER_STAGE * stage_count(rate * long_step / 2)
        return (stages / plain_step) / ((cost + _OVERHEAD) / long_step)

    def _wants_long_steps(self, size: float, rate: float) -> bool:
        drain = rate / (2 * self._integrator.ssp_coefficient)
        if self._term.given.steps == "plain" or not rate:
            return False
        if self._is_fixed:
            return size * drain > 0.5
        plain_step = 1 / (1 / size + drain)
        if self._gain(size, plain_step, rate) * _WORTHWHILE < 1:
            return False
        if not self._accurate:
            self._accurate = plain_step
            while self._gain(self._accurate, plain_step, rate) * _WORTHWHILE < 1:
                self._accurate *= 1.25
        return self._gain(min(size, self._accurate), plain_step, rate) * _WORTHWHILE >= 1

    def classify(self, time: float, size: float, longest: float) -> SourceRates:
        rate, parameters = self._fastest_rate(), self._subdomain.parameters
        if time != self._time:
            self._counts, self._time = self._pending_counts, time
            self.has_stiff_cells = self._wants_long_steps(size, rate)
        elif self.obstacle:  # only for its error may a step that is redone become plain
            self.has_stiff_cells = self._wants_long_steps(size, rate)
        self._pending_counts, self.obstacle, self._has_changed = dict(self._counts), "", False
        parameters["diffusion_in_stages"] = not self.has_stiff_cells
        parameters["diffusion_span"] = 2 / rate if rate else 0.0
        return NO_SOURCE if self.has_stiff_cells else SourceRates(rate / 2, rate)

    def longest_step(self) -> float:
        return self._accurate if self.has_stiff_cells and not self._is_fixed else math.inf

    def relax(self, register: int, time: float, size: float, is_after: bool) -> bool:
        if not self.has_stiff_cells:
            self._accurate *= _RECOVERY
            return False
        subdomain = self._subdomain
        state = subdomain.registers[register]
        start = subdomain.work.own["half_start" if is_after else "undiffused"]
        np.copyto(start, state)
        self._has_changed = True
        self._run(state, start, time + (-size if is_after else size) / 4, size / 2)
        if not is_after:
            self._error.note_first_half(start, state)
            return True
        self._pending_counts["long_steps"] += 1
        if not self._is_fixed:
            self._judge(size, self._error.excess(start, state))
        return True

    def _judge(self, size: float, excess: float) -> None:
        """`excess` is the estimated error over the tolerance, and goes with the size squared."""
        fitting = 0.9 * size / math.sqrt(excess) if excess > 0 else math.inf
        self._accurate = min(fitting, _MOST_GROWTH * max(size, self._accurate / _MOST_GROWTH))
        if excess > _TOO_WRONG:
            self.obstacle = "the error of splitting off the diffusion is too large"

    def _run(self, state: Any, start: Any, middle: float, duration: float) -> None:
        subdomain = self._subdomain
        self._sweep = sweep = self._sweep or load_super_sweep(subdomain)
        stages = super_stages(duration, self._fastest_rate())
        if subdomain.boundary.moves:
            with suppress(InputError):  # the stages find it too, and tell all ranks
                subdomain.update_boundary(middle)
            sweep(subdomain.arguments, state, start, stages[0], PACK)
        work, traces = subdomain.arguments, subdomain.traces
        for stage in stages:
            if traces.is_under_way:
                sweep(work, state, start, stage, INNER)
                traces.wait()
                sweep(work, state, start, stage, RIM)
            else:
                sweep(work, state, start, stage, INNER | RIM)
            if not stage.is_last:
                traces.start()
        subdomain.tallies.lane_peaks[:] = -np.inf  # of states that no limiter had seen
        self._pending_counts["super_stages"] += len(stages)

    def undo(self) -> None:
        if self._has_changed:
            subdomain = self._subdomain
            awake = (subdomain.work.activity.levels != ASLEEP)[:, None, None, None]
            np.copyto(subdomain.state, subdomain.work.own["undiffused"], where=awake)
        self._has_changed = False

    def statistics(self) -> dict[str, Any]:
        return dict(self._pending_counts)

    def carry(self) -> dict[str, Any]:
        return {"diffusion": {"accurate_step": self._accurate, **self._pending_counts}}

    def resume(self, carry: dict[str, Any]) -> None:
        carried = dict(carry.get("diffusion", {}))
        self._accurate = carried.pop("accurate_step", 0.0)
        self._pending_counts = self._pending_counts | carried


def _face_gains(subdomain: Subdomain) -> list[float]:
    """For each axis, the rate at which a unit flux changes the part of an average that bears it."""
    mesh, live = subdomain.problem.mesh, subdomain.scheme.live_axes
    total = sum(mesh.spacing[axis] ** -2 for axis in live)
    gains = [2 * total * width for width in mesh.spacing]
    if mesh.power:
        gains = [gain / (1 - HOOP_SHARE) for gain in gains]
        gains[-1] *= (mesh.power + 1) / 2  # the most that both areas add up to, over two
    return gains
