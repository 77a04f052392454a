"""Instruments for kernels.py: the machine's peak rate, and stopwatches around the kernels.

The kernels call one another in compiled code, where no Python profiler sees them. `instrument`
has each main kernel compiled inside a stopwatch, so the real EM loop reports its own costs.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import NullCache
from numba.extending import intrinsic

from lvsim.kernels.compiler import jit
from lvsim.kernels.compiler.simd import LANES, fma, load, store
from lvsim.kernels.linalg.arrays import Array, padded_zeros

_compile = numba.njit(**jit.FLAGS)
EXPONENTIAL = 12  # multiply-adds


def _gram(left: Array, right: Array, weights: Array, span: Any, out: Array, corner: Any) -> float:
    # EM asks only for symmetric matrices: the covariates' triangle, and their weighting.
    return (span[1] - span[0]) * (len(left) - 1) * (len(left) + 2) / 2


class Probe(NamedTuple):
    """A kernel's job, and the multiply-adds that the job needs, from the kernel's own arguments."""

    job: str
    work: Callable[..., float]
    by_row: bool = True  # whether `work` counts the rows of padding too


KERNELS = {
    "evaluate": Probe(
        "the gate's scores, softmax and gradient",
        lambda gate: gate.prob[1:].size * (2 * len(gate.design) + EXPONENTIAL),
    ),
    "add_gram": Probe("Gram matrices and Hessians", _gram),
    "normal_equations": Probe(
        "the experts' right-hand sides", lambda experts, resp: resp.size * (len(experts.design) + 1)
    ),
    "update_residuals": Probe(
        "residuals and their squares", lambda experts, resp: resp.size * (len(experts.design) + 2)
    ),
    "update_plain_responsibilities": Probe(
        "the E-step", lambda model: 2 * model.resp.size + EXPONENTIAL * model.resp[1:].size
    ),
    "factorize": Probe("Cholesky factors", lambda matrix, size, floor, factor: size**3 / 6, False),
    "invert": Probe("the gate's inverse Hessian", lambda matrix, work: len(matrix) ** 3 / 3, False),
    "solve": Probe("triangular solves", lambda factor, vector: vector.size**2, False),
    "iteration": Probe("all else, and the stopwatches", lambda model, gate_steps: 0),
}
# Calls, ticks and multiply-adds. A kernel's ticks leave out those of the kernels that it calls.
TALLY = np.zeros((len(KERNELS), 3))
_ALL_TICKS = np.zeros(1)


@intrinsic
def _ticks(typer: Any) -> Any:
    """The CPU's time-stamp counter, which is read in a few nanoseconds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [])
        counter = cgutils.get_or_insert_function(builder.module, kind, "llvm.readcyclecounter")
        return builder.call(counter, [])

    return numba.int64(), generate


@intrinsic
def _add_at(typer: Any, address: Any, amount: Any) -> Any:
    """Add to the float at `address` and return it. Numba would freeze a global array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.inttoptr(values[0], ir.DoubleType().as_pointer())
        builder.store(result := builder.fadd(builder.load(place), values[1]), place)
        return result

    return numba.float64(numba.intp, numba.float64), generate


_now = _compile(lambda: _ticks())


def _with_stopwatch(decorate: Callable[..., Any], function: Callable[..., Any]) -> Any:
    if function.__name__ not in KERNELS:
        return decorate(function)
    compiled, work = decorate(function), _compile(KERNELS[function.__name__].work)
    address = TALLY[list(KERNELS).index(function.__name__)].ctypes.data
    everyone = _ALL_TICKS.ctypes.data

    def timed(*arguments: Any) -> Any:
        before, began = _add_at(everyone, 0), _ticks()
        result = compiled(*arguments)
        own = _ticks() - began - (_add_at(everyone, 0) - before)
        _add_at(everyone, own)
        _add_at(address, 1)
        _add_at(address + 8, own)
        _add_at(address + 16, work(*arguments))
        return result

    # A kernel that is compiled for a bundle's class, or for its address, cannot take *arguments.
    inner = _compile(timed)
    spelt_out = {1: lambda bundle: inner(bundle), 2: lambda bundle, other: inner(bundle, other)}
    return decorate(spelt_out.get(function.__code__.co_argcount, timed))


def instrument() -> None:
    """Compile the kernels with stopwatches, and past the disk cache, in this process."""
    if "lvsim.kernels.linalg.dense" in sys.modules:
        raise RuntimeError("Instrument the kernels before they are imported.")
    jit.Cache = lambda function: NullCache()
    for name in ("kernel", "inner", "inline"):
        setattr(jit, name, partial(_with_stopwatch, getattr(jit, name)))


def ticks_per_second() -> float:
    _now()
    began, ticks = time.perf_counter(), _now()
    time.sleep(0.1)
    return (_now() - ticks) / (time.perf_counter() - began)


@_compile
def _multiply_add(values: Array, rounds: int) -> None:
    """Twelve independent chains: enough to fill the pipelines, and few enough for registers."""
    x, y = load(values, 12, 0), load(values, 13, 0)
    a, b, c, d = load(values, 0, 0), load(values, 1, 0), load(values, 2, 0), load(values, 3, 0)
    e, f, g, h = load(values, 4, 0), load(values, 5, 0), load(values, 6, 0), load(values, 7, 0)
    i, j, k, m = load(values, 8, 0), load(values, 9, 0), load(values, 10, 0), load(values, 11, 0)
    for _ in range(rounds):
        a, b, c, d = fma(x, y, a), fma(x, y, b), fma(x, y, c), fma(x, y, d)
        e, f, g, h = fma(x, y, e), fma(x, y, f), fma(x, y, g), fma(x, y, h)
        i, j, k, m = fma(x, y, i), fma(x, y, j), fma(x, y, k), fma(x, y, m)
    store(values, 0, 0, a + b + c + d + e + f + g + h + i + j + k + m)


def peak_rate(rounds: int = 1_000_000) -> float:
    """Double-precision multiply-adds per second on one core, with nothing to load or store."""
    values = padded_zeros(14, LANES) + 0.5
    _multiply_add(values, 1)
    began = time.process_time()
    _multiply_add(values, rounds)
    return 12 * LANES * rounds / (time.process_time() - began)
