"""An analysis as text: one screen, and the numbered details that follow it on request."""

import textwrap
from collections.abc import Iterable

from lvsim.paper.star import agreement, compare
from lvsim.report.latex import printable
from lvsim.report.real_data import screen
from lvsim.report.real_data.findings import Analysis
from lvsim.report.real_data.frames import Shown, build_tables
from lvsim.report.real_data.reading import HEADING, read
from lvsim.report.tables import to_text

_WIDTH = 100
DETAILS = (
    "(1) the preparation, (2) the arms, (3) psi with intervals, (4) psi by ht, hajek, gformula and "
    "aipw, (5) all contrasts, (6) share_weighted_mean and as_delivered_mean, (7) the evidence"
)


def one_screen(analysis: Analysis, psi_format: str = "") -> str:
    """The effect, the verdict, and each version's share and effect."""
    blocks = [
        filled(analysis.title, screen.rows_used(analysis)),
        _table(screen.effects(analysis)),
        listed("The verdict on hidden versions", screen.verdicts(analysis)),
        _table(screen.versions(analysis, psi_format)),
    ]
    if len(analysis.possible):
        blocks.append(_table(screen.possibility(analysis)))
    return "\n\n".join([*blocks, filled(screen.limit(analysis), screen.model(analysis))])


def terminal_summary(analysis: Analysis) -> str:
    """The one screen, and what further analyses add to it. The warnings are left to the caller."""
    blocks = [one_screen(analysis)]
    if analysis.findings[0].sensitivity is not None:
        blocks.append(_table(build_tables(analysis)["sensitivity"]))
    if not (comparison := compare(analysis)).empty:
        blocks.append(listed("Beside the paper", agreement(comparison)))
    elif len(analysis.findings) > 1:
        blocks += [_table(build_tables(analysis)[name]) for name in ("analyses", "psi")]
    return "\n\n".join(blocks)


def details(analysis: Analysis) -> str:
    """What `DETAILS` lists."""
    tables = build_tables(analysis)
    steps = [
        f"{step}: {count:,}" + (f"; {detail}" if detail else "")
        for step, count, detail in analysis.account.itertuples(index=False)
    ]
    if encodings := [f"{name} ({how})" for name, how in analysis.covariates.to_numpy()]:
        steps.append(f"covariates: {', '.join(encodings)}")
    names = ["arms", "psi", "estimators", "contrasts", "treatment_means"]
    blocks = [listed("1. The preparation", steps)]
    blocks += [_table(tables[name], f"{place}. ") for place, name in enumerate(names, 2)]
    return "\n\n".join([*blocks, listed(f"{len(blocks) + 1}. {HEADING}", read(analysis))])


def listed(title: str, items: Iterable[str]) -> str:
    lines = (
        textwrap.fill(f"- {printable(item)}", _WIDTH, subsequent_indent="  ") for item in items
    )
    return "\n".join([title, *lines])


def filled(*paragraphs: str) -> str:
    return "\n".join(textwrap.fill(printable(each), _WIDTH) for each in paragraphs if each)


def _table(shown: Shown, place: str = "") -> str:
    caption = filled(place + shown.caption)
    if shown.frame.empty:
        return caption
    return f"{caption}\n{to_text(shown.frame, keys=shown.keys, digits=shown.digits)}"
