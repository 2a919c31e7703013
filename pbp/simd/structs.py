"""Arrays of records inside a routine. Every field is an integer, or a row of them."""

from typing import Any

from llvmlite import ir

from pbp.simd.control import INTEGER, Index, builder
from pbp.simd.memory import Memory


class Integers:
    def __init__(self, memory: Memory) -> None:
        self.memory = memory

    def __getitem__(self, entry: Index | int) -> Index:
        return self.memory.integer_element(entry)


class Struct:
    def __init__(self, memory: Memory, kind: Any) -> None:
        self._memory, self._kind = memory, kind

    def __getattr__(self, name: str) -> Any:
        field = Integers(self._memory.from_element(self._kind.offset(name) // 8))
        return field if hasattr(self._kind.typeof(name), "shape") else field[0]


class Structs:
    def __init__(self, pointer: ir.Value, kind: Any) -> None:
        self._memory = Memory(builder().bitcast(pointer, INTEGER.as_pointer()))
        self._kind = kind

    def __getitem__(self, number: Index | int) -> Struct:
        return Struct(self._memory.from_element(number * (self._kind.size // 8)), self._kind)
