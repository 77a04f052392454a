"""Arrays as the kernels need them: aligned, and padded so that no loop has a remainder."""

import ctypes
import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lvsim.kernels.compiler.simd import WIDE

Array = NDArray[Any]
_LINE_BYTES, _PAGE_BYTES = 64, 4096
_WIDE_BYTES = WIDE * _LINE_BYTES
Shape = tuple[int, ...]
Float = type[np.float64] | type[np.float32]


@lru_cache(maxsize=1024)
def _layout(shapes: tuple[Shape, ...], item: int) -> tuple[list[tuple[Shape, int]], int]:
    """Each array's padded shape and first byte, and the bytes of all."""
    places, size = [], 0
    for *outer, width in shapes:
        row = max(-(-width * item // _WIDE_BYTES), 1) * _WIDE_BYTES
        if row % _PAGE_BYTES == 0:  # Rows a whole page apart would compete for one cache set.
            row += _WIDE_BYTES
        places.append(((*outer, row // item), size))
        size += math.prod(outer) * row
    return places, size


def padded_arrays(*shapes: Shape, dtype: Float = np.float64) -> list[Array]:
    """Zeros whose last axis is padded to whole wide vectors, each row starting on a cache line.

    The arrays share one allocation, which in a short fit is a cost that counts.
    """
    places, size = _layout(shapes, 8 if dtype is np.float64 else 4)
    buffer = np.zeros(size + _LINE_BYTES, np.uint8)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(buffer.data)) % _LINE_BYTES
    return [np.ndarray(shape, dtype, buffer, skip + at) for shape, at in places]


def padded_zeros(*shape: int, dtype: Float = np.float64) -> Array:
    return padded_arrays(shape, dtype=dtype)[0]


def padded_squares(count: int, size: int) -> Array:
    """(count, size, padded size) zeros, not aligned: for small matrices that are used once."""
    return np.zeros((count, size, max(-(-size * 8 // _WIDE_BYTES), 1) * _WIDE_BYTES // 8))


def padded_copy(values: Array) -> Array:
    padded = padded_zeros(*values.shape)
    padded[..., : values.shape[-1]] = values
    return padded
