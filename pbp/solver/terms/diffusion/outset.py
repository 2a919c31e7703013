"""What samples of the initial data tell of diffusion, before any kernel is compiled."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value, Variables, flow_of
from pbp.errors import InputError
from pbp.mesh.cells import AXIS_NAMES, describe_place
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.sampling import first_samples
from pbp.solver.terms.diffusion.coefficients import DiffusionSection, state_arguments
from pbp.solver.terms.diffusion.mechanisms import Mechanisms
from pbp.solver.terms.diffusion.stiffness import THIN, unit_rate


def _arguments(problem: Problem, coords: Sequence[NDArray], u: Variables) -> dict[str, Value]:
    with np.errstate(all="ignore"):
        given = state_arguments(flow_of(problem.equation), u)
    return given | dict(zip(AXIS_NAMES, coords, strict=False))


def refuse_negative_formulas(section: DiffusionSection, problem: Problem) -> None:
    """A run sees only their means over cells, which may hide a negative part."""
    if not any(formula.variables for formula in section.formulas.values()):
        return
    coords, u = first_samples(problem)
    for key, values in section.values(_arguments(problem, coords, u)).items():
        if (wrong := np.flatnonzero(np.less(values, 0))).size:
            value, *place = (float(each.flat[wrong[0]]) for each in (values, *coords))
            where = describe_place(place)
            raise InputError(f"diffusion.{key}: must not be negative, but is {value:g} at {where}")


def sampled_decay(term: Mechanisms, problem: Problem, scheme: Scheme) -> float:
    """The rate of the fastest mode."""
    coords, u = first_samples(problem)
    is_matter, rate = u[0] >= THIN * np.max(u[0], initial=0.0), 0.0
    with np.errstate(all="ignore"):
        coefficients = term.tape(term.tape.numbers.__getitem__, _arguments(problem, coords, u))
        for law, coefficient in zip(term.laws, coefficients, strict=True):
            diffusivity = coefficient / (law.capacity(scheme, u) * law.rate_share)
            counts = np.isfinite(diffusivity) & (is_matter | (not law.is_per_mass))
            greatest = np.where(counts, diffusivity, 0.0).max(initial=0.0)
            rate = max(rate, unit_rate(scheme, problem.mesh, law) * float(greatest))
    return rate
