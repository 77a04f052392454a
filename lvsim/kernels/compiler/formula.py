"""A log density and its derivatives, compiled from its formula into one vectorised loop.

The loop is reached by its address, and so is a Python function that stands in for it.
"""

import ctypes
import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lvsim.kernels.compiler.elementary import FUNCTIONS, Lanes
from lvsim.kernels.compiler.expression import DATA, PREDICTOR, SHAPE, Node, evaluate, leaf
from lvsim.kernels.compiler.jit import address_for
from lvsim.kernels.compiler.simd import WIDE, Vector, address_at, broadcast, element_at

RESIDUAL, SCALE = leaf("residual", PREDICTOR), leaf("scale", SHAPE)
IMPOSSIBLE = -1e140  # a log density whose square is still finite
_VECTOR = Vector(types.float64, WIDE)
_FORMULAS: dict[str, "Formula"] = {}


def shape_leaf(index: int) -> Node:
    return leaf(index, SHAPE)


def _walk(nodes: Sequence[Node], seen: set[Node]) -> Iterator[Node]:
    """Each node once, after its arguments. A part that depends on the data alone is not entered."""
    for node in nodes:
        if node not in seen:
            seen.add(node)
            if node.operation not in ("leaf", "number") and node.uses != DATA:
                yield from _walk(node.arguments, seen)
            yield node


class Formula:
    """The outputs of a loop, of which it computes the first `counts[order]`.

    `columns` are the parts that depend on the data alone. The caller works them out once.
    """

    def __init__(self, outputs: Sequence[Node], counts: Sequence[int]) -> None:
        self.outputs, self.counts = outputs, counts
        places = {node: at for at, node in enumerate(_walk(outputs, set()))}
        self.columns = [node for node in places if node.uses == DATA]
        steps = [
            node.uses == DATA or (node.operation, [places.get(x, repr(x)) for x in node.arguments])
            for node in places
        ]
        text = repr((steps, [places[node] for node in outputs], counts))
        self.digest = hashlib.sha256(text.encode()).hexdigest()[:24]
        _FORMULAS[self.digest] = self

    def address(self, loop: Any, *arguments: Any) -> int:
        """Compile the kernel `loop`, whose last argument is passed on to `run_formula`.

        That argument is a type and has no value, so callers give None. The digest in the type
        keeps the formulas apart in the disk cache.
        """
        if "_address" not in vars(self):
            kinds = (*map(numba.typeof, arguments), types.literal(self.digest))
            self._address = address_for(loop, kinds)
        return self._address


def _tamed(output: Lanes | float, residual: Lanes, row: int) -> Any:
    """An outcome that is impossible, or as good as, gets a finite log density and no slopes.

    It then stays harmless under a responsibility of zero. A θ that is NaN still gives NaN.
    """
    value = Lanes(residual.builder, residual.like(output))
    fallback = 0.0 if row else residual * 0.0 + IMPOSSIBLE
    return value.call("fabs").compare("<", -IMPOSSIBLE, value, fallback).value


@intrinsic(prefer_literal=True)
def run_formula(
    typer: Any, digest: Any, arrays: Any, scale: Any, version: Any, span: Any, order: Any
) -> Any:
    """Write one version's outputs over `span` to the start of the rows of `out`.

    `arrays` are the matrices (columns, residual, shape, out).
    """
    formula, matrix = _FORMULAS[digest.literal_value], arrays.dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        columns, residual, shape, out = cgutils.unpack_tuple(builder, values[1])
        k, (start, stop), index = (
            values[3],
            cgutils.unpack_tuple(builder, values[4]),
            cgutils.intp_t,
        )

        def place(array: Any, row: Any, column: Any) -> Any:
            return address_at(context, builder, matrix, (array, row, column), _VECTOR)

        def constant(node: Node) -> Lanes:
            value = values[2]
            if node is not SCALE:
                at = shape, k, index(node.arguments[0])
                value = builder.load(element_at(context, builder, matrix, at, 1))
            return Lanes(builder, broadcast(context, builder, value, types.float64, _VECTOR))

        for level, count in enumerate(formula.counts):
            outputs = formula.outputs[:count]
            known: dict[Node, Any] = {}
            with builder.if_then(builder.icmp_signed("==", values[5], index(level))):
                for node in _walk(outputs, set()):
                    if node.uses == SHAPE:  # The same in every row, so it stays out of the loop.
                        is_leaf = node.operation == "leaf"
                        known[node] = (
                            constant(node) if is_leaf else evaluate(node, known, FUNCTIONS)
                        )
                with cgutils.for_range_slice(builder, start, stop, index(_VECTOR.lanes)) as (i, _):
                    rows = {node: (columns, index(at)) for at, node in enumerate(formula.columns)}
                    for node, (array, row) in (rows | {RESIDUAL: (residual, k)}).items():
                        known[node] = Lanes(builder, builder.load(place(array, row, i), align=8))
                    for at, node in enumerate(outputs):
                        value = _tamed(evaluate(node, known, FUNCTIONS), known[RESIDUAL], at)
                        builder.store(value, place(out, index(at), builder.sub(i, start)), align=8)
        return context.get_dummy_value()

    whole = types.intp
    return types.none(digest, arrays, types.float64, whole, span, whole), generate


@cache
def _prototype() -> Any:
    # Numba's convention: where to put the result and an exception, and then the arguments.
    pointer, whole = ctypes.c_void_p, ctypes.c_ssize_t
    return ctypes.CFUNCTYPE(ctypes.c_int, *[pointer] * 3, *[whole] * 4, pointer)


class Callback:
    """`function(version, start, stop, order)`, callable at `address` as a formula's loop is.

    An exception cannot cross compiled code. It waits for `raise_error`, and until then
    `fail` is called in the function's place.
    """

    def __init__(self, function: Callable[..., None], fail: Callable[[], None]) -> None:
        errors: list[BaseException] = []

        def call(*arguments: Any) -> int:
            try:
                if not errors:
                    function(*arguments[3:-1])
            except BaseException as error:
                errors.append(error)
            if errors:
                fail()
            return 0

        self._errors, self._function = errors, _prototype()(call)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value or 0

    def raise_error(self) -> None:
        if self._errors:
            raise self._errors.pop()
