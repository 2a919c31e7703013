"""The data that depend on time, each at a sample of places that is the same on all ranks."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError
from pbp.intervals import Interval, as_interval
from pbp.mesh.cells import AXIS_NAMES
from pbp.solver.boundaries.points import side_positions
from pbp.solver.problem import Problem
from pbp.solver.sampling import positions, sampled_cells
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

_MOST_CANDIDATES = 1 << 16
_MOST_PLACES, _MOST_PLACES_BY_CALLS = 64, 8
_STIR = 0.1  # a source is tried off the initial state, at which it may vanish

Function = Callable[[Sequence[Any], Any], Sequence[Any]]  # of what tells places apart, and the time


class Signal:
    """Results are indexed [component, item], where each item has a place and a time."""

    def __init__(
        self,
        key: str,
        function: Function,
        places: NDArray,
        spacing: Sequence[float],
        is_formula: bool,
    ) -> None:
        """`places` is indexed [entry, place], and its first entries are the coordinates."""
        self.key, self._function, self._places = key, function, places
        self._takes_arrays = self.has_intervals = is_formula
        self._calls: dict[tuple[float, bool], NDArray] = {}
        self._nudge = np.zeros((len(places), 1))
        self._nudge[: len(spacing), 0] = np.array(spacing) * (0.13, 0.17, 0.11)[: len(spacing)]

    @property
    def place_count(self) -> int:
        return self._places.shape[1]

    def count_from(self, start: float) -> None:
        """From now on, times are counted from the run's start."""
        if start:
            function = self._function
            self._function = lambda entries, time: function(entries, start + time)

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


def _of_sides(problem: Problem) -> Iterator[Signal]:
    mesh = problem.mesh
    for side in range(2 * mesh.dim):
        moving = [patch for patch in problem.patches(*divmod(side, 2)) if patch.depends_on_time]
        if not moving:
            continue
        counts = [1 if axis == side // 2 else n for axis, n in enumerate(mesh.cells)]
        cells = sampled_cells(counts, _MOST_CANDIDATES)
        places = np.array([x.ravel() for x in side_positions(problem, side, cells, 1)])
        for patch in moving:
            if patch.where and "t" in patch.where.formula.variables:
                yield Signal(f"{patch.key}.where", patch.where.as_test, places, mesh.spacing, True)
                yield from _switched(problem, f"{patch.key}.where", patch.where.as_test)
            if patch.state and patch.state.depends_on_time:
                state = patch.state
                yield Signal(state.key, state, places, mesh.spacing, state.is_formula)
                if state.is_formula:
                    yield from _switched(problem, state.key, state)


def _switched(problem: Problem, key: str, function: Function) -> Iterator[Signal]:
    """The functions of time that multiply one of position, which may vanish at every place."""
    mesh = problem.mesh
    with np.errstate(all="ignore"):
        sums = separated(
            list(map(as_number, function(*inputs(mesh.dim)))), AXIS_NAMES, mesh, problem.start
        )
    located = [[product for product in each if product.first is not None] for each in sums]
    if factors := [term for term in second_factors(located) if term.reads == {"t"}]:
        yield Signal(key, Program(factors).at, np.zeros((mesh.dim, 1)), mesh.spacing, True)


def _factors_at(program: Program, dim: int, entries: Sequence[Any], time: Any) -> Sequence[Any]:
    return program(named(entries[:dim], time, entries[dim:]))


def _of_source(problem: Problem, factors: list[Expr]) -> Signal:
    """Without its profiles, which may vanish at every place."""
    mesh, equation = problem.mesh, problem.equation
    cells = sampled_cells(list(mesh.cells), _MOST_CANDIDATES)
    coords = [x.ravel() for x in positions(mesh, cells, np.zeros((1, mesh.dim)))]
    u = equation.to_conserved(list(_stack(problem.initial(coords, problem.start), len(coords[0]))))
    sizes = _stack(equation.magnitudes(u), len(coords[0]))
    shares = _STIR * np.linspace(0.5, 1, len(contract.conserved_components(equation)))[:, None]
    stirred = _stack(u, len(coords[0])) + shares * np.where(sizes > 0, sizes, 1.0)
    places = np.vstack([coords, stirred])
    return Signal(
        "source", partial(_factors_at, Program(factors), mesh.dim), places, mesh.spacing, True
    )


def find_signals(problem: Problem) -> Iterator[Signal]:
    yield from _of_sides(problem)
    factors = TracedSource(problem).factors if problem.source else []
    if factors := [term for term in factors if "t" in term.reads]:
        try:
            signal = _of_source(problem, factors)
        except InputError:  # a restart can do without the function that gave the initial state
            return
        yield signal
