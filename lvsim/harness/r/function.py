"""A function in an R file, made to look like a Python function of the user's."""

import inspect
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lvsim.errors import InputError, suggest
from lvsim.harness.keys import content_key
from lvsim.harness.r.loading import Script
from lvsim.harness.r.process import RError, RProcess
from lvsim.harness.r.values import Arguments, Integers
from lvsim.harness.usercode.files import Files
from lvsim.harness.usercode.functions import UserFunction
from lvsim.harness.usercode.sources import Source
from lvsim.machine import ChildClock

# The start of `.Random.seed` for R's default generators, and for a state that is not yet used
_DEFAULT_KINDS, _STATE_WORDS = 10403, 624
_MOST_POSITIONAL = 3  # X, treatment and outcome


class RWarning(UserWarning):
    """R's `warning`."""


@dataclass(frozen=True)
class RFunction(UserFunction):
    """The function `name` of `script`. `formals` say which of its arguments have a default."""

    script: Script = field(kw_only=True, repr=False, compare=False)
    formals: dict[str, bool] = field(kw_only=True, compare=False)

    def load(self) -> Callable[..., Any]:
        def call(*arguments: Any, rng: np.random.Generator, **keywords: Any) -> Any:
            return self._call(Arguments([*(("", a) for a in arguments), *keywords.items()]), rng)

        call.__signature__ = _signature(self.formals)  # type: ignore[attr-defined]
        return call

    def _call(self, arguments: Arguments, rng: np.random.Generator) -> Any:
        self.script.functions()
        # The whole state is set, since the 32 bits of `set.seed` would repeat in a large run.
        kinds = np.array([_DEFAULT_KINDS, _STATE_WORDS], ">i4").tobytes()
        request = {"key": self.script.key + self.script.folder, "name": self.name}
        answer = RProcess.current().ask(
            {
                **request,
                "arguments": arguments,
                "seed": Integers(kinds + rng.bytes(4 * _STATE_WORDS)),
            }
        )
        ChildClock.credited += answer.seconds
        for text in answer.warnings:
            warnings.warn(text, RWarning, stacklevel=1)
        if answer.failure:
            raise RError(answer.failure[0])
        return answer.value


def names_r(reference: Any) -> bool:
    """Whether `reference` is written "file.R:name"."""
    return isinstance(reference, str) and bool(re.search(r"\.[Rr]:[^:/\\]*$|\.R$", reference))


def find_r_function(reference: str, folder: Path) -> RFunction:
    """The function that "file.R:name" names. R loads the file now, so that its faults show."""
    file, _, name = reference.rpartition(":")
    if not (file and name):
        raise InputError(f"{reference!r} names no function. Write it as 'my_file.R:function'.")
    path = (folder / file).absolute()
    if not path.is_file():
        raise InputError(
            f"{reference!r}: there is no {file} beside the study. Put it in the study's folder."
        )
    script = Script.read(path)
    defined = {key: each for key, each in script.functions().items() if key != "source"}
    if name not in defined:
        hint = suggest(name, defined) if defined else "Define it there."
        raise InputError(f"{file} has no function {name!r}. {hint}")
    formals = {key: bool(has_default) for key, has_default in (defined[name] or {}).items()}
    if not formals:
        raise InputError(f"The function {name!r} takes nothing. It must take the data first.")
    # They are listed under names that no module can have.
    sources = {
        f"R:{content_key(str(path.parent / each))}": Source(str(path.parent / each), text)
        for each, text in script.texts.items()
    }
    digest, files = content_key(script.key, name), Files(str(folder.absolute()), sources)
    return RFunction(
        name, digest, digest, False, files, (file, name), script=script, formals=formals
    )


class _Formal(inspect.Parameter):
    """A parameter with a name that Python may not allow, such as `lambda` or `na.rm`."""

    def __init__(self, name: str, kind: Any, optional: bool) -> None:
        super().__init__("formal", kind, default=None if optional else self.empty)
        self._in_r = name

    @property
    def name(self) -> str:
        return self._in_r


def _signature(formals: dict[str, bool]) -> inspect.Signature:
    """R's arguments, and `rng`, from which R's generator is seeded."""
    named = [name for name in formals if name not in ("...", "rng")] or ["data"]
    leading = named[:_MOST_POSITIONAL]
    required = next((at for at, name in enumerate(leading) if formals.get(name)), len(leading))
    parameters = [
        _Formal(name, _Formal.POSITIONAL_OR_KEYWORD, False)
        if at < max(required, 1)
        else _Formal(name, _Formal.KEYWORD_ONLY, formals[name])
        for at, name in enumerate(named)
    ]
    parameters.append(_Formal("rng", _Formal.KEYWORD_ONLY, False))
    dots = [_Formal("...", _Formal.VAR_KEYWORD, False)] if "..." in formals else []
    return inspect.Signature(parameters + dots)
