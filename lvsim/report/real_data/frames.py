"""The tables of an analysis, as they are shown. Several fits are stacked under `analysis`."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from lvsim.report.real_data.findings import Analysis, Findings
from lvsim.report.tables import number

Extract = Callable[[Findings], pd.DataFrame]


@dataclass(frozen=True)
class Shown:
    """A table, and the fuller form that its CSV file holds, if there is one."""

    caption: str
    frame: pd.DataFrame
    keys: int
    digits: int = 3
    data: pd.DataFrame | None = None


def with_interval(estimate: float, lower: float, upper: float, digits: int) -> str:
    """`estimate [lower, upper]`. Beside a wide interval, a tiny number is just rounded to zero."""
    if pd.isna(lower) or pd.isna(upper):
        return number(estimate, digits)
    values = [estimate, lower, upper]
    if upper - lower >= 10.0 ** (1 - digits):
        values = [round(value, digits) + 0.0 for value in values]
    return "{} [{}, {}]".format(*(number(value, digits) for value in values))


def stack(analysis: Analysis, extract: Extract) -> pd.DataFrame:
    """The frames of all fits in one."""
    if len(analysis.findings) == 1:
        return extract(analysis.findings[0])
    frames = {findings.name: extract(findings) for findings in analysis.findings}
    filled = {name: frame for name, frame in frames.items() if len(frame)} or frames
    return pd.concat(filled, names=["analysis"]).reset_index(level=0)


def build_tables(analysis: Analysis) -> dict[str, Shown]:
    """Every table, by the name of its files."""
    main, several, digits = analysis.findings[0], len(analysis.findings) > 1, analysis.digits

    def table(caption: str, extract: Extract, keys: int, digits: int = 3) -> Shown:
        return Shown(caption, stack(analysis, extract), keys + several, digits)

    def estimates(caption: str, extract: Extract, keys: int) -> Shown:
        frame = stack(analysis, lambda findings: findings.own(extract(findings)))
        frame = frame.drop(columns=["mean", "interval"], errors="ignore")
        frame = frame.rename(columns=lambda name: name.replace("_", " "))
        estimator = "each analysis's estimator" if several else main.estimator
        caption = f"{caption} ({estimator}, {main.percent} intervals)."
        return Shown(caption, frame, keys + several, digits, stack(analysis, extract))

    def arms(findings: Findings) -> pd.DataFrame:
        spiked = any(each.arms["spike"].notna().any() for each in analysis.findings)
        return findings.arms if spiked else findings.arms.drop(columns="spike")

    return {
        "sensitivity": Shown(
            "The versions chosen for each form of the outcome, and their BIC less that of one.",
            pd.DataFrame() if main.sensitivity is None else main.sensitivity,
            2,
            1,
        ),
        "analyses": Shown("How each estimate and interval was made.", _analyses(analysis), 1),
        "arms": table(
            f"Each arm of {analysis.treatment_name!r}: its raw mean outcome, and its fit.",
            arms,
            1,
            digits,
        ),
        "psi": estimates(
            f"ψ: the mean of {analysis.outcome_name} if {main.everyone} got this version",
            lambda findings: findings.psi,
            2,
        ),
        "estimators": Shown(
            "ψ by each estimator. A wide gap between them points to heavy weights or a poor model.",
            stack(analysis, lambda findings: _side_by_side(findings, digits)),
            2 + several,
            data=stack(analysis, lambda findings: findings.psi),
        ),
        "contrasts": estimates(
            "Contrasts: ψ less the baseline's ψ", lambda findings: findings.contrasts, 4
        ),
        "treatment_means": estimates(
            "The mean outcome under each treatment",
            lambda findings: findings.means.sort_values("treatment", kind="stable"),
            2,
        ),
        "selection": table(
            "Criteria by the number of versions; lower is better.",
            lambda findings: findings.selection,
            2,
            1,
        ),
        "diagnostics": table(
            "Each version's share, the entropy of the responsibilities, the starts that agreed, "
            "and the effective sample size and largest value of the weights.",
            lambda findings: findings.diagnostics,
            2,
        ),
        "balance": table(
            f"Standardised differences from the {'target' if main.target else 'whole sample'}'s "
            "means, before and after weighting.",
            lambda findings: findings.balance,
            3,
        ),
        "coefficients": table(
            "Coefficients of the experts and the gate, on the scale of the prepared covariates "
            "and of the family's link.",
            lambda findings: findings.coefficients,
            4,
        ),
        "covariates": Shown("How the covariates were read.", analysis.covariates, 1),
        "preparation": Shown(
            "From the table to the design. A row counts under the first reason that applies.",
            analysis.account,
            0,
        ),
    }


def summary(analysis: Analysis) -> pd.DataFrame:
    """Every estimate of every fit, under the column names of a simulation's results."""

    def estimates(findings: Findings) -> pd.DataFrame:
        # As objects, numeric labels do not turn into floats beside the gaps.
        contrasts = findings.contrasts.astype({"baseline_treatment": object})
        psi = findings.psi.assign(estimand="psi")
        return pd.concat([psi, contrasts.assign(estimand="contrast"), findings.means])

    frame = stack(analysis, estimates).astype({"version": "Int64", "baseline_version": "Int64"})
    keys = ["analysis", "estimator", "estimand", "treatment", "version"]
    keys = [key for key in (*keys, "baseline_treatment", "baseline_version") if key in frame]
    return frame[keys + [name for name in frame if name not in keys]].reset_index(drop=True)


def _analyses(analysis: Analysis) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "analysis": findings.name,
            "method": findings.method,
            "versions": ", ".join(map(str, findings.arms["versions"]))
            + (" (chosen)" if findings.chosen else ""),
            "estimator": findings.estimator,
            "intervals": findings.intervals,
        }
        for findings in analysis.findings
    )


def _side_by_side(findings: Findings, digits: int) -> pd.DataFrame:
    frame = findings.own(findings.psi)[["treatment", "version"]].reset_index(drop=True)
    for estimator, psi in findings.psi.groupby("estimator", sort=False):
        frame[estimator] = [
            with_interval(row.estimate, row.lower, row.upper, digits) for row in psi.itertuples()
        ]
    return frame
