"""`lvsim fit`: the hidden versions in a user's own table."""

import csv
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from lvsim.errors import check_count


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def _split(values: list[str] | None) -> list[str] | None:
    """The entries of comma lists. One that holds a comma is quoted, as in a CSV file."""
    if values is None:
        return None
    lists = csv.reader((" ".join(value.splitlines()) for value in values), skipinitialspace=True)
    return [entry.strip() for entries in lists for entry in entries if entry.strip()]


def fit_command(
    file: Annotated[Path, typer.Argument(help="CSV, Excel, Stata, SPSS, SAS, R, Parquet, ...")],
    outcome: Annotated[str, _option("COL", "The column of the continuous outcome.")],
    treatment: Annotated[str, _option("COL", "The column that names each row's arm.")],
    covariates: Annotated[list[str], _option("A,B", "The covariates; '' for none.")],
    versions: Annotated[
        str, _option("SPEC", "auto, 2, one number per arm (1,2), or control=1,drug=2.")
    ] = "auto",
    method: Annotated[str, _option("NAME", "A method from `lvsim list`.")] = "stable",
    gate_covariates: Annotated[
        list[str] | None, _option("A,B", "Other covariates for the gate; '' for none.")
    ] = None,
    cluster: Annotated[str | None, _option("COL", "The column of clusters.")] = None,
    bootstrap: Annotated[int, _option("B", "Take intervals from B resamples.")] = 0,
    sensitivity: Annotated[
        bool,
        typer.Option(
            "--sensitivity", help="Choose versions again without skewness or cluster means."
        ),
    ] = False,
    max_versions: Annotated[int | None, _option("K", "The most that auto tries.")] = None,
    starts: Annotated[int | None, _option("N", "Starts for each arm.")] = None,
    max_iter: Annotated[int | None, _option("N", "Iterations for each start.")] = None,
    seed: Annotated[int, _option("S", "The seed of the starts and resamples.")] = 0,
    workers: Annotated[int | None, _option("N", "Processes for the bootstrap.")] = None,
    categorical: Annotated[
        list[str] | None, _option("A,B", "Numeric covariates that are codes.")
    ] = None,
    rare: Annotated[
        float | None, _option("SHARE", "Drop categories up to this share of any arm, as in 0.05.")
    ] = None,
    standardize: Annotated[
        bool, typer.Option("--standardize", help="Give numeric covariates mean 0 and SD 1.")
    ] = False,
    missing: Annotated[
        list[str] | None, _option("A,COL=B", "More spellings of a missing value.")
    ] = None,
    keep_labels: Annotated[
        list[str] | None, _option("A,B", "Labels never to merge or take for missing.")
    ] = None,
    skip_rows: Annotated[list[str] | None, _option("2,7", "Rows to leave out.")] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark: . or ,")] = None,
    separator: Annotated[str | None, _option("CHAR", "One character, or tab.")] = None,
    encoding: Annotated[str | None, _option("NAME", "Such as cp1250.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet, R data frame or zipped file.")] = None,
    out: Annotated[
        Path | None, _option("DIR", "Write tables, figures and index.html here.")
    ] = None,
    estimator: Annotated[
        str | None, _option("NAME", "The one to report: ht, hajek, gformula or aipw.")
    ] = None,
    level: Annotated[float, _option("P", "The intervals' coverage.")] = 0.95,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Look for hidden versions of a treatment in a table of your own."""
    from lvsim.analysis.data_study import analyse
    from lvsim.analysis.data_studyfile import Plan, read_step
    from lvsim.data.prepare.prepared import prepare
    from lvsim.data.request import Request, validated
    from lvsim.model.inference.bootstrap import MAX_RESAMPLES
    from lvsim.report.ledger import check_folder

    request = validated(
        Request,
        {
            "outcome": outcome,
            "treatment": treatment,
            "covariates": _split(covariates),
            "gate_covariates": _split(gate_covariates),
            "cluster": cluster,
            "categorical": _split(categorical),
            "rare": rare,
            "standardize": standardize,
            "missing": _split(missing),
            "keep_labels": _split(keep_labels),
            "skip_rows": _split(skip_rows),
            "decimal": decimal,
            "separator": separator,
            "encoding": encoding,
            "sheet": sheet,
        },
    )
    resamples = check_count("--bootstrap", bootstrap, least=0, most=MAX_RESAMPLES)
    settings = {"name": "fit", "seed": seed, "replications": resamples, "level": level, "data": {}}
    plan = validated(Plan, settings)
    table = {
        "base": method,
        "versions": versions,
        "estimator": estimator,
        "sensitivity": sensitivity,
        "max_versions": max_versions,
        "starts": starts,
        "max_iter": max_iter,
    }
    steps = {method: read_step(method, table, seed)}
    if out is not None:
        check_folder(out)
    command = shlex.join(["lvsim", *sys.argv[1:]])
    design = prepare(file, request)
    print(analyse(design, plan, steps, out=out, workers=workers, quiet=quiet, command=command))
