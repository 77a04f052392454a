"""A vector of floats as a Numba type, with arithmetic, loads and stores.

LLVM maps these vectors to whatever the CPU has (AVX-512, AVX2, SSE, NEON), so a loop written
with them is vectorised at full width by construction. A scalar next to a vector is broadcast.
"""

import operator
import os
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from lvsim.errors import InputError

Vec = Any


def _double_lanes() -> int:
    """8 with AVX-512 and 4 without, unless LVSIM_LANES says which. Any CPU can run either."""
    if forced := os.environ.get("LVSIM_LANES"):
        if forced not in ("4", "8"):
            raise InputError(f"LVSIM_LANES is {forced!r}. Set it to 4 or 8, or unset it.")
        return int(forced)
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return 8 if "+avx512f" in features else 4


LANES = _double_lanes()
VECTOR_BYTES = 8 * LANES
# The number of lanes decides the order of a sum. Single precision serves `adam.py`, whose early
# stop turns a difference in rounding into another fit, so it has as many lanes on every CPU.
SINGLE_LANES = 8
# A wide vector fills this many registers. A long chain of dependent operations on it keeps the
# CPU busy where one on a single register would leave it waiting.
WIDE = 4


class Vector(types.Type):
    """The Numba type of one or more registers of `dtype`."""

    def __init__(self, dtype: Any, registers: int = 1) -> None:
        self.dtype = dtype
        self.lanes = registers * (LANES if dtype.bitwidth == 64 else SINGLE_LANES)
        super().__init__(name=f"Vector({dtype}x{self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _vector_among(kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    indices = ir.Constant(ir.VectorType(cgutils.int32_t, len(order)), order)
    return builder.shuffle_vector(value, value, indices)


def broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if kind == vector:
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(blank, scalar, cgutils.int32_t(0))
    return _shuffle(builder, first, [0] * vector.lanes)


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that broadcasts its arguments and passes them to `emit(builder, ...)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            broadcast(context, builder, value, kind, signature.return_type)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *vectors)

    return generate


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            vector = _vector_among(arguments)
            return vector(*arguments) if vector else None

    infer_global(symbol)(Typing)
    generate = _lanewise(getattr(ir.IRBuilder, instruction))
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(symbol, *kinds)(generate)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def llvm_call(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        suffix = f"v{kind.count}{kind.element.intrinsic_name}"
        prototype = ir.FunctionType(kind, [kind] * len(values))
        function = cgutils.get_or_insert_function(
            builder.module, prototype, f"llvm.{name}.{suffix}"
        )
        return builder.call(function, values)

    return emit


@intrinsic
def fma(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the CPU has it."""
    return _vector_among((a, b, c))(a, b, c), _lanewise(llvm_call("fmuladd"))


@intrinsic
def sqrt(typer: Any, a: Any) -> Any:
    return a(a), _lanewise(llvm_call("sqrt"))


@intrinsic
def where_less(typer: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, and `otherwise` in the rest, those with NaN included."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _vector_among((a, b))(a, b, then, otherwise), _lanewise(emit)


@intrinsic
def low_bits_as_exponent(typer: Any, a: Any) -> Any:
    """The float whose exponent field is the lowest bits of `a`, and whose mantissa is zero."""
    integers = ir.VectorType(ir.IntType(a.dtype.bitwidth), a.lanes)
    mantissa_bits = ir.Constant(integers, [int(np.finfo(a.dtype.name).nmant)] * a.lanes)

    def emit(builder: Any, value: Any) -> Any:
        shifted = builder.shl(builder.bitcast(value, integers), mantissa_bits)
        return builder.bitcast(shifted, value.type)

    return a(a), _lanewise(emit)


def _pieces(builder: Any, value: Any, count: int) -> list[Any]:
    """`value` cut into vectors of `count` lanes."""
    starts = range(0, value.type.count, count)
    return [_shuffle(builder, value, list(range(at, at + count))) for at in starts]


def sum_lanes(builder: Any, value: Any) -> Any:
    while value.type.count > 1:
        value = builder.fadd(*_pieces(builder, value, value.type.count // 2))
    return builder.extract_element(value, cgutils.int32_t(0))


@intrinsic
def total(typer: Any, a: Any) -> Any:
    """The sum of the lanes, taken pairwise."""
    return a.dtype(a), lambda context, builder, _, values: sum_lanes(builder, values[0])


@intrinsic
def fold(typer: Any, a: Any, b: Any, sums: Any) -> Any:
    """`sums` plus the product of the wide vectors `a` and `b`, register by register."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_pieces(builder, value, sums.lanes) for value in values[:2])
        result = values[2]
        for pair in zip(left, right, strict=True):
            result = llvm_call("fmuladd")(builder, *pair, result)
        return result

    return sums(a, b, sums), generate


@intrinsic
def fold_product(typer: Any, a: Any, product: Any) -> Any:
    """`product` times each register of the wide vector `a`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return reduce(builder.fmul, [*_pieces(builder, values[0], product.lanes), values[1]])

    return product(a, product), generate


@intrinsic
def lane(typer: Any, a: Any, index: Any) -> Any:
    """One lane of a vector."""
    return a.dtype(a, types.intp), lambda context, builder, _, args: builder.extract_element(*args)


@intrinsic
def lanes(typer: Any, array: Any) -> Any:
    """How many elements of `array` one vector holds: a compile-time constant."""
    count = Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


def _splat(array: Any, value: Any, vector: Vector) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return broadcast(context, builder, values[1], value, vector)

    return vector(array, value), generate


@intrinsic
def splat(typer: Any, array: Any, value: Any) -> Any:
    """A vector of `array`'s element type with `value` in every lane."""
    return _splat(array, value, Vector(array.dtype))


@intrinsic
def splat_wide(typer: Any, array: Any, value: Any) -> Any:
    return _splat(array, value, Vector(array.dtype, WIDE))


def element_at(context: Any, builder: Any, matrix: Any, values: Any, count: int) -> Any:
    """The pointer to `count` elements of a matrix's row."""
    array = context.make_array(matrix)(context, builder, values[0])
    height, width = cgutils.unpack_tuple(builder, array.shape)
    row, column = values[1:3]
    if config.BOUNDSCHECK:
        last = builder.add(column, column.type(count - 1))
        for index, size in ((row, height), (column, width), (last, width)):
            cgutils.do_boundscheck(context, builder, index, size)
    return builder.gep(array.data, [builder.add(builder.mul(row, width), column)], inbounds=True)


def address_at(context: Any, builder: Any, matrix: Any, values: Any, vector: Vector) -> Any:
    element = element_at(context, builder, matrix, values, vector.lanes)
    return builder.bitcast(element, context.get_value_type(vector).as_pointer())


def _is_matrix(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.ndim == 2 and kind.layout == "C"


@intrinsic
def entry(typer: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column], without Numba's test for negative indices."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(element_at(context, builder, matrix, values, 1))

    signature = matrix.dtype(matrix, types.intp, types.intp)
    return (signature, generate) if _is_matrix(matrix) else None


@intrinsic
def add_to(typer: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """matrix[row, column] += value, likewise."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = element_at(context, builder, matrix, values, 1)
        builder.store(builder.fadd(builder.load(element), values[3]), element)
        return context.get_dummy_value()

    signature = types.none(matrix, types.intp, types.intp, matrix.dtype)
    return (signature, generate) if _is_matrix(matrix) else None


@intrinsic
def prefetch(typer: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Ask for the cache line of matrix[row, column], without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(element_at(context, builder, matrix, values, 1), cgutils.voidptr_t)
        hints = [cgutils.int32_t(hint) for hint in (0, 2, 1)]  # to read, to keep a while, as data
        prototype = ir.FunctionType(ir.VoidType(), [each.type for each in (place, *hints)])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, [place, *hints])
        return context.get_dummy_value()

    signature = types.none(matrix, types.intp, types.intp)
    return (signature, generate) if _is_matrix(matrix) else None


def load_at(context: Any, builder: Any, matrix: Any, values: Any, vector: Vector) -> Any:
    return builder.load(address_at(context, builder, matrix, values, vector), align=4)


def _load(matrix: Any, vector: Vector) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return load_at(context, builder, matrix, values, vector)

    return (vector(matrix, types.intp, types.intp), generate) if _is_matrix(matrix) else None


@intrinsic
def load(typer: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column : column + lanes] as a vector."""
    return _load(matrix, Vector(matrix.dtype))


@intrinsic
def load_wide(typer: Any, matrix: Any, row: Any, column: Any) -> Any:
    return _load(matrix, Vector(matrix.dtype, WIDE))


@intrinsic
def store(typer: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """matrix[row, column : column + lanes] = value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], address_at(context, builder, matrix, values, value), align=4)
        return context.get_dummy_value()

    signature = types.none(matrix, types.intp, types.intp, value)
    return (signature, generate) if _is_matrix(matrix) and value.dtype == matrix.dtype else None
