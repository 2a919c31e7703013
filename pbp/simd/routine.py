"""Turning a Python function of symbolic values into something that a Numba kernel can call."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pbp.simd import WIDTH
from pbp.simd.argument_table import ArgumentTableType, read_entry
from pbp.simd.control import INTEGER, Index, builder, integer, tracing
from pbp.simd.elementary import define_declared
from pbp.simd.lanes import DOUBLE, Lanes, splat
from pbp.simd.memory import Memory, Structs

_TUPLE: Any = types.BaseTuple  # its stub lacks the members


def _flatten(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> list[ir.Value]:
    if isinstance(kind, _TUPLE):
        members = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return [part for member in members for part in _flatten(context, builder, *member)]
    if isinstance(kind, ArgumentTableType):
        return [value]
    if isinstance(kind, types.Array):
        return [context.make_array(kind)(context, builder, value).data]
    wide = types.float64 if isinstance(kind, types.Float) else types.int64
    return [context.cast(builder, value, kind, wide)]


class _TracedTable:
    """An ArgumentTable inside a routine."""

    def __init__(self, kind: ArgumentTableType, table: ir.Value) -> None:
        self._kind, self._table = kind, table

    def __getattr__(self, name: str) -> Any:
        member, value = self._kind.members[name], self._kind.place(builder(), self._table, name)
        if not isinstance(member, ArgumentTableType):
            value = read_entry(builder(), value)
        if isinstance(member, types.Array):
            element = DOUBLE if isinstance(member.dtype, types.Float) else INTEGER
            value = builder().inttoptr(value, element.as_pointer())
        return _symbol(member, iter([value]))


def _symbol(kind: Any, parameters: Iterator[ir.Value]) -> Any:
    if isinstance(kind, ArgumentTableType):
        return _TracedTable(kind, next(parameters))
    if isinstance(kind, _TUPLE):
        members = [_symbol(member, parameters) for member in kind]
        return kind.instance_class(*members) if hasattr(kind, "instance_class") else members
    if isinstance(kind, types.Array) and isinstance(kind.dtype, types.Record):
        return Structs(next(parameters), kind.dtype)
    if isinstance(kind, types.Array):
        return Memory(next(parameters))
    if isinstance(kind, types.Float):
        return Lanes(splat(next(parameters)))
    return Index(next(parameters))


def routine(name: str, function: Callable[..., Index | None], inline: bool = False) -> Any:
    """The function, for kernels to call. Inlining pays only for small ones.

    Arrays arrive as Memory or Structs, floats as Lanes, integers as Index, and a tuple or a table
    member by member. The kernel gets an integer back: the Index that was returned, or 0.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[Any]) -> Any:
        (kinds,) = signature.args
        arguments = _flatten(context, builder, kinds, values[0])
        traced = builder.module.globals.get(f"pbp.{name}")
        if traced is None:
            prototype = ir.FunctionType(INTEGER, [argument.type for argument in arguments])
            traced = ir.Function(builder.module, prototype, f"pbp.{name}")
            traced.linkage = "internal"
            traced.attributes.add("alwaysinline" if inline else "noinline")
            # In a frame that is not aligned, spilled values straddle cache lines.
            (builder.function if inline else traced).attributes.alignstack = 8 * WIDTH
            with tracing(traced) as body:
                result = function(*_symbol(kinds, iter(traced.args)))
                body.ret(integer(0 if result is None else result))
            define_declared(builder.module)
        return builder.call(traced, arguments)

    def typed(typing_context: Any, *kinds: Any) -> Any:
        return types.int64(types.StarArgTuple.from_types(kinds)), emit

    typed.__name__ = name
    return intrinsic(typed)
