"""Parallel bound-preserving discontinuous Galerkin solver.

Names are imported on first use, so that `import pbp` loads neither MPI nor Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pbp.errors import InputError, PbpError, RunError

if TYPE_CHECKING:
    from pbp.case import Case
    from pbp.driver.result import Result
    from pbp.driver.run import run
    from pbp.equations import Equation, Euler
    from pbp.equations.contract import Value, Variables
    from pbp.equations.extensions import Nonconservative
    from pbp.equations.parameters import Field
    from pbp.io.state import State, load, states
    from pbp.plotting.api import plot

__all__ = [
    "Case",
    "Equation",
    "Euler",
    "Field",
    "InputError",
    "Nonconservative",
    "PbpError",
    "Result",
    "RunError",
    "State",
    "Value",
    "Variables",
    "load",
    "plot",
    "run",
    "states",
]

_HOMES = {
    "Case": "pbp.case",
    "Equation": "pbp.equations",
    "Euler": "pbp.equations",
    "Field": "pbp.equations.parameters",
    "Nonconservative": "pbp.equations.extensions",
    "Result": "pbp.driver.result",
    "State": "pbp.io.state",
    "Value": "pbp.equations.contract",
    "Variables": "pbp.equations.contract",
    "load": "pbp.io.state",
    "plot": "pbp.plotting.api",
    "run": "pbp.driver.run",
    "states": "pbp.io.state",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("pbp")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'pbp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
