"""The options that `lvsim fit` and `lvsim plan` share: a table, its columns and its model."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from lvsim.data.request import Request


def option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


List = list[str] | None
Text = str | None

File = Annotated[Path, typer.Argument(help="CSV, Excel, Stata, SPSS, SAS, R, Parquet, ...")]
OutcomeColumn = Annotated[str, option("COL", "The outcome: a measurement, a count, or yes and no.")]
TreatmentColumn = Annotated[str, option("COL", "The column that names each row's arm.")]
Covariates = Annotated[list[str], option("A,B", "The covariates; '' for none.")]
Control = Annotated[Text, option("ARM", "The arm to take effects against. [default: the first]")]
GateCovariates = Annotated[List, option("A,B", "Other covariates for the gate; '' for none.")]
Cluster = Annotated[Text, option("COL", "The column of clusters.")]

FamilyName = Annotated[
    Text,
    option("NAME", "auto, normal, student, skewed, gamma, poisson, negative_binomial or binomial."),
]
Trials = Annotated[Text, option("COL", "Each row's number of trials, or one number for all.")]
Exposure = Annotated[Text, option("COL", "Each row's exposure, for a count.")]
Spike = Annotated[Text, option("VALUE", "A value at which outcomes pile up; auto; or none.")]
Curves = Annotated[List, option("A,B*C", "Covariates with a spline, and products; auto; or none.")]
ShareCurves = Annotated[
    bool, typer.Option("--share-curves/--no-share-curves", help="Whether versions share a curve.")
]
MaxVersions = Annotated[int | None, option("K", "The most that auto tries.")]
Starts = Annotated[int | None, option("N", "Starts for each arm.")]
MaxIter = Annotated[int | None, option("N", "Iterations for each start.")]
Seed = Annotated[int, option("S", "The seed of all that is random.")]

Categorical = Annotated[List, option("A,B", "Numeric covariates that are codes.")]
Rare = Annotated[
    float | None, option("SHARE", "Drop categories up to this share of any arm, as in 0.05.")
]
Standardize = Annotated[
    bool, typer.Option("--standardize", help="Give numeric covariates mean 0 and SD 1.")
]
Missing = Annotated[List, option("A,COL=B", "More spellings of a missing value.")]
KeepLabels = Annotated[List, option("A,B", "Labels never to merge or take for missing.")]
SkipRows = Annotated[List, option("2,7", "Rows to leave out.")]
Decimal = Annotated[Text, option("MARK", "The decimal mark: . or ,")]
Separator = Annotated[Text, option("CHAR", "One character, or tab.")]
Encoding = Annotated[Text, option("NAME", "Such as cp1250.")]
Sheet = Annotated[Text, option("NAME", "The sheet, R data frame or zipped file.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]


def request_of(given: Mapping[str, Any]) -> "Request":
    """What a command's arguments ask of the table."""
    from lvsim.data.request import Request, validated

    return validated(Request, {name: _split(given[name]) for name in Request.model_fields})


def model_of(given: Mapping[str, Any]) -> dict[str, Any]:
    """A command's arguments about the model, as a study's method table would hold them."""
    names = ("control", "family", "spike", "share_curves", "max_versions", "starts", "max_iter")
    curves = _split(given["curves"])
    return {name: given[name] for name in names} | {
        "curves": curves[0] if curves in (["auto"], ["none"]) else curves
    }


def _split(values: Any) -> Any:
    """The entries of comma lists. One that holds a comma is quoted, as in a CSV file."""
    if not isinstance(values, list):
        return values
    lists = csv.reader((" ".join(value.splitlines()) for value in values), skipinitialspace=True)
    return [entry.strip() for entries in lists for entry in entries if entry.strip()]
