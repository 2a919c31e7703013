"""Looking at what a function of lanes computes, without compiling it."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from pbp.simd.control import Symbol, tracing
from pbp.simd.lanes import ELEMENTARY, VECTOR, Lanes, vector


def _probe(input_count: int) -> ir.Function:
    return ir.Function(ir.Module(), ir.FunctionType(VECTOR, [VECTOR] * input_count), "probe")


def constant_results(
    function: Callable[[list[Lanes]], Sequence[Any]], input_count: int
) -> list[float | None]:
    """The results of a function of lanes; None for those that depend on its inputs."""
    with tracing(traced := _probe(input_count)):
        results = function([Lanes(x) for x in traced.args])
    return [None if isinstance(value, Symbol) else float(value) for value in results]


def expression_text(function: Callable[[list[Lanes]], Sequence[Any]], input_count: int) -> str:
    """The instructions that a function of lanes traces to: its identity, for the cache."""
    traced = _probe(input_count)
    with tracing(traced):
        results = [vector(value) for value in function([Lanes(x) for x in traced.args])]
    return f"{traced}{[result.get_reference() for result in results]}"


def count_powers(text: str) -> int:
    """Those in an `expression_text` that are neither products nor square roots."""
    return text.count(f"{ELEMENTARY}pow")
