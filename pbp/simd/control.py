"""Integers, branches and loops inside a routine, and the builder that they are written to."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from llvmlite import ir

INTEGER = ir.IntType(64)

_builder: ContextVar[ir.IRBuilder] = ContextVar("builder")


def builder() -> ir.IRBuilder:
    return _builder.get()


@contextmanager
def tracing(function: ir.Function) -> Iterator[ir.IRBuilder]:
    """Send everything that is computed with symbolic values into this function's body."""
    token = _builder.set(ir.IRBuilder(function.append_basic_block("entry")))
    try:
        yield builder()
    finally:
        _builder.reset(token)


class Symbol:
    """A value that is known only when the kernel runs."""

    def __init__(self, value: ir.Value) -> None:
        self.value = value

    def __bool__(self) -> bool:
        raise TypeError(
            "a state holds several cells at once, so `if`, `and`, `or`, `min` and `max` cannot "
            "look at it: use np.where, np.minimum and np.maximum"
        )


class Flag(Symbol):
    """One truth value for all lanes."""

    def __invert__(self) -> Flag:
        return Flag(builder().not_(self.value))

    def __or__(self, other: Flag) -> Flag:
        return Flag(builder().or_(self.value, other.value))

    def choose(self, then: Index | int, otherwise: Index | int) -> Index:
        return Index(builder().select(self.value, integer(then), integer(otherwise)))


class Index(Symbol):
    """One integer for all lanes."""

    def __add__(self, other: Index | int) -> Index:
        return Index(builder().add(self.value, integer(other), flags=("nsw",)))

    def __sub__(self, other: Index | int) -> Index:
        return self + other * -1

    def __mul__(self, other: Index | int) -> Index:
        return Index(builder().mul(self.value, integer(other), flags=("nsw",)))

    def __floordiv__(self, divisor: int) -> Index:
        """Of an index that is not negative."""
        return Index(builder().udiv(self.value, INTEGER(divisor)))

    __radd__ = __add__
    __rmul__ = __mul__

    def equals(self, other: Index | int) -> Flag:
        return Flag(builder().icmp_signed("==", self.value, integer(other)))

    def has_bit(self, bit: Index | int) -> Flag:
        return Flag(builder().trunc(builder().lshr(self.value, integer(bit)), ir.IntType(1)))

    def is_below(self, other: Index | int) -> Flag:
        return Flag(builder().icmp_signed("<", self.value, integer(other)))

    def is_negative(self) -> Flag:
        return Flag(builder().icmp_signed("<", self.value, INTEGER(0)))


def integer(index: Index | int) -> ir.Value:
    return index.value if isinstance(index, Index) else INTEGER(int(index))


@contextmanager
def when(condition: Flag, likely: bool | None = None) -> Iterator[None]:
    """Run the body only if the condition holds. Results leave it through memory."""
    with builder().if_then(condition.value, likely):
        yield


def cases(index: Index, count: int) -> Iterator[int]:
    """Trace the body for each value below `count`; only the one that matches runs."""
    for value in range(count):
        with when(index.equals(value)):
            yield value


class Counter(Index):
    """The index of a running loop."""

    def __init__(self, value: ir.Value, after: ir.Block) -> None:
        super().__init__(value)
        self._after = after

    def leave_if(self, condition: Flag) -> None:
        rest = builder().append_basic_block("stay")
        builder().cbranch(condition.value, self._after, rest)
        builder().position_at_end(rest)


def _never_unroll(module: ir.Module) -> ir.MDValue:
    """Long straight code overflows the CPU's cache of decoded instructions, and compiles slowly."""
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    node = ir.MDValue(module, (), name=str(len(module.metadata)))
    node.operands = (node, hint)
    return node


def loop(count: Index | int, first: Index | int = 0) -> Iterator[Counter]:
    """Trace the body once and run it for `range(first, count)`, which must not be empty."""
    build = builder()
    before = build.block
    body, after = build.append_basic_block("loop"), build.append_basic_block("after")
    build.branch(body)
    build.position_at_end(body)
    counter = build.phi(INTEGER)
    counter.add_incoming(integer(first), before)
    yield Counter(counter, after)
    following = build.add(counter, INTEGER(1))
    counter.add_incoming(following, build.block)
    again = build.cbranch(build.icmp_signed("<", following, integer(count)), body, after)
    again.set_metadata("llvm.loop", _never_unroll(build.module))
    build.position_at_end(after)


def repeat(count: int, unrolled: bool) -> Iterator[Index | int]:
    """Unrolled code keeps values in registers; a loop keeps large cells' code small."""
    return iter(range(count)) if unrolled or count < 2 else loop(count)
