"""A cached property without a lock, which is quick and lets threads work side by side."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


class _Unlocked(functools.cached_property[Value]):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        value = instance.__dict__[self.attrname] = self.func(instance)
        return value


def cached_property(method: Callable[[Any], Value]) -> functools.cached_property[Value]:
    """In Python 3.11 all instances of a class would share one lock. Later ones have none."""
    return _Unlocked(method)
