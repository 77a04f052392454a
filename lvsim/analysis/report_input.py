"""Fits and their bootstraps, as the frames that the report reads."""

from collections.abc import Callable, Sequence

import pandas as pd

from lvsim.analysis.prepared_fit import PreparedFit
from lvsim.model.inference.bootstrap import Bootstrap
from lvsim.model.options import ESTIMATORS
from lvsim.report.real_data.findings import Analysis, Findings


def findings_of(
    fit: PreparedFit,
    name: str,
    bootstrap: Bootstrap | None = None,
    *,
    estimator: str | None = None,
    level: float = 0.95,
    sensitivity: bool = False,
) -> Findings:
    """What `fit` found, with the intervals of `bootstrap` if there is one."""
    source, design = bootstrap or fit, fit.design
    mixtures = [fit.arms[label] for label in fit.labels]
    rows = [fit.rows[label] for label in fit.labels]

    def by_estimator(table: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        frames = {each: table(estimator=each, level=level) for each in ESTIMATORS}
        return pd.concat(frames, names=["estimator"]).reset_index(0).reset_index(drop=True)

    warnings = fit.warnings[len(design.notices) :] + (bootstrap.warnings if bootstrap else [])
    return Findings(
        name=name,
        method=fit.recipe.method,
        estimator=estimator or fit.options.estimator,
        level=level,
        intervals=_describe_intervals(fit, bootstrap),
        chosen=fit.chosen,
        arms=pd.DataFrame(
            {
                "treatment": fit.labels,
                "rows": [len(arm) for arm in rows],
                "mean": [design.outcome[arm].mean() for arm in rows],
                "versions": [mixture.versions for mixture in mixtures],
                "loglik": [mixture.loglik for mixture in mixtures],
                "status": [mixture.status for mixture in mixtures],
            }
        ),
        psi=by_estimator(source.psi),
        contrasts=by_estimator(source.contrasts),
        means=by_estimator(source.treatment_means),
        coefficients=source.coefficients(level=level),
        selection=fit.selection(),
        diagnostics=fit.diagnostics(),
        balance=fit.balance(),
        propensity=fit.propensity,
        rows=rows,
        residuals=[mixture.residuals for mixture in mixtures],
        responsibilities=[mixture.responsibilities for mixture in mixtures],
        warnings=list(dict.fromkeys(warnings)),
        sensitivity=fit.sensitivity() if sensitivity else None,
    )


def _describe_intervals(fit: PreparedFit, bootstrap: Bootstrap | None) -> str:
    cluster = fit.design.cluster_name if fit.recipe.clustered else None
    if bootstrap is not None:
        failed = f", {bootstrap.failed:,} failed" if bootstrap.failed else ""
        return f"{bootstrap.attempted:,} bootstrap resamples of {cluster or 'rows'}{failed}"
    if not fit.options.se:
        return "none without a bootstrap"
    return "analytic standard errors" + (f", clustered by {cluster}" if cluster else "")


def assemble(
    fits: Sequence[PreparedFit],
    findings: list[Findings],
    provenance: dict[str, str],
    *,
    title: str = "",
    description: str = "",
    row_files: bool = True,
    published: pd.DataFrame | None = None,
) -> Analysis:
    """The analysis of one design by several fits."""
    design = fits[0].design
    gate = design.gate or design.experts
    files = {}
    if row_files:
        for position, (fit, found) in enumerate(zip(fits, findings, strict=True), 1):
            # Files go by position, since a method's name may not be a valid file name.
            name = "responsibilities.csv" if position == 1 else f"responsibilities_{position}.csv"
            caption = f"Each row's probability of each version under {found.name}, by row number."
            files[name] = caption, fit.responsibilities()
        files["dropped_rows.csv"] = "Each row left out, with its reason.", fits[0].dropped_rows()
    return Analysis(
        title=title or f"{design.source}: {design.outcome_name} by {design.treatment_name}",
        description=description,
        outcome_name=design.outcome_name,
        treatment_name=design.treatment_name,
        cluster_name=design.cluster_name,
        outcome=design.outcome,
        account=design.account(),
        covariates=design.covariates(),
        gate_terms=pd.DataFrame(
            [
                (term.covariate, term.level, term.baseline, values.std())
                for term, values in zip(gate.terms, gate.values.T, strict=True)
            ],
            columns=["covariate", "level", "baseline", "sd"],
        ),
        notices=design.notices,
        findings=findings,
        provenance=provenance,
        row_files=files,
        published=published,
    )
