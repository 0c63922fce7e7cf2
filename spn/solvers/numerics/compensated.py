"""Arithmetic beyond a double: sums and products with their rounding errors, and a wider exponent."""

from __future__ import annotations

from spn.jit.intrinsics import fused_multiply_add
from spn.jit.kernels import inner_kernel

UNIT = 2.0**-53
"""The largest relative error of one operation."""

SUMMING = 64 * UNIT
"""Of a NumPy sum of products, beside the sum of their sizes. NumPy adds blocks of 128 terms with at most 25
roundings, and the blocks in pairs, so 2^31 terms take 49. The rest is for the products and for scaling."""

NEGLIGIBLE = 1e-200
"""Probabilities below this are dropped, and charged to the error: subnormal numbers are very slow."""

SCALE_BITS = 960
"""A wide number is a pair (value, scale) that stands for value * 2 ** (SCALE_BITS * scale)."""

_UP, _DOWN = 2.0**SCALE_BITS, 2.0**-SCALE_BITS
_LARGE, _SMALL = 2.0 ** (SCALE_BITS // 2), 2.0 ** -(SCALE_BITS // 2)
_FELT_ABOVE = _LARGE * 2.0**-60


@inner_kernel
def two_sum(a: float, b: float) -> tuple[float, float]:
    """Knuth's TwoSum: the rounded sum, and exactly what the rounding lost."""
    total = a + b
    taken = total - a
    return total, (a - (total - taken)) + (b - taken)


@inner_kernel
def two_product(a: float, b: float) -> tuple[float, float]:
    """TwoProduct: the rounded product, and exactly what the rounding lost unless it underflows."""
    product = a * b
    return product, fused_multiply_add(a, b, -product)


@inner_kernel
def widened(value: float, scale: int) -> tuple[float, int]:
    """The same number with its value in mid-range, where a product or quotient cannot leave a double."""
    if value >= _LARGE:
        return value * _DOWN, scale + 1
    if value < _SMALL:
        return value * _UP, scale - 1
    return value, scale


@inner_kernel
def wide_sum(a: float, a_scale: int, b: float, b_scale: int) -> tuple[float, int]:
    """The sum of two wide numbers, of which the first may be 0 and neither is negative."""
    a, a_scale = widened(a, a_scale)
    b, b_scale = widened(b, b_scale)
    if a == 0.0 or a_scale < b_scale:
        a, a_scale, b, b_scale = b, b_scale, a, a_scale
    if a_scale == b_scale:
        a += b
    elif a_scale == b_scale + 1 and b > _FELT_ABOVE:
        a += b * _DOWN
    return a, a_scale
