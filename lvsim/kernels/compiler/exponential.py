"""The exponential of a vector, in either precision."""

import math
from collections.abc import Callable
from typing import Any

from numba.extending import overload

from lvsim.kernels.compiler.jit import INLINE
from lvsim.kernels.compiler.simd import Vec, fma, low_bits_as_exponent, where_less

_LOG2 = math.log(2)
# log 2 in two parts; the first is so short that its product with any exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 0.693359375, -2.1219444005469058e-4


def exp_ratio(x: Vec) -> tuple[Vec, Vec]:
    """exp(x) for x <= 0, as a numerator and a denominator near 1; 0 where it would be subnormal.

    A softmax divides anyway, and a ratio of polynomials needs half the degree of a single one.
    """
    raise NotImplementedError("exp_ratio takes vectors, which exist in compiled code only.")


@overload(exp_ratio, jit_options=INLINE)
def _exp_ratio_of(x: Any) -> Callable[..., Any]:
    double = x.dtype.bitwidth == 64
    mantissa_bits, bias = (52, 1023) if double else (23, 127)
    # Adding `rounder` rounds to an integer k and leaves k + bias in the lowest bits.
    rounder = 1.5 * 2.0**mantissa_bits + bias
    lowest = -bias * _LOG2

    def implementation(x: Any) -> Any:
        x = where_less(x, lowest, lowest, x)
        shifted = fma(x, 1 / _LOG2, rounder)
        k = shifted - rounder
        r = fma(k, -_LOG2_LOW, fma(k, -_LOG2_HIGH, x))
        # Padé's approximant of exp(r) is (even + r odd) / (even - r odd), here of degree 6 or 3.
        square = r * r
        if double:
            even = fma(fma(fma(square, 1 / 665280, 1 / 792), square, 5 / 44), square, 1)
            odd = fma(fma(square, 1 / 15840, 1 / 66), square, 1 / 2)
        else:
            even, odd = fma(square, 1 / 10, 1), fma(square, 1 / 120, 1 / 2)
        return fma(odd, r, even) * low_bits_as_exponent(shifted), fma(odd, -1 * r, even)

    return implementation
