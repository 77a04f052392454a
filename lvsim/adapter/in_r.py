"""What a function in R gets for an `lvsim.Data`, and how its named list is read."""

import re
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from lvsim.harness.contract import BadReturn, kind_of
from lvsim.harness.r.values import Rows, as_estimate
from lvsim.harness.vectors import is_labelled
from lvsim.roles import ROLES
from lvsim.scenarios import Data

_PSI = re.compile(r"psi\[\s*(.+?)\s*,\s*(\d+)\s*\]")


def with_frames(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which gets a Data as a data frame whose column `X` is a matrix."""

    @wraps(function)
    def called(data: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(data, Data):
            names = ("X", "treatment", "outcome", *ROLES)
            columns = {name: getattr(data, name) for name in names}
            data = Rows({name: np.asarray(v) for name, v in columns.items() if np.ndim(v)})
        return function(data, *arguments, **keywords)

    return called


def as_result(value: Any, data: Any) -> dict[Any, Any]:
    """R's named list as a method's dict. With a Data, "psi[t,v]" is ψ of (treatment, version)."""
    if not (isinstance(value, dict) or is_labelled(value)):
        raise BadReturn(
            f"returned {'no names' if value is not None else kind_of(value)}. A method in R must "
            "return a named list, such as list(mean = list(estimate = m, se = s))."
        )
    arms = np.unique(data.treatment).tolist() if isinstance(data, Data) else []
    labels = {f"{arm:g}" if isinstance(arm, float) else str(arm): arm for arm in arms}
    result: dict[Any, Any] = {}
    for name, each in value.items():
        pair = _PSI.fullmatch(name or "") if labels else None
        key = (labels.get(pair[1], pair[1]), int(pair[2])) if pair else name
        result[key] = as_estimate(each)
    return result
