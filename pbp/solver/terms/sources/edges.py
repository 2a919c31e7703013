"""Measuring how a reaction's edge runs ahead of the flow, lit by the tail that the mesh smears out.

Behind an edge that outruns the flow by the speed v, a source S leaves the slope S/v. So the change
of the source across the edge's cell, over that of the state, is the lead in cells per unit of time.
That holds however low the edge is, as it is for a low threshold of ignition.
"""

import numpy as np

from pbp.equations.contract import Value
from pbp.simd.control import when
from pbp.simd.lanes import Lanes, Mask, as_mask, where
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.sources.cells import source_entry
from pbp.solver.terms.sources.jumps import LEAST_JUMP, Jump, dot, norm
from pbp.solver.terms.sources.points import Shares, centre_of, source_at

_OFF = 0.1  # of the source on the lit side
_SWITCH = 0.75  # of it: the source is beyond this halfway, or short of the rest, if it switches
_TAIL = 0.3  # of the jump: the average of a tail is this close to the unlit side
_PAST_ROUND_OFF = 1 + 2.0**-20  # so that the way back ends below a threshold of zero
_FAR_BEYOND = 2.0**30  # in units of the state's size
_HARMLESS, _FASTEST = 1 / 24, 8.0  # leads over the speed; a tail spreads by a cell per stage


class _Edge:
    """Of a region in which the source drives the state away from that of an unlit neighbour."""

    def __init__(self, jump: Jump, time: Value) -> None:
        self._jump, self._time, self._place = jump, time, centre_of(jump.batch, Shares())
        self._height = norm(jump.height)
        below, above = (self._rate_at(share) for share in (0.0, 1.0))
        self._unlit_end = where(abs(below) > abs(above), 1.0, 0.0)
        self._way = 1 - 2 * self._unlit_end
        self._lit = self._way * where(self._unlit_end > 0, below, above)
        self._rise = above - below
        self.is_one_sided = np.minimum(abs(below), abs(above)) < _OFF * self._lit

    def _rate_at(self, share: Value) -> Lanes:
        """The source along the jump."""
        jump = self._jump
        rates = source_at(jump.batch, self._place, self._time, jump.state_at(share))
        return dot(jump.scaled(rates), jump.height) / self._height

    def ignites(self) -> Mask:
        """Unlike a thermostat beside denser gas, which was stronger on its way to the lit side."""
        jump, lit_end = self._jump, 1 - self._unlit_end
        lit = jump.state_at(lit_end)
        rates = source_at(jump.batch, self._place, self._time, lit)
        earlier = jump.earlier(lit, rates, _PAST_ROUND_OFF * jump.way_back(rates, lit_end))
        then = jump.scaled(source_at(jump.batch, self._place, self._time, earlier))
        now = jump.scaled(rates)
        return jump.is_state(earlier) & ~(dot(then, now) > _OFF * dot(now, now))

    def is_linear(self) -> Mask:
        """Then the tail grows no faster than what it trails."""
        share = self._way * _FAR_BEYOND / self._height
        return as_mask(abs(self._rate_at(share) / (share * self._rise) - 1) < _OFF)

    def is_unresolved(self) -> Mask:
        """Unlike a smooth source that passes through zero."""
        jump = self._jump
        halfway = self._way * self._rate_at(0.5) / self._lit
        average = dot(jump.change(jump.sides[0], jump.batch.average()), jump.height)
        is_tail = abs(average / self._height**2 - self._unlit_end) < _TAIL
        return is_tail | (abs(halfway - 0.5) > _SWITCH - 0.5)

    def _final_height(self, duration: Value) -> Lanes:
        """That which the reaction will give it, in units of the state's size."""
        share = self._unlit_end + self._way * LEAST_JUMP / self._height
        is_state = self._jump.is_state(self._jump.state_at(share))
        rate = where(is_state, self._way * self._rate_at(share), self._lit)
        return where(rate > 0, np.minimum(rate * duration, 1.0), 0.0)

    def surfaces(self, end: Value) -> Mask:
        """Whether it grows to a jump before the run's end."""
        growth = self._lit / self._height * (end - self._time)
        return as_mask(growth > np.log(LEAST_JUMP / self._height))

    def lead(self, steepness: Value, duration: Value) -> Lanes:
        """Along the jump's axis. `steepness` is the sum of the squared heights along all."""
        speed = self._jump.speed()
        crossings = self._jump.crossings(speed)
        gain = np.minimum(self._lit * self._height / steepness, _FASTEST * crossings)
        gain = where(self._jump.is_carried(speed), gain * self._final_height(duration), 0.0)
        return gain - _HARMLESS * crossings


def measure_lead(batch: Batch, jumps: list[Jump], time: Value, duration: Value, end: Value) -> None:
    """Enter for each edge the cells per unit of time that it gains, beyond a harmless share."""
    steepness = sum(dot(jump.height, jump.height) for jump in jumps)
    lead = source_entry(batch, "lead")
    for jump in jumps:
        edge = _Edge(jump, time)
        with when((batch.filled() & edge.is_one_sided).any()):
            counts = batch.filled() & edge.is_one_sided & edge.is_unresolved()
            counts &= edge.ignites() & ~edge.is_linear()
            found = edge.lead(steepness, duration)
            lead[0] = where(counts & edge.surfaces(end) & ~(found <= lead[0]), found, lead[0])
