"""`lvsim.solve`."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from lvsim.errors import InputError, check_count, check_number
from lvsim.harness.run.backlog import Shard
from lvsim.harness.run.job import Job, command_for, running
from lvsim.harness.spec.studyfile import MAX_REPLICATIONS, read_study
from lvsim.provenance import describe
from lvsim.report.ledger import check_folder
from lvsim.report.solution.record import Solution, sentences
from lvsim.reporting import keep_solution, update_report
from lvsim.solving.answers import answer_frame, is_doubtful, tried_frame
from lvsim.solving.question import ask
from lvsim.solving.rounds import Rounds
from lvsim.solving.search import LEAST_BUDGET, CrossingSearch

_BUDGET = 100_000


class UnsolvedWarning(UserWarning):
    """An answer of `solve` has another status than "solved", or leaves many replications out."""


def solve(
    study: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    vary: str,
    between: tuple[float, float],
    target: float,
    measure: str = "rejection",
    estimand: str | None = None,
    estimator: str | None = None,
    tolerance: float = 0.02,
    integer: bool | None = None,
    replications: int | None = None,
    seed: int | None = None,
    only: Mapping[str, Any] | None = None,
    workers: int | None = None,
    shard: None = None,
    scheduler: Any = None,
    report: bool = True,
    quiet: bool = False,
) -> pd.DataFrame:
    """Find the value of a parameter, such as n, at which a measure reaches a target.

    The search scans the range, and then spends its replications near the answer. They are stored
    as in `lvsim.run`, so the same call resumes it. An answer that is not solved gives a warning.

    Parameters
    ----------
    study : str, Path or dict
        As for `lvsim.run`. Its values of `vary`, its `replications` and its `target` are not used.
    out : str or Path, optional
        The folder of the store and the report; by default results/<name>-solve-<vary>.
    vary : str
        A numeric parameter of the scenario.
    between : (number, number)
        The range to search.
    target : float
        The value that the measure should reach, from below or from above.
    measure : str
        Any measure of the summary that has a Monte Carlo error, the study's own among them.
    estimand, estimator : str, optional
        Whose measure it is. By default every named estimand is solved for or, in a study of ψ,
        every contrast under the method's own estimator.
    tolerance : float
        The search stops when its interval reaches about this share of the answer to each side.
    integer : bool, optional
        Whether `vary` is a whole number. By default the scenario's annotation decides. Without
        one it is whole if the ends of `between` are ints more than 5 apart, and neither its
        default nor a value in the study is a float.
    replications : int, optional
        The most that one answer may take, over all the values tried; by default 100,000.
    seed, only, workers, scheduler, report, quiet
        As for `lvsim.run`.
    shard : None
        A search cannot be sharded. Split it with `only`.

    Returns
    -------
    DataFrame
        A row for each remaining cell, method and estimand. `value` is the answer, and `lower` and
        `upper` are its 95% limits. For a whole number it is the first at which the measure has
        reached the target, and `crossing` is that before rounding. `status` is "solved",
        "imprecise", "out of range", "not monotone", "undecided" or "failed", and `note` says the
        same in words. `replications` counts those spent, and `failed` those that the measure
        leaves out.

    Examples
    --------
    >>> found = lvsim.solve("t_tests.toml", vary="n", between=(5, 500), target=0.8)
    >>> found[["method", "value", "lower", "upper"]]
    """
    if shard is not None:
        raise InputError(
            "A search cannot be sharded, since each round depends on all the rows before it. "
            "Use --scheduler, or split the cells with --only."
        )
    if not isinstance(only, Mapping | None):
        raise InputError(f"only must be a dict such as {{'method': 'welch'}}, not {only!r}.")
    budget = _BUDGET if replications is None else replications
    budget = check_count("replications", budget, least=LEAST_BUDGET, most=MAX_REPLICATIONS)
    tolerance = check_number("tolerance", tolerance, positive=True)
    tables, path = read_study(study)
    question = ask(tables, path, seed, vary, between, measure, target, integer)
    if vary in (only or {}):
        raise InputError(f"only cannot fix {vary!r}, which is being solved for. Narrow between.")
    job = Job(question.base, only or {}, Shard(), workers, scheduler, quiet)
    name, span = question.base.spec.name, question.span
    folder = Path("results", f"{name}-solve-{vary}") if out is None else Path(out).expanduser()
    if report:
        check_folder(folder, ["index.html", "solution.csv"])

    chosen = {"estimand": estimand, "estimator": estimator}
    options: dict[str, Any] = {
        "vary": vary,
        "between": (span.low, span.high),
        "measure": measure,
        "target": target,
    }
    options |= {**chosen, "tolerance": tolerance, "replications": replications, "seed": seed}
    command = command_for("solve", study, only or {}, **options)
    if path and integer is not None:
        command += " --integer" if integer else " --real"
    provenance = describe(command, question.base.spec.seed)
    with running(folder) as (store, signals):
        rounds = Rounds(question, job, store, str(study) if path else None, provenance)
        every = rounds.run(
            partial(CrossingSearch, span, question.target, tolerance, budget), chosen, signals
        )
        rounds.results.save_measures()
        answers = answer_frame(question, every)
        solution = Solution(
            vary,
            measure,
            question.target,
            span.whole,
            span.logarithmic,
            answers,
            tried_frame(every),
        )
        keep_solution(store, solution)
        if report:
            update_report(store, rounds.results)
    for line, series in zip(sentences(answers), every, strict=True):
        if is_doubtful(series.search):
            warnings.warn(line, UnsolvedWarning, stacklevel=2)
    answers.attrs["out"] = str(folder)
    return answers
