"""A user's own scenario, method or solver: found, fingerprinted and packed for the workers."""

import inspect
import pickle
import sys
import traceback
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import cloudpickle

from lvsim.errors import InputError, suggest
from lvsim.harness.usercode import files as sources
from lvsim.harness.usercode.fingerprint import Fingerprint, is_installed

_MESSAGE_LENGTH = 500


@dataclass(frozen=True)
class UserFunction:
    """A function that can be called in any process. `name` is its own, without the module's."""

    name: str
    fingerprint: str
    recipe: bytes = field(repr=False)

    def load(self) -> Callable[..., Any]:
        """The function itself."""
        return _unpack(self.recipe)


def find_function(reference: str | Callable[..., Any], folder: Path) -> UserFunction:
    """Take a function, or "module:function" with the module in `folder` or installed."""
    if callable(reference):
        return _pack_object(reference)
    module, _, name = reference.rpartition(":")
    module = module.removeprefix("./").removesuffix(".py").replace("/", ".")
    if not (all(module.split(".")) and name.isidentifier()):
        raise InputError(f"{reference!r} names no function. Write it as 'my_file:function'.")
    try:
        files = sources.collect(folder, module)
        home = sources.import_from(files, module) if files else import_module(module)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise InputError(
                f"{reference!r}: there is no {module}.py beside the study and no installed "
                f"module {module!r}. Put the file in the study's folder."
            ) from None
        raise InputError(f"{reference!r} cannot be imported. {describe_error(error)}") from error
    function = getattr(home, name, None)
    if not callable(function):
        defined = [key for key, value in vars(home).items() if inspect.isfunction(value)]
        hint = suggest(name, defined) if defined else "Define it there."
        raise InputError(f"{module} has no function {name!r}. {hint}")
    if not files:
        return _pack_object(function)
    recipe = pickle.dumps(partial(_import_function, files, module, name))
    return UserFunction(name, Fingerprint(function, files).digest, recipe)


def keyword_parameters(
    function: Callable[..., Any], positional: Collection[str], given: Collection[str], role: str
) -> dict[str, inspect.Parameter]:
    """The named parameters after the `positional` ones. Refuses `given` ones that are unknown."""
    signature = inspect.signature(function)
    try:
        taken = signature.bind_partial(*positional).arguments
    except TypeError:
        raise InputError(f"{role} must take ({', '.join(positional)}) first.") from None
    rest = {name: p for name, p in signature.parameters.items() if name not in taken}
    named = {k: p for k, p in rest.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    if not any(p.kind == p.VAR_KEYWORD for p in rest.values()):
        for key in given:
            if key not in named:
                hint = suggest(key, named) if named else "It takes none."
                raise InputError(f"Unknown key {key!r} for {role}. {hint}")
    return named


def describe_error(error: BaseException) -> str:
    """One line: the exception, and the last place in the user's own code that it passed."""
    text = " ".join(f"{type(error).__name__}: {error}".split())[:_MESSAGE_LENGTH]
    places = [
        f" ({Path(frame.f_code.co_filename).name}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not is_installed(sys.modules.get(frame.f_globals.get("__name__", "")))
    ]
    return (text + "".join(places[-1:])).encode(errors="replace").decode()


def _pack_object(function: Callable[..., Any]) -> UserFunction:
    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    walk = Fingerprint(function, {})
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in walk.modules if module.__name__ not in registered]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        recipe = cloudpickle.dumps(lambda: function)
    except Exception as error:
        raise InputError(
            f"The function {name!r} cannot be sent to the workers ({error}). "
            "Put it in a file and name it as 'my_file:function'."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return UserFunction(name, walk.digest, recipe)


def _import_function(files: dict[str, sources.Source], module: str, name: str) -> Any:
    return getattr(sources.import_from(files, module), name)


@lru_cache(maxsize=256)
def _unpack(recipe: bytes) -> Callable[..., Any]:
    return pickle.loads(recipe)()
