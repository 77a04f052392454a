"""The commands that run a study and look after its store."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lvsim.errors import InputError

if TYPE_CHECKING:
    from lvsim.results import Results

Folder = Annotated[Path, Argument(metavar="DIR", help="The folder that `lvsim run` wrote.")]
NoReport = Annotated[bool, Option("--no-report", help="Write the store and nothing else.")]
StudyName = Annotated[
    str, Argument(metavar="STUDY", help="A bundled study (see `lvsim list`) or a TOML file.")
]
Seed = Annotated[int | None, Option(metavar="S", help="In place of the study's seed.")]
Only = Annotated[
    list[str] | None,
    Option(metavar="KEY=VALUE", help="Keep one value of a grid key, or one method. Repeatable."),
]
Workers = Annotated[
    int | None, Option(metavar="N", help="Local worker processes. [default: one per core]")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]


def run_command(
    study: Annotated[
        str,
        Argument(
            metavar="STUDY",
            help="A bundled study (see `lvsim list`), a TOML file, or an earlier run's folder.",
        ),
    ],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where results go. [default: results/<name>]")
    ] = None,
    replications: Annotated[
        int | None,
        Option(metavar="N", help="Per cell, in place of the study's; for real data, resamples."),
    ] = None,
    seed: Seed = None,
    only: Only = None,
    workers: Workers = None,
    shard: Annotated[
        str | None,
        Option(metavar="I/N", help="Run part I of N, counted from 1; join with `lvsim merge`."),
    ] = None,
    scheduler: Scheduler = None,
    no_report: NoReport = False,
    quiet: Quiet = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Forecast the time, disk and memory from a short pilot.")
    ] = False,
    retry_failed: Annotated[
        bool, Option("--retry-failed", help="Run the failed fits again, and no others.")
    ] = False,
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="Replace a grid key's values, or add the key. Given twice, it keeps both values.",
        ),
    ] = None,
) -> None:
    """Run a study and write its tables, figures and page.

    Finished work is stored as it arrives, so the same command resumes an interrupted run, and
    after a change to the study it computes only what is new. A run's folder holds its study and
    code: naming it goes on with that run, and runs that code.

    \b
    Examples:
      lvsim run paper
      lvsim run paper --dry-run
      lvsim run paper --only n=500 --only versions=2x2 --replications 20
      lvsim run replication --set snr=2 --only versions=2x2 --out snr-2
      lvsim run my_study.toml --shard 3/8 --out shards/3 --no-report
    """
    chosen = parse_only(only)

    from lvsim.api import forecast, run
    from lvsim.results import Results

    options: dict[str, Any] = {"replications": replications, "seed": seed, "only": chosen}
    options["set"] = parse_set(settings)
    options |= {"workers": workers, "shard": shard, "quiet": quiet, "retry_failed": retry_failed}
    if dry_run:
        if scheduler:
            raise InputError(
                "The pilot of --dry-run runs on this machine. In place of --scheduler, give the "
                "cluster's number of workers with --workers."
            )
        print(forecast(study, out, **options))
        return
    results = run(study, out, scheduler=scheduler, report=not no_report, **options)
    if isinstance(results, Results):
        _show(results)
    else:
        print(results)


def report_command(folder: Folder) -> None:
    """Write the tables, figures and page again, from the store alone."""
    from lvsim.harness.store.folder import Store
    from lvsim.reporting import update_report
    from lvsim.results import Results

    store = Store.existing(folder)
    results = Results(store)
    results.digest = update_report(store, results, force=True)
    _show(results)


def status_command(folder: Folder) -> None:
    """Show whether a run is alive, and its done, failed and missing work.

    While the run goes on, this also gives its rate and the time left.
    """
    from lvsim.harness.store.folder import Store
    from lvsim.harness.store.status import describe_status

    print(describe_status(Store.existing(folder)))


def export_command(
    folder: Folder,
    out: Annotated[Path, Option(metavar="FILE", help="A .csv, .csv.gz or .parquet file.")],
    frame: Annotated[
        str,
        Option(
            metavar="NAME", help="estimates, fits, traces, summary, paired, warnings or tallies."
        ),
    ] = "estimates",
    overwrite: Annotated[bool, Option("--overwrite", help="Replace FILE if it exists.")] = False,
) -> None:
    """Write a frame of the results for R, Stata or a spreadsheet.

    It runs none of the study's code, and can be used while the run goes on.
    """
    from lvsim.api import export

    print(f"Wrote {export(folder, out, frame=frame, overwrite=overwrite):,} rows to {out}.")


def merge_command(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="The shards' folders.")],
    out: Annotated[Path, Option(metavar="DIR", help="Where the joined results go.")],
    no_report: NoReport = False,
    no_code: Annotated[
        bool, Option("--no-code", help="Run no code from the folders: leave own measures empty.")
    ] = False,
) -> None:
    """Join the shards of one study, and name any work that is missing.

    If the study has measures of its own, their code is kept in the folders, and merging runs it.
    Give --no-code for folders that you do not trust.
    """
    from lvsim.api import merge

    results = merge(folders, out, report=not no_report, code=not no_code)
    _show(results)
    if missing := results.missing():
        print(missing)


def parse_only(only: list[str] | None) -> dict[str, list[str]]:
    """The values of `--only`, by key."""
    return _by_key("--only", only)


def parse_set(settings: list[str] | None) -> dict[str, list[Any]]:
    """The values of `--set`, by key."""
    from lvsim.harness.spec.settings import read_value

    given = _by_key("--set", settings)
    for key, texts in given.items():
        for text in texts:
            if read_value(text) == text.strip() and ("," in text or not text.strip()):
                raise InputError(
                    f"--set {key}={text} is not one value. Give --set once for each, as in "
                    "--set n=500 --set n=1000. A list is written [2,3], and a text with a comma "
                    "goes in double quotes."
                )
    return {key: list(map(read_value, texts)) for key, texts in given.items()}


def _by_key(flag: str, pairs: list[str] | None) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for pair in pairs or []:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"{flag} takes KEY=VALUE, such as n=500, not {pair!r}.")
        values.setdefault(key.strip(), []).append(value)
    return values


def _show(results: "Results") -> None:
    print(results.digest or results)
    for notice in results.notices:
        if notice not in results.digest:
            print(notice, file=sys.stderr)
    if results.digest and results.cells():
        print(f"\nReport: {results.out / 'index.html'}")
