"""A cached property that threads can work out side by side."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

Value = TypeVar("Value")


def cached_property(method: Callable[[Any], Value]) -> "functools.cached_property[Value]":
    """In Python 3.11 all instances of a class would share one lock. Later ones have none."""
    cached = functools.cached_property(method)
    vars(cached)["lock"] = nullcontext()
    return cached
