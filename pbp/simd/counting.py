"""Counting the floating-point operations that a kernel's routines perform as it runs.

A sum, a product, a quotient or a square root counts 1 per lane, and a fused multiply-add 2.
Comparisons, selections and other functions count nothing. Nor does an instruction that LLVM will
drop: one whose result is unused, or that repeats another in its basic block.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from pbp.simd.cache import cache_key, compile_kernels
from pbp.simd.control import INTEGER
from pbp.simd.lanes import ELEMENTARY
from pbp.simd.static import Static

_COUNTER = "pbp_flop_counter"
_INSTRUCTIONS = {"fadd": 1, "fsub": 1, "fmul": 1, "fdiv": 1}
_INTRINSICS = {"sqrt": 1, "fma": 2, "fmuladd": 2}


def count_flops(kernel: Callable[..., Any], cell: Static, *arguments: Any) -> tuple[Any, int]:
    """Call a counting copy of `kernel(cell, *arguments)`. Returns its result and the count."""
    members = cell.members.items()
    key = cache_key(f"flops of {kernel.__qualname__} {cell.key}")
    copy = Static(key, **{name: _counting(member) for name, member in members})
    counter = _counter()
    (compiled,) = compile_kernels(key, {kernel: (copy, *arguments)})
    counter[0] = 0
    return compiled(copy, *arguments), int(counter[0])


@cache
def _counter() -> NDArray:
    """Kernels find it by name, since an address could not be cached."""
    counter = np.zeros(1, dtype=np.int64)
    llvm.add_symbol(_COUNTER, counter.ctypes.data)
    return counter


def _counting(member: Any) -> Any:
    if isinstance(member, int):
        return member

    def typed(typing_context: Any, *kinds: Any) -> Any:
        signature, emit = member.__wrapped__(typing_context, *kinds)

        def emit_counting(context: Any, builder: ir.IRBuilder, *rest: Any) -> Any:
            known = set(builder.module.functions)
            result = emit(context, builder, *rest)
            for function in builder.module.functions:
                if function not in known and not function.name.startswith(ELEMENTARY):
                    _add_counting(function)
            return result

        return signature, emit_counting

    typed.__name__ = member.__name__
    return intrinsic(typed)


def _add_counting(function: ir.Function) -> None:
    module, used = function.module, _used_instructions(function)
    counter = module.globals.get(_COUNTER) or ir.GlobalVariable(module, INTEGER, _COUNTER)
    for block in function.blocks:
        if flops := sum(map(_flops, _distinct([i for i in block.instructions if i in used]))):
            builder = ir.IRBuilder()
            builder.position_before(block.terminator)
            builder.store(builder.add(builder.load(counter), INTEGER(flops)), counter)


def _used_instructions(function: ir.Function) -> set[ir.Instruction]:
    """Stores, branches and returns have no value. All else is used only if they depend on it."""
    instructions = (each for block in function.blocks for each in block.instructions)
    unvisited = [each for each in instructions if isinstance(each.type, ir.VoidType)]
    used = set(unvisited)
    while unvisited:
        for operand in unvisited.pop().operands:
            if isinstance(operand, ir.Instruction) and operand not in used:
                used.add(operand)
                unvisited.append(operand)
    return used


def _distinct(instructions: Sequence[ir.Instruction]) -> Iterator[ir.Instruction]:
    first_by_text: dict[tuple[Any, ...], str] = {}
    aliases: dict[str, str] = {}
    for each in instructions:
        if isinstance(each, ir.LoadInstr | ir.PhiInstr) or isinstance(each.type, ir.VoidType):
            continue
        names = [operand.get_reference() for operand in each.operands]
        text = (each.opname, getattr(each, "op", ""), *(aliases.get(n, n) for n in names))
        name = each.get_reference()
        aliases[name] = first_by_text.setdefault(text, name)
        if aliases[name] == name:
            yield each


def _flops(instruction: ir.Instruction) -> int:
    lanes = getattr(instruction.type, "count", 1)
    if isinstance(instruction, ir.CallInstr) and instruction.callee.name.startswith("llvm."):
        return lanes * _INTRINSICS.get(instruction.callee.name.split(".")[1], 0)
    return lanes * _INSTRUCTIONS.get(instruction.opname, 0)
