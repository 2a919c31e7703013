"""What tells one scheme's kernels from another's. Needs no MPI, and compiles nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pbp.equations import BUILT_IN, contract
from pbp.equations.extensions import Nonconservative
from pbp.equations.parameters import Entry, field_slopes
from pbp.equations.user.mistakes import blame_user
from pbp.simd.routine import expression_text
from pbp.solver.dg.paired_fluxes import numerical_flux
from pbp.solver.scheme import Scheme

_ORDINARY = 1.618  # no constant that the arithmetic of lanes would simplify


def _along(scheme: Scheme, flow: Any, u: Any, other: Any, scalar: Any, axis: int) -> list[Any]:
    results = [*numerical_flux(scheme.flux, flow, u, other, axis, scalar), flow.wave_speed(u, axis)]
    if scheme.is_solenoidal:
        results += [*flow.fan_speeds(u, other, axis), *flow.pair_speeds(u, other, axis)]
        results += [*flow.jump_source(u, other, axis), flow.missing_heat(u, other)]
        results += [*flow.whole_change(u, other[:3]), flow.vector_share(u)]
    elif scheme.has_face_speeds:
        results += flow.drain_speeds(u, axis)
    if contract.defines(flow, "wave_speed_terms"):
        results += flow.wave_speed_terms(u, axis)
    for transform in scheme.flow.characteristics(u, axis):
        results += transform(other)
    for kind in scheme.boundary_kinds:
        results += kind.probe(flow, u, other, axis, scalar)
    return results


def _two_sided(scheme: Scheme, flow: Any, u: Any, other: Any, values: Any, axis: int) -> list[Any]:
    above = scheme.flow_at(values)
    slopes = field_slopes(flow, dict(zip(scheme.fields, values, strict=True)))
    states = [flow.volume_flux(u, axis), flow.volume_terms(u, other, slopes, axis)]
    states += [*flow.face_states(u, other, above, axis), *flow.face_terms(u, other, above, axis)]
    return [value for state in states for value in state]


def _physics(plain: Scheme, free: Sequence[Entry]) -> str:
    """The instructions of all that the kernels ask of the equation."""
    count, fields = plain.variables, len(plain.fields)
    sizes = [len(free), count, plain.flow_variables, 1, 3, fields, fields]

    def physics(inputs: list[Any]) -> list[Any]:
        parts = ([inputs.pop() for _ in range(size)] for size in sizes)
        numbers, whole, other, (scalar,), vector, here, there = parts
        scheme = plain.with_numbers(dict(zip(free, numbers, strict=True)))
        flow, u, known = scheme.flow_at(here), whole[: len(other)], dict(vars(scheme.flow))
        results = [*contract.fields(scheme.equation, whole).values(), *scheme.flow.magnitudes(u)]
        for axis in range(scheme.dim):
            results += _along(scheme, flow, u, other, scalar, axis)
            if isinstance(flow, Nonconservative):
                results += _two_sided(scheme, flow, u, other, there, axis)
        if scheme.is_layer:
            results.append(flow.velocity_spread(u))
        if scheme.radial_component is not None:
            results.append(flow.isotropic_stress(u))
        if scheme.has_gravity:
            results += flow.gravity_source(u, vector[: contract.vector_length(flow)])
        if free and any(known.get(name) is not new for name, new in vars(scheme.flow).items()):
            raise TypeError("the equation keeps what it has worked out")
        return results

    return expression_text(physics, sum(sizes))


def _ignores_types(scheme: Scheme, entries: list[Entry]) -> bool:
    """Lanes would take the other branch of a test such as isinstance(a, float), with no error."""
    values = {entry: _ORDINARY + n for n, entry in enumerate(entries)}
    arrays = {entry: np.array(value) for entry, value in values.items()}
    return _physics(scheme.with_numbers(values), []) == _physics(scheme.with_numbers(arrays), [])


def free_numbers(scheme: Scheme) -> list[Entry]:
    """The parameters that kernels read as they run, so that another value needs no compilation.

    One that the equation branches on, gives to `math`, or uses as an exponent is compiled in.
    """
    if type(scheme.flow) in BUILT_IN.values() or not scheme.numbers:
        return list(scheme.numbers)
    with blame_user(type(scheme.flow)):
        powers = _physics(scheme, []).count("llvm.pow")

    def may_be_free(entries: list[Entry]) -> bool:
        try:
            has_no_power = _physics(scheme, entries).count("llvm.pow") <= powers
            return has_no_power and _ignores_types(scheme, entries)
        except Exception:  # code that expects a float may fail on lanes in any way
            return False

    if may_be_free(free := list(scheme.numbers)):
        return free
    free = []
    for entry in scheme.numbers:
        free += [entry] * may_be_free([*free, entry])
    return free


def fingerprint(scheme: Scheme, free: Sequence[Entry] = ()) -> str:
    """All that the kernels depend on. The equation and the source count by what they compute."""
    equation = scheme.equation
    with blame_user(type(scheme.flow)):
        text = _physics(scheme, free)
    names = (equation.conserved, equation.primitive, equation.vectors, equation.positive)
    may_vanish = contract.non_negative_names(equation)
    bounds = (may_vanish, scheme.flow_variables, scheme.has_constant_speeds)
    options = (scheme.dim, scheme.degree, scheme.flux, scheme.shock_limiter, scheme.live_axes)
    ways = (scheme.has_frame, scheme.has_hllc_steps, scheme.admits_fast_streams)
    shortcuts = (*ways, scheme.source_reads_time)
    place = (scheme.power, scheme.has_solid, scheme.boundary_kinds, list(scheme.fields))
    forces = (scheme.has_gravity, scheme.is_balanced, scheme.varying_accelerations)
    slots = (len(scheme.numbers), list(map(list(scheme.numbers).index, free)))
    traits = (scheme.is_two_sided, scheme.is_layer, scheme.vector_variables)
    kinds = (*traits, scheme.nodes.pattern.tolist())
    source = scheme.source and scheme.source.outline
    return repr((names, bounds, options, shortcuts, place, forces, slots, kinds, text, source))
