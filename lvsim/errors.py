"""The error for bad input, and the checks whose messages every layer shares."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from textwrap import shorten
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command exits with code 2."""


def suggest(word: object, choices: Collection[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or else lists the choices."""
    folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(str(word).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    listed = [repr(choice) for choice in choices]
    return f"Choose from {', '.join(listed[:20])}{', ...' if len(listed) > 20 else ''}."


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        shown = repr(value) if isinstance(value, str) else shorten(repr(value), 80)
        raise InputError(f"Unknown {name} {shown}. {suggest(value, choices)}")
    return value


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int if it is a whole number within the bounds."""
    whole = type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))
    if not whole or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {int(value):,}, above the limit of {most:,}.")
    return int(value)


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` as a float if it is a finite number, and positive if that is asked."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if positive and float(value) <= 0:
        raise InputError(f"{name} must be greater than 0, not {value!r}.")
    return float(value)


class RowError(InputError):
    """A value that cannot be used. Whoever numbers the rows otherwise restates it with that row.

    `cause` may say where the row's number belongs, as "{row}".
    """

    def __init__(self, cause: str, row: int = 0, argument: str = "outcome") -> None:
        super().__init__(cause, row, argument)
        self.cause, self.row, self.argument = cause, row, argument

    def __str__(self) -> str:
        if "{row}" in self.cause:
            return self.cause.replace("{row}", str(self.row))
        return f"In row {self.row} (counted from 0): {self.cause}"
