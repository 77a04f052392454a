"""Arrays as the kernels need them: aligned, and padded so that no loop has a remainder."""

import ctypes
import math
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lvsim.kernels.compiler.simd import WIDE

Array = NDArray[Any]
_LINE_BYTES, _PAGE_BYTES = 64, 4096
_WIDE_BYTES = WIDE * _LINE_BYTES
Shape = tuple[int, ...]
Float = type[np.float64] | type[np.float32]

# glibc hands freed memory back to the system, and each fit would then fault its pages in again.
# Once it has seen a block of this size freed, it keeps up to twice as much. No page is touched.
np.empty(30 << 20, np.uint8)


@lru_cache(maxsize=1024)
def _padded_width(width: int, item: int = 8) -> int:
    row = max(-(-width * item // _WIDE_BYTES), 1) * _WIDE_BYTES
    # Rows a whole page apart would compete for one cache set.
    return (row + _WIDE_BYTES * (row % _PAGE_BYTES == 0)) // item


@lru_cache(maxsize=1024)
def _layout(shapes: tuple[Shape, ...], item: int) -> tuple[list[Shape], list[int], int]:
    """The arrays' padded shapes, their first bytes, and the bytes of all."""
    padded = [(*outer, _padded_width(width, item)) for *outer, width in shapes]
    *starts, size = accumulate((math.prod(shape) * item for shape in padded), initial=0)
    return padded, starts, size


def padded_arrays(*shapes: Shape, dtype: Float = np.float64) -> list[Array]:
    """Zeros whose last axis is padded to whole wide vectors, each row starting on a cache line.

    The arrays share one allocation, which in a short fit is a cost that counts.
    """
    padded, starts, size = _layout(shapes, 8 if dtype is np.float64 else 4)
    buffer = np.zeros(size + _LINE_BYTES, np.uint8).data
    aligned = buffer[-ctypes.addressof(ctypes.c_char.from_buffer(buffer)) % _LINE_BYTES :]
    view: Callable[..., Array] = np.ndarray
    return list(map(view, padded, repeat(dtype), repeat(aligned), starts))


def padded_zeros(*shape: int, dtype: Float = np.float64) -> Array:
    return padded_arrays(shape, dtype=dtype)[0]


def padded_squares(count: int, size: int) -> Array:
    """(count, size, padded size) zeros, not aligned: for small matrices that are used once."""
    return np.zeros((count, size, _padded_width(size)))


def padded_copy(values: Array) -> Array:
    padded = padded_zeros(*values.shape)
    padded[..., : values.shape[-1]] = values
    return padded
