"""The sites' own effects, with their intervals and their versions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lvsim.report.page import Page
from lvsim.report.real_data import screen
from lvsim.report.real_data.figures import arm_title, short
from lvsim.report.real_data.findings import Analysis, Findings
from lvsim.report.style import INK, NARROW, colour, marker, panels, styled

_SCALES = {"identity": "effect on {}", "logit": "log odds ratio of {}", "log": "log ratio of {}"}
_CAPTION = (
    "Each site's own effect with its interval, in rising order and marked by its likeliest "
    "version. Dashed lines are the versions' means, and a hollow mark is a site in doubt."
)
_FIRM = 0.9


def shown_arms(findings: Findings) -> list[object]:
    """The control is shown only if it stands alone, or has versions."""
    arms = findings.arms
    return arms.loc[
        (arms["treatment"] != findings.control) | (arms["versions"] > 1) | (len(arms) == 1),
        "treatment",
    ].tolist()


@styled
def sites_figure(findings: Findings, outcome: str) -> Figure:
    assert findings.sites is not None
    labels = shown_arms(findings)
    figure, panel = panels(len(labels), height=2.3 / len(labels) ** 0.5, width=NARROW, sharey=True)
    for axes, label in zip(panel, labels, strict=True):
        sites = findings.sites[findings.sites["treatment"] == label].sort_values("effect")
        chances = sites.filter(like="version_").dropna(axis=1).to_numpy()
        place, thin = np.arange(1, len(sites) + 1), min(1, 60 / len(sites)) ** 0.5
        for version, chance in enumerate(chances.T):
            own = chances.argmax(axis=1) == version
            look: dict[str, Any] = {"color": colour(version)}
            axes.vlines(
                place[own],
                sites["lower"][own],
                sites["upper"][own],
                lw=0.6 * thin,
                alpha=0.5,
                **look,
            )
            for firm, fill in ((True, "full"), (False, "none")):
                at = own & ((chance >= _FIRM) == firm)
                name = f"version {version}" if firm and len(chances.T) > 1 else None
                axes.plot(
                    place[at],
                    sites["effect"][at],
                    marker(version),
                    ms=3 * thin,
                    mew=0.6,
                    fillstyle=fill,
                    label=name,
                    **look,
                )
            axes.axhline(
                np.average(sites["effect"], weights=chance + 1e-12), ls="--", lw=0.7, **look
            )
        axes.axhline(0, color=INK, linewidth=0.5)
        axes.set(
            title=arm_title(label), xlim=(0, len(sites) + 1), ylim=_span(findings.sites, labels)
        )
        if len(chances.T) > 1:
            axes.legend(loc="upper left")
    panel[-1].set_xlabel("sites, by rank")
    figure.supylabel(_SCALES[findings.link].format(short(outcome, 28)))
    return figure


def _span(sites: pd.DataFrame, labels: list[object]) -> tuple[float, float]:
    """Every effect and 0. The wide interval of a tiny site may run off the axis."""
    sites = sites[sites["treatment"].isin(labels)]
    reach = 1.5 * np.median(sites["upper"] - sites["effect"])
    return min(sites["effect"].min(), 0) - reach, max(sites["effect"].max(), 0) + reach


def add_sites(page: Page, analysis: Analysis, findings: Findings, beside: bool = False) -> None:
    """The figure of a fit that has sites. Their table is a file, as they may be many."""
    assert findings.sites is not None
    name = "sites" if findings is analysis.findings[0] else f"sites_{findings.name}"
    page.figure(name, _CAPTION, sites_figure(findings, analysis.outcome_title), beside=beside)
    page.csv(name, findings.sites)


def add_other_sites(page: Page, analysis: Analysis) -> None:
    """A section for each further analysis that has sites."""
    for findings in analysis.findings[1:]:
        if findings.site_verdict is not None:
            alone = replace(analysis, findings=[findings], verdict=findings.site_verdict)
            page.section(f"By site: the analysis {findings.name}", findings.roles)
            effects = screen.effects(alone)
            page.table(
                f"effects_{findings.name}",
                effects.caption,
                effects.frame,
                data=effects.data,
                keys=1,
            )
            page.bullets(screen.verdicts(alone))
            page.csv(f"verdict_{findings.name}", alone.verdict)
            add_sites(page, analysis, findings)
