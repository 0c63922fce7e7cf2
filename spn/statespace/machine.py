"""The stack machine that evaluates expressions inside kernels, and its operators on whole arrays."""

from __future__ import annotations

import math

import numpy as np

from spn.jit.intrinsics import out_of_line
from spn.jit.kernels import allow_in_kernels, inner_kernel, lean_kernel
from spn.net import decimals
from spn.net.decimals import add, count, divide, remainder, same, snapped
from spn.support.arrays import Floats, Ints

allow_in_kernels(decimals.slack, same, snapped, add, divide, count, inlined=True)
allow_in_kernels(decimals.tidy, decimals.are_exact, remainder)

# Instructions are rows of `code`: an operation and its argument. A part that an expression uses several times
# comes first, and ends with KEEP. The value of part k, from 1 on, then stays in stack[k] for KEPT.
RETURN, CONSTANT, TOKENS, KEPT, KEEP, JUMP, BRANCH, AND, OR = range(9)
NEGATE, NOT, TRUTH, ABS, FLOOR, CEIL, EXP, LOG, SQRT, WHOLE = range(9, 19)
ADD, SUBTRACT, MULTIPLY, DIVIDE, MODULO, POWER, MIN, MAX, LESS, AT_MOST, EQUAL, UNEQUAL = range(19, 31)
MORE, AT_LEAST, QUICK_ADD, QUICK_MULTIPLY, QUICK_DIVIDE = range(31, 36)

UNARY = {
    "neg": NEGATE,
    "not": NOT,
    "abs": ABS,
    "floor": FLOOR,
    "ceil": CEIL,
    "exp": EXP,
    "log": LOG,
    "sqrt": SQRT,
}
BINARY = {
    "+": ADD, "-": SUBTRACT, "*": MULTIPLY, "/": DIVIDE, "%": MODULO, "^": POWER, "min": MIN, "max": MAX,
    "<": LESS, "<=": AT_MOST, "==": EQUAL, "!=": UNEQUAL, ">": MORE, ">=": AT_LEAST,
}  # fmt: skip
QUICK = {"+": QUICK_ADD, "*": QUICK_MULTIPLY, "/": QUICK_DIVIDE}
"""For a value that nothing compares or rounds, as in most rates. Its last bits stay as they fall."""


@inner_kernel
def _unary(op: int, a: float) -> float:
    if a != a:
        return a
    if op == NEGATE:
        return -a
    if op == NOT:
        return 1.0 if a == 0 else 0.0
    if op == TRUTH:
        return 0.0 if a == 0 else 1.0
    if op == ABS:
        return abs(a)
    if op == FLOOR:
        return np.floor(a)
    if op == CEIL:
        return np.ceil(a)
    if op == WHOLE:
        return math.nan if count(a) < 0 else a
    return snapped(math.exp(a) if op == EXP else math.log(a) if op == LOG else math.sqrt(a))


@inner_kernel
def _binary(op: int, a: float, b: float) -> float:
    if op == QUICK_MULTIPLY:
        return a * b
    if op == QUICK_DIVIDE:
        return a / b
    if op == QUICK_ADD and a * b >= 0:
        return a + b
    if op <= SUBTRACT or op == QUICK_ADD:
        return add(a, -b if op == SUBTRACT else b)
    if op == MULTIPLY:
        return snapped(a * b)
    if op == DIVIDE:
        return divide(a, b)
    if a != a or b != b:
        return math.nan
    if op == MODULO:
        return remainder(a, b)
    if op == POWER:
        return snapped(a**b)
    if op == MIN:
        return min(a, b)
    if op == MAX:
        return max(a, b)
    if same(a, b):
        return 1.0 if op in (AT_MOST, EQUAL, AT_LEAST) else 0.0
    if a < b:
        return 1.0 if op in (LESS, AT_MOST, UNEQUAL) else 0.0
    return 1.0 if op in (MORE, AT_LEAST, UNEQUAL) else 0.0


@lean_kernel
def run(code: Ints, constants: Floats, position: int, marking: Ints, stack: Floats) -> float:
    """The value of the expression whose code starts at `position`. The top of the stack is `top`."""
    out_of_line()
    top, depth = 0.0, 0
    while True:
        op, argument = code[position, 0], code[position, 1]
        position += 1
        if op == RETURN:
            return top
        if op <= KEPT:
            stack[depth] = top
            depth += 1
            top = (
                constants[argument]
                if op == CONSTANT
                else float(marking[argument])
                if op == TOKENS
                else stack[argument]
            )
        elif op >= ADD:
            depth -= 1
            top = _binary(op, stack[depth], top)
        elif op >= NEGATE:
            top = _unary(op, top)
        elif op == KEEP:
            depth = argument
        elif op == JUMP:
            position = argument
        elif top != top:  # an undefined test makes the whole part undefined
            while code[position, 0] != RETURN and code[position, 0] != KEEP:
                position += 1
        elif op != BRANCH and (top != 0) == (op == OR):
            position = argument
        else:
            if op == BRANCH and top == 0:
                position = argument
            depth -= 1
            top = stack[depth]


@lean_kernel
def _apply_to_each(op: int, first: Floats, second: Floats) -> None:
    for k in range(len(first)):
        first[k] = _binary(op, first[k], second[k]) if op >= ADD else _unary(op, first[k])


def elementwise(op: str, *operands: Floats | float) -> Floats:
    """An operator of the language on one array or two, with the very values of `spn.net.evaluation`."""
    first, second = np.empty((2, *np.broadcast(*operands).shape))[:, None]
    first[...], second[...] = operands[0], operands[-1]
    _apply_to_each(UNARY.get(op) or BINARY[op], first.ravel(), second.ravel())
    return np.asarray(first[0])


def levels(values: Floats) -> tuple[Floats, Ints]:
    """The values that differ on paper, in rising order, and the position of each value among them."""
    distinct, positions = np.unique(values, return_inverse=True)
    rises = np.r_[True, elementwise("!=", distinct[1:], distinct[:-1]) != 0][: len(distinct)]
    return distinct[rises], (np.cumsum(rises) - 1)[positions]
