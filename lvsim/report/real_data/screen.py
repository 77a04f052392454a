"""What the researcher came for: the effect, the verdict and the versions, on one screen."""

from typing import Any

import pandas as pd

from lvsim.report.real_data.findings import Analysis
from lvsim.report.real_data.frames import Shown, with_interval
from lvsim.report.tables import number

_MOST_REASONS, _MOST_CURVES = 2, 3


def rows_used(analysis: Analysis) -> str:
    """How many rows are in the fit, the main reasons why others are not, and how they count."""
    steps = analysis.account.set_index("step")["count"]
    sentence = f"{steps['rows used']:,} of {steps['rows read']:,} rows used."
    dropped = analysis.account.query("step == 'rows dropped'")
    main = dropped.nlargest(_MOST_REASONS, "count")
    reasons = [f"{count:,} as {detail}" for _, count, detail in main.itertuples(index=False)]
    if rest := dropped["count"].sum() - main["count"].sum():
        reasons.append(f"{rest:,} for other reasons")
    lost = f"Dropped: {'; '.join(reasons)}." if reasons else ""
    return " ".join(filter(None, [sentence, lost, analysis.findings[0].roles]))


def effects(analysis: Analysis) -> Shown:
    """The ordinary effects, with their ratios for counts and binary outcomes."""
    main = analysis.findings[0]
    shown = pd.DataFrame({"treatment": main.effects["treatment"]})
    shown["effect"] = _with_intervals(main.effects, analysis.digits)
    data = main.effects
    if main.ratios is not None:
        shown["ratio"] = _with_intervals(main.ratios, 2)
        data = data.join(main.ratios[["estimate", "lower", "upper"]].add_prefix("ratio_"))
    among = f", among {main.target}" if main.target else ""
    by = f", by {main.effects_by}" if main.effects_by else ""
    caption = (
        f"The effect on {analysis.outcome_title} against arm {main.control!r}{among}{by}, with "
        f"{main.percent} intervals ({main.intervals})."
    )
    if set(main.effects.get("predicted_by", ())) - {"model"}:
        caption += " It draws on a smooth surface, which predicts what the fitted model misses."
    if main.extrapolated:
        caption += (
            " Overlap is poor, so it rests on extrapolation: try the target overlap or treated."
        )
    if shown.empty:
        caption = f"The only arm is {main.control!r}, so there is no effect to estimate."
    return Shown(caption, shown, 1, data=data)


def confounding(analysis: Analysis) -> Shown:
    """What an unmeasured confounder would need, beside the strongest measured covariate."""
    data = analysis.findings[0].confounding()
    shares = {
        "robustness": "to reach 0",
        "robustness_of_interval": "for the interval to",
        "strongest": "strongest covariate",
        "r2_treatment": "its share of treatment",
        "r2_outcome": "of outcome",
    }
    shown = data.reindex(columns=["treatment", *shares, "bias_if_alike"])
    for name in shares.keys() - {"strongest"}:
        shown[name] = ["" if pd.isna(share) else f"{share:.1%}" for share in shown[name]]
    caption = (
        "The share of the remaining variance of both treatment and outcome that an unmeasured "
        "confounder must explain for the effect to reach 0 (the robustness value), and the bias "
        "that one as strong as the strongest measured covariate could cause."
    )
    shown = shown.fillna({"strongest": ""}).rename(columns=shares | {"bias_if_alike": "bias"})
    return Shown(caption, shown, 1, analysis.digits, data)


def verdicts(analysis: Analysis) -> list[str]:
    """A line for each arm, or for all arms that have the same verdict for the same reason."""
    arms: dict[str, list[object]] = {}
    for arm in analysis.verdict.itertuples():
        verdict = f"{arm.versions} versions" if arm.verdict == "versions" else arm.verdict
        arms.setdefault(f"{verdict}. {arm.reason}{spread(analysis, arm)}", []).append(arm.treatment)
    return [f"Arm{'s' * (len(each) > 1)} {names(each)}: {line}" for line, each in arms.items()]


def spread(analysis: Analysis, arm: Any) -> str:
    """A sentence on how the sites differ, for a row of a verdict. It is empty without sites."""
    if pd.isna(arm.site_sd):
        return ""
    link, paired = analysis.findings[0].link, arm.treatment in analysis.findings[0].paired
    digits, scale = (analysis.digits, "") if link == "identity" else (2, f" on the {link} scale")
    sd = with_interval(round(arm.site_sd, digits), arm.site_sd_lower, arm.site_sd_upper, digits)
    what = "the sites' effects" if paired else "the sites"
    return f" The SD of {what}{' within a version' * (arm.fitted > 1)} is {sd}{scale}."


def limit(analysis: Analysis) -> str:
    """What the verdict does not say."""
    verdict = analysis.verdict
    found = verdict[(verdict["verdict"] == "versions") & ~verdict["kinds_of_unit"]]
    if len(found):
        return (
            f"The data show distinct groups in {names(found['treatment'])}. Only knowledge of how "
            "the treatment was given can tell versions from unmeasured kinds of unit."
        )
    if (verdict["verdict"] == "one version").all():
        return (
            "The data give no support to hidden versions, but versions that lie close together "
            "would not show. The command lvsim plan says how far apart they must be."
        )
    return ""


def versions(analysis: Analysis, psi_format: str = "", with_psi: bool = True) -> Shown:
    """Each version's share, ψ and effect; with one version in every arm, only ψ."""
    main, digits = analysis.findings[0], analysis.digits
    data = main.versions
    shown = data[["treatment", "version"]].assign(
        share=data["share"].map(_percent),
        psi=[format(psi, psi_format) if psi_format else number(psi, digits) for psi in data["psi"]],
        effect=_with_intervals(data, digits),
    )
    if (main.arms["versions"] == 1).all():
        caption = f"The mean if {main.everyone} got the treatment (psi, by {main.estimator})."
        return Shown(caption, shown[["treatment", "psi"]].drop_duplicates(), 1, data=data)
    psi = f", the mean if {main.everyone} got it (psi)," * with_psi
    caption = (
        f"Each version's share of its arm{psi} and its effect against arm {main.control!r} "
        f"(by {main.estimator})."
    )
    return Shown(caption, shown if with_psi else shown.drop(columns="psi"), 2, data=data)


def possibility(analysis: Analysis) -> Shown:
    """The best mixture in each arm of which the data cannot tell. Empty if there is none."""
    data = analysis.possible
    shown = data[["treatment", "version"]].assign(
        share=data["share"].map(_percent), psi=data["psi"], effect=data["estimate"]
    )
    caption = "A possibility that the data do not establish: the best mixture."
    return Shown(caption, shown, 2, analysis.digits, data.drop(columns=["se", "lower", "upper"]))


def model(analysis: Analysis, brief: bool = True) -> str:
    """The family, the spike and the curves of the main fit."""
    main = analysis.findings[0]
    forms: dict[str, list[object]] = {}
    for arm, cuts in zip(main.arms.itertuples(), main.cuts, strict=True):
        values = zip(("spike", "floor", "ceiling"), (arm.spike, *cuts), strict=True)
        piles = " and ".join(f"a {name} at {at:g}" for name, at in values if not pd.isna(at))
        spike = piles and f" with {piles}"
        forms.setdefault(arm.family.replace("_", " ") + spike, []).append(arm.treatment)
    parts = [f"{form} in {names(arms)}" if len(forms) > 1 else form for form, arms in forms.items()]
    listed = ["*".join(curve) for curve in main.curves]
    if brief and len(listed) > _MOST_CURVES:
        listed[_MOST_CURVES - 1 :] = [f"and {len(listed) - _MOST_CURVES + 1} more"]
    curves = f" Curves: {', '.join(listed)}." if listed else ""
    control = "" if main.control_named else " Control: the first arm, as none was named."
    return f"Method: {main.method}. Family: {'; '.join(parts)}.{curves}{control}"


def names(labels: pd.Series | list[object]) -> str:
    quoted = [repr(label) for label in labels]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))


def _percent(share: float) -> str:
    return number(share) if pd.isna(share) else "<1%" if share < 0.005 else f"{share:.0%}"


def _with_intervals(frame: pd.DataFrame, digits: int) -> list[str]:
    return [with_interval(row.estimate, row.lower, row.upper, digits) for row in frame.itertuples()]
