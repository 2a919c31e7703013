"""A case's laws of diffusion with their coefficients, and the slots in which kernels find them."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from pbp.equations.contract import Value
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.basis import modes
from pbp.method.interior_penalty import least_penalty, projecting_penalty
from pbp.solver.component import Term
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Work, parameter
from pbp.solver.terms.diffusion.coefficients import DiffusionSection
from pbp.solver.terms.diffusion.laws import Conduction, Law, Resistivity, Viscosity
from pbp.solver.terms.diffusion.own_law import OwnLaw, check_own_law
from pbp.solver.terms.sources.symbolic import Expr
from pbp.solver.terms.sources.tape import Tape

_PENALTY_IF_VARYING = 1.25  # a coefficient may be lower inside a cell than on its face


def penalty(scheme: Scheme, law: Law) -> float:
    least = least_penalty(scheme.degree) * (_PENALTY_IF_VARYING if law.varies else 1.0)
    if isinstance(law, Viscosity | Resistivity) and scheme.degree % 2 == 0:
        return max(least, projecting_penalty(scheme.degree))
    return least


def slot(law: Law, name: str) -> str:
    return f"{law.key} {name}"


class Mechanisms(Term):
    """Each cell keeps, for each law, polynomials of its potentials and of its coefficient.

    Its `capacity` has the square of its `width` in it. So the diffusivities of peaks and limits are
    those with which a cell of the finest level would decay as fast.
    """

    section, derives_data = "diffusion", True

    @classmethod
    def section_of(cls, case: Sections) -> DiffusionSection:
        """An equation with a diffusive flux of its own needs none."""
        return case.settings.get(cls.section) or DiffusionSection()

    @classmethod
    def check_sides(cls, case: Any) -> None:
        if OwnLaw.suits(equation := case.equation.instance):
            patches = [case.boundary.solid, *itertools.chain(*case.boundary.sides.values())]
            check_own_law(equation, case.mesh.build(), [p for p in patches if p and p.sticks])

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.given = self.section_of(problem.case)
        values = self.given.coefficients(problem.equation)
        self.laws = [law(scheme, isinstance(each, Expr)) for law, each in values.items()]
        if isinstance(own := self.laws[-1], OwnLaw):
            own.share_rate_with(scheme, self.laws[:-1])
        self.tape = Tape(list(values.values()), by_roots=True)
        read = {name for each in values.values() if isinstance(each, Expr) for name in each.reads}
        self.read_axes = [axis for axis, name in enumerate(AXIS_NAMES) if name in read]
        #: The variables that diffusion changes.
        changed = [row for law in self.laws for row in (*law.rows, law.energy)]
        self.rows = sorted({row for row in changed if row is not None})
        for law in self.laws:
            law.spreading = problem.mesh.power * isinstance(law, Viscosity)
            self._add_slots(scheme, law)
        count, dim = len(self.laws), scheme.dim
        scheme.parameters.add(diffusion_numbers=len(self.tape.numbers), greatest_diffusivity=count)
        # A stage of the span may change an average by a face's flux times the span and the gain.
        scheme.parameters.add(diffusion_in_stages=1, diffusion_span=1, face_gains=dim)
        scheme.peaks.add(diffusivity=count, diffusivity_by_density=count, unfit_coefficient=count)
        scheme.peaks.add(
            diffusivity_of_matter=count, unscaled_diffusivity=count * scheme.is_refined
        )
        scheme.parameters.add(greatest_fall=1, per_near_vacuum=2)
        scheme.auxiliary.add_leading(
            is_cell=1, carried_fluxes=2 * dim * scheme.variables, centre=dim * bool(self.read_axes)
        )
        scheme.halo.add(is_cell=1, average=scheme.variables, carried_fluxes=scheme.variables)
        scheme.halo.add(centre=scheme.auxiliary.sizes["centre"])
        is_ring = problem.mesh.power > 0 and dim > 1  # whose faces' area grows along them
        scheme.halo.add(per_width=int(scheme.is_refined), tilt=int(scheme.is_refined and is_ring))
        scheme.face.add(present_flux=scheme.variables * scheme.face_modes)
        scheme.face_moments.append("present_flux")
        scheme.face.add(withheld_flux=scheme.variables)

    def _add_slots(self, scheme: Scheme, law: Law) -> None:
        def add(slots: Callable[..., None], **sizes: int) -> None:
            slots(**{slot(law, name): size for name, size in sizes.items()})

        count, below = len(law.rows), len(modes(scheme.degree - 1, scheme.dim - 1))
        lifted = len(modes(scheme.geometry.moment_degree, scheme.dim - 1))
        for slots, dim in (
            (scheme.auxiliary.add_leading, scheme.dim),
            (scheme.halo.add, scheme.dim - 1),
        ):
            size, fewer = (len(modes(scheme.degree - n, dim)) for n in (0, 1))
            add(slots, values=count * size, spread=bool(law.spreading) * size)
            add(slots, coefficient=fewer if law.varies else 1, greatest=1, capacity=1)
            add(slots, of_average=int(isinstance(law, Conduction)))
        add(scheme.halo.add, slopes=count * below, level=1)
        add(scheme.face.add, jumps=count * lifted, lower_share=1, borne=1)
        scheme.face_series[slot(law, "jumps")] = scheme.geometry.moment_degree
        add(scheme.parameters.add, noise=count)

    def coefficients(self, scheme: Scheme, work: Work, given: Mapping[str, Value]) -> list[Value]:
        """Of each law, for the `state_arguments` and the coordinates."""
        return self.tape(partial(parameter, scheme, work, "diffusion_numbers"), given)
