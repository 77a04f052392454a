"""The values of a grid or of a method's table, as the user's function receives them.

Keys and labels rest on `keys.plain`, which keeps a value's content and forgets its type.
"""

import copy
import pickle
from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lvsim.errors import InputError
from lvsim.harness.keys import content_key
from lvsim.harness.usercode.fingerprint import Fingerprint
from lvsim.harness.usercode.functions import pickle_by_value

_SCALARS = (type(None), bool, int, float, str)


@dataclass(frozen=True)
class Given:
    """The keywords whose plain form will not do: it has another type, or a call could change it.

    `form` is a digest of their types, and is empty if there are none.
    """

    packed: bytes = b""
    form: str = ""

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Those among `keywords`, which `keys.plain` must have accepted."""
        values = {name: _with_tuples(each) for name, each in keywords.items() if _form(each)}
        if not values:
            return cls()
        try:
            packed = pickle_by_value(values, Fingerprint(values).modules)
        except Exception as error:
            raise InputError(
                f"The value of {' or '.join(map(repr, values))} cannot be sent to the workers "
                f"({error}). Give it as numbers, strings, lists, dicts or arrays."
            ) from error
        return cls(packed, content_key({name: _form(each) for name, each in values.items()})[:8])

    def onto(self, plain: dict[str, Any]) -> dict[str, Any]:
        """All the keywords of one call: the `plain` ones, and a new copy of these."""
        return plain | pickle.loads(self.packed) if self.packed else plain


def _form(value: Any) -> Any:
    """The types in `value`, or None if it holds only Python's scalars, lists and tuples."""
    kind = type(value)
    if kind in _SCALARS:
        return None
    if isinstance(value, np.ndarray):
        return kind.__name__, str(value.dtype), value.shape
    if isinstance(value, Mapping):
        return kind.__name__, [(repr(key), _form(item)) for key, item in value.items()]
    parts = list(map(_form, value)) if isinstance(value, list | tuple) else []
    return None if kind in (list, tuple) and not any(parts) else (kind.__name__, parts)


def _with_tuples(value: Any) -> Any:
    if isinstance(value, list) or type(value) is tuple:
        return tuple(map(_with_tuples, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(_with_tuples, value))
    if isinstance(value, MutableMapping):
        value = copy.copy(value)
        for key, item in list(value.items()):
            value[key] = _with_tuples(item)
    return value
