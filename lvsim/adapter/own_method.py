"""A method that is the user's own function, of any data or of (X, treatment, outcome)."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from lvsim.adapter.revisions import FIRST_REVISIONS
from lvsim.errors import InputError
from lvsim.harness.columns import OWN_ESTIMATOR
from lvsim.harness.contract import BadReturn, Draw, kind_of, private_copy
from lvsim.harness.keys import content_key, plain
from lvsim.harness.tasks import USUAL_LEVEL, Estimator, Method
from lvsim.harness.usercode.functions import UserFunction, keyword_parameters
from lvsim.harness.usercode.values import Given
from lvsim.roles import ROLES
from lvsim.scenarios import Data

Versions = int | tuple[int, ...] | str | None  # None stands for the true numbers

_ARRAYS = ("X", "treatment", "outcome")
_SUPPLIED = ("versions", "rng", "level")


@dataclass(frozen=True)
class OwnMethod(Method):
    """The user's `function`, with `arguments` as keywords. Its signature may suit both forms."""

    versions: Versions
    function: UserFunction
    arguments: dict[str, Any]
    takes_arrays: bool
    takes_data: bool

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return (self.function,)

    def describe(self) -> dict[str, Any]:
        described = self.arguments | {"base": OWN_ESTIMATOR, "function": self.function.name}
        described |= {"estimator": OWN_ESTIMATOR, "solver": "", "init": ""}
        return (
            described | {"versions": self.versions} | ({"takes": "data"} if self.takes_data else {})
        )

    def bind(self) -> Estimator:
        function = self.function.load()
        parameters = inspect.signature(function).parameters
        takes_all = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
        named = set(list(parameters)[1:]) - self.arguments.keys()
        wants_rng, wants_versions = "rng" in named, "versions" in named
        after_arrays = set(list(parameters)[len(_ARRAYS) :]) & named if self.takes_arrays else ()
        # One that the data lack keeps its default, if it has any.
        absent = {
            key: {key: None} if parameters[key].default is inspect.Parameter.empty else {}
            for key in ROLES
            if key in after_arrays
        }

        def estimator(drawn: Draw, seed: np.random.SeedSequence) -> Any:
            data, everything = drawn.data, False
            keywords: dict[str, Any] = {}
            # Copies, so that the function can neither reach the truth nor spoil the data.
            if isinstance(data, Data):
                given: Any = (np.array(data.X), np.array(data.treatment), np.array(data.outcome))
                if not self.takes_arrays:
                    given = (Data(*given, **_beside_arrays(data)),)
                for key, otherwise in absent.items():
                    size = getattr(data, key)
                    keywords |= otherwise if size is None else {key: np.array(size)}
                everything = takes_all and self.takes_arrays
                if everything or wants_versions:
                    keywords["versions"] = self.versions or data.versions
            elif self.takes_data:
                given = (private_copy(data),)
                if self.versions is not None:
                    keywords["versions"] = self.versions
            else:
                raise BadReturn(needs_arrays(data))
            if everything or wants_rng:
                keywords["rng"] = np.random.default_rng(seed)
            return function(*given, **keywords | self.given.onto(self.arguments))

        return estimator


def _beside_arrays(data: Data) -> dict[str, Any]:
    """The rest of what an analyst would have."""
    sizes = {key: np.array(size) for key in ROLES if (size := getattr(data, key)) is not None}
    return sizes | {"covariate_names": data.covariate_names}


def needs_arrays(data: Any) -> str:
    """Why a method of (X, treatment, outcome) cannot run on `data`."""
    return (
        f"needs (X, treatment, outcome), but the scenario's data are {kind_of(data)}. Let the "
        "scenario return lvsim.Data, or let the method take the data as its one argument, and its "
        "other arguments from its table."
    )


def own_method(
    function: UserFunction, options: dict[str, Any], versions: Versions, level: float | None
) -> OwnMethod:
    """`function` with the `options` of its table. `level` is the study's, if it names one."""
    loaded, role = function.load(), f"the function {function.name!r}"
    given = [*options, *(["versions"] if versions is not None else [])]
    after_data = keyword_parameters(loaded, ["data"], [], role)
    takes_data = not _lacking(after_data, options)
    takes_arrays = _can_take_arrays(loaded, given, takes_data)
    parameters = keyword_parameters(loaded, _ARRAYS if takes_arrays else ["data"], given, role)
    if lacking := _lacking(parameters, [*options, *(ROLES if takes_arrays else ())]):
        forms = " A method must take (data) or (X, treatment, outcome) first."
        raise InputError(
            f"The function needs {lacking[0]!r}. Add it to the method's table."
            + ("" if takes_arrays else forms)
        )
    arguments = {key: plain(key, value) for key, value in options.items()}
    if (named := parameters.get("level")) and (level or named.default is named.empty):
        arguments.setdefault("level", level or USUAL_LEVEL)
    key, former = (
        content_key(fingerprint, arguments, versions, FIRST_REVISIONS)
        for fingerprint in (function.fingerprint, function.former_fingerprint)
    )
    fields = key, versions, function, arguments, takes_arrays, takes_data
    return OwnMethod(*fields, former_key=former, given=Given.of(options))


def _can_take_arrays(
    function: Callable[..., Any], given: Collection[str], takes_data: bool
) -> bool:
    try:
        filled = list(inspect.signature(function).bind_partial(*_ARRAYS).arguments)
    except TypeError:
        return False
    # `f(data, trim=0.1, k=2)` has room for three arrays, but does not mean them.
    return {*given, *_SUPPLIED}.isdisjoint(filled[1:]) and not (takes_data and filled[0] == "data")


def _lacking(parameters: dict[str, inspect.Parameter], options: Collection[str]) -> list[str]:
    return [
        key
        for key, parameter in parameters.items()
        if parameter.default is parameter.empty and key not in (*options, *_SUPPLIED)
    ]
