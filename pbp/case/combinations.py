"""What cannot work together, and the parts of the scheme that a case's physics rules out."""

from pbp.equations.contract import Equation, conserves_a_vector, defines, flow_of, supports_flux
from pbp.equations.extensions import Layer
from pbp.equations.parameters import Entry, Varying, entries, with_values
from pbp.equations.user.checks import try_isotropic_stress
from pbp.equations.user.mistakes import spelling_note
from pbp.equations.user.own_source import find_own_source
from pbp.inputs.fields import Quantity
from pbp.inputs.gravity import Gravity
from pbp.inputs.keys import CaseError, under
from pbp.inputs.sections import FLUXES, SchemeSection
from pbp.mesh.cells import Mesh


def check_mesh_suits(equation: Equation, mesh: Mesh, solid: Quantity | None) -> None:
    name = type(flow_of(equation)).__name__
    if solid is not None and not conserves_a_vector(equation):
        cause = f"a solid has walls, which reverse a vector, and {name} conserves none"
        raise CaseError(("mesh", "solid"), f"{cause}, so everything would pass through")
    if not mesh.power or not conserves_a_vector(equation):
        return
    vectors = set(equation.conserved) & set(equation.vectors)
    if len(vectors) > 1 or equation.has_three_components:
        raise CaseError(
            ("mesh", "geometry"),
            f"a round geometry has terms for one vector without swirl, and {name} has more",
        )
    if not defines(equation, "isotropic_stress"):
        raise CaseError(
            ("mesh", "geometry"),
            f"a round geometry needs the pressure in the flux of {vectors.pop()}: define "
            f"{name}.isotropic_stress(self, u)",
        )
    with under("equation", "system"):
        try_isotropic_stress(equation)


def check_source_reads_fields(equation: Equation) -> None:
    """Names the field, if that is why the source cannot be compiled."""
    fields = entries(equation, Varying)
    functions = {entry: 1.0 for entry, field in fields.items() if not field.is_formula}

    def has_source(values: dict[Entry, float]) -> bool:
        return find_own_source(with_values(equation, values))[0] is not None

    for entry in functions if functions and has_source(functions) else ():
        if not has_source({other: 1.0 for other in functions if other != entry}):
            raise CaseError(
                ("equation", entry.name),
                f"{type(flow_of(equation)).__name__}.source reads this field, and so needs it as "
                "a formula, not as a Python function",
            )


def check_flux(flux: str, equation: Equation) -> None:
    if not supports_flux(equation, flux):
        suitable = ", ".join(name for name in FLUXES if supports_flux(equation, name))
        cause = f"{flux} does not suit {type(equation).__name__}; choose from {suitable}"
        raise CaseError(("flux",), cause + spelling_note(type(equation)))


def fit_scheme(
    scheme: SchemeSection, equation: Equation, solid: Quantity | None, gravity: Gravity | None
) -> SchemeSection:
    """A preset gives way to what can work. A choice of the case's own is refused."""
    has_equilibrium = bool(gravity and gravity.equilibrium)
    has_relief = isinstance(flow_of(equation), Layer) and bool(entries(equation, Varying))
    against_stencils = {
        "reads the neighbours' averages, which a solid lacks": solid is not None,
        "would disturb gravity.equilibrium": has_equilibrium,
        "would disturb a lake at rest on equation.bed": has_relief,
    }
    reasons = [reason for reason, holds in against_stencils.items() if holds]
    if reasons and scheme.shock_limiter in ("weno", "tvb"):
        scheme = _instead(scheme, "shock_limiter", "damping", reasons[0])
    if has_equilibrium and "hllc" not in scheme.flux:
        scheme = _instead(scheme, "flux", "hllc-hll", "would diffuse gravity.equilibrium")
    if has_relief and scheme.flux == "global-lax-friedrichs":
        scheme = _instead(scheme, "flux", "local-lax-friedrichs", "would stir the shores of a lake")
    return scheme


def _instead(scheme: SchemeSection, key: str, value: str, reason: str) -> SchemeSection:
    if key in scheme.model_fields_set:
        raise CaseError(("scheme", key), f'{getattr(scheme, key)} {reason}; choose "{value}"')
    return scheme.with_defaults(**{key: value})
