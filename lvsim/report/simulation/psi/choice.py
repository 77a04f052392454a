"""How often a method chose the true number of versions, and what its verdicts were."""

import pandas as pd

from lvsim.report.page import Page
from lvsim.report.simulation.measures import add_cell_table, bracketed, over_fits
from lvsim.report.simulation.view import StudyView, key_name

_VERDICTS = {
    "false_claims": "False claims",
    "right_claims": "Right claims",
    "one_version": "“One version”",
    "cannot_tell": "“Cannot tell”",
}
_BY_N = {
    "false_claims": "Arms with a false claim, of more versions than they have",
    "correct": "Arms with exactly their true number of versions",
    "cannot_tell": "Arms with the verdict “cannot tell”",
    "coverage": "Intervals of the ordinary effect that cover its truth",
}


def add(study: StudyView, page: Page) -> None:
    data = _all_choices(study)
    if data.empty:
        return
    columns = {
        "Arms": data["arms"],
        "True number %": bracketed(data, "correct", 1, scale=100),
        "Too few %": 100 * data["too_few"],
        "Too many %": 100 * data["too_many"],
        "Failed %": 100 * data["failed"],
    }
    page.section("Choice of the number of versions", *_sentences(data))
    if "false_claims" in data:
        _add_verdicts(study, page, data.dropna(subset="false_claims"))
    add_cell_table(
        study,
        page,
        "versions-chosen",
        "The share of arms in which each method chose the true number, with its Monte Carlo "
        "standard error in brackets. Elsewhere in the report, such a method's ψ and contrasts are "
        "scored only in the replications where it chose the true number.",
        data,
        columns,
        digits=1,
    )


def _add_verdicts(study: StudyView, page: Page, data: pd.DataFrame) -> None:
    if "n" in study.varying:
        _add_by_n(study, page, data)
    columns = {
        **{f"{title} %": bracketed(data, name, 1, scale=100) for name, title in _VERDICTS.items()},
        "Effect covered %": bracketed(data, "coverage", 1, scale=100),
        "Usual family": data["usual_family"],
    }
    add_cell_table(
        study,
        page,
        "verdicts",
        "The verdicts, as shares of the arms, with Monte Carlo standard errors in brackets. A "
        "false claim is of more versions than the arm has, and a right claim is of their true "
        "number. Any other arms failed, or were found to have versions but too few.",
        data,
        columns,
        folded="The verdicts in each cell" if "n" in study.varying else "",
    )


def _add_by_n(study: StudyView, page: Page, data: pd.DataFrame) -> None:
    """A small table for each measure, with a column for each n."""
    others = [key for key in study.varying if key != "n"]
    labelled = study.labelled(data[["cell", "method"]], study.varying)
    rows = labelled[[*others, "method"]]
    for name, caption in _BY_N.items():
        if data[name].isna().all():
            continue
        shares = (100 * data[name]).set_axis(pd.MultiIndex.from_frame(labelled[[*rows, "n"]]))
        wide = shares.unstack("n").reindex(columns=study.values("n"))
        table = rows.drop_duplicates().join(wide.add_prefix("n = "), on=list(rows))
        page.table(
            f"{name.replace('_', '-')}-by-n",
            f"{caption}, in per cent. The table of verdicts has the Monte Carlo standard errors.",
            table.rename(columns=key_name).rename(columns={"method": "Method"}),
            keys=len(others) + 1,
            digits=0,
        )


def findings(study: StudyView) -> list[str]:
    """A sentence for each method that chooses its number of versions."""
    return _sentences(_all_choices(study))


def _sentences(data: pd.DataFrame) -> list[str]:
    return [_sentence(str(method), own) for method, own in data.groupby("method", sort=False)]


def _sentence(method: str, own: pd.DataFrame) -> str:
    def overall(name: str) -> float:
        return (own[name] * own["arms"]).sum() / own["arms"].sum()

    text = (
        f"{method} chose the true number of versions in {overall('correct'):.1%} of "
        f"{own['arms'].sum():,} arms, and in {own['correct'].min():.1%} in its worst cell."
    )
    if "false_claims" not in own or own["false_claims"].isna().all():
        return text
    text += (
        f" It claimed versions falsely in {overall('false_claims'):.1%} "
        f"({own['false_claims'].max():.1%} at worst), and could not tell in "
        f"{overall('cannot_tell'):.1%}."
    )
    if len(covered := own["coverage"].dropna()):
        text += (
            f" Its intervals of the ordinary effect cover {covered.mean():.1%} "
            f"({covered.min():.1%} in the worst cell)."
        )
    return text


def _all_choices(study: StudyView) -> pd.DataFrame:
    records = [
        _choices(study, cell, method)
        for method, options in study.methods.items()
        if options["versions"] in ("auto", "bic")
        for cell in study.summary.loc[study.summary["method"] == method, "cell"].unique()
    ]
    if not records:
        return pd.DataFrame(columns=["method"])
    effects = study.alike(study.summary[study.summary["estimand"] == "ordinary_effect"])
    covered = effects.groupby(["cell", "method"])[["coverage", "coverage_mcse"]].mean()
    return study.ordered(pd.DataFrame(records).join(covered, on=["cell", "method"]))


def _choices(study: StudyView, cell: int, method: str) -> dict[str, object]:
    columns = ["status", "versions_fitted", "versions_true"]
    later = ["verdict", "family_fitted"] if study.has_limits else []
    shown = {study.results.column(name): name for name in later}
    fits = study.fits(cell, method, [*columns, *shown]).rename(columns=shown)
    failed = fits["status"] == "failed"
    excess = (fits["versions_fitted"] - fits["versions_true"]).astype(float).mask(failed)
    correct, mcse = over_fits(fits, excess == 0)
    return {
        "cell": cell,
        "method": method,
        "arms": len(fits),
        "correct": correct,
        "correct_mcse": mcse,
        "too_few": (excess < 0).mean(),
        "too_many": (excess > 0).mean(),
        "failed": failed.mean(),
        **(_verdicts(fits, excess) if later and fits["verdict"].ne("").any() else {}),
    }


def _verdicts(fits: pd.DataFrame, excess: pd.Series) -> dict[str, object]:
    claims = fits["verdict"] == "versions"
    events = {
        "false_claims": claims & (excess > 0),
        "right_claims": claims & (excess == 0),
        "one_version": fits["verdict"] == "one version",
        "cannot_tell": fits["verdict"] == "cannot tell",
    }
    shares: dict[str, object] = {}
    for name, happened in events.items():
        shares[name], shares[f"{name}_mcse"] = over_fits(fits, happened)
    families = fits["family_fitted"]
    return shares | {"usual_family": families[families != ""].mode()[0]}
