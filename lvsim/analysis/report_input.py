"""Fits and their bootstraps, as the frames that the report reads."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lvsim.analysis.pictures import pictures, possible_arms
from lvsim.analysis.prepared_fit import PreparedFit
from lvsim.data.prepare.matrix import Matrix, Term, two_values
from lvsim.data.prepare.prepared import Prepared
from lvsim.errors import InputError, check_choice
from lvsim.model.inference.bootstrap import Bootstrap
from lvsim.model.options import ESTIMATORS
from lvsim.model.result import Fit
from lvsim.model.sample import Covariates
from lvsim.report.real_data.findings import Analysis, Findings
from lvsim.report.real_data.screen import names


def design_of(fit: Fit) -> Prepared:
    """The table that `fit` was made from. For a fit of arrays, the table that they would make."""
    if isinstance(fit, PreparedFit):
        return fit.design
    sample = fit.sample

    def matrix(given: Covariates) -> Matrix:
        columns = zip(given.names, given.values, strict=True)
        return Matrix(given.values.T, [Term(name, pair=two_values(x)) for name, x in columns], {})

    return Prepared(
        source="The data",
        outcome_name="outcome",
        treatment_name="treatment",
        cluster_name=None if sample.cluster is None else "cluster",
        rows=pd.RangeIndex(len(sample.outcome)),
        outcome=sample.outcome,
        treatment=np.array(sample.labels, object)[sample.arm],
        cluster=sample.cluster,
        experts=matrix(sample.covariates),
        gate=None if sample.gate is sample.covariates else matrix(sample.gate),
        standardized=False,
        rows_read=len(sample.outcome),
        dropped_rows={},
        notices=[],
    )


def findings_of(
    fit: Fit,
    name: str,
    bootstrap: Bootstrap | None = None,
    *,
    estimator: str | None = None,
    level: float = 0.95,
    sensitivity: bool = False,
) -> Findings:
    """What `fit` found, with the intervals of `bootstrap` if there is one."""
    source, design = bootstrap or fit, design_of(fit)
    mixtures = [fit.arms[label] for label in fit.labels]
    rows = [fit.rows[label] for label in fit.labels]

    def by_estimator(table: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        frames = {each: table(estimator=each, level=level) for each in ESTIMATORS}
        return pd.concat(frames, names=["estimator"]).reset_index(0).reset_index(drop=True)

    estimator = check_choice("estimator", estimator or fit.options.estimator, ESTIMATORS)
    ratios = None
    counted = two_values(design.outcome) in (None, (0, 1))  # and not two codes, such as 1 and 2
    if counted and all(mixture.standardized.arm.family.discrete for mixture in mixtures):
        with suppress(InputError):  # A mean that is not positive has no ratio.
            ratios = source.effects(level=level, scale="ratio")
    plain = all(mixture.family == "normal" and mixture.spike is None for mixture in mixtures)
    warnings = fit.warnings[len(design.notices) :] + (bootstrap.warnings if bootstrap else [])
    return Findings(
        name=name,
        method=fit.options.base,
        estimator=estimator,
        level=level,
        intervals=_describe_intervals(fit, design, bootstrap),
        chosen=len(fit.criteria) == len(fit.arms),
        arms=pd.DataFrame(
            {
                "treatment": fit.labels,
                "rows": [len(arm) for arm in rows],
                "mean": [design.outcome[arm].mean() for arm in rows],
                "versions": [mixture.versions for mixture in mixtures],
                "loglik": [mixture.loglik for mixture in mixtures],
                "status": [mixture.status for mixture in mixtures],
                "family": [mixture.family for mixture in mixtures],
                "spike": np.array([mixture.spike for mixture in mixtures], float),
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
        sensitivity=fit.sensitivity() if sensitivity and isinstance(fit, PreparedFit) else None,
        titles=_titles(design),
        control=fit.control,
        control_named=fit.options.control is not None,
        curves=fit.curves,
        effects=source.effects(level=level),
        ratios=ratios,
        versions=_versions(fit, source, estimator, level),
        pictures=partial(pictures, fit),
        quantile_residuals=None if plain else fit.quantile_residuals,
    )


def _versions(fit: Fit, source: Fit | Bootstrap, estimator: str, level: float) -> pd.DataFrame:
    keys = ["treatment", "version"]
    psi = source.psi(estimator, level)[[*keys, "estimate"]].rename(columns={"estimate": "psi"})
    shares = psi[keys].merge(fit.diagnostics()[[*keys, "share"]], how="left")
    return shares.merge(psi).merge(source.version_effects(estimator, level), how="left")


def _titles(design: Prepared) -> dict[str, str]:
    """The file's label for each covariate and term. A label that two share gives way to names."""
    terms = design.experts.terms + (design.gate.terms if design.gate else [])
    labels = {term.covariate: design.variable_labels.get(term.covariate) for term in terms}
    shown = [label or name for name, label in labels.items()]
    titles = {name: label for name, label in labels.items() if label and shown.count(label) == 1}
    return titles | {
        term.name: f"{titles[term.covariate]}: {term.level}"
        for term in terms
        if term.level is not None and term.covariate in titles
    }


def _gate_terms(gate: Matrix) -> pd.DataFrame:
    records = []
    for term, values in zip(gate.terms, gate.values.T, strict=True):
        baseline, level = (
            (f"{x:g}" for x in term.pair) if term.pair else (term.baseline, term.level)
        )
        step = values.std() if level is None else np.ptp(values)
        records.append((term.covariate, level, baseline, values.std(), step))
    return pd.DataFrame(records, columns=["covariate", "level", "baseline", "sd", "step"])


def _describe_intervals(fit: Fit, design: Prepared, bootstrap: Bootstrap | None) -> str:
    cluster = None if fit.sample.cluster is None else design.cluster_name
    if bootstrap is not None:
        failed = f", {bootstrap.failed:,} failed" if bootstrap.failed else ""
        return f"{bootstrap.attempted:,} bootstrap resamples of {cluster or 'rows'}{failed}"
    if not fit.options.se:
        return "none without a bootstrap"
    analytic = "analytic standard errors" + (f", clustered by {cluster}" if cluster else "")
    if len(fit.doubts) in (0, len(fit.labels)):
        return "from the posterior" if fit.doubts else analytic
    return f"from the posterior in {names(list(fit.doubts))}, and else {analytic}"


def assemble(
    fits: Sequence[Fit],
    findings: list[Findings],
    provenance: dict[str, str],
    *,
    title: str = "",
    description: str = "",
    row_files: bool = True,
    published: pd.DataFrame | None = None,
    judged: bool = True,
) -> Analysis:
    """The analysis of one design by several fits. Unless `judged`, it goes without a verdict."""
    design = design_of(fits[0])
    tabled = [fit for fit in fits if isinstance(fit, PreparedFit)]
    files = {}
    if row_files and tabled:
        for position, (fit, found) in enumerate(zip(tabled, findings, strict=True), 1):
            # Files go by position, since a method's name may not be a valid file name.
            name = "responsibilities.csv" if position == 1 else f"responsibilities_{position}.csv"
            caption = f"Each row's probability of each version under {found.name}, by row number."
            files[name] = caption, fit.responsibilities()
        files["dropped_rows.csv"] = "Each row left out, with its reason.", tabled[0].dropped_rows()
    verdict, possible = pd.DataFrame(), findings[0].versions[:0]
    if judged:
        verdict = fits[0].verdict()
        if other := fits[0].possibility:
            # Its intervals are not shown, so no posterior need be sampled for them.
            other = replace(other, options=replace(other.options, intervals="sandwich"))
            possible = _versions(other, other, findings[0].estimator, findings[0].level)
            possible = possible[possible["treatment"].isin(possible_arms(fits[0]))]
    outcome = design.variable_labels.get(design.outcome_name, design.outcome_name)
    return Analysis(
        title=title or f"{design.source}: {design.outcome_name} by {design.treatment_name}",
        description=description,
        outcome_name=design.outcome_name,
        treatment_name=design.treatment_name,
        cluster_name=design.cluster_name,
        outcome=design.outcome,
        account=design.account(),
        covariates=design.covariates(),
        gate_terms=_gate_terms(design.gate or design.experts),
        notices=design.notices,
        findings=findings,
        provenance=provenance,
        row_files=files,
        published=published,
        outcome_label=outcome if design.event is None else f"{outcome} = {design.event}",
        verdict=verdict,
        possible=possible,
    )
