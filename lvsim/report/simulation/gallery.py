"""One figure of a study's report, as a matplotlib Figure that the user can edit."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from lvsim.errors import InputError, check_choice, suggest
from lvsim.report.drawing import Drawing
from lvsim.report.page import Page
from lvsim.report.simulation import across_grid
from lvsim.report.simulation.document import sections
from lvsim.report.simulation.sections import boxplots, rejection, zips
from lvsim.report.simulation.view import StudyView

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


def find_figure(results: Any, kind: str, measure: str | None, only: Mapping[str, Any]) -> Figure:
    """The figure `kind` of the part of `results` that `only` keeps. See `Results.plot`."""
    study, page = StudyView(results, only), _Gallery("")
    if not study.subjects:
        raise InputError("There is no estimate to draw. `lvsim status` lists any failures.")
    estimand, kind = study.subjects[0], str(kind)
    rows = study.rows_of(estimand)
    known = study.present(rows, [name.removesuffix("_mcse") for name in rows if "_mcse" in name])
    general_kind = kind.replace("-", "_")
    if measure is not None and general_kind not in ("nested_loop", "performance"):
        raise InputError(f"The figure {kind!r} takes no measure. Try 'nested_loop' or {measure!r}.")
    measures = None if measure is None else [check_choice("measure", measure, known)]
    if general_kind in _KINDS:
        if general_kind in ("nested_loop", "performance"):
            nested = general_kind == "nested_loop"
            across_grid.add_performance(study, page, estimand, measures, nested=nested)
        elif kind == "boxplot":
            boxplots.add(study, page)
        else:
            {"zip": zips, "rejection": rejection}[kind].add_figure(study, page, estimand)
        if not page.drawings:
            raise InputError(
                f"The figure {kind!r} needs {_KINDS[general_kind]}, and {estimand!r} lacks that."
            )
        return next(iter(page.drawings.values()))()

    for add_section in sections(study):
        add_section(study, page)
        for name, drawing in page.drawings.items():
            if name.replace("-", "_") == general_kind:
                return drawing()
    if kind not in known:
        choices = list(dict.fromkeys([*_KINDS, *page.drawings, *known]))
        raise InputError(f"This study has no figure {kind!r}. {suggest(kind, choices)}")
    across_grid.add_performance(study, page := _Gallery(""), estimand, [kind])
    return next(iter(page.drawings.values()))()
