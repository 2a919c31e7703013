"""Elementary functions as vector code: within 2 ulp for all doubles, with C's special values.

Tracing only declares them (`lanes.elementary`). A module gets each one's body once, however often
it is called. A lane's result depends on its own operands alone.
"""

from collections.abc import Callable

from llvmlite import ir

from pbp.simd.elementary import circular, exp_and_log
from pbp.simd.elementary.floating import define
from pbp.simd.lanes import ELEMENTARY, Lanes

_BODIES: dict[str, Callable[..., Lanes]] = {
    "exp": exp_and_log.exp,
    "expm1": exp_and_log.expm1,
    "tanh": exp_and_log.tanh,
    "log": exp_and_log.log,
    "log2": exp_and_log.log2,
    "log10": exp_and_log.log10,
    "log1p": exp_and_log.log1p,
    "pow": exp_and_log.power,
    "cbrt": exp_and_log.cbrt,
    "hypot": exp_and_log.hypot,
    "sin": circular.sin,
    "cos": circular.cos,
}


def define_declared(module: ir.Module) -> None:
    """Give bodies to the elementary functions that lack one, and to those that these call."""
    for name, body in _BODIES.items():
        function = module.globals.get(ELEMENTARY + name)
        if function is not None and function.is_declaration:
            define(function, body)
            define_declared(module)
