"""Named tuples of arrays, passed to a kernel as the address of a table.

Numba would unpack every array at each call, and copy them all wherever the tuple goes. From a
ArgumentTable, kernels and routines fetch only the arrays that they name.
"""

from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from pbp.simd.control import INTEGER


class ArgumentTableType(types.Type):
    def __init__(self, members: dict[str, Any]) -> None:
        self.members = members
        super().__init__(f"ArgumentTable({members})")

    def place(self, builder: ir.IRBuilder, table: ir.Value, name: str) -> ir.Value:
        earlier = list(self.members.values())[: list(self.members).index(name)]
        return builder.gep(table, [INTEGER(sum(map(_entry_count, earlier)))], inbounds=True)


def _members(value: Any) -> dict[str, Any] | None:
    if isinstance(value, dict):
        return value
    return value._asdict() if hasattr(value, "_asdict") else None


def _type_of(value: Any) -> Any:
    if (members := _members(value)) is None:
        return numba.typeof(value)
    return ArgumentTableType({name: _type_of(member) for name, member in members.items()})


def _entry_count(kind: Any) -> int:
    if isinstance(kind, ArgumentTableType):
        return sum(map(_entry_count, kind.members.values()))
    return 1 + kind.ndim if isinstance(kind, types.Array) else 1


def _entries(value: Any) -> Iterator[int]:
    if (members := _members(value)) is not None:
        for member in members.values():
            yield from _entries(member)
    elif isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        yield value.ctypes.data
        yield from value.shape
    else:
        yield value


class ArgumentTable:
    def __init__(self, contents: tuple[Any, ...]) -> None:
        """Of contiguous arrays, integers, and further named tuples or dicts of those."""
        self._contents = contents
        self._table = np.array(list(_entries(contents)), dtype=np.int64)
        self.address = self._table.ctypes.data

    @property
    def _numba_type_(self) -> ArgumentTableType:
        return _type_of(self._contents)


def read_entry(builder: ir.IRBuilder, place: ir.Value, number: int = 0) -> ir.Value:
    entry = builder.load(builder.gep(place, [INTEGER(number)], inbounds=True))
    entry.set_metadata("invariant.load", builder.module.add_metadata([]))
    return entry


@register_model(ArgumentTableType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, table_type: ArgumentTableType) -> None:
        super().__init__(manager, table_type, INTEGER.as_pointer())


@unbox(ArgumentTableType)
def _unbox(_kind: ArgumentTableType, python_object: ir.Value, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(python_object, "address")
    table = c.builder.bitcast(c.pyapi.long_as_voidptr(address), INTEGER.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(table, is_error=c.pyapi.c_api_error())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = ArgumentTableType

    def generic_resolve(self, table_type: ArgumentTableType, name: str) -> Any:  # type: ignore[override]
        return table_type.members[name]


@lower_getattr_generic(ArgumentTableType)
def _fetch(
    context: Any, builder: ir.IRBuilder, table_type: ArgumentTableType, table: Any, name: str
) -> Any:
    from numba.np.arrayobj import populate_array  # which a start from the cache can do without

    kind, place = table_type.members[name], table_type.place(builder, table, name)
    if isinstance(kind, ArgumentTableType):
        return place
    if not isinstance(kind, types.Array):
        return read_entry(builder, place)
    array = context.make_array(kind)(context, builder)
    shape = [read_entry(builder, place, 1 + axis) for axis in range(kind.ndim)]
    strides = [INTEGER(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(read_entry(builder, place), array.data.type)
    populate_array(array, data, shape, strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()
