"""The optional methods `diffusive_flux` and `greatest_diffusivity` of a user's equation."""

import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Equation, Value, Variables, as_declared, conserved_components
from pbp.equations.parameters import MisplacedFieldError
from pbp.equations.user.checks import Checker, on_demand
from pbp.equations.user.mistakes import blame_user

FLUX, BOUND = "diffusive_flux", "greatest_diffusivity"
_ARGUMENTS = {FLUX: ("u", "gradient", "axis"), BOUND: ("u",)}
_ROUND_OFF = 1e-9


def has_own_diffusion(equation: Equation) -> bool:
    return callable(getattr(as_declared(equation), FLUX, None))


def own_flux(equation: Equation, u: Variables, gradient: Sequence[Variables], axis: int) -> Value:
    """Of the variables that the class declares, which come first."""
    declared = as_declared(equation)
    count = len(conserved_components(declared))
    with blame_user(type(declared)):
        return getattr(declared, FLUX)(list(u[:count]), list(gradient[:count]), axis)


def own_bound(equation: Equation, u: Variables) -> Value:
    declared = as_declared(equation)
    with blame_user(type(declared)):
        return getattr(declared, BOUND)(list(u[: len(conserved_components(declared))]))


def try_own_diffusion(equation: Equation) -> None:
    """On sample states."""
    if not has_own_diffusion(equation):
        return
    with on_demand(as_declared(equation)) as (check, u):
        for name, arguments in _ARGUMENTS.items():
            try:
                inspect.signature(getattr(check.equation, name)).bind(*arguments)
            except (AttributeError, TypeError):
                cause = f"needs a method {name}(self, {', '.join(arguments)})"
                raise check.mistake(FLUX, cause) from None
        check.value(BOUND, bound := check.call(BOUND, u))
        _refuse_fields(check, as_declared(equation), u)
        _compare_with_bound(check, u, _matrices(check, u), np.broadcast_to(bound, len(u[0])))


def _refuse_fields(check: Checker, declared: Any, u: Variables) -> None:
    gradient = [[value] * declared.dim for value in u]
    try:
        for axis in range(declared.dim):
            declared.diffusive_flux(u, gradient, axis)
        np.sign(declared.greatest_diffusivity(u))
    except MisplacedFieldError:
        cause = "cannot read a field that varies with position; a coefficient in [diffusion] may"
        raise check.mistake(FLUX, cause) from None


def _matrices(check: Checker, u: Variables) -> NDArray:
    """The flux per unit of gradient, as [state, axis, axis of the gradient, row, column]."""
    dim, count = check.equation.dim, check.count

    def flux(gradient: NDArray) -> NDArray:
        slopes = [[np.broadcast_to(slope, len(u[0])) for slope in row] for row in gradient]
        fluxes = [check.state(FLUX, u, slopes, axis) for axis in range(dim)]
        return np.array([np.broadcast_arrays(*each, u[0])[:-1] for each in fluxes], dtype=float)

    units = np.eye(count * dim).reshape(count, dim, count, dim)
    matrices = np.array([[flux(unit) for unit in row] for row in units])
    for size in (-3.0, 0.7):
        gradient = size * np.sqrt(2 + np.arange(count * dim)).reshape(count, dim)
        terms = matrices * gradient[:, :, None, None, None]
        if np.any(abs(flux(gradient) - terms.sum((0, 1))) > _ROUND_OFF * abs(terms).sum((0, 1))):
            raise check.mistake(FLUX, "must be linear in the gradient, and zero without one")
    return matrices.transpose(4, 2, 1, 3, 0)


def _compare_with_bound(check: Checker, u: Variables, matrices: NDArray, bound: NDArray) -> None:
    """A plane wave's diffusivities are the eigenvalues of the matrix for its direction."""
    directions = np.array(list(itertools.product(range(-2, 3), repeat=check.equation.dim)), float)
    directions = directions[directions.any(axis=1)]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for n in np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2, 3, 4))):
        found = np.linalg.eigvals(-np.einsum("wa,wb,abij->wij", *[directions] * 2, matrices[n]))
        least, most = found.real.min(), abs(found).max()
        state = f"for u = [{', '.join(f'{component[n]:.3g}' for component in u)}]"
        if least < -1e-6 * most:
            cause = f"has the diffusivity {least:.3g} {state}; it must run down the gradient"
            raise check.mistake(FLUX, cause)
        if abs(found.imag).max() > 1e-3 * most:
            raise check.mistake(FLUX, f"makes waves {state}, and so is no diffusion")
        if not most <= 1.01 * bound[n]:
            cause = f"is {bound[n]:.3g} {state}, where {FLUX} has the diffusivity {most:.3g}"
            raise check.mistake(BOUND, cause)
