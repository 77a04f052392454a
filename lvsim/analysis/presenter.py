"""What `Fit.plot` calls: the report's figures, for a fit of a table or of plain arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lvsim.analysis.report_input import assemble, findings_of
from lvsim.model.inference.bootstrap import Bootstrap
from lvsim.model.result import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    return draw(assemble([fit], [findings], {}, row_files=False), kind, treatment)
