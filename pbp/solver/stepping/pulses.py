"""The longest step at each time that passes over no fast change of a side or a source.

Each datum that depends on time is a signal, at a sample of places that is the same on all ranks.
The run's time is bisected until the signal changes little within each piece, or jumps.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError
from pbp.intervals import Interval, as_interval
from pbp.mesh.cells import AXIS_NAMES
from pbp.quadrature.columns import concatenate, take
from pbp.solver.boundaries.side_points import face_counts, side_positions
from pbp.solver.problem import Problem
from pbp.solver.storage.sampling import positions, sampled_cells
from pbp.solver.terms.sources.symbolic import (
    Expr,
    Program,
    as_number,
    inputs,
    named,
    second_factors,
    separated,
)
from pbp.solver.terms.sources.traced import TracedSource
from pbp.tables.lookups import only_where

_MOST_CANDIDATES = 1 << 16
_MOST_PLACES, _MOST_PLACES_BY_CALLS = 64, 8
_PERTURBATION = 0.1  # a source is tried off the initial state, at which it may vanish
_FIRST_PIECES, _FIRST_PIECES_BY_SAMPLES = 256, 512
_FINEST = 2.0**-40  # of the run's time
_MOST_PIECES, _MOST_PIECES_BY_SAMPLES = 1 << 18, 1 << 11
_SMALL_CHANGE = 1 / 32  # of a component's range
_LARGEST_RAMP = 1 / 2  # the same, for a piece that there is no room to halve
_ROUND_OFF = 1e-10
# Steps for a change by the whole range, and for the time between two jumps. Jumps that travel
# along a side reach each place at another time, so they cannot all be met closely.
_STEPS_PER_RANGE, _STEPS_PER_PULSE, _STEPS_PER_TRAVELLING_PULSE = 8, 512, 4
_GRADING = 0.5  # a step may be longer by this share of its distance from a change

Function = Callable[[Sequence[Any], Any], Sequence[Any]]  # of what tells places apart, and the time


class _Signal:
    """Results are indexed [component, item], where each item has a place and a time."""

    def __init__(
        self, problem: Problem, key: str, function: Function, places: NDArray, is_formula: bool
    ) -> None:
        """`places` is indexed [entry, place], and its first entries are the coordinates."""
        self.key, self._places, spacing = key, places, problem.mesh.spacing
        #: Its times count from the run's start.
        self._function: Function = lambda entries, time: function(entries, problem.start + time)
        self._takes_arrays = self.has_intervals = is_formula
        self._calls: dict[tuple[float, bool], NDArray] = {}
        self._nudge = np.zeros((len(places), 1))
        self._nudge[: len(spacing), 0] = np.array(spacing) * (0.13, 0.17, 0.11)[: len(spacing)]

    @property
    def place_count(self) -> int:
        return self._places.shape[1]

    def narrow(self, end: float) -> None:
        """Keep a few places, among those where anything may change."""
        every = np.arange(self.place_count)
        try:
            if self.has_intervals:
                low, high = self.bounds(every, np.zeros(1), np.full(1, end))
                every = every[(low != high).any(axis=0)]
        except (TypeError, InputError):  # an equation's method may use any function
            self.has_intervals = False
        most = _MOST_PLACES if self._takes_arrays else _MOST_PLACES_BY_CALLS
        chosen = np.linspace(0, len(every) - 1, min(most, len(every))).round().astype(int)
        self._places = self._places[:, every[chosen]]

    def values(self, places: NDArray, times: NDArray, nudged: bool = False) -> NDArray:
        if self._takes_arrays:
            entries = self._places[:, places] + nudged * self._nudge
            return _stack(self._function(list(entries), times), len(places))
        moments, which = np.unique(times, return_inverse=True)
        calls = np.array([self._call(moment, nudged) for moment in moments.tolist()])
        return np.asarray(calls[which, :, places].T)

    def _call(self, time: float, nudged: bool) -> NDArray:
        """A Python function takes one time, and may be slow."""
        if (time, nudged) not in self._calls:
            entries = list(self._places + nudged * self._nudge)
            self._calls[time, nudged] = _stack(self._function(entries, time), self.place_count)
        return self._calls[time, nudged]

    def bounds(self, places: NDArray, starts: NDArray, ends: NDArray) -> tuple[NDArray, NDArray]:
        """Without intervals, only what the ends and the middle show."""
        if not self.has_intervals:
            samples = [self.values(places, t) for t in (starts, (starts + ends) / 2, ends)]
            return np.fmin.reduce(samples), np.fmax.reduce(samples)
        results = self._function(list(self._places[:, places]), Interval(starts, ends))
        lows, highs = zip(*((r.low, r.high) for r in map(as_interval, results)), strict=True)
        return _stack(lows, len(places)), _stack(highs, len(places))


def _stack(components: Sequence[Any], count: int) -> NDArray:
    return np.array([np.broadcast_to(value, count) for value in components], dtype=float)


def _of_sides(problem: Problem) -> Iterator[_Signal]:
    mesh = problem.mesh
    for side in range(2 * mesh.dim):
        moving = [patch for patch in problem.patches(*divmod(side, 2)) if patch.depends_on_time]
        if not moving:
            continue
        counts = face_counts(problem, side)
        cells = sampled_cells(counts, _MOST_CANDIDATES)
        places = np.array([x.ravel() for x in side_positions(problem, side, cells, 1)])
        for patch in moving:
            if patch.where and "t" in patch.where.formula.variables:
                yield _Signal(problem, f"{patch.key}.where", patch.where.as_test, places, True)
                yield from _switched(problem, f"{patch.key}.where", patch.where.as_test)
            if patch.state and patch.state.depends_on_time:
                state = patch.state
                anywhere = only_where(False)(state)  # also beyond the patch, where its tables end
                yield _Signal(problem, state.key, anywhere, places, state.is_formula)
                if state.is_formula:
                    yield from _switched(problem, state.key, state)


def _switched(problem: Problem, key: str, function: Function) -> Iterator[_Signal]:
    """The functions of time that multiply one of position, which may vanish at every place."""
    mesh = problem.mesh
    with np.errstate(all="ignore"):
        sums = separated(
            list(map(as_number, function(*inputs(mesh.dim)))), AXIS_NAMES, mesh, problem.start
        )
    located = [[product for product in each if product.first is not None] for each in sums]
    if factors := [term for term in second_factors(located) if term.reads == {"t"}]:
        yield _Signal(problem, key, Program(factors).at, np.zeros((mesh.dim, 1)), True)


def _factors_at(program: Program, dim: int, entries: Sequence[Any], time: Any) -> Sequence[Any]:
    return program(named(entries[:dim], time, entries[dim:]))


def _of_source(problem: Problem, factors: list[Expr]) -> _Signal:
    """Without its profiles, which may vanish at every place."""
    mesh, equation = problem.mesh, problem.equation
    cells = sampled_cells(list(mesh.cells), _MOST_CANDIDATES)
    coords = [x.ravel() for x in positions(mesh, cells, np.zeros((1, mesh.dim)))]
    u = equation.to_conserved(list(_stack(problem.initial(coords, problem.start), len(coords[0]))))
    sizes = _stack(equation.magnitudes(u), len(coords[0]))
    shares = (
        _PERTURBATION * np.linspace(0.5, 1, len(contract.conserved_components(equation)))[:, None]
    )
    perturbed = _stack(u, len(coords[0])) + shares * np.where(sizes > 0, sizes, 1.0)
    places = np.vstack([coords, perturbed])
    return _Signal(
        problem, "source", partial(_factors_at, Program(factors), mesh.dim), places, True
    )


def _find_signals(problem: Problem) -> Iterator[_Signal]:
    yield from _of_sides(problem)
    factors = TracedSource(problem).factors if problem.source else []
    if factors := [term for term in factors if "t" in term.reads]:
        try:
            signal = _of_source(problem, factors)
        except InputError:  # a restart can do without the function that gave the initial state
            return
        yield signal


class _Changes(NamedTuple):
    """Fast changes of a signal, with the step that follows each accurately."""

    times: NDArray
    steps: NDArray
    durations: NDArray  # of the pulse or the ramp that each belongs to


class _Pieces(NamedTuple):
    places: NDArray
    starts: NDArray
    ends: NDArray

    def halved(self) -> "_Pieces":
        middles = (self.starts + self.ends) / 2
        return concatenate([self._replace(ends=middles), self._replace(starts=middles)])


class _Extent:
    """Each component's range among the values seen so far. Intervals may overstate it vastly."""

    def __init__(self) -> None:
        self._least: Any = np.inf
        self._most: Any = -np.inf

    def include(self, values: NDArray) -> None:
        seen = {"axis": 1, "where": np.isfinite(values), "keepdims": True}
        self._least = np.minimum(self._least, values.min(initial=np.inf, **seen))
        self._most = np.maximum(self._most, values.max(initial=-np.inf, **seen))

    @property
    def ranges(self) -> NDArray:
        return np.asarray(np.maximum(self._most - self._least, _ROUND_OFF * abs(self._most)))


def _shares(signal: _Signal, pieces: _Pieces, ranges: NDArray, nudged: bool = False) -> NDArray:
    """The largest change of any component from a piece's start to its end."""
    if not len(pieces.places):
        return np.zeros(0)
    before, after = (signal.values(pieces.places, t, nudged) for t in pieces[1:])
    return np.asarray(np.nan_to_num(abs(after - before) / ranges, posinf=0.0).max(axis=0))


def _bisect(signal: _Signal, end: float) -> tuple[_Pieces, NDArray, _Pieces]:
    """The final pieces, the components' ranges, and the pieces for which there was no room."""
    count = _FIRST_PIECES if signal.has_intervals else _FIRST_PIECES_BY_SAMPLES
    most = _MOST_PIECES if signal.has_intervals else _MOST_PIECES_BY_SAMPLES
    places, numbers = np.divmod(np.arange(signal.place_count * count), count)
    pieces = _Pieces(places, numbers * (end / count), (numbers + 1) * (end / count))
    extent, final, length = _Extent(), [], 1 / count
    extent.include(signal.values(pieces.places, pieces.starts))
    while True:
        extent.include(signal.values(pieces.places, pieces.ends))
        (low, high), ranges = signal.bounds(*pieces), extent.ranges
        is_open = ((high - low) > _SMALL_CHANGE * ranges).any(axis=0) & (length > _FINEST)
        final.append(take(pieces, ~is_open & (high > low).any(axis=0)))
        pieces = take(pieces, is_open)
        while 2 * len(pieces.places) > most and len(kept := np.unique(pieces.places)) > 1:
            pieces = take(pieces, np.isin(pieces.places, kept[::2]))
        if not 0 < 2 * len(pieces.places) <= most:
            return concatenate(final), ranges, pieces
        pieces, length = pieces.halved(), length / 2


def _time_to_next(pieces: _Pieces, scales: NDArray, is_jump: NDArray) -> NDArray:
    """For pieces in order, the time to the nearest jump at that place, or that of a ramp there."""
    gaps = np.where(np.diff(pieces.places) == 0, np.diff(pieces.starts), np.inf)
    # Two pieces in a row are one jump, through a value in between.
    gaps = np.where(
        is_jump[1:] & is_jump[:-1] & (pieces.starts[1:] == pieces.ends[:-1]), np.inf, gaps
    )
    later = np.maximum(gaps, np.where(is_jump[1:], 0.0, scales[1:]))
    earlier = np.maximum(gaps, np.where(is_jump[:-1], 0.0, scales[:-1]))
    return np.asarray(np.minimum(np.append(later, np.inf), np.append(np.inf, earlier)))


def _are_ramps(signal: _Signal, pieces: _Pieces, ranges: NDArray) -> bool:
    """Whether none holds a jump or a whole swing."""
    low, high = signal.bounds(*pieces)
    return bool((high - low <= _LARGEST_RAMP * ranges).all())


def _find_changes(signal: _Signal, end: float) -> tuple[_Changes, _Changes]:
    """Those that steps can follow, and those that are too many to be told apart."""
    pieces, ranges, unresolved = _bisect(signal, end)
    shares = _shares(signal, unresolved, ranges)
    if len(shares) and _are_ramps(signal, unresolved, ranges):
        pieces = concatenate([pieces, unresolved])
        shares = 0 * shares
    unresolved = take(unresolved, shares > _SMALL_CHANGE)
    lengths = unresolved.ends - unresolved.starts
    too_many = _Changes(unresolved.starts, lengths, lengths)
    shares = _shares(signal, pieces, ranges)
    order = np.lexsort((pieces.starts, pieces.places))
    order = order[shares[order] > _SMALL_CHANGE / 4]
    pieces, shares = take(pieces, order), shares[order]
    lengths = pieces.ends - pieces.starts
    durations, is_jump = lengths / shares, lengths < 2 * _FINEST * end
    steps = durations / _STEPS_PER_RANGE
    if is_jump.any():
        jumps = take(pieces, is_jump)
        apart = _time_to_next(pieces, durations, is_jump)[is_jump]
        is_everywhere = _shares(signal, jumps, ranges, nudged=True) > _SMALL_CHANGE / 4
        # A pulse may begin with the run.
        since_start = np.where(is_everywhere & (jumps.starts > 0), jumps.ends, np.inf)
        durations[is_jump] = np.minimum(apart, since_start)
        counts = np.where(is_everywhere, _STEPS_PER_PULSE, _STEPS_PER_TRAVELLING_PULSE)
        steps[is_jump] = durations[is_jump] / counts
    return _Changes(pieces.ends, np.maximum(steps, _FINEST * end), durations), too_many


class _Limits:
    """min over the changes of step + grading·distance, from running minima."""

    def __init__(self, changes: _Changes) -> None:
        order = np.argsort(changes.times, kind="stable")
        self._times = changes.times[order]
        steps, slope = changes.steps[order], _GRADING * self._times
        self._past = np.append(np.inf, np.minimum.accumulate(steps - slope))
        self._ahead = np.append(np.minimum.accumulate((steps + slope)[::-1])[::-1], np.inf)

    def at(self, time: float) -> float:
        passed, slope = self._times.searchsorted(time, "right"), _GRADING * time
        return float(min(self._past[passed] + slope, self._ahead[passed] - slope))


class PulseSchedule:
    """It follows from the case alone, so it is the same on any ranks and after a restart."""

    def __init__(self, problem: Problem) -> None:
        span, is_fixed = problem.case.time, not isinstance(problem.case.time.step, str)
        self._limits: list[_Limits] = []
        #: _Changes that no step will follow, each with the advice that goes with it.
        self._at_risk: list[tuple[str, _Changes, str]] = []
        with np.errstate(all="ignore"):
            for signal in _find_signals(problem):
                with suppress(InputError):  # the run reports it if it gets there
                    signal.narrow(span.duration)
                    if signal.place_count:
                        changes, too_many = (
                            each._replace(times=span.start + each.times)
                            for each in _find_changes(signal, span.duration)
                        )
                        self._include(signal.key, changes, too_many, is_fixed)

    def _include(self, key: str, changes: _Changes, too_many: _Changes, is_fixed: bool) -> None:
        if len(too_many.times):
            self._at_risk.append((key, too_many, "give a time.step that resolves it"))
        if len(changes.times) and is_fixed:
            self._at_risk.append((key, changes, 'shorten time.step, or set it to "auto"'))
        elif len(changes.times):
            self._limits.append(_Limits(changes))

    def longest_step(self, time: float) -> float:
        return min([limits.at(time) for limits in self._limits], default=math.inf)

    def missed_by(self, size: float) -> dict[str, str]:
        """By key, of data that change within a step of this size. Only the first call has any."""
        at_risk, self._at_risk = self._at_risk, []
        briefest = [
            (key, changes, changes.durations.argmin(), advice) for key, changes, advice in at_risk
        ]
        return {
            key: f"{key} changes within {changes.durations[n]:.3g} near t = "
            f"{changes.times[n]:.6g}, and a step of {size:.3g} may miss that; {advice}"
            for key, changes, n, advice in briefest
            if 2 * size > changes.durations[n]
        }
