"""A study's method tables, resolved."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lvsim.errors import InputError, check_choice, check_count, suggest
from lvsim.harness.keys import METHOD_REVISIONS, content_key
from lvsim.harness.spec.grid import plain, version_structure
from lvsim.harness.tasks import OWN_ESTIMATOR, Method
from lvsim.harness.usercode.functions import find_function, keyword_parameters
from lvsim.model.options import MAX_VERSIONS, METHODS, OPTION_NAMES, resolve

_SUPPLIED = ("versions", "rng")


def build_method(name: str, table: Mapping[str, Any] | Callable[..., Any], folder: Path) -> Method:
    """The method that `[methods.name]` describes."""
    options: dict[str, Any] = {"function": table} if callable(table) else dict(table)
    versions = _check_versions(options.pop("versions", None))
    if "function" in options:
        return _own_method(options.pop("function"), options, versions, folder)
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
    content = vars(resolved) | ({"solver": solver.fingerprint} if solver else {})
    key = content_key(content, versions, METHOD_REVISIONS[base])
    if solver:
        # The function travels in `solver`; the options keep a placeholder that pickles.
        resolved = resolve(base, **options | {"solver": "em"})
    return Method(key, versions, resolved, solver)


def describe_method(method: Method) -> dict[str, Any]:
    """The resolved options, as the manifest and the report show them."""
    described: dict[str, Any] = {}
    if method.options:
        described = vars(method.options) | {"estimator": method.options.estimator}
    if method.solver:
        described["solver"] = method.solver.name
    if method.function:
        described = method.arguments | {"base": OWN_ESTIMATOR, "function": method.function.name}
        described |= {"estimator": OWN_ESTIMATOR, "solver": "", "init": ""}
    return described | {"versions": method.versions}


def _own_method(reference: Any, options: dict[str, Any], versions: Any, folder: Path) -> Method:
    if not (callable(reference) or isinstance(reference, str)):
        raise InputError(f"function must be written 'my_file:function', not {reference!r}.")
    function = find_function(reference, folder)
    role = f"the function {function.name!r}"
    given = [*options, *(["versions"] if versions is not None else [])]
    parameters = keyword_parameters(function.load(), ["X", "treatment", "outcome"], given, role)
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in (*options, *_SUPPLIED):
            raise InputError(f"The function needs {key!r}. Add it to the method's table.")
    arguments = {key: plain(key, value) for key, value in options.items()}
    # The function may well call lvsim.fit, so every revision counts.
    key = content_key(function.fingerprint, arguments, versions, METHOD_REVISIONS)
    return Method(key, versions, function=function, arguments=arguments)


def _check_versions(versions: Any) -> int | tuple[int, ...] | str | None:
    versions = version_structure(plain("versions", versions))
    if versions is None or versions == "auto":
        return versions
    if isinstance(versions, tuple) and versions:
        return tuple(check_count("versions", count, most=MAX_VERSIONS) for count in versions)
    if not isinstance(versions, int):
        raise InputError(f'versions must be a number, one per arm, or "auto", not {versions!r}.')
    return check_count("versions", versions, most=MAX_VERSIONS)
