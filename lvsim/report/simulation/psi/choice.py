"""How often `versions = "auto"` chose the true number of versions."""

import pandas as pd

from lvsim.report.averages import bracketed, over_fits
from lvsim.report.page import Page
from lvsim.report.simulation.view import StudyView


def add(study: StudyView, page: Page) -> None:
    data = _all_choices(study)
    if data.empty:
        return
    table = pd.DataFrame(
        {
            "cell": data["cell"],
            "Method": data["method"],
            "Arms": data["arms"],
            "True number %": bracketed(data, "correct", 1, scale=100),
            "Too few %": 100 * data["too_few"],
            "Too many %": 100 * data["too_many"],
            "Failed %": 100 * data["failed"],
        }
    )
    page.section("Choice of the number of versions", *_sentences(data))
    page.table(
        "versions-chosen",
        'The share of arms in which versions = "auto" chose the true number, with its Monte Carlo '
        "standard error in brackets. Elsewhere in the report, such a method's ψ and contrasts are "
        "scored only in the replications where it chose the true number.",
        study.shown(table),
        data=study.labelled(data),
        keys=len(study.varying) + 1,
        digits=1,
    )


def findings(study: StudyView) -> list[str]:
    """A sentence for each method that chooses its number of versions."""
    return _sentences(_all_choices(study))


def _sentences(data: pd.DataFrame) -> list[str]:
    return [
        f"{method} chose the true number of versions in "
        f"{(own['correct'] * own['arms']).sum() / own['arms'].sum():.1%} of {own['arms'].sum():,} "
        f"arms, and in {own['correct'].min():.1%} in its worst cell."
        for method, own in data.groupby("method", sort=False)
    ]


def _all_choices(study: StudyView) -> pd.DataFrame:
    records = [
        _choices(study, cell, method)
        for method, options in study.methods.items()
        if options["versions"] == "auto"
        for cell in study.summary.loc[study.summary["method"] == method, "cell"].unique()
    ]
    return study.ordered(pd.DataFrame(records) if records else pd.DataFrame(columns=["method"]))


def _choices(study: StudyView, cell: int, method: str) -> dict[str, object]:
    fits = study.fits(cell, method, ["status", "versions_fitted", "versions_true"])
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
    }
