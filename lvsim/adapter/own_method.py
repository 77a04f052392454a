"""A method that is the user's own function, of any data or of (X, treatment, outcome)."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lvsim.adapter.in_r import as_result, with_frames
from lvsim.adapter.revisions import FIRST_REVISIONS
from lvsim.errors import InputError, suggest
from lvsim.harness.columns import OWN_ESTIMATOR
from lvsim.harness.contract import Accepted, BadReturn, kind_of, private_copy
from lvsim.harness.keys import content_key, plain
from lvsim.harness.r.function import RFunction, find_r_function, names_r
from lvsim.harness.spec.study import within
from lvsim.harness.steps import Steps
from lvsim.harness.tasks import USUAL_LEVEL, Estimator, Method
from lvsim.harness.usercode.functions import UserFunction, find_function, keyword_parameters
from lvsim.harness.usercode.values import Given
from lvsim.roles import ROLES
from lvsim.scenarios import Data

Versions = int | tuple[int, ...] | str | None  # None stands for the true numbers

_ARRAYS = ("X", "treatment", "outcome")
_SUPPLIED = ("versions", "rng", "level", "cell")
NEEDS_VERSIONS = (
    "needs a number of versions, and the scenario gave no psi to take it from. Add a line such as "
    "versions = 2 to the method's table."
)


@dataclass(frozen=True)
class OwnMethod(Method):
    """The user's `function`, with `arguments` as keywords. Its signature may suit both forms.

    `steps` are those that it names. A step is itself one of these, whose result is not recorded.
    """

    versions: Versions
    function: UserFunction
    arguments: dict[str, Any]
    takes_arrays: bool
    takes_data: bool
    steps: dict[str, "OwnMethod"] = field(default_factory=dict)
    is_step: bool = False

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return (self.function, *(step.functions[0] for step in self.all_steps.values()))

    @property
    def all_steps(self) -> dict[str, Method]:
        earlier = {k: v for step in self.steps.values() for k, v in step.all_steps.items()}
        return earlier | self.steps

    @property
    def suits_built_in_data(self) -> bool:
        """Whether its signature shows that it was written for the data of a built-in scenario."""
        return self.takes_arrays or bool(self.steps) or isinstance(self.function, RFunction)

    def describe(self) -> dict[str, Any]:
        described = self.arguments | {"base": OWN_ESTIMATOR, "function": self.function.name}
        described |= {"estimator": OWN_ESTIMATOR, "solver": "", "init": ""}
        return (
            described | {"versions": self.versions} | ({"takes": "data"} if self.takes_data else {})
        )

    def bind(self) -> Estimator:
        if not isinstance(self.function, RFunction):
            return self._calling(self.function.load())
        self.function.script.functions()  # R starts and loads the file outside any timer.
        estimator = self._calling(with_frames(self.function.load()))
        if self.is_step:
            return estimator
        return lambda drawn, seed: as_result(estimator(drawn, seed), drawn.data)

    def _calling(self, function: Callable[..., Any]) -> Estimator:
        parameters = inspect.signature(function).parameters
        takes_all = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
        named = set(list(parameters)[1:]) - self.arguments.keys() - self.steps.keys()
        wants_rng, wants_versions = "rng" in named, "versions" in named
        wants_cell, steps = "cell" in named, Steps(self, self.steps) if self.steps else None
        after_arrays = set(list(parameters)[len(_ARRAYS) :]) & named if self.takes_arrays else ()
        # One that the data lack keeps its default, if it has any.
        absent = {
            key: {key: None} if parameters[key].default is inspect.Parameter.empty else {}
            for key in ROLES
            if key in after_arrays
        }

        def estimator(drawn: Accepted, seed: np.random.SeedSequence) -> Any:
            data, everything = drawn.data, False
            keywords: dict[str, Any] = steps.results(drawn, seed) if steps else {}
            if wants_cell:
                keywords["cell"] = drawn.cell.labels | drawn.cell.arguments()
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
                    if versions := self.versions or data.versions:
                        keywords["versions"] = versions
                    elif (
                        wants_versions and parameters["versions"].default is inspect.Parameter.empty
                    ):
                        raise BadReturn(NEEDS_VERSIONS)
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
    return sizes | {"covariate_names": data.covariate_names, "horizon": data.horizon}


def needs_arrays(data: Any) -> str:
    """Why a method of (X, treatment, outcome) cannot run on `data`."""
    return (
        f"needs (X, treatment, outcome), but the scenario's data are {kind_of(data)}. Let the "
        "scenario return lvsim.Data, or let the method take the data as its one argument, and its "
        "other arguments from its table."
    )


def find_own(reference: Any, folder: Path) -> UserFunction:
    """The function of a method or of a step, in Python or in R."""
    return (find_r_function if names_r(reference) else find_function)(reference, folder)


def own_method(
    function: UserFunction,
    options: dict[str, Any],
    versions: Versions,
    level: float | None,
    steps: Mapping[str, OwnMethod],
) -> OwnMethod:
    """`function` with the `options` of its table. `level` is the study's, if it names one."""
    loaded, role = function.load(), f"the function {function.name!r}"
    given = [*options, *(["versions"] if versions is not None else [])]
    after_data = keyword_parameters(loaded, ["data"], [], role)
    used = {name: steps[name] for name in after_data if name in steps and name not in options}
    takes_data = not _lacking(after_data, [*options, *used])
    takes_arrays = _can_take_arrays(loaded, [*given, *used], takes_data)
    parameters = keyword_parameters(loaded, _ARRAYS if takes_arrays else ["data"], given, role)
    if lacking := _lacking(parameters, [*options, *used, *(ROLES if takes_arrays else ())]):
        forms = " A method must take (data) or (X, treatment, outcome) first."
        raise InputError(
            f"The function needs {lacking[0]!r}. Add it to the method's table"
            + (f", or name a step so. {suggest(lacking[0], steps)}" if steps else ".")
            + ("" if takes_arrays else forms)
        )
    arguments = {key: plain(key, value) for key, value in options.items()}
    if (named := parameters.get("level")) and (level or named.default is named.empty):
        arguments.setdefault("level", level or USUAL_LEVEL)
    # Only a function that takes steps or the cell has them in its key, so the others keep theirs.
    more: list[Any] = [{name: step.key for name, step in used.items()}] if used else []
    more += ["cell"] if "cell" in parameters and "cell" not in options else []
    key, former = (
        content_key(fingerprint, arguments, versions, FIRST_REVISIONS, *more)
        for fingerprint in (function.fingerprint, function.former_fingerprint)
    )
    fields = key, versions, function, arguments, takes_arrays, takes_data, used
    return OwnMethod(*fields, former_key=former, given=Given.of(options))


def own_steps(tables: Mapping[str, Any], folder: Path, level: float | None) -> dict[str, OwnMethod]:
    """The study's `[steps]`. Each is a function or a table, and may name the steps above it."""
    steps: dict[str, OwnMethod] = {}
    for name, table in tables.items():
        with within(f"step {name!r}"):
            if not name.isidentifier() or name in (*_SUPPLIED, *_ARRAYS):
                raise InputError(
                    "Its name must be free to be a function's argument, and none of "
                    f"{', '.join([*_SUPPLIED, *_ARRAYS])}. Rename it."
                )
            options = dict(table) if isinstance(table, Mapping) else {"function": table}
            reference = options.pop("function", None)
            if not (callable(reference) or isinstance(reference, str)):
                raise InputError(
                    'Write it as "my_file:function", or as a table with the key `function`.'
                )
            function = find_own(reference, folder)
            for key in list(inspect.signature(function.load()).parameters)[1:]:
                if key in tables and key not in (*steps, *options):
                    raise InputError(f"It names the step {key!r}. List that one above it.")
            steps[name] = replace(own_method(function, options, None, level, steps), is_step=True)
    return steps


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
