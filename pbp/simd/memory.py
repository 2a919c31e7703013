"""Loads and stores inside a routine. Nothing is bounds-checked."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from llvmlite import ir

from pbp.simd import WIDTH
from pbp.simd.control import INTEGER, Flag, Index, builder, integer
from pbp.simd.lanes import DOUBLE, VECTOR, Lanes, call, splat, transpose, vector

_INT32 = ir.IntType(32)


class Memory:
    """An array, indexed in whole SIMD values unless a method speaks of elements."""

    def __init__(self, pointer: ir.Value) -> None:
        self.pointer = pointer

    def from_element(self, offset: Index | int) -> Memory:
        return Memory(builder().gep(self.pointer, [integer(offset)], inbounds=True))

    def at(self, index: Index | int) -> Memory:
        return self.from_element(index * WIDTH)

    def _vector_pointer(self, index: Index | int) -> ir.Value:
        return builder().bitcast(self.at(index).pointer, VECTOR.as_pointer())

    def __getitem__(self, index: Index | int) -> Lanes:
        return Lanes(builder().load(self._vector_pointer(index), align=8))

    def __setitem__(self, index: Index | int, value: Any) -> None:
        builder().store(vector(value), self._vector_pointer(index), align=8)

    def read(self, start: Index | int, count: int, stride: int = 1) -> list[Lanes]:
        origin = self.at(start)
        return [origin[n * stride] for n in range(count)]

    def write(self, start: Index | int, values: Iterable[Any], stride: int = 1) -> None:
        origin = self.at(start)
        for n, value in enumerate(values):
            origin[n * stride] = value

    def element(self, offset: Index | int) -> Lanes:
        """One double, in every lane."""
        return Lanes(splat(builder().load(self.from_element(offset).pointer)))

    def integer_element(self, offset: Index | int) -> Index:
        return Index(builder().load(self.from_element(offset).pointer))

    def prefetch(self, index: Index | int) -> None:
        address = builder().bitcast(self.at(index).pointer, ir.IntType(8).as_pointer())
        read, into_second_level, data = _INT32(0), _INT32(2), _INT32(1)
        call("llvm.prefetch.p0", ir.VoidType(), address, read, into_second_level, data)

    def per_lane(self, offsets: Memory) -> Scattered:
        """Lane n's own view, from the element offsets[n] on."""
        return Scattered([self.from_element(offsets.integer_element(n)) for n in range(WIDTH)])


class Scattered:
    """A place in memory per lane. Plain loads beat the gather instructions of many CPUs."""

    def __init__(self, places: list[Memory]) -> None:
        self._places = places

    def from_element(self, offset: Index | int) -> Scattered:
        return Scattered([place.from_element(offset) for place in self._places])

    def load(self) -> Lanes:
        result = VECTOR(ir.Undefined)
        for lane, place in enumerate(self._places):
            result = builder().insert_element(result, builder().load(place.pointer), _INT32(lane))
        return Lanes(result)

    def load_consecutive(self, count: int) -> list[Lanes]:
        """The next `count` elements. It reads on to a multiple of WIDTH."""
        blocks = ([place[n] for place in self._places] for n in range(-(-count // WIDTH)))
        return [column for block in blocks for column in transpose(block)][:count]

    def store(self, value: Any) -> None:
        values = vector(value)
        for lane, place in enumerate(self._places):
            builder().store(builder().extract_element(values, _INT32(lane)), place.pointer)


def either(flag: Flag, then: Memory, otherwise: Memory) -> Memory:
    return Memory(builder().select(flag.value, then.pointer, otherwise.pointer))


def scratch(count: int) -> Memory:
    """Room for `count` SIMD values on the stack; registers, where the indices are constants."""
    build = builder()
    current = build.block
    build.position_at_start(build.function.entry_basic_block)
    slot = build.alloca(ir.ArrayType(VECTOR, max(count, 1)))
    slot.align = 8 * WIDTH
    pointer = build.bitcast(slot, DOUBLE.as_pointer())
    build.position_at_end(current)
    return Memory(pointer)


def look_up(table: list[int], index: Index | int) -> Index | int:
    """table[index], also for an index that is known only when the kernel runs."""
    if not isinstance(index, Index):
        return table[index]
    entries = ir.VectorType(INTEGER, len(table))(table)
    return Index(builder().extract_element(entries, index.value))


def variables(values: list[Any]) -> Memory:
    """Scratch that starts with these values, to carry them through loops and branches."""
    memory = scratch(len(values))
    memory.write(0, values)
    return memory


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
    """An array of records, in which every field is an integer or a row of them."""

    def __init__(self, pointer: ir.Value, kind: Any) -> None:
        self._memory = Memory(builder().bitcast(pointer, INTEGER.as_pointer()))
        self._kind = kind

    def __getitem__(self, number: Index | int) -> Struct:
        return Struct(self._memory.from_element(number * (self._kind.size // 8)), self._kind)
