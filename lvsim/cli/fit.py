"""`lvsim fit`: the hidden versions in a user's own table."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from lvsim.cli import table_options as shared
from lvsim.cli.table_options import option
from lvsim.errors import check_count


@shared.takes_table
def fit_command(
    file: shared.File,
    versions: Annotated[
        str, option("SPEC", "auto, bic, 2, one number per arm (1,2), or control=1,drug=2.")
    ] = "auto",
    method: Annotated[str, option("NAME", "A method from `lvsim list`.")] = "stable",
    bootstrap: Annotated[int, option("B", "Take intervals from B resamples.")] = 0,
    sensitivity: Annotated[
        bool,
        typer.Option(
            "--sensitivity", help="Choose versions again without skewness or cluster means."
        ),
    ] = False,
    seed: shared.Seed = 0,
    workers: Annotated[int | None, option("N", "Processes for the bootstrap.")] = None,
    out: Annotated[Path | None, option("DIR", "Write tables, figures and index.html here.")] = None,
    estimator: Annotated[
        str | None, option("NAME", "The one to report: ht, hajek, gformula or aipw.")
    ] = None,
    level: Annotated[float, option("P", "The intervals' coverage.")] = 0.95,
    quiet: shared.Quiet = False,
    intervals: Annotated[
        str | None, option("KIND", "auto, sandwich or posterior, where there is no bootstrap.")
    ] = None,
    details: Annotated[
        bool, typer.Option("--details", help="After the one screen, print all estimates.")
    ] = False,
    target: Annotated[
        str | None,
        option("WHO", "Whom the effects are for: all, treated, treated:ARM, overlap, or a column."),
    ] = None,
    **given: Any,
) -> None:
    """Estimate a treatment's effect in a table of your own, and look for hidden versions."""
    from lvsim.analysis.data_study import analyse
    from lvsim.analysis.data_studyfile import DataStudy, read_step
    from lvsim.data.prepare.prepared import prepare
    from lvsim.data.request import validated
    from lvsim.model.inference.bootstrap import MAX_RESAMPLES
    from lvsim.model.options import sort_target
    from lvsim.report.ledger import check_folder
    from lvsim.report.real_data.terminal import DETAILS, filled

    given = sort_target(given | {"target": target})
    request = shared.request_of(given)
    resamples = check_count("--bootstrap", bootstrap, least=0, most=MAX_RESAMPLES)
    settings = {"name": "fit", "seed": seed, "replications": resamples, "level": level, "data": {}}
    study = validated(DataStudy, settings)
    own = {"base": method, "versions": versions, "estimator": estimator, "sensitivity": sensitivity}
    own |= {"intervals": intervals, "target": given["target"]}
    steps = {method: read_step(method, own | shared.model_of(given), seed)}
    if out is not None:
        check_folder(out)
    command = shlex.join(["lvsim", *sys.argv[1:]])
    design = prepare(file, request)
    results = analyse(design, study, steps, out=out, workers=workers, quiet=quiet, command=command)
    print(results)
    print(f"\n{results.details()}" if details else filled(f"--details adds {DETAILS}."))
