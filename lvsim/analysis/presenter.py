"""What `print(fit)` and `fit.plot` call, for a fit of a table or of plain arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lvsim.analysis.report_input import assemble, findings_of
from lvsim.model.inference.bootstrap import Bootstrap
from lvsim.model.result import Fit
from lvsim.report.real_data.terminal import filled, listed, one_screen

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MORE = "More: psi(), contrasts(), coefficients(), selection(), diagnostics() and plot()."


def describe(fit: Fit) -> str:
    analysis = assemble([fit], [findings_of(fit, fit.options.base)], {}, row_files=False)
    blocks = [f"{one_screen(analysis, psi_format='.5g')}\n{filled(_MORE)}"]
    if fit.warnings:
        blocks.append(listed("Warnings", fit.warnings))
    return "\n\n".join(blocks)


def plot(
    fit: Fit,
    kind: str,
    treatment: object,
    bootstrap: Bootstrap | None,
    estimator: str | None,
    level: float,
) -> Figure:
    from lvsim.report.real_data.gallery import draw  # matplotlib is slow to import

    findings = findings_of(fit, fit.options.base, bootstrap, estimator=estimator, level=level)
    analysis = assemble([fit], [findings], {}, row_files=False, judged=False)
    return draw(analysis, kind, treatment)
