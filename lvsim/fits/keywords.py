"""The keywords of the functions that fit, drawn from where each is declared."""

import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from lvsim.errors import check_choice
from lvsim.model.options import OPTIONS
from lvsim.roles import ROLES

Function = TypeVar("Function", bound=Callable[..., Any])

ROLE_TEXTS = {name: role.text for name, role in ROLES.items()}
OPTION_TEXTS = {name: option["text"] for name, option in OPTIONS.items()}
_HERE = "    **options\n"


class _Wrapped(inspect.Signature):
    """A long signature that `help` shows on several lines."""

    def __str__(self) -> str:
        return textwrap.fill(super().__str__(), 88, subsequent_indent="    ")


def takes(texts: Mapping[str, str], **defaults: Any) -> Callable[[Function], Function]:
    """Show these keywords in the signature and the help, in the place of `**options`.

    `texts` holds each one's description. Its default is None, unless it is among `defaults`.
    """

    def described(function: Function) -> Function:
        *own, rest = (
            each.replace(annotation=each.empty)
            for each in inspect.signature(function).parameters.values()
        )
        shown = {"max_versions": 5} | defaults
        added = [
            inspect.Parameter(name, rest.KEYWORD_ONLY, default=shown.get(name)) for name in texts
        ]
        vars(function)["__signature__"] = _Wrapped([*own, *added, rest])
        entries = [
            f"    {name}\n{textwrap.indent(textwrap.fill(text, 92), 8 * ' ')}\n"
            for name, text in texts.items()
        ]
        # Python 3.13 takes the indentation off a docstring, so it is put back on in every version.
        doc = textwrap.indent(inspect.cleandoc(function.__doc__ or ""), "    ").lstrip()
        function.__doc__ = doc.replace(_HERE, "".join(entries))
        return function

    return described


def split_roles(options: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Take the `ROLES` out of `options`, and refuse any keyword that is not `known`."""
    for name in options.keys() - known:
        check_choice("option", name, known)
    return {name: options.pop(name) for name in ROLES if name in options}
