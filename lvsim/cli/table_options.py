"""The options that `lvsim fit` and `lvsim plan` share: a table, its columns and its model."""

import csv
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lvsim.roles import ROLES

if TYPE_CHECKING:
    from lvsim.data.request import Request


def option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


List = list[str] | None
Text = str | None

File = Annotated[Path, typer.Argument(help="CSV, Excel, Stata, SPSS, SAS, R, Parquet, ...")]
Seed = Annotated[int, option("S", "The seed of all that is random.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]


def _flag(kind: Any, metavar: str, text: str) -> tuple[Any, None]:
    return Annotated[kind, option(metavar, text)], None


def _switch(names: str, text: str, default: bool) -> tuple[Any, bool]:
    return Annotated[bool, typer.Option(names, help=text)], default


# The fields of `Options` that have a flag. A line here gives one to both commands.
_MODEL = {
    "control": _flag(Text, "ARM", "The arm to take effects against. [default: the first]"),
    "family": _flag(
        Text,
        "NAME",
        "auto, normal, student, skewed, gamma, lognormal, weibull, poisson, negative_binomial or "
        "binomial.",
    ),
    "spike": _flag(Text, "VALUE", "A value at which outcomes pile up; auto; or none."),
    "floor": _flag(Text, "VALUE", "A value below which outcomes are cut off; auto; or none."),
    "ceiling": _flag(Text, "VALUE", "Likewise a value above which they are cut off."),
    "horizon": _flag(float | None, "TIME", "With --event, the time up to which means are taken."),
    "curves": _flag(List, "A,B*C", "Covariates with a spline, and products; auto; or none."),
    "share_curves": _switch(
        "--share-curves/--no-share-curves", "Whether versions share a curve.", True
    ),
    "site_spread": (
        Annotated[
            bool | None,
            typer.Option(
                "--site-spread/--no-site-spread",
                help="With --version-by, whether a version's sites differ.",
            ),
        ],
        None,
    ),
    "max_versions": _flag(int | None, "K", "The most that auto tries."),
    "starts": _flag(int | None, "N", "Starts for each arm."),
    "max_iter": _flag(int | None, "N", "Iterations for each start."),
}
# The optional fields of `Request`.
_TABLE = {
    **{name: _flag(Text, "COL", role.text) for name, role in ROLES.items()},
    "gate_covariates": _flag(List, "A,B", "Other covariates for the gate; '' for none."),
    "categorical": _flag(List, "A,B", "Numeric covariates that are codes."),
    "rare": _flag(
        float | None, "SHARE", "Drop categories up to this share of any arm, as in 0.05."
    ),
    "standardize": _switch("--standardize", "Give numeric covariates mean 0 and SD 1.", False),
    "missing": _flag(List, "A,COL=B", "More spellings of a missing value."),
    "keep_labels": _flag(List, "A,B", "Labels never to merge or take for missing."),
    "skip_rows": _flag(List, "2,7", "Rows to leave out."),
    "decimal": _flag(Text, "MARK", "The decimal mark: . or ,"),
    "separator": _flag(Text, "CHAR", "One character, or tab."),
    "encoding": _flag(Text, "NAME", "Such as cp1250."),
    "sheet": _flag(Text, "NAME", "The sheet, R data frame, SAS table or zipped file."),
}
_REQUIRED = {
    "outcome": Annotated[str, option("COL", "The outcome: a measurement, a count, or yes and no.")],
    "treatment": Annotated[str, option("COL", "The column that names each row's arm.")],
    "covariates": Annotated[list[str], option("A,B", "The covariates; '' for none.")],
}


def takes_table(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags of a table and its model. They arrive in its `**given`."""
    file, *own, _ = inspect.signature(command).parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    required = [
        inspect.Parameter(name, keyword, annotation=kind) for name, kind in _REQUIRED.items()
    ]
    shared = [
        inspect.Parameter(name, keyword, annotation=kind, default=default)
        for name, (kind, default) in (_MODEL | _TABLE).items()
    ]
    own = [each.replace(kind=keyword) for each in own]
    vars(command)["__signature__"] = inspect.Signature([file, *required, *own, *shared])
    return command


def request_of(given: Mapping[str, Any]) -> "Request":
    """What a command's arguments ask of the table."""
    from lvsim.data.request import Request, validated

    return validated(Request, {name: _split(given[name]) for name in Request.model_fields})


def model_of(given: Mapping[str, Any]) -> dict[str, Any]:
    """A command's arguments about the model, as a study's method table would hold them."""
    model = {name: _split(given[name]) for name in _MODEL}
    for name in ("floor", "ceiling"):
        with suppress(TypeError, ValueError):
            model[name] = float(model[name])
    # Where a list may stand, these words alone are rules and not entries.
    return {name: each[0] if each in (["auto"], ["none"]) else each for name, each in model.items()}


def _split(values: Any) -> Any:
    """The entries of comma lists. One that holds a comma is quoted, as in a CSV file."""
    if not isinstance(values, list):
        return values
    lists = csv.reader((" ".join(value.splitlines()) for value in values), skipinitialspace=True)
    return [entry.strip() for entries in lists for entry in entries if entry.strip()]
