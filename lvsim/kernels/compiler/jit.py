"""The decorators that make kernels, and the compiler's flags, in one place."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from lvsim.kernels.compiler.cache import Cache
from lvsim.kernels.compiler.pipeline import EntryCompiler, InnerCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: the vector code is explicit, so every rounding is fixed by the source, whatever
# gets inlined where. Without Numba's runtime there is no reference counting, and a kernel that
# tried to allocate would not compile.
FLAGS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

CHECKED = bool(numba.config.BOUNDSCHECK)

# Numba compiles a function anew for each integer literal that it is called with. This hides one.
variable: Callable[[int], int] = np.intp  # type: ignore[assignment]

_INNER = {"pipeline_class": InnerCompiler, "no_cpython_wrapper": True, **FLAGS}
INLINE = {"forceinline": True, **_INNER}


def _callable_in_kernels(face: Function, compiled: Any) -> Function:
    """Have compiled code call `compiled` wherever it names the Python function `face`."""
    vars(face).update(_numba_type_=types.Dispatcher(compiled), _inner=compiled)
    return face


def inner(function: Function) -> Function:
    """Compile `function` for other kernels only."""
    return _callable_in_kernels(function, numba.njit(**_INNER)(function))


def inline(function: Function) -> Function:
    """As `inner`, and always inlined: for the few lines inside a hot loop."""
    return _callable_in_kernels(function, numba.njit(**INLINE)(function))


def kernel(function: Function) -> Function:
    """Compile `function` on first use, for callers in Python and in other kernels."""
    compiled = numba.njit(nogil=True, pipeline_class=EntryCompiler, **FLAGS)(function)
    # Numba tries the package's folder, then the user's cache folder, and raises if both are
    # read-only. Then there is no cache.
    with suppress(RuntimeError):
        compiled._cache = Cache(function)

    entries: dict[tuple[type, ...], Callable[..., Any]] = {}

    @wraps(function)
    def from_python(*arguments: Any) -> Any:
        # A bundle's class settles its type, which Numba would work out anew from every field.
        classes = tuple(map(type, arguments))
        if (entry := entries.get(classes)) is None:
            by_class = np.ndarray not in classes
            kinds = tuple(map(numba.typeof, arguments))
            entry = entries[classes] = compiled.compile(kinds) if by_class else compiled
        return entry(*arguments)

    vars(from_python).update(compile=compiled.compile, overloads=compiled.overloads)
    return _callable_in_kernels(cast(Function, from_python), numba.njit(**_INNER)(function))


def address_of(function: Any, *arguments: Any) -> int:
    """Compile the kernel `function`, and return its address for `call_at`.

    The types of the arguments count on the first call, and must be the same ever after.
    """
    if "address" not in vars(function):
        function.address = address_for(function, tuple(map(numba.typeof, arguments)))
    return function.address


def address_for(function: Any, kinds: tuple[Any, ...]) -> int:
    """The address of the kernel `function`, compiled for arguments of these types."""
    function.compile(kinds)
    result = function.overloads[kinds]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@intrinsic
def call_at(typer: Any, address: Any, arguments: Any, returns: Any) -> Any:
    """Call the kernel at `address` with a tuple of arguments. `returns` is a NumPy type or None.

    Numba copies a kernel called by name into its caller and optimises it all over again. For the
    EM step that costs seconds for each solver; by address it is compiled once.
    """
    kind = types.none if returns == types.none else returns.instance_type

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds, convention = tuple(arguments), context.call_conv
        prototype = convention.get_function_type(kind, kinds)
        function = builder.inttoptr(values[0], prototype.as_pointer())
        unpacked = cgutils.unpack_tuple(builder, values[1])
        status, result = convention.call_function(builder, function, kind, kinds, unpacked)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return kind(address, arguments, returns), generate
