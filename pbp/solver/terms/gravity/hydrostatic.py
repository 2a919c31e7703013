"""Starting an atmosphere in the hydrostatic equilibrium that the scheme keeps exactly."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.solver.initial.steady_state import (
    ROUND_OFF,
    SavedSolution,
    SteadyState,
    has_plain_mean,
    hides_no_spot,
    initial_state,
    replace_first,
    solid_in,
)
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Region
from pbp.solver.storage.sampling import Sampler
from pbp.solver.terms.gravity.atmosphere import Atmosphere, bearing_row, rest_series, rest_state


class Hydrostatic(SteadyState):
    """Between meshes, the departure from it carries over wherever the gas is not far thinner."""

    def __init__(self, problem: Problem, scheme: Scheme, atmosphere: Atmosphere) -> None:
        super().__init__(problem, scheme)
        self._atmosphere = atmosphere

    def _at(self, sampler: Sampler, coords: list[NDArray]) -> list[NDArray]:
        """Its density and its energy."""
        return rest_state(sampler, self._atmosphere, coords)

    def _series(self, sampler: Sampler) -> NDArray:
        return rest_series(sampler, self._atmosphere, self._at(sampler, sampler.for_projection()))

    def settle(self, stored: NDArray, cells: Sequence[NDArray]) -> None:
        sampler, last = self.sampler(cells), bearing_row(self.scheme.flow)
        coords, rests = sampler.for_projection(), ~stored[1 : 1 + self.scheme.dim].any(axis=(0, 1))
        given, wanted = initial_state(sampler, coords), self._at(sampler, coords)
        at_rest = rest_series(sampler, self._atmosphere, wanted)
        if sampler.levels_left:  # data near the equilibrium share the rule's error in it
            is_plain = has_plain_mean(sampler, stored[0, 0], given[0])
            gains = at_rest[:, 0] / [sampler.project(values)[0] for values in wanted]
            for n, series in enumerate(stored):
                series[0] *= np.where(is_plain, gains[int(n == last)], 1.0)
        finer = self._at(sampler, sampler.up_to_corners())
        for n, values, series, fine in zip((0, last), wanted, at_rest, finer, strict=True):
            rests &= (abs(given[n] / values - 1) <= ROUND_OFF).all(axis=0)
            rests &= hides_no_spot(stored[n, 0], series[0], sampler.misfit(list(series), fine))
        replace_first(stored, at_rest[0], rests, self.scheme.fractions)
        stored[last] = np.where(rests, at_rest[1], stored[last])

    def read(self, saved: SavedSolution, box: Region) -> NDArray:
        stored = super().read(saved, box)
        at_rest = self._series(self.saved_sampler(saved, box))[:, : stored.shape[1]]
        return np.concatenate([stored, np.where(solid_in(saved, box), 0.0, at_rest)])

    def mend(
        self, saved: SavedSolution, box: Region, stored: NDArray, cells: Sequence[NDArray]
    ) -> None:
        scheme = self.scheme
        flow, rows = stored[: scheme.flow_variables], [0, bearing_row(scheme.flow)]
        changes = self._series(self.sampler(cells)) - stored[-2:]
        mended = flow.copy()
        mended[rows] += changes
        is_slight = (2 * abs(changes).sum(axis=1) < flow[rows, 0]).all(axis=0)
        before, after = (contract.fields(scheme.flow, list(u[:, 0])) for u in (flow, mended))
        for name in scheme.bounded_names:
            is_slight &= 2 * after[name] > before[name]
        replace_first(stored, mended[0], is_slight, scheme.fractions)
        flow[rows[1]] = np.where(is_slight, mended[rows[1]], flow[rows[1]])
