"""The evidence behind the verdict, in sentences that the fit's numbers decide."""

import numpy as np
import pandas as pd

from lvsim.report.real_data.findings import Analysis, Findings
from lvsim.report.real_data.screen import names

HEADING = "The evidence"
_FIRM = 0.9  # the responsibility from which a row counts as placed
_SAME_LOGLIK = 1.0


def read(analysis: Analysis) -> list[str]:
    """What the main fit shows of each arm, and how far other starts and analyses agree."""
    main = analysis.findings[0]
    sentences = [_arm(main, index) for index in range(len(main.arms))]
    if not main.chosen:
        sentences.insert(
            0,
            "The numbers of versions were given, not chosen, and a fit returns as many as it is "
            "asked for. The verdict says whether the data support them.",
        )
    return [*sentences, *_sensitivity(analysis, main), *_maxima(analysis), *_other_fits(analysis)]


def _of_arm(frame: pd.DataFrame, label: object) -> pd.DataFrame:
    return frame[frame["treatment"] == label]


def _candidates(findings: Findings, label: object) -> pd.DataFrame:
    """The criteria by number of versions, less the collapsed fits that are never chosen."""
    rows = _of_arm(findings.selection, label)
    return rows.query("status != 'collapsed' or chosen or versions == 1").set_index("versions")


def _arm(findings: Findings, index: int) -> str:
    label, versions, status = findings.arms[["treatment", "versions", "status"]].values[index]
    if status == "failed":
        return f"Arm {label!r}: the fit failed."
    bic = _candidates(findings, label)["bic"].dropna()
    sentence = f"Arm {label!r}: {versions} version{'s' * (versions > 1)}"
    if len(bic) > 1 and {1, versions} <= set(bic.index):
        change = (bic[versions] if versions > 1 else bic.drop(1).min()) - bic[1]
        sentence += (
            f"; the best mixture's BIC is {abs(change):.1f} "
            f"{'better' if change < 0 else 'worse'} than one version's"
        )
    if versions == 1:
        return f"{sentence}."
    firm = np.mean(findings.responsibilities[index].max(axis=1) >= _FIRM)
    sentence += f". {firm:.0%} of its rows belong to one version with probability {_FIRM} or more."
    gate = _of_arm(findings.coefficients, label).query("model == 'gate'")
    intervals = {
        "between its versions": _of_arm(findings.version_contrasts(), label),
        "for the gate's slopes": gate[gate.groupby("version").cumcount() > 0],
    }
    tallies = [f"{_tally(rows)} {what}" for what, rows in intervals.items() if _tally(rows)]
    return f"{sentence} Intervals that exclude 0: {'; '.join(tallies)}." if tallies else sentence


def _tally(frame: pd.DataFrame) -> str:
    count = frame["lower"].count()
    return f"{_excludes_zero(frame).sum()} of {count}" if count else ""


def _excludes_zero(frame: pd.DataFrame) -> pd.Series:
    return (frame["lower"] > 0) | (frame["upper"] < 0)


def _sensitivity(analysis: Analysis, main: Findings) -> list[str]:
    if main.sensitivity is None:
        return []
    centred = analysis.outcome - analysis.outcome.mean()
    skewness = np.mean(centred**3) / centred.std() ** 3
    counts = "; ".join(
        f"{', '.join(map(str, rows['versions']))} {outcome}"
        for outcome, rows in main.sensitivity.groupby("outcome", sort=False)
    )
    sentence = (
        f"{analysis.outcome_name} takes {len(np.unique(analysis.outcome)):,} distinct values and "
        f"has skewness {skewness:.2f}, and skewness alone can look like versions. For "
        f"{names(main.arms['treatment'])}, the versions chosen are {counts}."
    )
    if (main.sensitivity["outcome"] == "within clusters").any():
        sentence += (
            f" Versions that vanish within clusters may be no more than differences between the "
            f"clusters of {analysis.cluster_name}; true versions that go with the cluster would "
            "vanish too."
        )
    return [sentence]


def _maxima(analysis: Analysis) -> list[str]:
    """The signs that the answer depends on where the search began."""
    sentences = []
    uneven = analysis.findings[0].diagnostics.query("version == 1 and starts_agreed < starts")
    if len(uneven):
        arms = (f"{a.starts_agreed} of {a.starts} in {a.treatment!r}" for a in uneven.itertuples())
        sentences.append(f"Not every start reached the best fit: {', '.join(arms)}.")
    fits = pd.concat(findings.arms for findings in analysis.findings).query("versions > 1")
    gaps = fits.groupby(["treatment", "versions"])["loglik"].agg(lambda x: x.max() - x.min())
    if gaps.max() > _SAME_LOGLIK:
        label, versions = gaps.index.tolist()[gaps.argmax()]
        sentences.append(
            f"With {versions} versions in {label!r}, the analyses end as much as {gaps.max():.1f} "
            "apart in log-likelihood: other starts and methods find other versions."
        )
    if separated := (fits["status"] == "separated").sum():
        sentences.append(f"The gate separates in {separated} of the {len(fits)} mixtures fitted.")
    return [" ".join(sentences)] if sentences else []


def _other_fits(analysis: Analysis) -> list[str]:
    tallies = [
        f"{tally} under {findings.name}"
        for findings in analysis.findings[1:]
        if (tally := _tally(findings.version_contrasts()))
    ]
    if not tallies:
        return []
    return [
        f"Intervals between versions of one arm that exclude 0: {', '.join(tallies)}. They are no "
        "test of versions: a fit that cuts one population into high and low outcomes has them too."
    ]
