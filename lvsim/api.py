"""Running, loading, merging and debugging studies: the harness joined to the report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from lvsim.adapter.study import build_study
from lvsim.errors import InputError, check_choice, check_count
from lvsim.harness.run.backlog import Shard
from lvsim.harness.run.job import Job, command_for, running
from lvsim.harness.run.progress import warn
from lvsim.harness.run.replication import replay
from lvsim.harness.spec.grid import describe_cell, select_some
from lvsim.harness.spec.studyfile import read_study
from lvsim.harness.store.folder import Store, writing
from lvsim.harness.store.merge import check_same_inputs, check_same_study, merge_into
from lvsim.provenance import describe
from lvsim.report.ledger import check_folder
from lvsim.reporting import update_report
from lvsim.results import Results
from lvsim.scenarios import Data

if TYPE_CHECKING:
    from lvsim.analysis import DataResults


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
) -> "Results | DataResults":
    """Run a study: compute the replications that `out` lacks, and write the report.

    Parameters
    ----------
    study : str, Path or dict
        A bundled study's name, a TOML file, or a dict with that file's keys, in which a function
        may stand for "my_file:function".
    out : str or Path, optional
        The folder of the store and the report; by default results/<name>.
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

    Returns
    -------
    Results
        All that `out` holds of the study. A study of real data gives `DataResults` instead.

    Examples
    --------
    >>> study = {"scenario": "paper", "grid": {"n": [500]}, "methods": {"stable": {}}}
    >>> lvsim.run(study, "results/first", replications=20).summary()
    """
    tables, path = read_study(study)
    if not isinstance(only, Mapping | None):
        raise InputError(f"only must be a dict such as {{'n': 500}}, not {only!r}.")
    command = command_for("run", study, only or {}, replications=replications, seed=seed)
    if "data" in tables:
        if only or shard or scheduler:
            raise InputError("A study of real data takes no --only, --shard or --scheduler.")
        from lvsim.analysis import run_data_study

        return run_data_study(
            dict(tables),
            source=path or Path("study.toml"),
            out=None if out is None else Path(out).expanduser(),
            seed=seed,
            workers=workers,
            resamples=replications,
            report=report,
            quiet=quiet,
            command=command,
        )

    built = build_study(tables, path, seed=seed, replications=replications)
    job = Job(built, only or {}, Shard.parse(shard), workers, scheduler, quiet)
    part = f"-shard-{job.shard.number}-of-{job.shard.count}" if job.shard.count > 1 else ""
    folder = Path("results", built.spec.name + part) if out is None else Path(out).expanduser()
    if report:
        check_folder(folder)
    source = str(study) if path else None
    with running(folder) as (store, signals):
        job.fill(store, source, describe(command, built.spec.seed), signals)
        return _conclude(store, report, workers)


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
        "estimates", "fits", "traces", "summary", "paired" or "warnings", as `Results` gives it.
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
    built = build_study(*read_study(study), seed=seed)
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
    return Rebuilt(*replay(chosen, fitted, built.recorder, replication))


def _conclude(
    store: Store, report: bool, workers: int | None = None, trusted: bool = True
) -> Results:
    results = Results(store, trusted)
    results.save_measures()
    if report:
        results.digest = update_report(store, results, workers=workers)
    return results
