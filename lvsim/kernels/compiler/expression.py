"""Formulas as graphs, which can be differentiated.

A function that is written with arithmetic and NumPy's functions is called once on the leaves of a
graph in place of arrays. What it returns is then the whole formula. Equal parts are one node, so a
formula and its derivatives share all the work that they have in common.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy import special

# What a node's value depends on.
DATA, PREDICTOR, SHAPE = 1, 2, 4

NEAR_ZERO = 1e-300

NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "reciprocal": lambda x: 1 / np.float64(x),
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "arcsinh": np.arcsinh,
    "softplus": lambda x: np.logaddexp(0, x),
    "gammaln": special.gammaln,
    "expit": special.expit,
    "digamma": special.digamma,
    "logaddexp": np.logaddexp,
    "log_ndtr": special.log_ndtr,
    "mills": lambda x: np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)),  # its slope, φ / Φ
    # x in the rows that the data mark, and 0 in the others even where x is not finite.
    "only": lambda x, marked: np.where(marked != 0, x, 0.0),
    # x ** k is sign_of_power(x, k) * exp(k * log_size(x)). Unlike log x, these are finite at 0.
    "log_size": lambda x: np.log(np.abs(x) + (x == 0) * NEAR_ZERO),
    "sign_of_power": lambda x, k: np.where((x == 0) & (k <= 0), 1.0, np.sign(x) ** np.float64(k)),
    # For slopes at the edge of a domain, where 1 / 0 would meet a factor of 0.
    "reciprocal_or_zero": lambda x: (x != 0) / np.float64(x + (x == 0)),
}


class Node:
    """An operation on other nodes. A leaf has a number or a name in their place."""

    def __init__(self, operation: str, arguments: tuple[Any, ...], uses: int) -> None:
        self.operation, self.arguments, self.uses = operation, arguments, uses

    def __add__(self, other: Any) -> Node:
        return apply("add", self, other)

    def __mul__(self, other: Any) -> Node:
        return apply("multiply", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Node:
        return self * -1

    def __sub__(self, other: Any) -> Node:
        return self + -other

    def __rsub__(self, other: Any) -> Node:
        return -self + other

    def __truediv__(self, other: Any) -> Node:
        return self * apply("reciprocal", other)

    def __rtruediv__(self, other: Any) -> Node:
        return apply("reciprocal", self) * other

    def __pow__(self, power: Any) -> Node:
        power = as_node(power)
        if power.operation != "number" or power.arguments[0] not in range(-32, 33):
            return apply("sign_of_power", self, power) * apply(
                "exp", apply("log_size", self) * power
            )
        # A whole power is a product, which a negative base has too.
        whole = int(power.arguments[0])
        product = reduce(operator.mul, [self] * abs(whole), ONE)
        return 1 / product if whole < 0 else product

    def __rpow__(self, base: Any) -> Node:
        return as_node(base) ** self

    def __bool__(self) -> bool:
        raise TypeError("A compiled formula cannot branch on its arguments.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> Node:
        if ufunc.__name__ in _COMPOSED:
            return _COMPOSED[ufunc.__name__](*map(as_node, inputs))
        if ufunc.__name__ in NUMPY:
            return apply(ufunc.__name__, *inputs)
        raise TypeError(f"A compiled formula cannot use {ufunc.__name__}.")


_node = cache(Node)
_COMPOSED: dict[str, Callable[..., Node]] = {
    "subtract": lambda a, b: a - b,
    "divide": lambda a, b: a / b,
    "negative": lambda a: -a,
    "power": lambda a, b: a**b,
    "square": lambda a: a * a,
    "logaddexp": lambda a, b: apply("softplus", b) if a is as_node(0) else apply("logaddexp", a, b),
    "sinh": lambda a: (apply("expm1", a) - apply("expm1", -a)) / 2,
    "cosh": lambda a: (apply("exp", a) + apply("exp", -a)) / 2,
    "tanh": lambda a: 2 * apply("expit", 2 * a) - 1,
}


def leaf(name: str | int, uses: int) -> Node:
    return _node("leaf", (name,), uses)


def as_node(value: Any) -> Node:
    return value if isinstance(value, Node) else _node("number", (float(value),), 0)


ZERO, ONE = as_node(0), as_node(1)


def apply(operation: str, *values: Any) -> Node:
    """The node for an operation. Sums with 0, and products with 0 or 1, need none of their own."""
    nodes = tuple(map(as_node, values))
    if operation in NUMPY and all(node.operation == "number" for node in nodes):
        return as_node(NUMPY[operation](*(node.arguments[0] for node in nodes)))
    if operation in ("multiply", "only") and any(node is ZERO for node in nodes):
        return ZERO
    if operation in ("add", "multiply"):
        for this, other in (nodes, nodes[::-1]):
            if this is (ZERO if operation == "add" else ONE):
                return other
    return _node(operation, nodes, nodes[0].uses | nodes[-1].uses)


# The derivative of each function of one argument x, whose value is y.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "reciprocal": lambda x, y: -(y * y),
    "reciprocal_or_zero": lambda x, y: -(y * y),
    "sqrt": lambda x, y: 0.5 * apply("reciprocal_or_zero", y),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: apply("exp", x),
    "log": lambda x, y: apply("reciprocal_or_zero", x),
    "log_size": lambda x, y: apply("reciprocal_or_zero", x),
    "sign_of_power": lambda x, y: ZERO,
    "log1p": lambda x, y: 1 / (1 + x),
    "arcsinh": lambda x, y: 1 / apply("sqrt", 1 + x * x),
    "softplus": lambda x, y: apply("expit", x),
    "expit": lambda x, y: y * (1 - y),
    "log_ndtr": lambda x, y: apply("mills", x),
    "mills": lambda x, y: -(y * (x + y)),
    "gammaln": lambda x, y: apply("digamma", x),
    "digamma": lambda x, y: apply("trigamma", x),
}


@cache
def derivative(node: Node, by: Node) -> Node:
    """The derivative of `node` by the leaf `by`."""
    if node is by or node.operation == "leaf" or not node.uses & by.uses:
        return ONE if node is by else ZERO
    first, last = node.arguments[0], node.arguments[-1]
    if node.operation == "add":
        return derivative(first, by) + derivative(last, by)
    if node.operation == "multiply":
        return derivative(first, by) * last + first * derivative(last, by)
    if node.operation == "only":
        return apply("only", derivative(first, by), last)
    if node.operation == "logaddexp":
        shares = apply("expit", first - last), apply("expit", last - first)
        return shares[0] * derivative(first, by) + shares[1] * derivative(last, by)
    return _SLOPES[node.operation](first, node) * derivative(first, by)


def evaluate(node: Node, known: dict[Node, Any], functions: dict[str, Any] = NUMPY) -> Any:
    """The node's value from those in `known`, which must hold its leaves and gains the rest."""
    if node.operation == "number":
        return node.arguments[0]
    if node not in known:
        values = [evaluate(argument, known, functions) for argument in node.arguments]
        known[node] = functions[node.operation](*values)
    return known[node]
