"""Running, loading, merging and debugging studies: the harness joined to the report."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lvsim.errors import InputError, check_choice, check_count
from lvsim.harness.faults import Interrupted, StopSignals
from lvsim.harness.keys import fit_seed
from lvsim.harness.run.backlog import Shard
from lvsim.harness.run.job import Job
from lvsim.harness.run.progress import warn
from lvsim.harness.run.replication import bind, draw
from lvsim.harness.spec.grid import describe_cell, label, select
from lvsim.harness.spec.study import build_study
from lvsim.harness.spec.studyfile import locate, read_toml
from lvsim.harness.store.folder import Store, writing
from lvsim.harness.store.merge import check_same_study, merge_into
from lvsim.harness.summary.results import Results
from lvsim.provenance import describe
from lvsim.report.ledger import check_folder
from lvsim.reporting import update_report
from lvsim.scenarios import Data

StudyLike = str | Path | Mapping[str, Any]


class Rebuilt(NamedTuple):
    """One replication's data, and what the method returned for them."""

    data: Data
    fit: Any


def run(
    study: StudyLike,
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
) -> Any:
    """Compute what `out` lacks of a study, write the report, and return the `Results`.

    `study` is a bundled study's name, a TOML file, or a dict with that file's keys, in which
    functions may stand for "my_file:function". `out` defaults to results/<name>. `only` keeps
    some cells or methods: `{"n": [500, 1000], "method": "stable"}`. `scheduler` is a Dask
    scheduler's address or a `distributed.Client`; without it, `workers` local processes run the
    study, by default one per core. A study of real data returns its analysis instead.
    """
    tables, path = _read(study)
    if not isinstance(only, Mapping | None):
        raise InputError(f"only must be a dict such as {{'n': 500}}, not {only!r}.")
    command = _command(study, only or {}, replications=replications, seed=seed)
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
    with StopSignals() as signals, writing(folder) as store:
        try:
            job.fill(store, source, describe(command, built.spec.seed), signals)
            return _conclude(store, report)
        except KeyboardInterrupt:
            kept = sum(len(store.done(key)) for key in store.stored_keys())
            raise Interrupted(
                f"Interrupted. {kept:,} fits are stored in {folder}. "
                "Run the same command again to resume."
            ) from None


def load(out: str | Path) -> Results:
    """The results in a run's folder, finished or not. See `Results.notices` for which."""
    return Results(Store.existing(Path(out).expanduser()))


def merge(folders: Sequence[str | Path], out: str | Path, *, report: bool = True) -> Results:
    """Join the stores of one study's shards into `out`, counting an overlap once."""
    if isinstance(folders, str | Path) or not folders:
        raise InputError("Give a list of the folders to merge.")
    sources = [Store.existing(Path(folder).expanduser()) for folder in folders]
    check_same_study(sources)
    out = Path(out).expanduser()
    if report:
        check_folder(out)
    with writing(out) as store:
        overlap = merge_into(store, sources)
        for message in store.set_aside_damaged():
            warn(message)
        for path in (path for source in sources for path in source.damaged):
            warn(f"The chunk {path} is damaged and was left out.")
        if overlap:
            warn(f"{overlap:,} fits were stored more than once, and count once.")
        return _conclude(store, report)


def rebuild(
    study: StudyLike,
    replication: int,
    /,
    *,
    method: str | None = None,
    seed: int | None = None,
    **cell: Any,
) -> Rebuilt:
    """Draw one replication's data again and apply `method`, here, where a debugger can follow.

    The keywords name the cell, as in `rebuild("paper", 7, method="algorithm1", n=500, p=10,
    snr=5, versions="2x2")`. Exceptions are not caught. Without `method`, `fit` is None.
    """
    built = build_study(*_read(study), seed=seed)
    replication = check_count("replication", replication, least=0)
    positions, _ = select([each.labels for each in built.cells], built.methods, cell)
    if len(positions) > 1:
        raise InputError(
            f"{len(positions)} cells match. Name one by its grid values, "
            f"such as {describe_cell(built.cells[positions[0]].labels)}."
        )
    chosen = built.cells[positions[0]]
    data = draw(chosen, replication)
    if method is None:
        return Rebuilt(data, None)
    estimator = bind(built.methods[check_choice("method", method, built.methods)])
    return Rebuilt(data, estimator(data, fit_seed(chosen.stream, replication)))


def _conclude(store: Store, report: bool) -> Results:
    results = Results(store)
    if report:
        results.digest = update_report(store, results)
    return results


def _read(study: StudyLike) -> tuple[Mapping[str, Any], Path | None]:
    if isinstance(study, Mapping):
        return study, None
    if not isinstance(study, str | Path):
        raise InputError(f"study must be a name, a TOML file or a dict, not {study!r}.")
    path = locate(study)
    return read_toml(path), path


def _command(study: StudyLike, only: Mapping[str, Any], **options: int | None) -> str:
    """The command that gives these results. It leaves out all that does not affect them."""
    if isinstance(study, Mapping):
        return "lvsim.run(...) from Python"
    words = ["lvsim", "run", Path(study).name if Path(study).is_absolute() else str(study)]
    for name, value in options.items():
        words += [] if value is None else [f"--{name}", str(value)]
    for key, wanted in only.items():
        for value in wanted if isinstance(wanted, list) else [wanted]:
            words += ["--only", f"{key}={label(value)}"]
    return shlex.join(words)
