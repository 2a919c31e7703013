"""A user's diffusive flux as one more law. Its potentials are the conserved variables.

Its coefficient is the class's bound on the diffusivity, so its drive is at most of unit size.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pbp.equations import contract
from pbp.equations.contract import Equation, Value, Variables, as_declared, choose
from pbp.equations.user.own_diffusion import FLUX, has_own_diffusion, own_bound, own_flux
from pbp.inputs.keys import CaseError
from pbp.mesh.cells import Mesh
from pbp.method.basis import modes
from pbp.method.interior_penalty import Series, projected
from pbp.method.tensor import to_points
from pbp.solver.limiters.admissible import is_admissible, off_zero
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.diffusion.laws import Gradient, Law, Site
from pbp.solver.terms.sources.symbolic import Expr, as_number, inputs
from pbp.solver.terms.sources.tape import Tape, is_nothing

_STIFFEST = 1.1  # the fastest mode of a coupled flux, over that of a scalar one
_TINY = 2.0**-500


def state_inputs(equation: Equation, other_input: Expr) -> list[Expr]:
    return [
        other_input.input(f"u[{n}]") for n, _ in enumerate(contract.conserved_components(equation))
    ]


def traced_drives(equation: Equation) -> list[list[Any]]:
    """[axis][variable], as expressions of the state and of its gradient."""
    axes, time = range(equation.dim), inputs(equation.dim)[1]
    u = state_inputs(as_declared(equation), time)
    gradient = [[time.input(f"slope{n} {d}") for d in axes] for n in range(len(u))]
    with np.errstate(all="ignore"):
        per_bound = as_number(-1 / np.maximum(as_number(own_bound(equation, u)), _TINY))
        return [
            [as_number(f) * per_bound for f in own_flux(equation, u, gradient, a)] for a in axes
        ]


def driven_variables(equation: Equation) -> list[str]:
    """The conserved components whose own flux is other than the number 0."""
    pairs = zip(contract.conserved_components(equation), *traced_drives(equation), strict=False)
    return [name for name, *drives in pairs if not all(map(is_nothing, drives))]


def check_own_law(equation: Equation, mesh: Mesh, walls: Sequence[Any]) -> None:
    """`walls` are the no-slip ones."""
    driven, cause = set(driven_variables(equation)), ""
    moves_vector = not driven.isdisjoint(contract.components(equation, equation.vectors))
    if contract.scalar_names(equation) and equation.conserved[0] in driven:
        cause = f"moves {equation.conserved[0]}, and would leave the scalars behind"
    if mesh.power and moves_vector:
        cause = "moves a vector, and so needs a Cartesian mesh"
    for wall in walls:
        for key, acts in ("velocity", moves_vector), ("temperature", "energy" in driven):
            if acts and np.any(np.array(wall.written().get(key, 0), object) != 0):
                cause = f"cannot heed {wall.key}.{key}, as the coefficients of [diffusion] do"
    if cause:
        name = type(as_declared(equation)).__name__
        raise CaseError(("equation", "system"), f"{name}.{FLUX} {cause}")


class OwnLaw(Law):
    key, is_per_mass = FLUX, False

    def __init__(self, scheme: Scheme, varies: bool) -> None:
        super().__init__(scheme, varies)
        drives = traced_drives(scheme.equation)
        self._tapes = list(map(Tape, drives))
        reads = [each.reads for row in drives for each in row if isinstance(each, Expr)]
        self._reads_state = any(name[0] == "u" for names in reads for name in names)
        sizes = {self._slot(axis): len(tape.numbers) for axis, tape in enumerate(self._tapes)}
        scheme.parameters.add(**sizes)

    def share_rate_with(self, scheme: Scheme, others: Sequence[Law]) -> None:
        """The rates of two laws add up if they change the same variable."""
        driven = set(map(scheme.names.index, driven_variables(scheme.equation)))
        if rivals := [law for law in others if driven & {*law.rows}]:
            for law in (self, *rivals):
                law.rate_share = 0.5

    def _slot(self, axis: int) -> str:
        return f"{self.key} {axis}"

    @property
    def outline(self) -> str:
        return f"{self.varies} {self.rate_share} {[tape.outline for tape in self._tapes]}"

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        return has_own_diffusion(equation)

    def changed_rows(self, scheme: Scheme) -> list[int]:
        return list(range(len(contract.conserved_components(as_declared(scheme.equation)))))

    def set_parameters(self, parameters: Parameters) -> None:
        for axis, tape in enumerate(self._tapes):
            parameters[self._slot(axis)] = tape.numbers

    def capacity(self, scheme: Scheme, average: Variables) -> Value:
        return 1 / _STIFFEST

    def arguments(self, batch: Batch, u: Variables, average: Variables) -> dict[str, Value]:
        """The class's methods see admissible states only."""
        scheme, u, average = batch.scheme, u[: len(self.rows)], average[: len(self.rows)]
        if scheme.has_maximum_principle:
            return {"u[0]": np.clip(u[0], *(batch.parameter("bounds", end) for end in (0, 1)))}
        count = scheme.flow_variables
        rest = [0.0] * (scheme.variables - len(u))
        u = list(off_zero(scheme, [*u, *rest], [*average, *rest])[: len(u)])
        for row in scheme.quantities:
            u[row] = u[row] if scheme.carried[row].lower else np.maximum(u[row], 0.0)
        u = list(choose(is_admissible(batch, u[:count]), u, average))
        return {f"u[{n}]": value for n, value in enumerate(u)}

    def drive_series(
        self, site: Site, values: list[Series], gradient: Gradient, spread: Series, axis: int
    ) -> list[Series]:
        batch, degree, size = site.batch, site.batch.scheme.degree, len(gradient[0][0])
        drive = partial(self._tapes[axis], partial(batch.parameter, self._slot(axis)))
        slopes = {f"slope{n} {d}": s for n, row in enumerate(gradient) for d, s in enumerate(row)}
        if not self._reads_state:  # so it is linear in the modes too
            by_mode = [drive({name: s[n] for name, s in slopes.items()}) for n in range(size)]
            return list(zip(*by_mode, strict=True))

        def at_points(series: Series) -> Variables:
            padding = [0.0] * (len(modes(degree, site.dim)) - len(series))
            return list(to_points([*series, *padding], degree, site.dim, degree + 1))

        slopes = {name: at_points(series) for name, series in slopes.items()}
        by_point = [
            drive(self.arguments(batch, u, site.average) | {k: s[n] for k, s in slopes.items()})
            for n, u in enumerate(zip(*map(at_points, values), strict=True))
        ]
        return [projected(row, degree, site.dim)[:size] for row in zip(*by_point, strict=True)]
