"""A user's own function, class or instance: found, fingerprinted and packed for the workers."""

import inspect
import io
import pickle
import re
import sys
import traceback
import zlib
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import wraps
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from lvsim.errors import InputError, suggest
from lvsim.harness.usercode.files import Files
from lvsim.harness.usercode.fingerprint import Fingerprint
from lvsim.harness.usercode.format_1 import format_1_fingerprint
from lvsim.harness.usercode.generators import (
    global_generator,
    globals_restored,
    is_global,
    seed_all,
)
from lvsim.harness.usercode.origin import is_installed, is_users
from lvsim.harness.usercode.sources import collect

_MESSAGE_LENGTH = 500
# A line at the top level of a file that may draw from the system's entropy, or read the clock
_UNSEEDED = re.compile(
    r"^(?!def )[^\s#].*"
    r"((_rng|Random|RandomState|Sequence|seed|time|_ns)\((None)?\)|urandom|secrets\.)",
    re.MULTILINE,
)


@dataclass(frozen=True)
class UserFunction:
    """A function that can be called in any process. `name` is its own, without the module's.

    `address` is its module and name among the `files`, or else the function itself as a pickle.
    `former_fingerprint` is the one under which a store of format 1 holds its rows. A function that
    `varies` holds other values each time that its files are imported.
    """

    name: str
    fingerprint: str
    former_fingerprint: str
    holds_generators: bool
    files: Files = field(repr=False, compare=False)
    address: tuple[str, str] | bytes = field(repr=False)
    varies: bool = False

    @property
    def recipe(self) -> bytes:
        """A pickle of the call that gives the function in another process."""
        return pickle.dumps(self.load)

    def load(self) -> Callable[..., Any]:
        """The function itself. If its files are not at hand, it fetches them for each call."""
        function = _load(self.files, self.address)
        is_plain = inspect.isfunction(function) and not inspect.isgeneratorfunction(function)
        if self.files.workspace.is_entered or not (is_plain and self.files.sources):
            return function

        @wraps(function)
        def with_its_files(*arguments: Any, **keywords: Any) -> Any:
            with self.files.entered():
                return function(*arguments, **keywords)

        return with_its_files

    def for_keeping(self) -> "UserFunction":
        """A copy that is the same in every run, to be written to a store."""
        return replace(self, files=replace(self.files, reading=self.fingerprint))

    def own_generators(self) -> list[Any]:
        """The random generators that the loaded function holds, other than the global ones."""
        if not self.holds_generators:
            return []
        loaded, key = self.files.workspace.loaded, ("generators", self.address)
        if key not in loaded:
            loaded[key] = Fingerprint(_load(self.files, self.address)).generators
        return loaded[key]


def find_function(reference: Any, folder: Path) -> UserFunction:
    """Take any object of the user's, or "module:name" with the module in `folder` or installed."""
    if not isinstance(reference, str):
        return _pack_object(reference)
    module, _, name = reference.rpartition(":")
    if module.endswith(".R"):
        raise InputError(
            f"{reference!r}: only a method or a step can be in R. Write this in Python."
        )
    module = module.removeprefix("./").removesuffix(".py").replace("/", ".")
    if not (all(module.split(".")) and name.isidentifier()):
        raise InputError(f"{reference!r} names no function. Write it as 'my_file:function'.")
    folder, top = folder.absolute(), module.partition(".")[0]
    files = Files(str(folder), collect(folder, module))
    beside = top in files.sources and folder in Path(files.sources[top].path).parents
    # Elsewhere on the path, a module that the user has imported counts as it is in memory.
    if not beside and (module in sys.modules or top not in files.sources):
        return _pack_object(_member(reference, module, name))
    with files.entered():
        function = _member(reference, module, name)
        former = format_1_fingerprint(function, folder if beside else None)
        walk = Fingerprint(function, folder)
    found = UserFunction(name, walk.digest, former, bool(walk.generators), files, (module, name))
    # A second import may be slow, so it is tried only where the text gives cause.
    if any(_UNSEEDED.search(source.text) for source in files.sources.values()):
        with replace(files, reading=f"{files.reading}, again").entered():
            second = Fingerprint(_member(reference, module, name), folder)
        return replace(found, varies=second.digest != walk.digest)
    return found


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
        if is_users(frame.f_globals)
    ]
    return (text + "".join(places[-1:])).encode(errors="replace").decode()


def _import(module: str) -> ModuleType:
    """What a file draws from the global generators as it is imported is alike in every process."""
    with globals_restored():
        seed_all((), zlib.crc32(module.encode()), 0, 0)
        return import_module(module)


def _member(reference: str, module: str, name: str) -> Any:
    try:
        home = _import(module)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise InputError(
                f"{reference!r}: there is no {module}.py beside the study and no installed "
                f"module {module!r}. Put the file in the study's folder."
            ) from None
        raise InputError(f"{reference!r} cannot be imported. {describe_error(error)}") from error
    found = getattr(home, name, None)
    if not (callable(found) or not is_installed(sys.modules.get(type(found).__module__))):
        defined = [key for key, value in vars(home).items() if inspect.isfunction(value)]
        hint = suggest(name, defined) if defined else "Define it there."
        raise InputError(f"{module} has no function {name!r}. {hint}")
    return found


def _pack_object(function: Any) -> UserFunction:
    """By value, as it is in memory; if that cannot be, by the names in its files."""
    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    former, walk = format_1_fingerprint(function, None), Fingerprint(function)
    files, address = Files(None, walk.files), None
    if not walk.reads_globals:
        with suppress(Exception):
            address = pickle_by_value(function, by_value=walk.modules)
    if address is None:
        names = [module.__name__ for module in walk.modules]
        files = Files(None, collect(None, *names, *walk.files))
        try:
            address = pickle_by_value(function, by_value=())
            with files.entered():
                walk = Fingerprint(_load(files, address))
        except Exception as error:
            raise InputError(
                f"The function {name!r} cannot be sent to the workers ({error}). "
                "Put it in a file and name it as 'my_file:function'."
            ) from error
    return UserFunction(name, walk.digest, former, bool(walk.generators), files, address)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A copy of a global generator, as inside a SciPy distribution, would escape the seeding.
        if name := is_global(value):
            return global_generator, (name,)
        return super().reducer_override(value)


def pickle_by_value(value: Any, by_value: Collection[ModuleType]) -> bytes:
    """A pickle of `value` that can be loaded without the modules in `by_value`."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in by_value if sys.modules.get(module.__name__) is module]
    modules = [module for module in modules if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        file = io.BytesIO()
        _Pickler(file).dump(value)
        return file.getvalue()
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _load(files: Files, address: tuple[str, str] | bytes) -> Any:
    loaded = files.workspace.loaded
    if address not in loaded:
        with files.entered():
            if isinstance(address, bytes):
                loaded[address] = pickle.loads(address)
            else:
                loaded[address] = getattr(_import(address[0]), address[1])
    return loaded[address]
