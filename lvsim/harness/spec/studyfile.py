"""Study files: where they are found, how they are read, and which keys they may hold."""

import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from lvsim.data.read.text import decode
from lvsim.errors import InputError, suggest

# The largest study that lvsim accepts. Anything beyond is taken for a typing error.
MAX_CELLS = 10_000
MAX_METHODS = 100
MAX_REPLICATIONS = 10_000_000
MAX_FITS = 100_000_000
MAX_STUDY_BYTES = 1 << 20
MAX_TIME_LIMIT = 1_000_000  # seconds

_PACKAGE = Path(__file__).parents[2]
_PLAIN_MARKS = str.maketrans("“”„‘’−\u00a0\u202f\u3000", '"""\'\'-   ')


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class Target(_Table):
    """Run each cell in blocks until the MCSE of every quantity's `measure` is at most `mcse`."""

    mcse: float = Field(gt=0)
    max_replications: int = Field(ge=2, le=MAX_REPLICATIONS)
    block: int = Field(default=100, ge=2, le=MAX_REPLICATIONS)
    measure: str = "bias"
    estimand: str | None = None
    estimator: str | None = None


class StudyFile(_Table):
    """The keys of a simulation study. What they name is checked when the study is built."""

    name: str
    description: str = ""
    seed: int = Field(default=0, ge=0)
    replications: int | None = Field(default=None, ge=1, le=MAX_REPLICATIONS)
    target: Target | None = None
    scenario: Any
    grid: dict[str, Any] = {}
    methods: dict[str, dict[str, Any] | Callable[..., Any]]
    baseline: str | None = None
    reference: str | None = None
    cells: Sequence[dict[str, Any]] | None = None
    level: float | None = Field(default=None, gt=0, lt=1)
    measures: dict[str, Any] = {}
    time_limit: float | None = Field(default=None, gt=0, le=MAX_TIME_LIMIT)
    steps: dict[str, Any] = {}
    sweep: dict[str, dict[str, Any]] = {}


def bundled_studies() -> dict[str, Path]:
    """The studies that ship with lvsim, by name."""
    # The wheel holds them inside the package, a checkout beside it.
    folder = (
        _PACKAGE / "studies" if (_PACKAGE / "studies").is_dir() else _PACKAGE.parent / "studies"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(study: str | Path) -> Path:
    """The file of a bundled study's name or of a path."""
    bundled, path = bundled_studies(), Path(study).expanduser()
    if isinstance(study, str) and study in bundled:
        return bundled[study]
    if path.is_dir():
        raise InputError(f"{study} is a folder. Name a study's TOML file, or a bundled study.")
    if not path.exists():
        nearby = [str(other) for other in path.parent.glob("*.toml")]
        raise InputError(
            f"{str(study)!r} is neither a bundled study nor a file. "
            f"{suggest(study, [*bundled, *nearby])}"
        )
    return path


def read_study(study: str | Path | Mapping[str, Any]) -> tuple[Mapping[str, Any], Path | None]:
    """The tables of a study however it was given, and its file if it has one."""
    if isinstance(study, Mapping):
        return study, None
    if not isinstance(study, str | Path):
        raise InputError(f"study must be a name, a TOML file or a dict, not {study!r}.")
    path = locate(study)
    return read_toml(path), path


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a study file, in whichever encoding an editor saved it."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_STUDY_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(raw) > MAX_STUDY_BYTES:
        raise InputError(f"{path} is above the limit of {MAX_STUDY_BYTES:,} bytes for a study.")
    text = decode(raw, path.name)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid TOML: {error}.{_advice(text, error)}") from None


def check_keys(tables: Mapping[str, Any], keys: type[StudyFile] = StudyFile) -> StudyFile:
    """`tables` as an instance of `keys`, or an InputError about the first thing wrong."""
    try:
        return keys.model_validate(dict(tables))
    except ValidationError as invalid:
        # A misspelt key is also a missing one, and the misspelling is the better clue.
        error = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
    place = [str(part) for part in error["loc"][:2]]
    key, value = ".".join(place), error["input"]
    if error["type"] == "extra_forbidden":
        known = (Target if len(place) > 1 else keys).model_fields
        raise InputError(f"Unknown key {key!r}. {suggest(place[-1], known)}")
    if error["type"] == "missing":
        example = {"scenario": 'scenario = "paper"', "methods": "[methods.stable]"}.get(key)
        raise InputError(f"{key!r} is missing. Add {example or 'it'}.")
    if place[0] == "cells":
        raise InputError(
            f"cells must be a list of tables, such as [{{n = 10}}], not {tables['cells']!r}."
        )
    if error["type"] == "less_than_equal":
        raise InputError(f"{key} is {value:,}, above the limit of {error['ctx']['le']:,.0f}.")
    if error["type"] in ("dict_type", "model_type"):
        example = f"{key}.stable" if key in ("methods", "sweep") else key
        example = "sweep.NAME" if place[0] == "sweep" else example
        raise InputError(f"{key} must be a table, such as [{example}], not {value!r}.")
    raise InputError(f"{key} {error['msg'].replace('Input should', 'must')}, not {value!r}.")


def _advice(text: str, error: Exception) -> str:
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
    advice = f" The line reads: {line.strip()[:80]}"
    if line != line.translate(_PLAIN_MARKS):
        advice += " (retype its typographic quotes, minus signs or spaces as plain ones)"
    return advice
