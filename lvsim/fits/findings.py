"""Fits and their bootstraps, as the frames that the report, the screen and the figures read."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lvsim.data.prepare.matrix import Matrix, Term, two_values
from lvsim.data.prepare.prepared import Prepared
from lvsim.errors import InputError, check_choice
from lvsim.fits.pictures import pictures, possible_arms
from lvsim.model.inference.bootstrap import Bootstrap
from lvsim.model.inference.support import ELSEWHERE
from lvsim.model.inference.targets import describe_target
from lvsim.model.options import ESTIMATORS
from lvsim.model.sample import Covariates
from lvsim.model.seeds import generator
from lvsim.report.real_data.findings import Analysis, Findings
from lvsim.report.real_data.screen import names
from lvsim.report.real_data.terminal import filled, listed, one_screen
from lvsim.roles import ROLES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lvsim.fits.result import Fit

_MORE = "More: psi(), contrasts(), coefficients(), selection(), diagnostics() and plot()."


def design_of(fit: Fit) -> Prepared:
    """The table that `fit` was made from. For a fit of arrays, the table that they would make."""
    if fit.design is not None:
        return fit.design
    sample = fit.model.sample

    def matrix(given: Covariates) -> Matrix:
        columns = zip(given.names, given.values, strict=True)
        return Matrix(given.values.T, [Term(name, pair=two_values(x)) for name, x in columns], {})

    return Prepared(
        source="The data",
        outcome_name="outcome",
        treatment_name="treatment",
        rows=pd.RangeIndex(len(sample.outcome)),
        outcome=sample.outcome,
        treatment=np.array(sample.labels, object)[sample.arm],
        roles={role: (role, values) for role, values in _roles_used(fit).items()},
        experts=matrix(sample.covariates),
        gate=None if sample.gate is sample.covariates else matrix(sample.gate),
        standardized=False,
        rows_read=len(sample.outcome),
        dropped_rows={},
        notices=[],
    )


def _roles_used(fit: Fit) -> dict[str, np.ndarray]:
    sample = fit.model.sample
    held = {role: getattr(sample, role, None) for role in ROLES} | {"version_by": sample.site}
    if sample.cluster is sample.site:  # The sites stand in for clusters.
        del held["cluster"]
    return {role: values for role, values in held.items() if values is not None}


def _describe_roles(fit: Fit, design: Prepared) -> str:
    sentences = []
    for role, used in _roles_used(fit).items():
        if ROLES[role].used:
            column, values = design.roles.get(role, (role, used))
            count = len(np.unique(values)) if ROLES[role].labels else np.sum(values >= 0)
            sentences.append(ROLES[role].used.format(column=repr(column), count=f"{count:,}"))
    return " ".join(sentences)


def findings_of(
    fit: Fit,
    name: str,
    bootstrap: Bootstrap | None = None,
    *,
    estimator: str | None = None,
    level: float = 0.95,
    sensitivity: pd.DataFrame | None = None,
) -> Findings:
    """What `fit` found, with the intervals of `bootstrap` if there is one."""
    source, design, model = bootstrap or fit, design_of(fit), fit.model
    mixtures, rows = list(fit.arms.values()), list(model.rows.values())
    weights = model.population.design.weights

    def by_estimator(table: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        frames = {each: table(estimator=each, level=level) for each in ESTIMATORS}
        return pd.concat(frames, names=["estimator"]).reset_index(0).reset_index(drop=True)

    named, estimator = (
        estimator,
        check_choice("estimator", estimator or fit.options.estimator, ESTIMATORS),
    )
    ratios, by_site = None, model.plain is not model
    counted = two_values(design.outcome) in (None, (0, 1))  # and not two codes, such as 1 and 2
    if counted and all(each.arm.family.discrete for each in model.arms.values()):
        with suppress(InputError):  # A mean that is not positive has no ratio.
            ratios = source.effects(named, level, "ratio")
    plain = all(
        each.arm.family.name == "normal" and not (each.spike or each.censored)
        for each in model.arms.values()
    )
    warnings = [text for text in fit.warnings if text not in design.notices]
    warnings += bootstrap.warnings if bootstrap else []
    return Findings(
        name=name,
        method=fit.options.base,
        estimator=estimator,
        level=level,
        intervals=_describe_intervals(fit, design, bootstrap),
        chosen=len(model.criteria) == len(fit.arms),
        arms=pd.DataFrame(
            {
                "treatment": fit.labels,
                "rows": [len(arm) for arm in rows],
                "mean": [np.average(model.outcome[arm], weights=weights[arm]) for arm in rows],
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
        propensity=model.treatment_model.prob.T,
        rows=rows,
        residuals=[mixture.residuals for mixture in mixtures],
        responsibilities=[mixture.responsibilities for mixture in mixtures],
        warnings=list(dict.fromkeys(warnings)),
        sensitivity=sensitivity,
        roles=_describe_roles(fit, design),
        cuts=[(mixture.floor, mixture.ceiling) for mixture in mixtures],
        titles=_titles(design),
        control=fit.control,
        control_named=fit.options.control is not None,
        curves=fit.curves,
        effects=source.effects(named, level),
        effects_by=named or "",
        extrapolated=any(each.text.endswith(ELSEWHERE) for each in fit.caution_records),
        target=describe_target(model),
        sites=fit.sites(level) if by_site else None,
        site_verdict=fit.verdict(level) if by_site else None,
        link=mixtures[0].link,
        paired=getattr(model, "paired", ()),
        confounding=lambda: fit.confounding(level),
        ratios=ratios,
        versions=_versions(fit, source, estimator, level),
        pictures=lambda: [] if by_site else pictures(model, (fit.possibility or fit).model),
        quantile_residuals=None if plain else lambda: fit._quantile_residuals(generator(0)),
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
    role = "cluster" if "cluster" in _roles_used(fit) else "version_by"
    cluster = None if fit.model.sample.cluster is None else design.roles[role][0]
    if bootstrap is not None:
        failed = f", {bootstrap.failed:,} failed" if bootstrap.failed else ""
        return f"{bootstrap.attempted:,} bootstrap resamples of {cluster or 'rows'}{failed}"
    if not fit.options.se:
        return "none without a bootstrap"
    analytic = "analytic standard errors" + (f", clustered by {cluster}" if cluster else "")
    sampled = [label for label, source in fit.intervals.items() if source == "posterior"]
    if len(sampled) in (0, len(fit.labels)):
        return "from the posterior" if sampled else analytic
    return f"from the posterior in {names(sampled)}, and else {analytic}"


def assemble(
    fit: Fit,
    findings: list[Findings],
    provenance: dict[str, str],
    *,
    title: str = "",
    description: str = "",
    row_files: dict[str, tuple[str, pd.DataFrame]] | None = None,
    published: pd.DataFrame | None = None,
    judged: bool = True,
) -> Analysis:
    """The analysis of one design by `fit` and any others. Unless `judged`, it has no verdict."""
    design = design_of(fit)
    verdict, possible = pd.DataFrame(), findings[0].versions[:0]
    if judged:
        verdict = fit.verdict(findings[0].level)
        if other := fit.possibility:
            # Its intervals are not shown, so no posterior need be sampled for them.
            options = replace(other.options, intervals="sandwich")
            other = type(other)(replace(other.model, options=options))
            possible = _versions(other, other, findings[0].estimator, findings[0].level)
            possible = possible[possible["treatment"].isin(possible_arms(fit.model, other.model))]
    outcome = design.variable_labels.get(design.outcome_name, design.outcome_name)
    if (horizon := fit.model.sample.horizon) is not None:
        outcome = f"{outcome} up to {horizon:g}"
    return Analysis(
        title=title or f"{design.source}: {design.outcome_name} by {design.treatment_name}",
        description=description,
        outcome_name=design.outcome_name,
        treatment_name=design.treatment_name,
        cluster_name=design.cluster[0],
        outcome=design.outcome,
        account=design.account(),
        covariates=design.covariates(),
        gate_terms=_gate_terms(design.gate or design.experts),
        notices=design.notices,
        findings=findings,
        provenance=provenance,
        row_files=row_files or {},
        published=published,
        outcome_label=outcome if design.event is None else f"{outcome} = {design.event}",
        verdict=verdict,
        possible=possible,
    )


def screen(fit: Fit) -> str:
    """What `print(fit)` shows."""
    analysis = assemble(fit, [findings_of(fit, fit.options.base)], {})
    blocks = [f"{one_screen(analysis, psi_format='.5g')}\n{filled(_MORE)}"]
    if fit.warnings:
        blocks.append(listed("Warnings", fit.warnings))
    return "\n\n".join(blocks)


def figure(
    fit: Fit,
    kind: str,
    treatment: object,
    bootstrap: Bootstrap | None,
    estimator: str | None,
    level: float,
) -> Figure:
    from lvsim.report.real_data.gallery import draw  # matplotlib is slow to import

    findings = findings_of(fit, fit.options.base, bootstrap, estimator=estimator, level=level)
    analysis = assemble(fit, [findings], {}, judged=False)
    return draw(analysis, kind, treatment)
