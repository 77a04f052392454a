"""Running, loading, merging and debugging studies: the harness joined to the report."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from lvsim.adapter.methods import BuiltInMethod
from lvsim.adapter.study import build_study
from lvsim.errors import InputError, check_choice, check_count
from lvsim.harness.run.backlog import Shard
from lvsim.harness.run.job import Job, command_for, running
from lvsim.harness.run.progress import warn
from lvsim.harness.run.replication import replay
from lvsim.harness.spec.grid import describe_cell, select_some
from lvsim.harness.spec.study import Study
from lvsim.harness.store.archive import edits
from lvsim.harness.store.folder import Store, writing
from lvsim.harness.store.merge import check_same_inputs, check_same_study, merge_into
from lvsim.harness.store.opening import Opened, open_study
from lvsim.harness.usercode.fingerprint import copied_from
from lvsim.provenance import describe
from lvsim.report.ledger import check_folder
from lvsim.reporting import update_report
from lvsim.results import Results
from lvsim.scenarios import Data

if TYPE_CHECKING:
    from lvsim.analysis import DataResults
    from lvsim.harness.forecast.result import Forecast


class Rebuilt(NamedTuple):
    """What `lvsim.rebuild` returns.

    Attributes
    ----------
    data
        What the scenario returned.
    fit
        What the method returned for these data, or None if no method was named.

    Examples
    --------
    >>> data, fit = lvsim.rebuild("doses.toml", 7, method="stable", n=400, gap=3)
    """

    data: Data
    fit: Any


def run(
    study: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    replications: int | None = None,
    seed: int | None = None,
    only: Mapping[str, Any] | None = None,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    scheduler: Any = None,
    report: bool = True,
    quiet: bool = False,
    retry_failed: bool = False,
    set: Mapping[str, Any] | None = None,
) -> "Results | DataResults":
    """Run a study: compute the replications that `out` lacks, and write the report.

    Parameters
    ----------
    study : str, Path or dict
        A bundled study's name, a TOML file, or a dict with that file's keys, in which a function
        may stand for "my_file:function". The folder of an earlier run stands in for its study's
        file, with that run's seed and replications. This runs the code that the folder holds.
    out : str or Path, optional
        The folder of the store and the report; by default results/<name>, or the earlier run's.
    replications, seed : int, optional
        In place of the study's own.
    only : dict, optional
        The cells or methods to keep, such as `{"n": [500, 1000], "method": "stable"}`.
    workers : int, optional
        The number of local processes; by default one per core.
    shard : str or (int, int), optional
        The part to run, such as "3/8". `lvsim.merge` joins the parts.
    scheduler : str or distributed.Client, optional
        A Dask scheduler to run on, in place of local processes.
    report : bool
        Whether to write the tables, figures and page.
    quiet : bool
        Whether to hide the progress bar.
    retry_failed : bool
        Whether to run the stored fits that failed again, on the same data, and no others.
    set : dict, optional
        Values for keys of the grid, in place of the study's or as new keys, such as `{"snr": 2}`.
        The folder records them.

    Returns
    -------
    Results
        All that `out` holds of the study. A study of real data gives `DataResults` instead.

    Examples
    --------
    >>> study = {"scenario": "paper", "grid": {"n": [500]}, "methods": {"stable": {}}}
    >>> lvsim.run(study, "results/first", replications=20).summary()
    """
    opened = open_study(study, seed, replications, warn, set)
    only = _check_only(only)
    command = command_for(
        "run", study, only, opened.settings, replications=opened.replications, seed=opened.seed
    )
    if "data" in opened.tables:
        if shard or scheduler:
            raise InputError("A study of real data takes no --shard or --scheduler.")
        if retry_failed:
            raise InputError("A study of real data stores no fits. Leave out --retry-failed.")
        from lvsim.analysis import run_data_study

        return run_data_study(
            dict(opened.tables),
            source=opened.path or Path("study.toml"),
            out=None if out is None else Path(out).expanduser(),
            seed=seed,
            only=only,
            workers=workers,
            resamples=replications,
            report=report,
            quiet=quiet,
            command=command,
        )

    job, folder = _job(opened, out, only, shard, workers, scheduler, quiet, retry_failed)
    if report:
        check_folder(folder)
    if retry_failed:
        Store.existing(folder)
    with running(folder) as (store, signals):
        job.fill(store, opened.source, describe(command, job.study.spec.seed), signals)
        return _conclude(store, report, workers)


def forecast(
    study: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    replications: int | None = None,
    seed: int | None = None,
    only: Mapping[str, Any] | None = None,
    workers: int | None = 1,
    shard: str | tuple[int, int] | None = None,
    quiet: bool = False,
    retry_failed: bool = False,
    set: Mapping[str, Any] | None = None,
) -> "Forecast":
    """Check a study, and tell from a short pilot what its missing work needs. Nothing is stored.

    Parameters
    ----------
    study, out, replications, seed, only, shard, retry_failed, set
        As for `lvsim.run`. What `out` holds already is left out of the forecast.
    workers : int or None
        The number of workers that the run will have. None means one per core.
    quiet : bool
        Whether to hide the notice that kernels are being compiled.

    Returns
    -------
    Forecast
        Its `seconds`, `bytes` and `memory`, with the frames `costs`, `precision` and `failures`.

    Examples
    --------
    >>> print(lvsim.forecast("paper", workers=2))
    """
    from lvsim.harness.forecast.projection import project

    began = time.monotonic()
    opened = open_study(study, seed, replications, warn, set)
    if "data" in opened.tables:
        raise InputError("A study of real data has no replications to forecast. Just run it.")
    job, folder = _job(opened, out, _check_only(only), shard, workers, None, quiet, retry_failed)
    return project(job, Store.for_planning(folder), began)


def load(out: str | Path) -> Results:
    """Open the results of a run, finished or not.

    Parameters
    ----------
    out : str or Path
        The folder that `lvsim.run` or `lvsim.merge` wrote.

    Returns
    -------
    Results
        Its `notices` say whether any work is missing.

    Examples
    --------
    >>> lvsim.load("results/paper").summary()
    """
    return Results(Store.existing(Path(out).expanduser()))


def export(
    folder: str | Path, out: str | Path, *, frame: str = "estimates", overwrite: bool = False
) -> int:
    """Write a frame of a run's results for R, Stata or a spreadsheet, in bounded memory.

    Parameters
    ----------
    folder : str or Path
        The folder that `lvsim.run` or `lvsim.merge` wrote.
    out : str or Path
        The file, whose name ends in .csv, .csv.gz or .parquet.
    frame : str
        "estimates", "fits", "traces", "summary", "paired", "warnings" or "tallies".
    overwrite : bool
        Whether to replace a file that exists.

    Returns
    -------
    int
        The number of rows written.

    Examples
    --------
    >>> lvsim.export("results/paper", "estimates.csv.gz")
    """
    from lvsim.report.export import export_frame

    results = load(folder)
    count = export_frame(results, frame, Path(out).expanduser(), overwrite)
    for notice in results.notices:
        warn(notice)
    return count


def merge(
    folders: Sequence[str | Path], out: str | Path, *, report: bool = True, code: bool = True
) -> Results:
    """Join the stores of one study's shards into `out`, counting an overlap once.

    Parameters
    ----------
    folders : list of str or Path
        The shards' folders. They are left as they are.
    out : str or Path
        The folder of the joined store. It may hold rows of the same study already.
    report : bool
        Whether to write the tables, figures and page.
    code : bool
        Whether to work out the study's own `measures`, which runs code that is kept in these
        folders. Give False for folders that you do not trust.

    Returns
    -------
    Results
        The joined results. `missing()` names any work that no shard holds.

    Examples
    --------
    >>> lvsim.merge(["shards/1", "shards/2"], "results/paper")
    """
    if isinstance(folders, str | Path) or not folders:
        raise InputError("Give a list of the folders to merge.")
    opened = [Store.existing(Path(folder).expanduser()) for folder in folders]
    sources = list({store.out.resolve(): store for store in opened}.values())
    check_same_study(sources)
    out = Path(out).expanduser()
    if report:
        check_folder(out)
    with writing(out) as store:
        check_same_study([store, *sources])
        if apart := check_same_inputs([store, *sources]):
            warn(
                f"{apart[0].out} shares no result with the other folders, so nothing shows that "
                f"your functions met the same data files and packages. Run the study in {out} "
                "to check that."
            )
        for message in store.set_aside_damaged():
            warn(message)
        for changed in filter(None, map(edits, [store, *sources])):
            warn(f"{changed[0]} That copy of the study is not passed on.")
        overlap = merge_into(store, sources)
        for path in (path for source in sources for path in source.damaged):
            if path.name not in store.chunk_names:
                warn(f"The chunk {path} is damaged and was left out.")
        if overlap:
            warn(f"{overlap:,} fits were stored more than once, and count once.")
        if code and store.manifest and store.manifest.measures:
            warn(
                f"Running the code of the measures {', '.join(map(repr, store.manifest.measures))}"
                ", which is kept in the merged folders. --no-code merges without it."
            )
        return _conclude(store, report, trusted=code)


def rebuild(
    study: str | Path | Mapping[str, Any],
    replication: int,
    /,
    *,
    method: str | None = None,
    seed: int | None = None,
    trace: bool = False,
    **cell: Any,
) -> Rebuilt:
    """Draw one replication's data again and apply `method`, here, where a debugger can follow.

    Parameters
    ----------
    study : str, Path or dict
        As for `lvsim.run`.
    replication : int
        Its number, counted from 0.
    method : str, optional
        The method to apply. An exception that it raises is not caught.
    seed : int, optional
        The run's seed, if that was not the study's own.
    trace : bool
        Whether a built-in `method` is to record the course of its fit, as with `trace = true`.
    **cell
        Enough grid values to name one cell.

    Returns
    -------
    Rebuilt
        The data, and what the method returned for them.

    Examples
    --------
    >>> cell = {"n": 500, "p": 10, "snr": 5, "versions": "2x2"}
    >>> data, fit = lvsim.rebuild("paper", 7, method="algorithm1", **cell)
    """
    opened = open_study(study, seed, None, warn)
    built = _build(opened._replace(replications=None))
    replication = check_count("replication", replication, least=0)
    positions, _ = select_some([each.labels for each in built.cells], built.methods, cell)
    if len(positions) > 1:
        raise InputError(
            f"{len(positions)} cells match. Name one by its grid values, "
            f"such as {describe_cell(built.cells[positions[0]].labels)}."
        )
    chosen = built.cells[positions[0]]
    fitted = (
        None if method is None else built.methods[check_choice("method", method, built.methods)]
    )
    if trace:
        if not isinstance(fitted, BuiltInMethod):
            raise InputError(
                "Only a built-in method or solver has a trace. Name one with `method`, or leave "
                "out `trace`."
            )
        fitted = replace(fitted, options=replace(fitted.options, trace=True))
    return Rebuilt(*replay(chosen, fitted, built.recorder, replication))


def _check_only(only: Any) -> Mapping[str, Any]:
    if not isinstance(only, Mapping | None):
        raise InputError(f"only must be a dict such as {{'n': 500}}, not {only!r}.")
    return only or {}


def _build(opened: Opened) -> Study:
    with copied_from(opened.origin):
        tables, path = opened.tables, opened.path
        return build_study(tables, path, seed=opened.seed, replications=opened.replications)


def _job(
    opened: Opened,
    out: str | Path | None,
    only: Mapping[str, Any],
    shard: str | tuple[int, int] | None,
    workers: int | None,
    scheduler: Any,
    quiet: bool,
    retry_failed: bool,
) -> tuple[Job, Path]:
    """The job, and its folder."""
    built, part = _build(opened), Shard.parse(shard)
    job = Job(built, only, part, workers, scheduler, quiet, retry_failed, opened.draft())
    name = built.spec.name + (f"-shard-{part.number}-of-{part.count}" if part.count > 1 else "")
    usual = opened.store.out if opened.store else Path("results", name)
    return job, usual if out is None else Path(out).expanduser()


def _conclude(
    store: Store, report: bool, workers: int | None = None, trusted: bool = True
) -> Results:
    results = Results(store, trusted)
    results.save_measures()
    if report:
        results.digest = update_report(store, results, workers=workers)
    return results
