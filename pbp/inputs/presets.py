"""`scheme.preset`: the flux, shock limiter and integrator that a case leaves out."""

import tomllib
from typing import Any

from pbp.equations.contract import Equation, flow_of, has_maximum_principle, supports_flux
from pbp.equations.extensions import Solenoidal

PRESETS = ("sharp", "paper")
#: The keys that a preset fills in, each after its section.
PRESET_KEYS = (("scheme", "flux"), ("scheme", "shock_limiter"), ("time", "integrator"))


def saved_tables(case_toml: str) -> dict[str, Any]:
    """The case in a snapshot. One without a preset was run before there was any but the paper's."""
    tables = tomllib.loads(case_toml)
    tables["scheme"].setdefault("preset", "paper")
    # Before these keys, every run wrote everything.
    tables["output"].setdefault("coefficients", "all")
    tables["output"].setdefault("history_every", 1)
    return tables


def preset_values(preset: str, degree: int, equation: Equation) -> tuple[str, str, str]:
    """The values of `PRESET_KEYS`."""
    papers_integrator = "ssprk3" if degree <= 2 else "ssprk54"
    if preset == "paper":
        return "global-lax-friedrichs", "weno", papers_integrator
    flux = "hllc-hll" if supports_flux(equation, "hllc-hll") else "local-lax-friedrichs"
    # The damping goes by the fastest wave, so it smears the slow jumps that HLLC leaves on faces.
    if isinstance(flow_of(equation), Solenoidal) and supports_flux(equation, "hll"):
        flux = "hll"
    # A smooth scalar touches its bounds, and the stages of a longer step overshoot them further.
    if has_maximum_principle(equation):
        return flux, "damping", papers_integrator
    return flux, "damping", "ssprk-dg3" if degree <= 2 else "ssprk-dg4"
