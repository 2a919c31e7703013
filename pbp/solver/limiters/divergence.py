"""Keeping the divergence of a `Solenoidal` equation's vector zero inside each cell."""

from collections.abc import Sequence

from pbp.equations.contract import Value, Variables
from pbp.method.divergence_free import corrections, couplings
from pbp.simd.lanes import Lanes, Mask, where
from pbp.simd.memory import Memory
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Work, parameter


def divergence_changes(
    scheme: Scheme,
    vector: Sequence[Variables],
    average: Variables,
    per_width: Variables,
    factors: Variables,
) -> dict[tuple[int, int], Value]:
    """By variable and mode, where there is one."""
    live = [width if d in scheme.live_axes else 0.0 for d, width in enumerate(per_width)]
    by_mode = zip(*corrections(vector, scheme.degree, live, factors), strict=True)
    return {
        (variable, mode): change
        for mode, of_vector in enumerate(by_mode)
        if not all(isinstance(change, float) for change in of_vector)
        for variable, change in enumerate(scheme.solenoidal.whole_change(average, of_vector))
        if not isinstance(change, float)
    }


def remove_divergence(
    scheme: Scheme, work: Work, cells: Memory, lanes: Mask | None = None, average: Variables = ()
) -> None:
    """From modes laid out [variable, mode]. Each further call would change them by round-off."""
    if not scheme.is_solenoidal:
        return
    count = len(couplings(scheme.degree, scheme.dim))
    factors = [parameter(scheme, work, "divergence_factors", n) for n in range(count)]
    per_width = [parameter(scheme, work, "inverse_spacing", d) for d in range(scheme.dim)]
    vector = [cells.read(v * scheme.modes, scheme.modes) for v in scheme.vector_variables]
    average = (average or cells.read(0, scheme.variables, scheme.modes))[: scheme.flow_variables]
    for (variable, mode), change in divergence_changes(
        scheme, vector, average, per_width, factors
    ).items():
        old: Lanes = cells[variable * scheme.modes + mode]
        new = old + change
        cells[variable * scheme.modes + mode] = new if lanes is None else where(lanes, new, old)
