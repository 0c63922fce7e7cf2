"""The machine code that stands for each function of `intrinsics` and `vectors` in a compiled kernel."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import infer_global, make_intrinsic_template
from numba.extending import intrinsic, models, overload, register_model

from spn.jit import intrinsics, vectors
from spn.jit.intrinsics import SCANNED
from spn.jit.vectors import LANES


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, start: Any, lanes: int) -> Any:
    """A pointer to so many entries of a contiguous array, whose numba type is `kind`."""
    assert kind.layout == "C", "any other array would be misread"
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


def _load_vector(context: Any, builder: Any, kind: Any, array: Any, start: Any, lanes: int) -> Any:
    return builder.load(_vector_at(context, builder, kind, array, start, lanes), align=8)


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    vector, index = ir.VectorType(value.type, lanes), ir.IntType(32)
    one = builder.insert_element(vector(ir.Undefined), value, index(0))
    return builder.shuffle_vector(one, one, ir.VectorType(index, lanes)([0] * lanes))


class _Lanes(types.Type):
    """`LANES` doubles. In a kernel they take +, * and /, with each other or with a number on the right."""


_lanes, _DOUBLES = _Lanes("lanes"), ir.VectorType(ir.DoubleType(), LANES)
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


def _spread(builder: Any, value: Any) -> Any:
    return value if value.type == _DOUBLES else _broadcast(builder, value, LANES)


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
        return _load_vector(context, builder, array, arguments[0], arguments[1], LANES)

    return _lanes(array, types.uint64), emit


def _store(_typing: Any, array: Any, start: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        builder.store(
            arguments[2], _vector_at(context, builder, array, arguments[0], arguments[1], LANES), align=8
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
        total, index, half = arguments[0], ir.IntType(32), LANES // 2
        while half:
            low, high = (ir.VectorType(index, half)([*range(at, at + half)]) for at in (0, half))
            total = builder.fadd(*(builder.shuffle_vector(total, total, lanes) for lanes in (low, high)))
            half //= 2
        return builder.extract_element(total, index(0))

    return types.float64(_lanes), emit


def _prefetch(_typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, int32(0), int32(3), int32(1)])

    return types.void(array, index), emit


def _fused_multiply_add(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    return types.float64(*[types.float64] * 3), lambda _, builder, __, given: builder.fma(*given)


def _unordered_sum(_typing: Any, a: Any, b: Any) -> Any:
    return types.float64(*[types.float64] * 2), lambda _, builder, __, given: builder.fadd(
        *given, flags=["reassoc"]
    )


def _lowest_bit(_typing: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(*given, cgutils.true_bit)


def _least_xor(_typing: Any, table: Any, start: Any, bits: Any) -> Any:
    """As a loop, the compiler would turn it into branches."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        slots = _load_vector(context, builder, signature.args[0], arguments[0], arguments[1], SCANNED)
        mixed = builder.sub(
            builder.xor(slots, _broadcast(builder, arguments[2], SCANNED)), slots.type([1] * SCANNED)
        )
        kind = ir.FunctionType(slots.type.element, [slots.type])
        least = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.umin.v{SCANNED}i64")
        return builder.call(least, [mixed])

    return types.uint64(table, types.uint64, types.uint64), emit


def _out_of_line(_typing: Any) -> Any:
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

    return change


def _atomic_get(_typing: Any, board: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_entry(context, builder, signature, arguments), "seq_cst", 8)

    return types.int64(board, types.int64), emit


def register() -> None:
    for plain, definition in {
        vectors.zeros: _zeros,
        vectors.load: _load,
        vectors.store: _store,
        vectors.where_bits: _where_bits,
        vectors.at_least: _at_least,
        vectors.sum_of: _sum_of,
        vectors.prefetch: _prefetch,
        intrinsics.fused_multiply_add: _fused_multiply_add,
        intrinsics.unordered_sum: _unordered_sum,
        intrinsics.lowest_bit: _lowest_bit,
        intrinsics.least_xor: _least_xor,
        intrinsics.out_of_line: _out_of_line,
        intrinsics.atomic_get: _atomic_get,
        intrinsics.atomic_set: _changing("xchg"),
        intrinsics.atomic_subtract: _changing("sub"),
        intrinsics.atomic_and: _changing("and"),
    }.items():
        template = make_intrinsic_template(plain, definition, plain.__name__, kwargs={})
        infer_global(plain, types.Function(template))
