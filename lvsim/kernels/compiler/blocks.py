"""A few rows of a matrix, one vector from each, and their outer products: all held in registers.

Numba has no loop that is unrolled while compiling, so these are written as code generators.
"""

from itertools import combinations, product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from lvsim.kernels.compiler.simd import (
    VECTOR_BYTES,
    Vector,
    address_at,
    llvm_call,
    load_at,
    sum_lanes,
)

# BLOCK² sums, BLOCK factors and one more must fit. AVX-512 holds 32 vectors, and the others 16.
BLOCK = 5 if VECTOR_BYTES == 64 else 3
ROOM = 768  # the observations of which a block's rows are kept on the stack at once

_MATRIX = types.float64[:, ::1]
_VECTOR = Vector(types.float64)
_BLOCK = types.UniTuple(_VECTOR, BLOCK)
_SQUARE = types.UniTuple(_BLOCK, BLOCK)


def _clamped(builder: Any, first: Any, end: Any) -> list[Any]:
    """BLOCK indices from `first` on. Those that would reach `end` repeat the last one."""
    last = builder.sub(end, end.type(1))
    indices = [builder.add(first, first.type(step)) for step in range(BLOCK)]
    return [builder.select(builder.icmp_signed("<", at, end), at, last) for at in indices]


def _zeros(kind: Any) -> Any:
    return kind(), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def zero_block(typer: Any) -> Any:
    return _zeros(_BLOCK)


@intrinsic
def zero_square(typer: Any) -> Any:
    return _zeros(_SQUARE)


@intrinsic
def load_block(typer: Any, matrix: Any, first: Any, column: Any) -> Any:
    """One vector from each of the rows from `first` on. The last row stands in for missing ones."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, first, column = values
        height = builder.extract_value(context.make_array(matrix)(context, builder, array).shape, 0)
        places = [(array, row, column) for row in _clamped(builder, first, height)]
        return cgutils.pack_array(
            builder, [load_at(context, builder, matrix, place, _VECTOR) for place in places]
        )

    return _BLOCK(matrix, types.intp, types.intp), generate


@intrinsic
def scaled(typer: Any, block: Any, factor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, values[0])
        return cgutils.pack_array(builder, [builder.fmul(each, values[1]) for each in vectors])

    return _BLOCK(_BLOCK, _VECTOR), generate


@intrinsic
def added(typer: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(*(cgutils.unpack_tuple(builder, value) for value in values), strict=True)
        return cgutils.pack_array(builder, [builder.fadd(*pair) for pair in pairs])

    return _BLOCK(_BLOCK, _BLOCK), generate


@intrinsic
def add_outer(typer: Any, square: Any, left: Any, right: Any) -> Any:
    """square[a][b] + left[a] * right[b]. LLVM drops the sums that nobody reads."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result, left, right = values
        for b, v in enumerate(cgutils.unpack_tuple(builder, right)):
            for a, u in enumerate(cgutils.unpack_tuple(builder, left)):
                value = llvm_call("fmuladd")(builder, u, v, builder.extract_value(result, (a, b)))
                result = builder.insert_value(result, value, (a, b))
        return result

    return _SQUARE(_SQUARE, _BLOCK, _BLOCK), generate


@intrinsic
def mirrored(typer: Any, square: Any) -> Any:
    """The upper triangle and its mirror image, so that the lower one is never computed."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[0]
        for a, b in combinations(range(BLOCK), 2):
            result = builder.insert_value(result, builder.extract_value(result, (a, b)), (b, a))
        return result

    return _SQUARE(_SQUARE), generate


def _on_stack(context: Any, builder: Any, height: int, width: int) -> tuple[Any, Any]:
    """A matrix that lasts until the calling function returns, and the pointer to its entries."""
    data = cgutils.alloca_once(builder, ir.DoubleType(), size=height * width)
    data.align = VECTOR_BYTES
    matrix = context.make_array(_MATRIX)(context, builder)
    sizes, strides = ([*map(cgutils.intp_t, each)] for each in ((height, width), (8 * width, 8)))
    populate_array(matrix, data, sizes, strides, itemsize=8, meminfo=None)
    return matrix._getvalue(), data


@intrinsic
def new_rows(typer: Any) -> Any:
    """Room on the stack for BLOCK rows of `ROOM` entries."""
    return _MATRIX(), lambda context, builder, *_: _on_stack(context, builder, BLOCK, ROOM)[0]


@intrinsic
def store_block(typer: Any, rows: Any, column: Any, block: Any) -> Any:
    """Write one vector to each of the rows that `new_rows` gave."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for row, value in enumerate(cgutils.unpack_tuple(builder, values[2])):
            place = values[0], cgutils.intp_t(row), values[1]
            builder.store(value, address_at(context, builder, rows, place, _VECTOR))
        return context.get_dummy_value()

    return types.none(rows, types.intp, _BLOCK), generate


@intrinsic
def totals(typer: Any, blocks: Any) -> Any:
    """Each vector's sum, for a tuple of blocks, as a matrix on the stack."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        matrix, data = _on_stack(context, builder, len(blocks), BLOCK)
        for at, place in enumerate(product(range(len(blocks)), range(BLOCK))):
            value = sum_lanes(builder, builder.extract_value(values[0], place))
            builder.store(value, cgutils.gep(builder, data, at))
        return matrix

    return _MATRIX(blocks), generate
