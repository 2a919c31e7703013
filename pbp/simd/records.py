"""Arrays of records inside a routine. Every field is an integer, or a row of them."""

from typing import Any

from llvmlite import ir
from numba import types

from pbp.simd.control import INTEGER, Index, builder
from pbp.simd.memory import Memory


class Integers:
    def __init__(self, memory: Memory) -> None:
        self.memory = memory

    def __getitem__(self, entry: Index | int) -> Index:
        return self.memory.integer_element(entry)


class Record:
    def __init__(self, memory: Memory, kind: Any) -> None:
        self._memory, self._kind = memory, kind

    def __getattr__(self, name: str) -> Any:
        field = Integers(self._memory.from_element(self._kind.offset(name) // 8))
        return field if isinstance(self._kind.typeof(name), types.Array) else field[0]


class Records:
    def __init__(self, pointer: ir.Value, kind: Any) -> None:
        self._memory = Memory(builder().bitcast(pointer, INTEGER.as_pointer()))
        self._kind = kind

    def __getitem__(self, number: Index | int) -> Record:
        return Record(self._memory.from_element(number * (self._kind.size // 8)), self._kind)
