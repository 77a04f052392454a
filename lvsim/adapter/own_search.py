"""The user's solver and start in a method's table, each with the further keys that it names."""

import inspect
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lvsim.errors import InputError, check_choice
from lvsim.harness.keys import plain
from lvsim.harness.usercode.functions import UserFunction, find_function, keyword_parameters
from lvsim.harness.usercode.values import Given

# For each option: what a message calls its function, and that function's leading arguments
_FORMS = {"solver": ("a solver", ("problem", "theta")), "init": ("a start", ("problem",))}


@dataclass(frozen=True, eq=False, repr=False)
class Bound:
    """`function` with its keywords. It can be pickled, and called in any process."""

    function: UserFunction
    arguments: dict[str, Any]
    given: Given

    @property
    def __name__(self) -> str:
        return self.function.name

    def __repr__(self) -> str:
        return self.function.name

    def __call__(self, *leading: Any) -> Any:
        result = self.function.load()(*leading, **self.given.onto(self.arguments))
        at_hand = self.function.files.workspace.is_entered
        return result if at_hand or not inspect.isgenerator(result) else self._among_files(result)

    def _among_files(self, steps: Iterator[Any]) -> Iterator[Any]:
        with self.function.files.entered():
            yield from steps


def is_reference(value: Any) -> bool:
    """Whether an option's value is code of the user's, or names some."""
    return callable(value) or (isinstance(value, str) and ":" in value)


def own_search(table: Mapping[str, Any], known: Collection[str], folder: Path) -> dict[str, Bound]:
    """By option. A key of `table` is refused unless it is `known` or one of these takes it."""
    further, found = [key for key in table if key not in known], {}
    choices = list(known)
    for option, (role, leading) in _FORMS.items():
        if not is_reference(table.get(option)):
            continue
        function = find_function(table[option], folder)
        named = keyword_parameters(loaded := function.load(), leading, [], role)
        for key, parameter in named.items():
            if parameter.default is parameter.empty and key not in further:
                remedy = "Add it to the method's table."
                if key in known:
                    remedy = "That is an option of the method, so give the parameter another name."
                raise InputError(f"The function {function.name!r} needs {key!r}. {remedy}")
        kinds = [each.kind for each in inspect.signature(loaded).parameters.values()]
        takes_all = inspect.Parameter.VAR_KEYWORD in kinds
        taken = {key: table[key] for key in further if takes_all or key in named}
        arguments = {key: plain(key, value) for key, value in taken.items()}
        found[option] = Bound(function, arguments, Given.of(taken))
        choices += [*named, *taken]
    for key in further:
        check_choice("key", key, choices)
    return found
