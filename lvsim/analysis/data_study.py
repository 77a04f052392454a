"""Run a study of real data: prepare once, then fit, resample and report each analysis."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from lvsim.analysis.data_studyfile import DataStudy, Step, read_source, read_step
from lvsim.analysis.refits import Refits
from lvsim.analysis.table_fit import TableFit, fit_prepared, row_files
from lvsim.data.prepare.prepared import Prepared, prepare
from lvsim.data.request import validated
from lvsim.errors import InputError
from lvsim.fits.findings import assemble, findings_of
from lvsim.harness.spec.grid import select
from lvsim.model.inference.bootstrap import Bootstrap
from lvsim.model.warmup import compile_for
from lvsim.paper.star import STARTS, compare, published_estimates, reruns
from lvsim.provenance import describe
from lvsim.report.ledger import check_folder
from lvsim.report.real_data.findings import Analysis
from lvsim.report.real_data.frames import summary
from lvsim.report.real_data.terminal import details, terminal_summary


@dataclass(frozen=True)
class DataResults:
    """What `lvsim.run` returns for a study of real data. Printing it gives the main results.

    Attributes
    ----------
    fits
        Each analysis's `TableFit`, under its name in the study's `methods`.
    bootstraps
        Each analysis's resamples, under the same names; empty if the study asks for none.
    analysis
        The frames that the report is made from.

    Examples
    --------
    >>> results = lvsim.run("star")
    >>> results.summary()
    >>> results.fits["stable"].contrasts()
    """

    fits: dict[str, TableFit]
    bootstraps: dict[str, Bootstrap]
    analysis: Analysis

    @property
    def warnings(self) -> list[str]:
        """The notices about the table, then the warnings of each analysis."""
        return self.analysis.warnings

    def summary(self) -> pd.DataFrame:
        """Every ψ, contrast and treatment mean, by every estimator: the report's summary.csv."""
        return summary(self.analysis)

    def effects(self) -> pd.DataFrame:
        """The main analysis's ordinary effects, with its bootstrap's intervals if it has one."""
        return self.analysis.findings[0].effects

    def verdict(self) -> pd.DataFrame:
        """The main analysis's verdict on each arm."""
        return self.analysis.verdict

    def details(self) -> str:
        """As text, the numbered tables that follow what `print` shows."""
        return details(self.analysis)

    def __repr__(self) -> str:
        return terminal_summary(self.analysis)


def run_data_study(
    spec: Mapping[str, Any],
    *,
    source: Path | None,
    out: Path | None = None,
    seed: int | None = None,
    only: Mapping[str, Any] | None = None,
    workers: int | None = None,
    resamples: int | None = None,
    report: bool = True,
    quiet: bool = False,
    command: str = "lvsim.run",
) -> DataResults:
    """Run the study `spec`, read from `source`. The report goes to `out`, or results/<name>.

    That folder also keeps each analysis's resamples, so the same call resumes.
    """
    where = f"{source.name}: " if source else ""
    given = {
        key: n for key, n in {"seed": seed, "replications": resamples}.items() if n is not None
    }
    study = validated(
        DataStudy, {"name": source.stem if source else "study", **spec, **given}, where
    )
    steps, folder = {}, source.parent if source else Path()
    for name, table in study.methods.items():
        try:
            steps[name] = read_step(name, table, study.seed, study.data, folder)
        except InputError as error:
            raise InputError(f"{where}method {name!r}: {error}") from None
    if others := [key for key in only or {} if key != "method"]:
        raise InputError(
            f"A study of real data has no grid, and so no {others[0]!r}. Choose among its "
            f"analyses, as in --only method={next(iter(steps))}."
        )
    steps = {name: steps[name] for name in select([{}], steps, only or {})[1]}
    out = Path(out or Path("results", study.name)) if report else None
    if out:
        check_folder(out)
    origin, request, dataset = read_source(study, folder, where)
    design = prepare(origin, request)
    design = replace(design, source=dataset or design.source)
    kept = out / "store" / "refits" if out else None
    return analyse(
        design, study, steps, out=out, workers=workers, quiet=quiet, command=command, kept=kept
    )


def analyse(
    design: Prepared,
    study: DataStudy,
    steps: Mapping[str, Step],
    *,
    out: Path | None,
    workers: int | None,
    quiet: bool,
    command: str,
    kept: Path | None = None,
) -> DataResults:
    """Fit and resample every step. Warnings go to standard error, and progress unless `quiet`.

    The folder `kept` holds the resamples of earlier runs, and takes those of this one.
    """

    def announce(message: str) -> None:
        if not quiet:
            print(message, file=sys.stderr)

    # The table's notices come first, since they may explain why a fit is refused.
    _warn(design.notices)
    compile_for([step.recipe.resolved() for step in steps.values()], announce)
    fits = {name: fit_prepared(design, step.recipe) for name, step in steps.items()}
    refits = {name: Refits(name, fits[name], kept, workers, quiet, announce) for name in fits}
    bootstraps, findings = {}, []
    for name, step in steps.items():
        if study.replications:
            bootstraps[name] = refits[name].bootstrap(study.replications, study.seed)
        findings.append(
            findings_of(
                fits[name],
                name,
                bootstraps.get(name),
                estimator=step.estimator,
                level=study.level,
                sensitivity=fits[name].sensitivity() if step.sensitivity else None,
            )
        )
    analysis = assemble(
        next(iter(fits.values())),
        findings,
        describe(command, study.seed),
        description=study.description,
        row_files=row_files(fits) if study.row_files and out is not None else None,
        published=published_estimates() if study.reference else None,
    )
    warnings, main = analysis.warnings[len(design.notices) :], len(findings[0].warnings)
    if out is not None and len(warnings) > main + 1:
        warnings[main:] = [f"The report lists {len(warnings) - main} more, of the other analyses."]
    _warn(warnings)
    if out is not None:
        from lvsim.report.real_data.document import write_report

        names = reruns(compare(analysis)).values()
        write_report(analysis, out, {name: refits[name].restarts(STARTS) for name in names})
        announce(f"The report is in {out / 'index.html'}")
    return DataResults(fits, bootstraps, analysis)


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
