"""A study's method tables, resolved into built-in methods and the user's own."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from lvsim.adapter.own_method import Versions, needs_arrays, own_method
from lvsim.adapter.revisions import METHOD_REVISIONS
from lvsim.errors import InputError, check_choice, check_count, suggest
from lvsim.harness.contract import BadReturn, Draw
from lvsim.harness.keys import content_key, plain
from lvsim.harness.tasks import Estimator, Method
from lvsim.harness.usercode.functions import UserFunction, find_function, keyword_parameters
from lvsim.model.options import MAX_VERSIONS, METHODS, OPTION_NAMES, Options, resolve
from lvsim.scenarios import Data

# Every stored key holds these options. Any other counts only where it departs from its default,
# so that a new option leaves the stored rows valid.
_ALWAYS_KEYED = ("solver", "init", "starts", "stop", "tol", "max_iter", "se", "trace")


@dataclass(frozen=True)
class BuiltInMethod(Method):
    """`lvsim.fit` with `options`, and perhaps with the user's `solver`."""

    versions: Versions
    options: Options
    solver: UserFunction | None

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return (self.solver,) if self.solver else ()

    def describe(self) -> dict[str, Any]:
        described = _keyed(self.options) | {"estimator": self.options.estimator}
        if self.solver:
            described["solver"] = self.solver.name
        return described | {"versions": self.versions}

    def bind(self) -> Estimator:
        from lvsim.model.fitting import fit

        options = _keyed(self.options)
        base, sees_truth = options.pop("base"), self.options.uses_truth
        if self.solver:
            options["solver"] = self.solver.load()

        def estimator(drawn: Draw, seed: np.random.SeedSequence) -> Any:
            if not isinstance(data := drawn.data, Data):
                raise BadReturn(needs_arrays(data))
            return fit(
                data.X,
                data.treatment,
                data.outcome,
                self.versions or data.versions,
                method=base,
                seed=seed,
                true_version=data.version if sees_truth else None,
                **options,
            )

        return estimator

    def preload(self) -> None:
        import_module("lvsim.model.warmup")

    def warm_up(self, announce: Callable[[str], None]) -> None:
        from lvsim.model.warmup import compile_for

        compile_for([self.options], announce)


def build_method(
    name: str,
    table: Mapping[str, Any] | Callable[..., Any],
    folder: Path,
    level: float | None = None,
) -> Method:
    """The method that `[methods.name]` describes."""
    options: dict[str, Any] = {"function": table} if callable(table) else dict(table)
    versions = _check_versions(options.pop("versions", None))
    if "function" in options:
        reference = options.pop("function")
        if not (callable(reference) or isinstance(reference, str)):
            raise InputError(f"function must be written 'my_file:function', not {reference!r}.")
        return own_method(find_function(reference, folder), options, versions, level)
    for key in options:
        check_choice("key", key, [*OPTION_NAMES, "base", "versions", "function"])
    if "base" not in options and name not in METHODS:
        raise InputError(
            f"No built-in method has this name. {suggest(name, METHODS)} "
            'A method of your own needs base = "stable" or function = "my_file:function".'
        )
    base, reference = options.pop("base", name), options.get("solver")
    solver = None
    if callable(reference) or (isinstance(reference, str) and ":" in reference):
        solver = find_function(reference, folder)
        options["solver"] = solver.load()
        keyword_parameters(options["solver"], ["problem", "theta"], [], "a solver")
    resolved = resolve(base, **options)
    content = _keyed(resolved) | ({"solver": solver.fingerprint} if solver else {})
    key = content_key(content, versions, METHOD_REVISIONS[base])
    former = None
    if solver:
        content["solver"] = solver.former_fingerprint
        former = content_key(content, versions, METHOD_REVISIONS[base])
        # The function travels in `solver`; the options keep a placeholder that pickles.
        resolved = resolve(base, **options | {"solver": "em"})
    return BuiltInMethod(key, versions, resolved, solver, former_key=former)


def version_structure(value: Any) -> Any:
    """(2, 2) for "2x2", as the results write it; any other value as it is."""
    if isinstance(value, str) and re.fullmatch(r"[0-9]+(x[0-9]+)+", value):
        return tuple(map(int, value.split("x")))
    return value


def _keyed(options: Options) -> dict[str, Any]:
    """The base, and the options that identify this variant of it."""
    defaults = resolve(options.base)
    return {"base": options.base} | {
        name: getattr(options, name)
        for name in OPTION_NAMES
        if name in _ALWAYS_KEYED or getattr(options, name) != getattr(defaults, name)
    }


def _check_versions(versions: Any) -> Versions:
    versions = version_structure(plain("versions", versions))
    if versions is None or versions == "auto":
        return versions
    if isinstance(versions, tuple) and versions:
        return tuple(check_count("versions", count, most=MAX_VERSIONS) for count in versions)
    if not isinstance(versions, int):
        raise InputError(f'versions must be a number, one per arm, or "auto", not {versions!r}.')
    return check_count("versions", versions, most=MAX_VERSIONS)
