"""One figure of a study's report, as a matplotlib Figure that the user can edit."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from lvsim.errors import InputError, check_choice, suggest
from lvsim.harness.columns import OWN_ESTIMATOR
from lvsim.report.drawing import Drawing
from lvsim.report.page import Page
from lvsim.report.simulation import across_grid
from lvsim.report.simulation.bench.race import FIGURES, Race
from lvsim.report.simulation.document import sections
from lvsim.report.simulation.sections import boxplots, rejection, zips
from lvsim.report.simulation.view import StudyView
from lvsim.report.style import draw_on

# These are drawn on request, even for a study whose report leaves them out. Each needs a measure.
_KINDS = {
    "boxplot": "a truth and an estimate",
    "nested_loop": "an estimate or a test",
    "performance": "an estimate or a test",
    "rejection": "a p-value or an interval",
    "zip": "a truth and an interval",
}


class _Gallery(Page):
    """A page that keeps its figures unrendered, and skips its tables."""

    def table(self, *arguments: Any, **options: Any) -> None:
        pass

    def figure(self, name: str, caption: str, figure: Figure | Drawing, **options: Any) -> None:
        super().figure(name, caption, (lambda: figure) if isinstance(figure, Figure) else figure)


def find_figure(
    results: Any,
    kind: str,
    measure: str | None,
    chosen: Mapping[str, list[str]],
    x: str | None = None,
    ax: Any = None,
) -> Figure:
    """The figure `kind`, of the `chosen` estimands and estimator. See `Results.plot`."""
    if not results.cells():
        raise InputError("There is no estimate to draw. `lvsim status` lists any failures.")
    estimators = [each for each in chosen.get("estimator", ()) if each != OWN_ESTIMATOR]
    if len(estimators) > 1:
        raise InputError(f"A figure shows one estimator. Give estimator={estimators[0]!r}.")
    stored = set(results.summary()["estimand"])
    estimands = [each for each in dict.fromkeys(chosen.get("estimand", ())) if each in stored]
    study = StudyView(results, {"estimand": estimands, "estimator": next(iter(estimators), None)})
    if measure is x is ax is None and (name := str(kind).replace("_", "-")) in FIGURES:
        return Race(study).plot(name)
    if not study.subjects:
        raise InputError("There is no estimate to draw. `lvsim status` lists any failures.")
    drawing = _find_drawing(study, str(kind), measure, x, one_panel=ax is not None)
    return drawing() if ax is None else draw_on(ax, drawing)


def _find_drawing(
    study: StudyView, kind: str, measure: str | None, x: str | None, one_panel: bool
) -> Drawing:
    estimand, *others = study.subjects if study.asked else study.subjects[:1]
    page = _Gallery("")
    rows = pd.concat(map(study.rows_of, [estimand, *others]))
    known = study.present(rows, [name.removesuffix("_mcse") for name in rows if "_mcse" in name])
    general_kind = kind.replace("-", "_")
    if measure is not None and general_kind not in ("nested_loop", "performance"):
        raise InputError(f"The figure {kind!r} takes no measure. Try 'nested_loop' or {measure!r}.")
    measures = None if measure is None else [check_choice("measure", measure, known)]
    if x is not None:
        if kind not in ("performance", *known):
            raise InputError(f"x goes with a measure, as in plot({known[0]!r}, x={x!r}).")
        measure = (measure or known[0]) if kind == "performance" else kind
        return across_grid.curves(study, [estimand, *others], measure, x)
    add_performance = partial(across_grid.add_performance, others=others, dots=one_panel)
    if general_kind in _KINDS:
        if general_kind in ("nested_loop", "performance"):
            nested = general_kind == "nested_loop"
            add_performance(study, page, estimand, measures, nested=nested)
        elif kind == "boxplot":
            (boxplots.add_together if others else boxplots.add)(study, page)
        elif kind == "zip":
            zips.add_figure(study, page, estimand, others)
        elif others:
            add_performance(study, page, estimand, ["rejection"])
        else:
            rejection.add_figure(study, page, estimand)
        if not page.drawings:
            raise InputError(
                f"The figure {kind!r} needs {_KINDS[general_kind]}, and {estimand!r} lacks that."
            )
        return next(iter(page.drawings.values()))

    for add_section in [] if kind in known and (others or one_panel) else sections(study):
        add_section(study, page)
        for name, drawing in page.drawings.items():
            if name.replace("-", "_") == general_kind:
                return drawing
    if kind not in known:
        choices = list(dict.fromkeys([*_KINDS, *page.drawings, *known]))
        raise InputError(f"This study has no figure {kind!r}. {suggest(kind, choices)}")
    add_performance(study, page := _Gallery(""), estimand, [kind])
    return next(iter(page.drawings.values()))
