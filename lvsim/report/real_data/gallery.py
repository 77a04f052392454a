"""The figures of a fit by name, for the page and for `fit.plot`."""

from collections.abc import Callable

import pandas as pd
from matplotlib.figure import Figure

from lvsim.errors import InputError, check_choice
from lvsim.report.real_data import figures, forest
from lvsim.report.real_data.findings import Analysis, Findings
from lvsim.report.real_data.picture import versions_figure
from lvsim.report.real_data.sites import sites_figure


def with_gates(analysis: Analysis, findings: Findings) -> list[object]:
    """The arms whose gate has slopes to show."""
    arms = findings.arms.query("versions > 1 and status != 'failed'")["treatment"]
    return [] if analysis.gate_terms.empty else arms.tolist()


def draw(analysis: Analysis, kind: str, treatment: object = None) -> Figure:
    """One figure of the main fit. `treatment` is the arm of a forest plot."""
    main = analysis.findings[0]
    plain: dict[str, Callable[[Findings], Figure]] = {
        "versions": lambda findings: versions_figure(findings.pictures(), analysis.outcome_title),
        "psi": lambda findings: figures.psi_figure(findings, analysis.outcome_title),
        "criterion": figures.criterion_figure,
        "residuals": figures.residual_figure,
        "overlap": figures.overlap_figure,
        "balance": figures.balance_figure,
    }
    if main.sites is not None:
        plain["sites"] = plain["versions"] = lambda each: sites_figure(each, analysis.outcome_title)
    elif kind == "sites":
        raise InputError("The figure 'sites' needs a fit with version_by.")
    arms = with_gates(analysis, main)
    forests = {f"forest_{label}": label for label in arms}
    check_choice("figure", kind, [*plain, "forest", *forests])
    if kind in plain:
        if treatment is not None:
            raise InputError(f"The figure {kind!r} shows every arm. Leave out `treatment`.")
        if kind == "balance" and not has_balance(main.balance):
            raise InputError("There is no covariate whose balance could be shown.")
        if kind == "versions" and (main.arms["status"] == "failed").all():
            raise InputError("The fit failed in every arm, so there are no versions to draw.")
        return plain[kind](main)
    if not arms:
        raise InputError("A forest plot needs an arm with versions, and covariates in its gate.")
    label = forests.get(kind, arms[0] if treatment is None else treatment)
    if label not in arms:
        raise InputError(f"Arm {label!r} has no gate to show. Choose from {arms}.")
    return forest.forest_figure(main, label, analysis.gate_terms)


def has_balance(balance: pd.DataFrame) -> bool:
    return bool(balance["after"].notna().any())
