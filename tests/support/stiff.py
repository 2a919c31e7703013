"""Sources whose rate rides on the state, so that one kernel serves slow and fast ones."""

import pbp
from support.solving import gas

#: The temperature relaxes to 1, at a rate that equals the density.
THERMOSTAT = {"energy": "-density * (pressure - density) / (gamma - 1)"}


def cloud(scheme, cells):
    """A blast in gas that is undisturbed, mildly, and very stiffly coupled to the thermostat."""
    inside = "+".join(f"({axis} - 0.3)^2" for axis in "xyz"[: scheme.dim]) + " < 0.03"
    density = f"where({inside}, 10^(7 - 12*x), 1e3)"
    initial = gas(density, [0.5] * scheme.dim, f"{density} * where({inside}, 5, 1)")
    return scheme.case(cells, initial, source=THERMOSTAT)


class DriftingSpecies(pbp.Equation):
    conserved = positive = ("a", "b", "c")

    def flux(self, u, axis):
        return [0.01 * species for species in u]

    def wave_speed(self, u, axis):
        return 0.01
