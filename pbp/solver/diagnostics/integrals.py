"""output.integrals: a Gauss rule in each cell, and a sum over the cells that rounds only once.

They have kernels of their own, so that asking for another one leaves the scheme's as they are.
Derivatives take a pass before that, which finds their variables on the faces.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value
from pbp.equations.user.mistakes import blame_user
from pbp.inputs.derived import Derived, PointValues
from pbp.inputs.gradients import Polynomials, Series, change_across, finite_and_admissible
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import rounded
from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.simd.control import Index, loop
from pbp.simd.expressions import expression_text
from pbp.simd.lanes import Lanes, as_lanes, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.compilation import Calls
from pbp.solver.dg.volume import at_points, volume_values
from pbp.solver.diagnostics.facing_traces import FacingTraces
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Routines, Work
from pbp.solver.storage.workspace import Workspace
from pbp.solver.subdomain import Subdomain

#: A rank's exact sum, in units of 2⁻¹⁰⁷⁴, of which every double is a multiple. None if not finite.
Share = int | None
Derivative = tuple[str, int]  # a variable and an axis

_NOT_FINITE = 0x7FF  # the exponent of a double
_MANTISSA_BITS, _LOW_BITS = 52, 26
_UNIT = Fraction(1, 2**1074)


def _polynomials(derived: Derived, batch: Batch) -> Polynomials:
    series = [batch.legendre(variable) for variable in range(batch.scheme.variables)]
    return Polynomials(derived.equation, batch.scheme.degree, series, batch.average())


def _cell_traces(
    derived: Derived,
    derivatives: Sequence[Derivative],
    scheme: Scheme,
    work: Work,
    state: Memory,
    number: Index,
    traces: Memory,
) -> None:
    """Indexed [end, derivative, mode], and NaN in a solid."""
    batch = Batch(scheme, work, state, number)
    cells, is_fluid = _polynomials(derived, batch), batch.filled()
    found = (mode for end in (0, 1) for each in derivatives for mode in cells.trace(*each, end))
    traces.write(0, (where(is_fluid, mode, math.nan) for mode in found))


def _by_gauss_rule(
    derived: Derived, batch: Batch, time: Lanes, slopes: Mapping[Derivative, Series]
) -> list[Lanes]:
    """The means over the cell. They are NaN if the state is not admissible at some point."""
    scheme, count = batch.scheme, batch.scheme.variables
    values, at_all = volume_values(batch), {each: scratch(scheme.points) for each in slopes}
    for each, memory in at_all.items():
        memory.write(0, at_points(scheme, slopes[each]))
    points, weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim)
    rule = variables(np.column_stack([weights, points]).ravel().tolist())
    means = variables([0.0] * len(derived.integrals))
    for point in loop(scheme.points):
        weight, *offsets = rule.read(point * (scheme.dim + 1), scheme.dim + 1)
        weight = weight * scheme.geometry.weight(batch, offsets)
        coords = batch.position([0.5 + 0.5 * offset for offset in offsets])
        here = {each: memory[point] for each, memory in at_all.items()}
        u = values.read(point * count, count)
        place = PointValues(derived, coords, time, u, partial(_look_up, here))
        weight = where(finite_and_admissible(derived.equation, place, weight), weight, math.nan)
        for number, value in enumerate(derived.integrands(place)):
            means[number] += weight * as_lanes(value)
    return means.read(0, len(derived.integrals))


def _look_up(slopes: dict[Derivative, Value], name: str, axis: int) -> Value:
    return slopes[name, axis]


def _cell_integrals(
    derived: Derived,
    derivatives: Sequence[Derivative],
    scheme: Scheme,
    work: Work,
    state: Memory,
    number: Index,
    time: Lanes,
    changes: Memory,
    results: Memory,
) -> None:
    """The Gauss points are not the limiter's. Where they fail, the average state stands in."""
    batch = Batch(scheme, work, state, number)
    cells, count, slopes = _polynomials(derived, batch), scheme.face_modes, {}
    for row, (name, axis) in enumerate(derivatives):
        series = cells.derivative(name, axis, changes.read(row * count, count))
        factor = batch.parameter("inverse_spacing", axis)
        slopes[name, axis] = [rounded(factor * mode) for mode in series]
    mean_slopes = {each: scheme.geometry.to_stored(batch, slopes[each])[0] for each in slopes}
    centre = batch.position([0.5] * scheme.dim)
    place = PointValues(derived, centre, time, batch.average(), partial(_look_up, mean_slopes))
    of_average = derived.integrands(place)
    pairs = zip(_by_gauss_rule(derived, batch, time, slopes), of_average, strict=True)
    means = [where(np.isfinite(mean), mean, fallback) for mean, fallback in pairs]
    amounts = [batch.times_width(batch.volume() * mean, scheme.dim) for mean in means]
    results.write(0, [where(batch.filled(), amount, 0.0) for amount in amounts])


def find_traces(
    cell: Routines, work: Workspace, u: NDArray, traces: NDArray, rows: NDArray
) -> None:
    """`traces` is indexed [row, batch, lane], and `rows` has room for one batch."""
    for batch in range(len(u)):
        cell.traces(work, u, batch, rows)
        for row in range(len(traces)):
            for lane in range(WIDTH):
                traces[row, batch, lane] = rows[row, lane]


def add_up(
    cell: Routines,
    work: Workspace,
    u: NDArray,
    time: float,
    changes: NDArray,
    rows: NDArray,
    results: NDArray,
    bits: NDArray,
    bins: NDArray,
) -> None:
    """`bits` views `results`. Two halves of each mantissa go into the bin of its exponent."""
    for batch in range(len(u)):
        for row in range(len(changes)):
            for lane in range(WIDTH):
                rows[row, lane] = changes[row, batch, lane]
        cell.integrals(work, u, batch, time, rows, results)
        for number in range(len(bits)):
            for lane in range(WIDTH):
                word = bits[number, lane]
                exponent = (word >> _MANTISSA_BITS) & _NOT_FINITE
                mantissa = word & ((1 << _MANTISSA_BITS) - 1)
                if exponent > 0:
                    mantissa += 1 << _MANTISSA_BITS
                sign = -1 if word < 0 and exponent < _NOT_FINITE else 1
                bins[number, exponent, 0] += sign * (mantissa >> _LOW_BITS)
                bins[number, exponent, 1] += sign * (mantissa & ((1 << _LOW_BITS) - 1))


def _describe(derived: Derived, scheme: Scheme) -> tuple[str, list[Derivative]]:
    """All that the kernels compute from the formulas, for the cache, and the derivatives in it."""
    known, used = list(dict.fromkeys(derived.derivative_axes.values())), []

    def integrands(inputs: list[Any]) -> list[Value]:
        def slope(name: str, axis: int) -> Value:
            used.append((name, axis))
            return inputs[known.index((name, axis))]

        time, coords = inputs.pop(), [inputs.pop() for _ in range(scheme.dim)]
        place = PointValues(derived, coords, time, inputs[len(known) :], slope)
        values = [*derived.integrands(place), *(place[name] for name, _ in used)]
        return [*values, finite_and_admissible(derived.equation, place, time)]

    with blame_user(type(scheme.flow)):
        text = expression_text(integrands, len(known) + scheme.variables + scheme.dim + 1)
    return f"integrals {text} {used}", used


class Integrals:
    def __init__(self, subdomain: Subdomain) -> None:
        """Collective."""
        self._subdomain, derived = subdomain, subdomain.problem.case.derived
        with together(subdomain.comm):
            text, self._derivatives = _describe(derived, subdomain.scheme)
        given = derived, self._derivatives
        routines = {
            "traces": partial(_cell_traces, *given),
            "integrals": partial(_cell_integrals, *given),
        }
        self._rows = np.zeros((2 * len(self._derivatives) * subdomain.scheme.face_modes, WIDTH))
        results = np.zeros((len(derived.integrals), WIDTH))
        self._bins = np.zeros((len(results), _NOT_FINITE + 1, 2), dtype=np.int64)
        self._arrays = self._rows, results, results.view(np.int64), self._bins
        by_batch = np.zeros((0, 0, WIDTH))
        calls: Calls = {
            find_traces: (*self._block(), by_batch, self._rows),
            add_up: (*self._block(), 0.0, by_batch, *self._arrays),
        }
        self._find_traces, self._add_up = subdomain.compiler.load(text, routines, calls)

    def _block(self) -> tuple[Any, ...]:
        return self._subdomain.arguments, self._subdomain.state

    def shares(self, time: float) -> list[Share]:
        """Collective. This rank's part of each integral of the present state."""
        self._bins.fill(0)
        self._add_up(*self._block(), time, self._changes(), *self._arrays)
        return [None if bins[_NOT_FINITE].any() else _exact_sum(bins) for bins in self._bins]

    def _changes(self) -> NDArray:
        """Across each cell, indexed [derivative and mode, batch, lane]."""
        layout = self._subdomain.layout
        traces = np.empty((len(self._rows), layout.batch_count, WIDTH))
        if not self._derivatives:
            return traces
        self._find_traces(*self._block(), traces, self._rows)
        shape = 2, len(self._derivatives), layout.scheme.face_modes, *traces.shape[1:]
        by_end = traces.reshape(shape)
        with np.errstate(all="ignore"):
            facing = FacingTraces(self._subdomain, by_end)
            for row, (_, axis) in enumerate(self._derivatives):
                below, above = (facing.beyond(row, axis, end) for end in (0, 1))
                by_end[0, row] = change_across(below, by_end[0, row], by_end[1, row], above)
        return traces[: len(traces) // 2]

    def total(self, shares: Sequence[Share]) -> float:
        """From the shares of all ranks, with the same bits however the cells are shared."""
        if None in shares:
            return math.nan
        volume = Fraction(self._subdomain.problem.mesh.full_volume)
        total = sum(filter(None, shares)) * _UNIT * volume
        try:
            return float(total)
        except OverflowError:
            return math.inf if total > 0 else -math.inf


def _exact_sum(bins: NDArray) -> int:
    exponents = np.flatnonzero(bins[:, 0] | bins[:, 1])
    halves = zip(exponents.tolist(), bins[exponents].tolist(), strict=True)
    return sum(((high << _LOW_BITS) + low) << max(place - 1, 0) for place, (high, low) in halves)
