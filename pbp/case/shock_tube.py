"""`riemann = true` in [exact]: the exact solution, if the case is a Riemann problem."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Equation, carried_by, flow_of, primitive_names
from pbp.equations.euler import Euler
from pbp.equations.isothermal import Isothermal
from pbp.equations.user.own_diffusion import has_own_diffusion
from pbp.equations.user.own_source import find_own_source
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError
from pbp.intervals import Interval, as_interval
from pbp.mesh.cells import AXIS_NAMES, SIDES, Mesh
from pbp.method.exact_riemann import Gas, Wave, solve
from pbp.names import match, quote
from pbp.solver.assembly import TERM_SECTIONS
from pbp.solver.boundaries.kinds.base import BoundaryKind
from pbp.solver.boundaries.section import BoundarySection
from pbp.solver.problem import Sections

_GRAIN_ULPS = 8  # within which round-off blurs a place
_SECTIONS = 64  # of a bracket at a time: a formula costs as much at one point as at these
_ROUND_OFF = 1e-12  # a smaller relative jump of the pressure is no wave

_State = tuple[float, ...]  # density, the velocity's components, any pressure, scalars


@dataclass(frozen=True)
class _Tube:
    """A solved Riemann problem. Pairs hold the lower side's entry, then the upper side's."""

    dim: int
    axis: int
    place: float
    start: float
    gamma: float  # 1 for an isothermal gas
    states: tuple[_State, _State]
    waves: tuple[Wave, Wave]

    @property
    def contact(self) -> float:
        return self.waves[0].behind.velocity


def read_exact(case: Sections, tables: dict[str, Any], scope: Scope) -> StateField | None:
    """None if the case asks for a Riemann problem's solution, and is no such problem."""
    table, equation = tables["exact"], case.equation.instance
    key = _switch(table, equation)
    if key is None:
        return StateField(table, equation, scope, ("exact",))
    if not isinstance(table[key], bool):
        raise CaseError((key,), f"must be true or false, not {quote(table[key])}")
    if formulas := {name: value for name, value in table.items() if name != key}:
        return StateField(formulas, equation, scope, ("exact",))
    tube = _find_tube(case) if table[key] else None
    if tube is None or _is_disturbed(tube, case, tables["boundary"], scope.unrecorded()):
        return None
    # Formulas that the user did not write are not ambiguous.
    return StateField(_formulas(tube, equation), equation, replace(scope, formulas=[]), ("exact",))


def _is_disturbed(tube: _Tube, case: Sections, table: Any, scope: Scope) -> bool:
    """By the [boundary] in the table, for which [initial] stands in for [exact] meanwhile."""
    mesh, initial = case.mesh.build(), cast(StateField, case.initial)
    try:
        boundary = BoundarySection(table, case.equation.instance, mesh, scope, initial)
    except InputError:  # the second reading names the mistake, rather than a missing [exact]
        return False
    return not all(
        patch.state is initial
        or _leaves_alone(patch, *divmod(SIDES.index(side), 2), tube, mesh, case.time.end)
        for side, patches in boundary.sides.items()
        for patch in patches
    )


def is_worked_out(table: Any, equation: Equation) -> bool:
    """Whether this [exact] holds no formula of the user's, which could be ambiguous."""
    return _switch(table, equation) is not None and len(table) == 1


def _switch(table: Any, equation: Equation) -> str | None:
    """The key `riemann` as it is typed, unless it gives a variable of that name."""
    if not isinstance(table, Mapping) or not all(isinstance(name, str) for name in table):
        return None
    key = match("riemann", table)
    is_variable = key and match(key, primitive_names(equation)) and not isinstance(table[key], bool)
    return None if is_variable else key


def _find_tube(case: Sections) -> _Tube | None:
    flow, initial, mesh, start = case.flow, case.initial, case.mesh.build(), case.time.start
    is_plain = mesh.geometry == "cartesian" and case.solid is None
    is_plain &= case.settings.keys().isdisjoint(TERM_SECTIONS)
    is_plain &= not has_own_diffusion(case.equation.instance)
    carried = carried_by(equation := case.equation.instance)
    is_plain &= find_own_source(equation)[0] is None and all(each.is_per_mass for each in carried)
    # A subclass of Euler is the flow only if it has other physics.
    if not (is_plain and type(flow) in (Euler, Isothermal) and initial.is_formula):
        return None
    assert isinstance(initial, StateField)
    grain = _GRAIN_ULPS * np.finfo(float).eps * np.maximum(np.abs(mesh.lower), np.abs(mesh.upper))
    lower, upper = mesh.lower + grain, mesh.upper - grain
    left, right = map(tuple, _sample(initial, np.array([lower, upper]), start).tolist())
    if left == right or not all(_is_admissible(state, equation) for state in (left, right)):
        return None
    for axis in range(mesh.dim):
        place = _first_change(initial, lower, upper, axis, grain[axis], start)
        if place is None:
            continue
        below, above = upper.copy(), lower.copy()
        below[axis], above[axis] = place - 2 * grain[axis], place + 2 * grain[axis]
        halves = (left, lower, below), (right, above, upper)
        if not all(_fills(initial, *half, start) for half in halves):
            return None
        gamma = float(flow.gamma) if isinstance(flow, Euler) else 1.0
        first, second = (Gas(s[0], s[1 + axis], _pressure(s, flow)) for s in (left, right))
        waves = solve(first, second, gamma)
        return waves and _Tube(mesh.dim, axis, place, start, gamma, (left, right), waves)
    return None


def _sample(field: StateField, points: NDArray, time: float) -> NDArray:
    """From [point, axis] to [point, component]."""
    return np.array([np.broadcast_to(v, len(points)) for v in field(list(points.T), time)]).T


def _pressure(state: _State, flow: Equation) -> float:
    return float(flow.pressure(state)) if isinstance(flow, Isothermal) else state[1 + flow.dim]


def _is_admissible(state: _State, equation: Equation) -> bool:
    density, pressure = state[0], _pressure(state, flow_of(equation))
    pairs = zip(reversed(carried_by(equation)), reversed(state), strict=False)
    is_within = all(each.lower <= value <= each.upper for each, value in pairs)
    return all(map(math.isfinite, state)) and density > 0 and pressure > 0 and is_within


def _first_change(
    initial: StateField, lower: NDArray, upper: NDArray, axis: int, grain: float, time: float
) -> float | None:
    """Along an edge of the box, with as few digits as the grain allows."""
    points = np.tile(lower, (_SECTIONS + 1, 1))
    low, high = float(lower[axis]), float(upper[axis])
    while high - low > max(grain, math.ulp(0.0) * _SECTIONS):
        points[:, axis] = np.linspace(low, high, _SECTIONS + 1)
        states = _sample(initial, points, time)
        changed = np.flatnonzero((states[1:] != states[0]).any(axis=1))
        if not changed.size:
            return None
        low, high = points[changed[0] : changed[0] + 2, axis].tolist()
    roundings = (float(f"{high:.{digits}g}") for digits in range(1, 18))
    return next(place for place in (0.0, *roundings) if abs(place - high) <= grain)


def _fills(field: StateField, state: _State, lower: NDArray, upper: NDArray, time: float) -> bool:
    """Whether the box holds this state alone. Samples could miss a thin spot; intervals cannot."""
    box = [
        Interval(np.array([low]), np.array([high])) for low, high in zip(lower, upper, strict=True)
    ]
    with np.errstate(all="ignore"):
        ranges = zip(map(as_interval, field(box, time)), state, strict=True)
        return all(np.all((span.low == value) & (span.high == value)) for span, value in ranges)


def _leaves_alone(
    patch: BoundaryKind, axis: int, side: int, tube: _Tube, mesh: Mesh, end: float
) -> bool:
    """Whether the solution on the endless line also holds with this patch, up to `end`."""
    if axis != tube.axis:
        keeps = (patch.keeps_steady(gas, tube.dim, axis, 2 * side - 1) for gas in tube.states)
        return patch.is_periodic or (patch.state is None and all(keeps))
    near = tube.waves[side]
    outward, distance = near.direction, abs((mesh.lower, mesh.upper)[side][axis] - tube.place)

    def arrives(speed: float) -> bool:
        return outward * speed * (end - tube.start) > distance

    arrivals = [
        wave
        for wave in tube.waves
        if not math.isclose(wave.ahead.pressure, wave.behind.pressure, rel_tol=_ROUND_OFF)
        and (arrives(wave.head) or arrives(wave.tail))
    ]
    if patch.extrapolates:
        # A subsonic side reflects a part of a wave, however fine the mesh. A contact just leaves.
        gases = [wave.behind for wave in arrivals] + [w.ahead for w in arrivals if w.is_fan]
        return all(outward * gas.velocity >= gas.sound(tube.gamma) for gas in gases)
    if arrivals or arrives(tube.contact):
        return False
    return patch.keeps_steady(tube.states[side], tube.dim, axis, outward)


def _formulas(tube: _Tube, equation: Equation) -> dict[str, Any]:
    left, right = tube.waves
    edges = [left.head, left.tail, tube.contact, right.tail, right.head]
    regions = [*_regions(tube, 0), *reversed(_regions(tube, 1))]
    density, *others = (_piecewise(tube, edges, pieces) for pieces in zip(*regions, strict=True))
    values = [density, others[: tube.dim], *others[tube.dim :]]
    return dict(zip(primitive_names(equation), values, strict=True))


def _regions(tube: _Tube, side: int) -> list[list[str]]:
    """The state ahead of a wave, within it and behind it. Only the contact changes the rest."""
    wave = tube.waves[side]
    ahead, behind = list(map(repr, wave.ahead)), list(map(repr, wave.behind))
    has_width = wave.is_fan and wave.head != wave.tail
    states = []
    for gas in (ahead, _fan(tube, wave) if has_width else behind, behind):
        state = list(map(repr, tube.states[side]))
        state[0], state[1 + tube.axis] = gas[:2]
        if tube.gamma > 1:
            state[1 + tube.dim] = gas[2]
        states.append(state)
    return states


def _fan(tube: _Tube, wave: Wave) -> list[str]:
    """The velocity and the sound speed are linear in x/t, and clipped to stay finite beyond it."""
    gamma, ahead, behind = tube.gamma, wave.ahead, wave.behind
    ray = f"{_less(AXIS_NAMES[tube.axis], tube.place)}/{_less('t', tube.start)}"

    def ramp(at_head: float, at_tail: float, slope: float) -> str:
        line = f"{at_head!r} {_signed(slope)}*{_less(ray, wave.head)}"
        return f"min(max({line}, {min(at_head, at_tail)!r}), {max(at_head, at_tail)!r})"

    sound = ahead.sound(gamma)
    if gamma == 1:
        rise = math.log(behind.density) - math.log(ahead.density)
        density = f"{ahead.density!r}*exp({ramp(0.0, rise, wave.direction / sound)})"
        return [density, ramp(ahead.velocity, behind.velocity, 1.0)]
    cooling = ramp(
        1.0, behind.sound(gamma) / sound, wave.direction * (gamma - 1) / (gamma + 1) / sound
    )
    return [
        f"{ahead.density!r}*{cooling}^{2 / (gamma - 1)!r}",
        ramp(ahead.velocity, behind.velocity, 2 / (gamma + 1)),
        f"{ahead.pressure!r}*{cooling}^{2 * gamma / (gamma - 1)!r}",
    ]


def _piecewise(tube: _Tube, edges: Sequence[float], pieces: Sequence[str]) -> str:
    """The tests do not divide by the time, so that they give the initial jump at the start."""
    formula = pieces[-1]
    for edge, below, above in reversed(list(zip(edges, pieces, pieces[1:], strict=False))):
        if below != above:
            front = f"{tube.place!r} {_signed(edge)}*{_less('t', tube.start)}"
            formula = f"where({AXIS_NAMES[tube.axis]} < {front}, {below}, {formula})"
    return formula


def _signed(number: float) -> str:
    return f"{'-' if number < 0 else '+'} {abs(number)!r}"


def _less(term: str, number: float) -> str:
    return f"({term} {_signed(-number)})" if number else term
