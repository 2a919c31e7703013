"""The values of a user's law at a few states. A snapshot keeps them, to show a later edit."""

from collections.abc import Mapping, Sequence

import numpy as np

from pbp.equations.contract import Equation, conserved_components, flow_of
from pbp.equations.nonconservative import Nonconservative
from pbp.equations.own_source import find_own_source
from pbp.equations.parameters import Varying, entries, field_slopes, with_values
from pbp.equations.user import blame_user

#: The entry of a snapshot's carry.
SAMPLES = "equation_samples"
_SIZES = np.array([0.11, 0.37, 0.83, 2.9, 31.0])  # saved states depend on these


def sample_law(equation: Equation) -> dict[str, list[float]]:
    """By the name of the method. The wave speeds are left out: they do not change the solution."""
    flow = flow_of(equation)
    source = find_own_source(flow)[0]
    flow = with_values(flow, dict.fromkeys(entries(flow, Varying), 1.0))
    axes = range(flow.dim)
    with blame_user(type(flow)), np.errstate(all="ignore"):
        u = flow.to_conserved([_SIZES / (1 + n) for n in range(len(conserved_components(flow)))])
        results = {"to_conserved": u, "flux": [f for axis in axes for f in flow.flux(u, axis)]}
        results["source"] = source([_SIZES] * flow.dim, _SIZES, u) if source else []
        if isinstance(flow, Nonconservative):
            slopes = field_slopes(flow, dict.fromkeys(entries(equation, Varying), 1.0))
            results["volume_terms"] = [n for a in axes for n in flow.volume_terms(u, u, slopes, a)]
    return {
        method: [x for value in values for x in np.nan_to_num(value + 0 * _SIZES).tolist()]
        for method, values in results.items()
    }


def changed_methods(saved: Mapping[str, Sequence[float]] | None, equation: Equation) -> list[str]:
    """Those that give other values than `sample_law` did. None are known without its record."""
    now = sample_law(equation) if saved else {}

    def is_same(before: Sequence[float], after: Sequence[float]) -> bool:
        noise = 1e-14 * np.max(np.abs(before), initial=0)
        return len(before) == len(after) and np.allclose(before, after, rtol=1e-10, atol=noise)

    return [name for name in saved or () if not is_same((saved or {})[name], now.get(name, []))]
