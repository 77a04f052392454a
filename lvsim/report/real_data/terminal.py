"""An analysis as text for a terminal."""

import textwrap

from lvsim.paper.star_agreement import agreement, compare
from lvsim.report.real_data.findings import Analysis
from lvsim.report.real_data.frames import build_tables
from lvsim.report.real_data.reading import HEADING, read
from lvsim.report.tables import to_text

_WIDTH = 100


def terminal_summary(analysis: Analysis) -> str:
    """The preparation, the estimates and the reading. The warnings are left to the caller."""
    tables = build_tables(analysis)
    names = ["analyses", "arms", "psi", "estimators", "contrasts", "treatment_means"]
    if len(analysis.findings) > 1:
        names = ["analyses", "psi", "treatment_means"]
    steps = [
        f"{step}: {count:,}" + (f"; {detail}" if detail else "")
        for step, count, detail in analysis.account.itertuples(index=False)
    ]
    if encodings := [f"{name} ({how})" for name, how in analysis.covariates.to_numpy()]:
        steps.append(f"covariates: {', '.join(encodings)}")
    blocks = [_listed(analysis.title, steps)]
    for shown in (tables[name] for name in names):
        text = to_text(shown.frame, keys=shown.keys, digits=shown.digits)
        blocks.append(f"{textwrap.fill(shown.caption, _WIDTH)}\n{text}")
    if not (comparison := compare(analysis)).empty:
        blocks.append(_listed("Beside the paper", agreement(comparison)))
    return "\n\n".join([*blocks, _listed(HEADING, read(analysis))])


def _listed(title: str, items: list[str]) -> str:
    lines = (textwrap.fill(f"- {item}", _WIDTH, subsequent_indent="  ") for item in items)
    return "\n".join([title, *lines])
