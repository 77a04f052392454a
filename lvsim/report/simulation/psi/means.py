"""Treatment means: what can still be compared when the versions themselves have no counterpart."""

from lvsim.model.options import TREATMENT_MEANS
from lvsim.report.page import Page
from lvsim.report.simulation.psi.overview import add_averages
from lvsim.report.simulation.psi.rmse import add_rmse
from lvsim.report.simulation.view import StudyView


def estimands(study: StudyView) -> list[str]:
    """The treatment means, if the leading estimand leaves out some cell or method.

    The ordinary effects come first, wherever they were recorded.
    """
    versions = study.summary[study.summary["estimand"] == "psi"]
    unmatched = versions["truth"].isna().any() or any(
        options["versions"] is not None for options in study.methods.values()
    )
    without_contrasts = not study.scored["cell"].isin(study.leading["cell"]).all()
    present = set(TREATMENT_MEANS) & set(study.scored["estimand"]) - {study.estimand}
    effects = {"ordinary_effect"} & set(study.scored["estimand"]) - {study.estimand}
    return [*effects, *(sorted(present) if unmatched or without_contrasts else [])]


def add(study: StudyView, page: Page) -> None:
    if not estimands(study):
        return
    page.section(
        "Treatment means",
        "Where an arm is fitted with another number of versions than it has, its ψ and contrasts "
        "have no truth, and an arm with one version has no contrast. Its mean can still be scored. "
        "The as-delivered mean is the mean outcome if every unit got the treatment, with versions "
        "arising as they do. The share-weighted mean weights each version's ψ by its share."
        + (
            " An ordinary effect is a treatment's as-delivered mean less the control's."
            if "ordinary_effect" in estimands(study)
            else ""
        ),
    )
    for estimand in estimands(study):
        name = estimand.replace("_", "-")
        add_averages(study, page, estimand, f"methods-{name}", folded=True)
        add_rmse(study, page, estimand, f"rmse-{name}")
