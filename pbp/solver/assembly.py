"""Choosing a case's components: what its preset fills in, and what its terms rule out."""

from collections.abc import Iterator, Sequence

from pbp.equations.contract import Equation, flow_of, has_maximum_principle
from pbp.equations.extensions import Solenoidal
from pbp.equations.user.mistakes import spelling_note
from pbp.inputs.keys import CaseError, under
from pbp.inputs.sections import SchemeSection
from pbp.inputs.values import choose
from pbp.solver.component import Conflict, Term
from pbp.solver.dg.face_flux import FaceFlux
from pbp.solver.dg.numerical_fluxes import FLUXES, NumericalFlux
from pbp.solver.geometries.cartesian import Cartesian
from pbp.solver.geometries.round import Round
from pbp.solver.limiters import SHOCK_LIMITERS, limiters_for
from pbp.solver.problem import Sections
from pbp.solver.roles import Parts, ShockLimiter
from pbp.solver.terms import TERMS
from pbp.solver.terms.divergence.paired_fluxes import PairedFlux

#: The components that have a section of their own, by its name.
COMPONENT_SECTIONS = {c.section: c for c in (*TERMS, *SHOCK_LIMITERS.values()) if c.section}
TERM_SECTIONS = [name for name, owner in COMPONENT_SECTIONS.items() if issubclass(owner, Term)]

#: The keys that a preset fills in, each after its section.
PRESET_KEYS = (("scheme", "flux"), ("scheme", "shock_limiter"), ("time", "integrator"))


def _preset_values(preset: str, degree: int, equation: Equation) -> tuple[str, str, str]:
    """The values of `PRESET_KEYS`."""
    papers_integrator = "ssprk3" if degree <= 2 else "ssprk54"
    if preset == "paper":
        return "global-lax-friedrichs", "weno", papers_integrator
    flux = "hllc-hll" if FLUXES["hllc-hll"].suits(equation) else "local-lax-friedrichs"
    # The damping goes by the fastest wave, so it smears the slow jumps that HLLC leaves on faces.
    if isinstance(flow_of(equation), Solenoidal) and FLUXES["hll"].suits(equation):
        flux = "hll"
    # A smooth scalar touches its bounds, and the stages of a longer step overshoot them further.
    if has_maximum_principle(equation):
        return flux, "damping", papers_integrator
    return flux, "damping", "ssprk-dg3" if degree <= 2 else "ssprk-dg4"


def _named_choices(scheme: SchemeSection, flow: Equation) -> SchemeSection:
    """Those that the case makes itself, in their proper spelling."""
    chosen = {}
    for key, names in (("flux", FLUXES), ("shock_limiter", SHOCK_LIMITERS)):
        if key in scheme.model_fields_set:
            with under("scheme", key):
                chosen[key] = choose(getattr(scheme, key), names)
    if "flux" in chosen and not FLUXES[chosen["flux"]].suits(flow):
        suitable = ", ".join(name for name, flux in FLUXES.items() if flux.suits(flow))
        cause = f"{chosen['flux']} does not suit {type(flow).__name__}; choose from {suitable}"
        raise CaseError(("scheme", "flux"), cause + spelling_note(type(flow)))
    return scheme.model_copy(update=chosen)


def _with_refinement(
    case: Sections, flux: NumericalFlux, limiter: type[ShockLimiter]
) -> Iterator[Conflict]:
    if case.refinement.levels and limiter.has_stencil:
        reason = "reads the averages of equal cells all round, which a refined mesh lacks"
        yield Conflict("shock_limiter", reason, "damping")


def _without_conflicts(case: Sections, terms: Sequence[type[Term]]) -> SchemeSection:
    scheme = case.scheme
    for conflicts in (_with_refinement, *(term.conflicts for term in terms)):
        flux, limiter = FLUXES[scheme.flux], SHOCK_LIMITERS[scheme.shock_limiter]
        for key, reason, instead in conflicts(case, flux, limiter):
            if key in scheme.model_fields_set:
                cause = f'{getattr(scheme, key)} {reason}; choose "{instead}"'
                raise CaseError(("scheme", key), cause)
            scheme = scheme.with_defaults(**{key: instead})
    return scheme


def assemble(case: Sections) -> None:
    """Complete the case's `scheme` and `time`, and give it its `parts`."""
    equation = case.equation.instance
    geometry = Cartesian if case.mesh.geometry == "cartesian" else Round
    terms = tuple(term for term in TERMS if term.is_used(case))
    flux, limiter, integrator = _preset_values(case.scheme.preset, case.scheme.degree, equation)
    case.scheme = _named_choices(case.scheme, case.flow).with_defaults(
        flux=flux, shock_limiter=limiter
    )
    case.scheme = _without_conflicts(case, terms)
    case.time = case.time.with_defaults(integrator=integrator)
    on_faces = PairedFlux if isinstance(case.flow, Solenoidal) else FaceFlux
    limiters = limiters_for(equation, case.scheme.shock_limiter)
    case.parts = Parts(geometry, on_faces, terms, *limiters)
    chosen = *terms, geometry, on_faces, *limiters
    for component in chosen:
        component.check(case)
    for name in case.settings.keys() - {component.section for component in (*chosen, *TERMS)}:
        raise CaseError((name,), "belongs to a limiter that scheme.shock_limiter does not choose")
