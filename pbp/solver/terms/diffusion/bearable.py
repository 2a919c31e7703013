"""The share of a diffusive flux that the averages beside a face can bear. It proves the bounds."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.equations.ideal_gas import Gas
from pbp.simd.control import loop, when
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import variables
from pbp.solver.limiters.admissible import is_admissible
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch

_MARGIN = 1.25  # a cell keeps a fifth of what it had, of any bounded variable
_LAST_HEAT = 2.0**-40  # of the energy: what is left must stand out from its round-off
_QUARTERINGS, _BISECTIONS = 24, 6


class Bearer(NamedTuple):
    """An average that must be admissible after it has gained gain·flux."""

    average: Variables
    gain: Value
    counts: Mask  # which it does not beyond a boundary


def _greatest_share(is_fine: Callable[[Value], Mask]) -> Value:
    """Up to 1, for a test that holds on an interval. It is 0 if no share passes."""
    share = variables([1.0])
    with when((fails := ~is_fine(1.0)).any(), likely=False):
        for attempt in loop(_QUARTERINGS):
            passes = is_fine(share[0])
            attempt.leave_if(~(~passes).any())
            share[0] = where(passes, share[0], 0.25 * share[0])
        share[0] = where(is_fine(share[0]), share[0], 0.0)
        increment = variables([where(fails, 1.5 * share[0], 0.0)])
        for _ in loop(_BISECTIONS):
            trial = share[0] + increment[0]
            share[0], increment[0] = where(is_fine(trial), trial, share[0]), 0.5 * increment[0]
    return share[0]


def _within(
    bearers: list[Bearer], row: int, flux: Value, bounds: Callable[[Variables], Variables]
) -> Value:
    share: Value = 1.0
    for average, gain, counts in bearers:
        lowest, highest = bounds(average)
        room = np.maximum(
            where(gain * flux < 0, average[row] - lowest, highest - average[row]), 0.0
        )
        wanted = abs(_MARGIN * gain * flux)
        share = where(counts & (wanted > room), np.minimum(room / wanted, share), share)
    return share


def _range_of(scheme: Scheme, row: int, average: Variables) -> Variables:
    """Of a variable whose bounds do not involve the others that diffuse."""
    if each := scheme.carried.get(row):
        return each.lower, average[0] if each.is_fraction else math.inf
    return 0.0 if scheme.names[row] in scheme.bounded_names else -math.inf, math.inf


def bearable_shares(
    batch: Batch, bearers: list[Bearer], fluxes: Mapping[int, Value]
) -> dict[int, Value]:
    """By variable. Those of the flow have one share if a bound joins them, as a pressure does."""
    scheme = batch.scheme
    if scheme.has_maximum_principle:
        bounds = batch.parameter("bounds", 0), batch.parameter("bounds", 1)
        return {0: _within(bearers, 0, fluxes[0], lambda _: bounds)}

    def bears(bearer: Bearer, share: Value) -> Mask:
        gain = _MARGIN * share * bearer.gain
        u = [bearer.average[n] + gain * fluxes.get(n, 0.0) for n in range(scheme.flow_variables)]
        if isinstance(scheme.flow, Gas):
            u[scheme.flow.pressure_row] *= 1 - _LAST_HEAT
        return ~bearer.counts | is_admissible(batch, u)

    def is_fine(share: Value) -> Mask:
        first, *others = (bears(bearer, share) for bearer in bearers)
        return first & others[0] if others else first

    is_box = set(scheme.bounded_names) <= set(scheme.names)
    shares = {
        row: _within(bearers, row, flux, partial(_range_of, scheme, row))
        for row, flux in fluxes.items()
        if row >= scheme.flow_variables or is_box
    }
    of_flow = fluxes.keys() - shares.keys()
    return shares | (dict.fromkeys(of_flow, _greatest_share(is_fine)) if of_flow else {})
