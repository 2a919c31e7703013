"""What tells one scheme's kernels from another's. Needs no MPI, and compiles nothing."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pbp.equations import BUILT_IN, contract
from pbp.equations.contract import Equation
from pbp.equations.extensions import Layer, Nonconservative, Solenoidal
from pbp.equations.parameters import Entry
from pbp.equations.user.mistakes import blame_user
from pbp.simd.expressions import count_powers, expression_text
from pbp.solver.component import Component, Probe
from pbp.solver.scheme import Scheme

_ORDINARY = 1.618  # no constant that the arithmetic of lanes would simplify
# What components may ask of the equation's class: which contracts and methods it has.
_CONTRACTS = Nonconservative, Layer, Solenoidal
_METHODS = [name for name, member in vars(Equation).items() if callable(member) and name[0] != "_"]

# Tracing would take most of a small run's start, in every run of a sweep.
_built_in_physics: dict[tuple[Any, ...], str] = {}


def _physics(plain: Scheme, free: Sequence[Entry]) -> str:
    """The instructions of all that the kernels ask of the equation."""
    fields, length = len(plain.fields), contract.vector_length(plain.flow)
    sizes = [len(free), plain.variables, plain.flow_variables, 1, length, fields, fields]

    def physics(inputs: list[Any]) -> list[Any]:
        parts = ([inputs.pop() for _ in range(size)] for size in sizes)
        numbers, whole, other, (scalar,), vector, here, there = parts
        scheme = plain.with_numbers(dict(zip(free, numbers, strict=True)))
        flow, u, known = scheme.flow_at(here), whole[: len(other)], dict(vars(scheme.flow))
        at = Probe(flow, u, other, scheme.flow_at(there), there, vector, scalar)
        results = [*contract.fields(scheme.equation, whole).values(), *scheme.flow.magnitudes(u)]
        for component in scheme.components:
            results += itertools.chain(*component.probe(scheme, at))
        for kind, axis in itertools.product(scheme.boundary_kinds, range(scheme.dim)):
            results += kind.probe(flow, u, other, axis, scalar)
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
        powers = count_powers(_physics(scheme, []))

    def may_be_free(entries: list[Entry]) -> bool:
        try:
            has_no_power = count_powers(_physics(scheme, entries)) <= powers
            return has_no_power and _ignores_types(scheme, entries)
        except Exception:  # code that expects a float may fail on lanes in any way
            return False

    if may_be_free(free := list(scheme.numbers)):
        return free
    free = []
    for entry in scheme.numbers:
        free += [entry] * may_be_free([*free, entry])
    return free


def for_kernels(scheme: Scheme) -> Scheme:
    """A copy without the case's data. Routines get this, so they cannot depend on those."""

    def bare(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(bare, value))
        if isinstance(value, Component):
            value = copy.copy(value)
            vars(value).pop("given", None)
        return value

    result = copy.copy(scheme)
    vars(result).update({name: bare(value) for name, value in vars(scheme).items()})
    vars(result).update(numbers=dict.fromkeys(scheme.numbers), fields=dict.fromkeys(scheme.fields))
    del result.periodic
    return result


def _outline(value: Any) -> Any:
    """As plain data. An object of another kind says itself what kernels take from it."""
    if isinstance(value, Component):
        return _outline([type(value), vars(value)])
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, dict):
        return _outline(list(value.items()))
    if isinstance(value, list | tuple):
        return list(map(_outline, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, str | int | float | range | None):
        return value
    if not hasattr(value, "outline"):
        raise TypeError(f"a component keeps {value!r}, which needs an `outline` for the cache key")
    return value.outline


def fingerprint(scheme: Scheme, free: Sequence[Entry] = ()) -> str:
    """All that routines can see of a scheme. The equation counts by what it computes."""
    equation, flow = scheme.equation, scheme.flow
    names = equation.conserved, equation.primitive, equation.vectors, equation.positive
    kinds = [isinstance(flow, kind) for kind in _CONTRACTS]
    kinds += [contract.defines(equation, method) for method in _METHODS]
    seen = vars(for_kernels(scheme)) | {
        "equation": (names, contract.non_negative_names(equation), kinds),
        "numbers": [entry in free for entry in scheme.numbers],
    }
    outline = repr(_outline(seen))
    is_fixed = type(flow) in BUILT_IN.values() and len(free) == len(scheme.numbers)
    texts = _built_in_physics if is_fixed else {}
    if (key := (type(flow), tuple(free), outline)) not in texts:
        with blame_user(type(flow)):
            texts[key] = _physics(scheme, free)
    return outline + texts[key]
