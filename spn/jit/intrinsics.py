"""Single machine instructions for kernels, for which numba has no public function."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spn.jit.vectors import broadcast, load_vector

SCANNED = 4
"""The entries that `least_xor` reads."""


def _fused_multiply_add(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, rounded once."""
    return types.float64(*[types.float64] * 3), lambda _, builder, __, given: builder.fma(*given)


def _unordered_sum(_typing: Any, a: Any, b: Any) -> Any:
    """An addition that the compiler may reorder, so that a loop of them can use vector instructions."""
    return types.float64(*[types.float64] * 2), lambda _, builder, __, given: builder.fadd(
        *given, flags=["reassoc"]
    )


def _lowest_bit(_typing: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set; there must be one."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(*given, cgutils.true_bit)


def _least_xor(_typing: Any, table: Any, start: Any, bits: Any) -> Any:
    """The least (slot ^ bits) - 1 of `SCANNED` slots. As a loop, the compiler would turn it into branches."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        slots = load_vector(context, builder, signature.args[0], arguments[0], arguments[1], SCANNED)
        mixed = builder.sub(
            builder.xor(slots, broadcast(builder, arguments[2], SCANNED)), slots.type([1] * SCANNED)
        )
        kind = ir.FunctionType(slots.type.element, [slots.type])
        least = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.umin.v{SCANNED}i64")
        return builder.call(least, [mixed])

    return types.uint64(table, types.uint64, types.uint64), emit


def _out_of_line(_typing: Any) -> Any:
    """Called in a large kernel, keeps the compiler from copying it into each of its callers."""

    def emit(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.void(), emit


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def _changing(operation: str) -> Any:
    """An atomic change, which gives the entry as it was."""

    def change(_typing: Any, board: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            entry = _entry(context, builder, signature, arguments)
            return builder.atomic_rmw(operation, entry, arguments[2], "seq_cst")

        return types.int64(board, types.int64, types.int64), emit

    return intrinsic(change)


def _load(_typing: Any, board: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_entry(context, builder, signature, arguments), "seq_cst", 8)

    return types.int64(board, types.int64), emit


fused_multiply_add: Any = intrinsic(_fused_multiply_add)
unordered_sum: Any = intrinsic(_unordered_sum)
lowest_bit: Any = intrinsic(_lowest_bit)
least_xor: Any = intrinsic(_least_xor)
out_of_line: Any = intrinsic(_out_of_line)
atomic_get: Any = intrinsic(_load)
atomic_set, atomic_subtract, atomic_and = map(_changing, ("xchg", "sub", "and"))
