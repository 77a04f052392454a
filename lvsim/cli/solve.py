"""The command `lvsim solve`."""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

from lvsim.cli.studies import NoReport, Only, Quiet, Scheduler, Seed, StudyName, Workers, parse_only
from lvsim.errors import InputError


def solve_command(
    study: StudyName,
    vary: Annotated[str, Option(metavar="KEY", help="The scenario's parameter to solve for.")],
    between: Annotated[tuple[str, str], Option(metavar="LOW HIGH", help="The range to search.")],
    target: Annotated[float, Option(metavar="VALUE", help="What the measure should reach.")],
    measure: Annotated[
        str, Option(metavar="NAME", help="A measure of the summary, or one of the study's own.")
    ] = "rejection",
    estimand: Annotated[
        str | None, Option(metavar="NAME", help="Solve for this estimand alone.")
    ] = None,
    estimator: Annotated[
        str | None, Option(metavar="NAME", help="In place of each method's own.")
    ] = None,
    tolerance: Annotated[
        float, Option(metavar="SHARE", help="How far the interval may reach to each side.")
    ] = 0.02,
    integer: Annotated[
        bool | None,
        Option(
            "--integer/--real",
            help="Whether the parameter is a whole number. [default: inferred]",
            show_default=False,
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where results go. [default: results/<name>-solve-<KEY>]"),
    ] = None,
    replications: Annotated[
        int | None, Option(metavar="N", help="The most for one answer. [default: 100000]")
    ] = None,
    seed: Seed = None,
    only: Only = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_report: NoReport = False,
    quiet: Quiet = False,
) -> None:
    """Find the value of a parameter, such as n, at which a measure reaches a target.

    It gives that value with a 95% interval, for each remaining cell, method and estimand. The
    same command resumes an interrupted search.

    \b
    Examples:
      lvsim solve t_tests.toml --vary n --between 5 500 --measure rejection --target 0.8
      lvsim solve t_tests.toml --vary gap --between 0 2 --target 0.9 --only method=welch
    """
    from lvsim.report.solution.record import sentences
    from lvsim.solving.solver import UnsolvedWarning, solve

    with warnings.catch_warnings(action="ignore", category=UnsolvedWarning):
        answers = solve(
            study,
            out,
            vary=vary,
            between=(_number(between[0]), _number(between[1])),
            target=target,
            measure=measure,
            estimand=estimand,
            estimator=estimator,
            tolerance=tolerance,
            integer=integer,
            replications=replications,
            seed=seed,
            only=parse_only(only),
            workers=workers,
            scheduler=scheduler,
            report=not no_report,
            quiet=quiet,
        )
    print("\n".join(sentences(answers)))
    if not no_report:
        print(f"\nReport: {Path(answers.attrs['out'], 'index.html')}")


def _number(text: str) -> float:
    """An int if it is written as one, since that tells a count from a real parameter."""
    try:
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    except ValueError:
        raise InputError(f"--between takes two numbers, such as 5 500, not {text!r}.") from None
