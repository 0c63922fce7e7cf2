"""Vector instructions for kernels, where the compiler would not find them by itself.

LLVM splits a vector to suit the machine, so none of this needs any one instruction set.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from spn.support.arrays import Floats

LANES = 16
"""Doubles in a vector. On kanban and polling, products take a tenth less time than with 8."""

_WORTH_ALIGNING = 256  # doubles; asking for an array's address takes as long as a pass over so many


@cache
def has_wide_vectors() -> bool:
    """AVX2 or better. With SSE2 alone, masked lanes took half as long again as plain rows; ARM is untried."""
    try:
        return bool(binding.get_host_cpu_features().get("avx2"))
    except RuntimeError:  # LLVM cannot tell on every system
        return False


def aligned_zeros(rows: int, least: int) -> Floats:
    """Rows of at least so many doubles. Long ones are aligned, so that vectors load from them faster."""
    if least < _WORTH_ALIGNING:
        return np.zeros((rows, least))
    width = -(-least // LANES) * LANES
    memory = np.zeros(rows * width + LANES)
    first = -memory.ctypes.data % (8 * LANES) // 8
    return memory[first : first + rows * width].reshape(rows, width)


def vector_at(context: Any, builder: Any, kind: Any, array: Any, start: Any, lanes: int) -> Any:
    """A pointer to so many entries of a contiguous array, whose numba type is `kind`."""
    assert kind.layout == "C", "any other array would be misread"
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


def load_vector(context: Any, builder: Any, kind: Any, array: Any, start: Any, lanes: int) -> Any:
    return builder.load(vector_at(context, builder, kind, array, start, lanes), align=8)


def broadcast(builder: Any, value: Any, lanes: int) -> Any:
    vector, index = ir.VectorType(value.type, lanes), ir.IntType(32)
    one = builder.insert_element(vector(ir.Undefined), value, index(0))
    return builder.shuffle_vector(one, one, ir.VectorType(index, lanes)([0] * lanes))


class _Lanes(types.Type):
    """`LANES` doubles. In a kernel they take +, * and /, with each other or with a number on the right."""


_lanes, _DOUBLES = _Lanes("lanes"), ir.VectorType(ir.DoubleType(), LANES)
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


def _spread(builder: Any, value: Any) -> Any:
    return value if value.type == _DOUBLES else broadcast(builder, value, LANES)


def _define(function: Callable[[Any, Any], Any], instruction: str) -> None:
    def operate(_typing: Any, left: Any, right: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(arguments[0], _spread(builder, arguments[1]))

        return _lanes(left, right), emit

    operation: Any = intrinsic(operate)
    overload(function, inline="always")(lambda a, b: (lambda a, b: operation(a, b)) if a == _lanes else None)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _zeros(_typing: Any) -> Any:
    return _lanes(), lambda *_: _DOUBLES([0.0] * LANES)


def _load(_typing: Any, array: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return load_vector(context, builder, array, arguments[0], arguments[1], LANES)

    return _lanes(array, types.uint64), emit


def _store(_typing: Any, array: Any, start: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        builder.store(
            arguments[2], vector_at(context, builder, array, arguments[0], arguments[1], LANES), align=8
        )

    return types.void(array, types.uint64, _lanes), emit


def _where_bits(_typing: Any, bits: Any, chosen: Any, others: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        mask = builder.bitcast(
            builder.trunc(arguments[0], ir.IntType(LANES)), ir.VectorType(ir.IntType(1), LANES)
        )
        return builder.select(mask, *arguments[1:])

    return _lanes(types.uint64, _lanes, _lanes), emit


def _at_least(_typing: Any, values: Any, least: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        mask = builder.fcmp_ordered(">=", arguments[0], _spread(builder, arguments[1]))
        return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))

    return types.uint64(_lanes, types.float64), emit


def _sum_of(_typing: Any, values: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        kind = ir.FunctionType(double, [double, _DOUBLES])
        add = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f64")
        return builder.call(add, [double(0.0), arguments[0]], fastmath=("reassoc",))

    return types.float64(_lanes), emit


zeros: Any = intrinsic(_zeros)
sum_of: Any = intrinsic(_sum_of)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
where_bits: Any = intrinsic(_where_bits)
"""The chosen lanes where their bit is set, and else the others."""
at_least: Any = intrinsic(_at_least)
"""A bit for each lane that is."""


def _prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Start to load array[index] into the cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, int32(0), int32(3), int32(1)])

    return types.void(array, index), emit


prefetch: Any = intrinsic(_prefetch)
