"""A perfectly conducting wall that holds the field lines which enter it.

docs/methods/mhd.md proves that its flux keeps the bounds.
"""

from collections.abc import Callable

import numpy as np

from pbp.equations import contract
from pbp.equations.contract import Equation, Variables
from pbp.equations.mhd.magnetised import Magnetised
from pbp.method.tensor import dot, rounded
from pbp.simd.control import repeat
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import Memory
from pbp.solver.dg.face_flux import FaceFlux
from pbp.solver.dg.numerical_fluxes import FLUXES
from pbp.solver.dg.traces import Face, Point


def energy_row(equation: Equation) -> int | None:
    names = contract.conserved_components(contract.flow_of(equation))
    return names.index("energy") if "energy" in names else None


def ties_field(equation: Equation) -> bool:
    return isinstance(contract.flow_of(equation), Magnetised)


def tied_state(equation: Equation, inner: Variables, wall: Variables) -> Variables:
    """The same gas and field, with the opposite velocity as seen from a wall that moves so.

    Then no mass passes, and the electric field along the wall is that of a perfect conductor.
    """
    outer, carried = list(inner), [rounded(inner[0] * speed) for speed in wall]
    lags = [a - b for a, b in zip(carried, inner[1:], strict=False)]
    outer[1 : 1 + len(wall)] = [a + b for a, b in zip(carried, lags, strict=True)]
    if (row := energy_row(equation)) is not None:
        outer[row] = inner[row] + 2 * dot(wall, lags)
    return outer


def with_true_drag(
    flow: Magnetised, flux: Variables, states: list[Variables], axis: int
) -> Variables:
    """A fan of two waves drags the gas along at the fast speed. Only Alfvén's is due.

    So without a field that enters it, the wall exerts no friction beside the viscous one.
    """
    sound, normal, _ = flow.squared_speeds(states[0], axis)
    fast = flow.wave_speed_terms(states[0], axis)[1]
    kept = np.sqrt(normal * (2 * fast - sound) / (fast * sound + 2 * (fast - sound) * normal))
    relief, field, eased = np.maximum(1 - kept, 0.0), states[0][-3:], list(flux)
    for d in (d for d in range(3) if d != axis):
        excess = rounded(relief * (flux[1 + d] + rounded(field[axis] * field[d])))
        eased[1 + d] = flux[1 + d] - excess
        if (row := energy_row(flow)) is not None:
            eased[row] = eased[row] - excess * (
                0.5 * (states[0][1 + d] + states[1][1 + d]) / states[0][0]
            )
    return eased


def ease_drag(face: Face, fluxes: Memory, is_tied: Callable[[Point], Mask]) -> None:
    scheme, points = face.scheme, face.scheme.face_points
    assert isinstance(scheme.flux, FaceFlux)
    if FLUXES[scheme.flux.name].has_contact:  # its shear waves have their own speed
        return
    for point in repeat(points, unrolled=False):
        flux, lanes = fluxes.read(point, scheme.flow_variables, points), is_tied(point)
        eased = with_true_drag(face.flow(point), flux, face.states(point), face.axis)
        fluxes.write(point, [where(lanes, *pair) for pair in zip(eased, flux, strict=True)], points)
