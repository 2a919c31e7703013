"""An array that any routine can index lane by lane, without getting it as an argument."""

import hashlib
from functools import cached_property

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.control import builder
from pbp.simd.lanes import DOUBLE, VECTOR, Lanes

_INT32 = ir.IntType(32)
_linked: dict[str, NDArray] = {}  # machine code is never freed, so neither is what it reads


class ConstantArray:
    """Kernels find it by the digest of its contents, since an address could not be cached."""

    def __init__(self, values: NDArray) -> None:
        self.values = values.reshape(-1)

    @cached_property
    def symbol(self) -> str:
        """Whoever has this for a cache key can load the kernels that use it."""
        values = np.ascontiguousarray(self.values, dtype=float)
        name = f"pbp_array_{hashlib.sha256(values.data).hexdigest()[:32]}"
        if name not in _linked:
            _linked[name] = values
            llvm.add_symbol(name, values.ctypes.data)
        return name

    def __getstate__(self) -> dict[str, NDArray]:
        return {"values": self.values}  # another process must link it anew

    def take(self, first: Lanes | NDArray | float, count: int = 1) -> list:
        """So many entries from a whole number on, which must be in range. Also without lanes."""
        if not isinstance(first, Lanes):
            places = np.asarray(first).astype(np.intp)
            return [self.values[n:].take(places) for n in range(count)]
        build, row_type = builder(), ir.VectorType(DOUBLE, count)
        start = build.module.globals.get(self.symbol)
        start = start or ir.GlobalVariable(build.module, DOUBLE, self.symbol)
        start.global_constant = True
        offsets = build.fptosi(first.value, ir.VectorType(_INT32, WIDTH))
        columns = [VECTOR(ir.Undefined)] * count
        # Plain loads beat the gather instructions of many CPUs.
        for lane in map(_INT32, range(WIDTH)):
            place = build.gep(start, [build.extract_element(offsets, lane)])
            row = build.load(build.bitcast(place, row_type.as_pointer()), align=8)
            for n, column in enumerate(columns):
                entry = build.extract_element(row, _INT32(n))
                columns[n] = build.insert_element(column, entry, lane)
        return list(map(Lanes, columns))
