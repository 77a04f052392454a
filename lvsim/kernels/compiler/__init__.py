"""All that touches Numba's private parts: the decorators, the vector type and the cache."""

import numba

from lvsim.errors import InputError

if numba.config.DISABLE_JIT:
    raise InputError(
        "lvsim's kernels are written in vector instructions, and cannot run while Numba's compiler "
        "is switched off. Unset NUMBA_DISABLE_JIT. To debug a compiled function of your own, call "
        "its .py_func."
    )
