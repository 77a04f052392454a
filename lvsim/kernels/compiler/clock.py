"""The CPU's clock, read inside a kernel."""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

CLOCKS_PER_SECOND = 1e3 if sys.platform == "win32" else 1e6


@intrinsic
def clock(typer: Any) -> Any:
    """C's clock(), cut to the 32 bits that it has on every platform."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(cgutils.int32_t, [])
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, "clock"), [])

    return types.uint32(), generate
