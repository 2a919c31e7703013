"""The divergence in a run: taking it out of the initial data, and following it on the faces."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.equations.extensions import vector_variables
from pbp.errors import RunError
from pbp.mesh.cells import SIDES
from pbp.method.divergence_free import corrections
from pbp.solver.component import Callback, Notices
from pbp.solver.scheme import Scheme
from pbp.solver.storage.sampling import level_chunks, source_acts_on
from pbp.solver.terms.divergence.paired_fluxes import solenoidal

if TYPE_CHECKING:
    from pbp.solver.subdomain import Subdomain

_MOST_ERROR = 0.1  # shocks on a coarse mesh leave a few hundredths
_MOST_JUMPS_IN_1D = 1e-3  # their sum, over the strength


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
        for variable, change in enumerate(solenoidal(scheme).whole_change(average, of_vector))
        if not isinstance(change, float)
    }


class DivergenceMonitor(Callback):
    def __init__(self, subdomain: Subdomain, notices: Notices) -> None:
        self._subdomain, self._notices = subdomain, notices
        #: What keeping the bounds has added to each total. Only older snapshots have any but heat.
        self._drift = [0.0] * subdomain.scheme.variables
        self._error = self._largest_error = 0.0
        self._strength = 0.0  # the greatest so far: a field that has left leaves mere residue

    def prepare_state(self) -> None:
        subdomain, scheme = self._subdomain, self._subdomain.scheme
        per_width = subdomain.parameters["inverse_spacing"]
        factors = subdomain.parameters["divergence_factors"]
        for _, batches, _ in level_chunks(subdomain.problem, subdomain.layout, scheme.modes):
            cells = subdomain.state[batches].transpose(1, 2, 0, 3)
            vector = [list(cells[variable]) for variable in vector_variables(solenoidal(scheme))]
            average = list(cells[: scheme.flow_variables, 0])
            with np.errstate(all="ignore"):  # spare lanes may hold anything
                changes = divergence_changes(scheme, vector, average, per_width, factors)
                for place, change in changes.items():
                    cells[place] += change

    def record(self, integrals: Callable[[str], list[float]]) -> dict[str, Any]:
        (jumps,), (strength,) = integrals("normal_jumps"), integrals("strength")
        self._strength = max(self._strength, strength)
        self._error = jumps / self._strength if self._strength else 0.0
        self._largest_error = max(self._largest_error, self._error)
        self._drift = list(map(operator.add, self._drift, integrals("drift")))
        return {"divergence_error": self._error, "drift": tuple(self._drift)}

    def audit(self) -> None:
        """Raises RunError for a large error that a source or a side may have brought.

        Else it tells of a lack of resolution. A run that was saved with the warning goes on.
        """
        problem, scheme, error = (
            self._subdomain.problem,
            self._subdomain.scheme,
            self._largest_error,
        )
        most = _MOST_ERROR if scheme.dim > 1 else _MOST_JUMPS_IN_1D / problem.mesh.cell_count
        if error <= most or "divergence" in self._notices:
            return
        causes = [
            f"boundary.{SIDES[side]}"
            for side in range(2 * scheme.dim)
            if any(patch.depends_on_time for patch in problem.patches(*divmod(side, 2)))
        ] + ["the source"] * source_acts_on(
            problem, vector_variables(solenoidal(scheme))[: scheme.dim]
        )
        finding = (
            f"the divergence error of {solenoidal(scheme).divergence_free} has reached {error:.2g}"
        )
        if causes:
            too_coarse = ", or the mesh is far too coarse for it" * (scheme.dim > 1)
            raise RunError(f"{finding}: {' or '.join(causes)} gives it a divergence{too_coarse}")
        self._notices.setdefault(
            "divergence", f"{finding}: the mesh is too coarse for it, so refine"
        )

    def statistics(self) -> dict[str, Any]:
        return {"divergence_error": {"final": self._error, "largest": self._largest_error}}

    def carry(self) -> dict[str, Any]:
        return {
            "drift": self._drift,
            "largest_divergence_error": self._largest_error,
            "field_strength": self._strength,
        }

    def resume(self, carry: dict[str, Any]) -> None:
        self._drift = list(carry.get("drift", ()))
        self._largest_error = carry.get("largest_divergence_error", 0.0)
        self._strength = carry.get("field_strength", 0.0)
