"""The elementary, gamma and normal tail functions on vectors of doubles, as code generators.

C's library takes one number at a time. These take a vector, and are accurate to about 1e-15.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numpy.polynomial import chebyshev
from scipy import special

from lvsim.kernels.compiler.expression import NEAR_ZERO
from lvsim.kernels.compiler.simd import llvm_call

_LOG2_HIGH, _LOG2_LOW = 0.693359375, -2.1219444005469058e-4
_ONE_BITS, _ROOT_HALF_BITS, _TWO_TO_52_BITS = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B₂, B₄, ...
_LEAST, _MOST = -708.0, 709.0  # the exponents of normal doubles
_SHIFT = 8  # Stirling's series is used from this far up.


class Lanes:
    """A vector in the code being generated. Arithmetic on it adds instructions to that code."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def like(self, other: Lanes | float) -> Any:
        kind = self.value.type
        return other.value if isinstance(other, Lanes) else ir.Constant(kind, [other] * kind.count)

    def _binary(self, instruction: str, a: Lanes | float, b: Lanes | float) -> Lanes:
        emit = getattr(self.builder, instruction)
        return Lanes(self.builder, emit(self.like(a), self.like(b), flags=("contract",)))

    def __add__(self, other: Lanes | float) -> Lanes:
        return self._binary("fadd", self, other)

    def __mul__(self, other: Lanes | float) -> Lanes:
        return self._binary("fmul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self._binary("fsub", self, other)

    def __rtruediv__(self, other: float) -> Lanes:
        return self._binary("fdiv", other, self)

    def __truediv__(self, other: Lanes) -> Lanes:
        return self._binary("fdiv", self, other)

    def call(self, name: str, *others: Lanes) -> Lanes:
        return Lanes(self.builder, llvm_call(name)(self.builder, *map(self.like, (self, *others))))

    def compare(self, sign: str, limit: float, then: Lanes | float, other: Lanes | float) -> Lanes:
        """`then` where the comparison with `limit` holds, and `other` elsewhere and for NaN."""
        holds = self.builder.fcmp_ordered(sign, self.value, self.like(limit))
        return Lanes(self.builder, self.builder.select(holds, self.like(then), self.like(other)))

    def on_bits(self, *steps: tuple[str, int]) -> Lanes:
        """Apply integer instructions, each with a constant, to the lanes' bits."""
        integers = ir.VectorType(ir.IntType(64), self.value.type.count)
        bits = self.builder.bitcast(self.value, integers)
        for instruction, constant in steps:
            operand = ir.Constant(integers, [constant] * integers.count)
            bits = getattr(self.builder, instruction)(bits, operand)
        return Lanes(self.builder, self.builder.bitcast(bits, self.value.type))


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """By Estrin's scheme, whose products do not wait for each other as Horner's do."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, x = [x * high + low for low, high in pairs] + terms[len(terms) // 2 * 2 :], x * x
    return terms[0]


def _exp(x: Lanes) -> Lanes:
    """0 where it would be subnormal."""
    within = x.compare(">", _MOST, math.inf, _exp_within_range(x))
    return x.compare("<", _LEAST, 0.0, within)


def _exp_within_range(x: Lanes) -> Lanes:
    rounder = 1.5 * 2.0**52 + 1023  # Adding it leaves the nearest integer in the lowest bits.
    shifted = x * (1 / math.log(2)) + rounder
    k = shifted - rounder
    rest = x - k * _LOG2_HIGH - k * _LOG2_LOW
    series = _polynomial(rest, [1 / math.factorial(power) for power in range(13)])
    return series * shifted.on_bits(("shl", 52))


def _twice_arctanh(s: Lanes) -> Lanes:
    """log((1 + s) / (1 - s)), for |s| up to 0.172."""
    return s * _polynomial(s * s, [2 / odd for odd in range(1, 21, 2)])


def _log(x: Lanes, less_one: Lanes | None = None) -> Lanes:
    """x is 2^k m with m near 1. `less_one` is x - 1, if that is known more exactly than x."""
    offset = "add", _ONE_BITS - _ROOT_HALF_BITS
    k = x.on_bits(offset, ("lshr", 52), ("or_", _TWO_TO_52_BITS)) - (2.0**52 + 1023)
    m = x.on_bits(offset, ("and_", 2**52 - 1), ("add", _ROOT_HALF_BITS))
    above = m - 1.0 if less_one is None else k.compare("==", 0.0, less_one, m - 1.0)
    result = k * math.log(2) + _twice_arctanh(above / (m + 1.0))
    return x.compare(
        ">", 0.0, x.compare("<", math.inf, result, x), x.compare("==", 0.0, -math.inf, math.nan)
    )


def _log1p(x: Lanes) -> Lanes:
    return _log(x + 1.0, x)


def _expm1(x: Lanes) -> Lanes:
    series = x * _polynomial(x, [1 / math.factorial(power) for power in range(1, 10)])
    return x.call("fabs").compare("<", 0.05, series, _exp(x) - 1.0)


def _arcsinh(x: Lanes) -> Lanes:
    return _log(x.call("fabs") + (x * x + 1.0).call("sqrt")).call("copysign", x)


def _small_exp(x: Lanes) -> Lanes:
    """exp(-|x|)"""
    exponent = x.call("fabs") * -1.0
    return exponent.compare("<", _LEAST, 0.0, _exp_within_range(exponent))


def _softplus(x: Lanes) -> Lanes:
    """1 + exp(-|x|) lies between 1 and 2, so at most one halving brings it near 1."""
    small = _small_exp(x)
    halved = small.compare(">", math.sqrt(2) - 1, 1.0, 0.0)
    rest = _twice_arctanh((small - halved) / (small + 2.0 + halved))
    return x.compare("<", 0.0, 0.0, x) + (halved * math.log(2) + rest)


def _rising(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """x (x + 1) ... (x + 7), and its first two derivatives."""
    x = x.compare(">", 1e30, 1e30, x)  # Beyond this it would overflow, and is lost in rounding.
    value, first, second = x * (x + 1.0), x * 2.0 + 1.0, x * 0.0 + 2.0
    for step in range(2, _SHIFT):
        factor = x + float(step)
        value, first, second = value * factor, first * factor + value, second * factor + first * 2.0
    return value, first, second


def _stirling(x: Lanes, divisor: Callable[[int], int]) -> tuple[Lanes, Lanes, Lanes]:
    """z = x + 8, its inverse, and the sum of B_n / divisor(n) / z^(n - 2) over even n."""
    z = x + float(_SHIFT)
    inverse = 1.0 / z
    terms = [b / divisor(2 * index) for index, b in enumerate(_BERNOULLI, start=1)]
    return z, inverse, _polynomial(inverse * inverse, terms)


def _gammaln(x: Lanes) -> Lanes:
    z, inverse, series = _stirling(x, lambda n: n * (n - 1))
    rest = series * inverse + math.log(2 * math.pi) / 2
    return (z - 0.5) * _log(z) - z + rest - _log(_rising(x)[0])


def _digamma(x: Lanes) -> Lanes:
    (z, inverse, series), (value, first, _) = _stirling(x, lambda n: n), _rising(x)
    return _log(z) - inverse * (series * inverse + 0.5) - first * (1.0 / value)


def _trigamma(x: Lanes) -> Lanes:
    (_, inverse, series), (value, first, second) = _stirling(x, lambda n: 1), _rising(x)
    ratio = first * (1.0 / value)
    below = ratio * ratio - second * (1.0 / value)
    return inverse * (inverse * (series * inverse + 0.5) + 1.0) + below


def _normal_tail(x: Lanes) -> tuple[Lanes, Lanes]:
    """Φ(-|x|) as the product of a slowly falling factor and exp(-x² / 2).

    The first, times |x| + 5, is nearly a polynomial in (|x| - 5) / (|x| + 5).
    """

    def smooth(t: Any) -> Any:
        return special.erfcx(5 * (1 + t) / (1 - t) / math.sqrt(2)) * 5 / (1 - t)

    inverse = 1.0 / (x.call("fabs") + 5.0)
    terms = chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, 21)).tolist()
    return _polynomial(inverse * -10.0 + 1.0, terms) * inverse, _small_exp(x * x * 0.5)


def _log_ndtr(x: Lanes) -> Lanes:
    slow, fast = _normal_tail(x)
    less_one = x.compare("<", 0.0, slow - 1.0, slow * fast * -1.0)
    rest = _log(x.compare("<", 0.0, slow, less_one + 1.0), less_one)
    return rest - x.compare("<", 0.0, x * x * 0.5, 0.0)


def _mills(x: Lanes) -> Lanes:
    slow, fast = _normal_tail(x)
    above = x.compare("<", 0.0, 1.0, fast) * (1 / math.sqrt(2 * math.pi))
    return above / x.compare("<", 0.0, slow, slow * fast * -1.0 + 1.0)


def _as_lanes(a: Lanes | float, b: Lanes | float) -> tuple[Lanes, Lanes]:
    """One of the two may be a number."""
    model = a if isinstance(a, Lanes) else b
    assert isinstance(model, Lanes)
    return Lanes(model.builder, model.like(a)), Lanes(model.builder, model.like(b))


def _logaddexp(*pair: Lanes | float) -> Lanes:
    a, b = _as_lanes(*pair)
    return (a - b).compare(">", 0.0, a, b) + _softplus((a - b).call("fabs") * -1.0)


def _sign_of_power(*pair: Lanes | float) -> Lanes:
    x, k = _as_lanes(*pair)
    rest = k - (k * 0.5).call("floor") * 2.0
    of_negative = rest.compare("==", 0.0, 1.0, rest.compare("==", 1.0, -1.0, math.nan))
    return x.compare(
        "<", 0.0, of_negative, x.compare("==", 0.0, k.compare(">", 0.0, 0.0, 1.0), 1.0)
    )


FUNCTIONS: dict[str, Callable[..., Lanes]] = {
    "add": operator.add,
    "multiply": operator.mul,
    "reciprocal": lambda x: 1.0 / x,
    "reciprocal_or_zero": lambda x: x.compare("==", 0.0, 0.0, 1.0 / x),
    "log_size": lambda x: _log(x.compare("==", 0.0, NEAR_ZERO, x.call("fabs"))),
    "sign_of_power": _sign_of_power,
    "logaddexp": _logaddexp,
    "sqrt": lambda x: x.call("sqrt"),
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "arcsinh": _arcsinh,
    "softplus": _softplus,
    "expit": lambda x: x.compare("<", 0.0, _small_exp(x), 1.0) / (_small_exp(x) + 1.0),
    "log_ndtr": _log_ndtr,
    "mills": _mills,
    "only": lambda x, marked: marked.compare("==", 0.0, 0.0, x),
    "gammaln": _gammaln,
    "digamma": _digamma,
    "trigamma": _trigamma,
}
