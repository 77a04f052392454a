"""What the user asks of a table: which columns, how to read them and how to prepare them."""

import shlex
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from lvsim.errors import InputError, suggest
from lvsim.roles import ROLES

Model = TypeVar("Model", bound=BaseModel)


def _as_texts(value: Any) -> tuple[str, ...]:
    """One name or several, as text and without repeats. A frame's columns may be numbered."""
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(dict.fromkeys(map(str, value if several else [value])))


Name = Annotated[str, Field(coerce_numbers_to_str=True)]
Texts = Annotated[tuple[str, ...], BeforeValidator(_as_texts)]


def role_fields(kind: Any) -> Any:
    """A base class with an optional field of this kind for each of the `ROLES`."""
    fields: dict[str, Any] = dict.fromkeys(ROLES, (kind | None, None))
    return create_model("Roles", **fields)


class Request(role_fields(Name)):  # type: ignore[misc]
    """The options that `fit_table`, `lvsim fit` and a study's `[data]` table share."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    outcome: Name
    treatment: Name
    covariates: Texts
    gate_covariates: Texts | None = None

    categorical: Texts = ()
    rare: float | None = Field(None, ge=0, lt=0.5)
    standardize: bool = False

    missing: Texts = ()
    keep_labels: Texts = ()
    skip_rows: tuple[int, ...] = ()
    decimal: Literal[".", ","] | None = None
    separator: str | None = Field(None, pattern=r'^([^"\r\n]|tab|\\t)$')
    encoding: str | None = None
    sheet: Name | None = None

    @property
    def predictors(self) -> tuple[str, ...]:
        """The covariates of the experts and of the gate."""
        return _as_texts(self.covariates + (self.gate_covariates or ()))

    @property
    def constants(self) -> dict[str, int]:
        """The roles that were given as one number for all rows."""
        given = {role: getattr(self, role) or "" for role in ROLES if ROLES[role].constant}
        return {role: int(text) for role, text in given.items() if text.isdecimal()}

    @property
    def roles(self) -> dict[str, str]:
        """The column of each role that has one."""
        given = {role: getattr(self, role) for role in ROLES if role not in self.constants}
        return {role: name for role, name in given.items() if name is not None}

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column to read."""
        return _as_texts((self.outcome, self.treatment, *self.predictors, *self.roles.values()))


def validated(model: type[Model], values: Mapping[str, Any], where: str = "") -> Model:
    """`values` as a `model`, with the first fault as an InputError. None keeps a default."""
    try:
        return model(**{key: value for key, value in values.items() if value is not None})
    except ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key = fault["loc"][0]
    if fault["type"] == "extra_forbidden":
        raise InputError(f"{where}Unknown option {key!r}. {suggest(key, model.model_fields)}")
    if fault["type"] == "missing":
        raise InputError(f"{where}The option {key!r} is required. Add it.")
    raise InputError(f"{where}{key} cannot be {fault['input']!r}. {fault['msg']}.")


def option(name: str, value: object) -> str:
    """An option as it is typed on the command line, and in Python or a study file."""
    typed = str(value)
    if "," in typed and name not in ("decimal", "separator"):
        typed = f'"{typed}"'
    return f"--{name.replace('_', '-')} {shlex.quote(typed)} ({name}={value!r})"
