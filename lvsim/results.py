"""The results of a simulation study, as a user meets them."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from lvsim.adapter.vocabulary import VOCABULARY
from lvsim.harness.store.folder import Store
from lvsim.harness.summary.external import Outside
from lvsim.harness.summary.imported import store_frame
from lvsim.harness.summary.results import StoredResults
from lvsim.harness.tasks import NUMBERS, USUAL_LEVEL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lvsim.report.crosstab import Table
    from lvsim.report.simulation.bench.race import Race


class Results(StoredResults):
    """What `lvsim.run`, `lvsim.load` and `lvsim.merge` return. Rows are read when asked for.

    Each row of a frame starts with the grid keys and `method`. Every frame, table and figure
    takes the filters of `where`.

    Attributes
    ----------
    out : Path
        The run's folder.
    name, description : str
        As in the study.
    grid_keys : list of str
        The columns that name a cell.
    swept : dict
        For the column of each swept option, each method's value of it.
    sweeps : dict
        The methods that each sweep made.
    methods : dict
        The options of each method that has rows.
    baseline : str
        The method from which `paired` takes differences.
    level : float
        The level of the intervals. Tests reject at 1 - `level`.
    measures : list of str
        The names of the study's own measures.
    general : bool
        True if no row is about arms and versions. The frames then have no columns for them.
    quantity_columns : list of str
        The columns that name a quantity.
    notices : list of str
        What a reader must know, such as unfinished work.

    Examples
    --------
    >>> results = lvsim.load("results/paper")
    >>> results.summary()
    >>> results.fits(n=500, versions="2x2")
    """

    def __init__(self, store: Store, trusted: bool = False) -> None:
        super().__init__(store, VOCABULARY, trusted)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        estimate: str | None = "estimate",
        se: str | None = "se",
        truth: str | float | None = "truth",
        by: str | Sequence[str] | None = None,
        *,
        method: str | None = "method",
        replication: str | None = "replication",
        estimand: str | None = "estimand",
        baseline: Any = None,
        df: str | float | None = "df",
        lower: str | None = "lower",
        upper: str | None = "upper",
        p: str | None = "p",
        null: str | float | None = "null",
        level: float = USUAL_LEVEL,
        measures: Mapping[str, Callable[[pd.DataFrame], float]] | None = None,
    ) -> Self:
        """The results of estimates that were made elsewhere, as in R or Stata.

        Parameters
        ----------
        frame : DataFrame
            A row per replication, method and estimand. One without any number is a failed fit.
        estimate, se, truth, df, lower, upper, p, null, level, measures
            As for `lvsim.summarize`.
        by : str or list of str, optional
            The columns that tell the cells apart. They become the grid keys.
        method, replication, estimand : str or None
            The columns of these labels. Each defaults to the column of its own name, if there is
            one. Without `replication`, the methods' rows are paired in their order.
        baseline : str, optional
            The method that the others are compared with; by default the first.

        Returns
        -------
        Results
            With every measure, comparison, figure and table of a study's.

        Examples
        --------
        >>> frame = pd.read_csv("estimates.csv")
        >>> lvsim.Results.from_frame(frame, "b", truth=0.5, replication="dataset").paired()
        """
        sources = dict(zip(NUMBERS, (estimate, se, df, lower, upper, p, null, truth), strict=True))
        outside = Outside(frame, sources, by, level, measures)
        roles = {"method": method, "replication": replication, "estimand": estimand}
        return cls(store_frame(outside, roles, baseline, VOCABULARY), trusted=True)

    def table(
        self,
        measures: str | Sequence[str] | None = None,
        rows: str | Sequence[str] | None = None,
        columns: str | Sequence[str] | None = None,
        *,
        digits: int | Mapping[str, int] | None = None,
        labels: Mapping[Any, Any] | None = None,
        mcse: bool = True,
        **filters: object,
    ) -> "Table":
        """Lay out measures for a paper, with their Monte Carlo errors in brackets.

        Parameters
        ----------
        measures : str or list of str, optional
            Columns of `summary` or of `paired`; by default the main measures.
        rows, columns : str or list of str, optional
            Grid keys, swept options, "method", "estimand", "estimator" and "measure", the outermost
            first. "target" names a ψ or a contrast. By default the rows are all that varies.
        digits : int or dict, optional
            The decimals, for all measures or by measure. Shares are shown as percentages.
        labels : dict, optional
            Texts in place of names and values, as in `{"rmse": "Error", "n": {200: "Small"}}`.
        mcse : bool
            Whether to show the Monte Carlo errors.
        **filters
            As for `where`. Unless `estimator` is named, each method has its default one.

        Returns
        -------
        Table
            It has `to_latex()`, `to_markdown()` and `frame`, and a notebook shows it.

        Examples
        --------
        >>> results.table(["bias", "rmse"], rows=["n", "method"], columns=["estimand"], digits=2)
        """
        from lvsim.report.simulation.table import measure_table

        part, chosen = self.where(**filters), "estimator" in self._chosen | filters
        return measure_table(part, measures, rows, columns, digits, labels, mcse, chosen)

    def plot(
        self,
        kind: str = "performance",
        *,
        measure: str | None = None,
        x: Any = None,
        ax: "Axes | None" = None,
        **filters: object,
    ) -> "Figure":
        """Draw a figure of the report, to show in a notebook, edit or save.

        Parameters
        ----------
        kind : str
            "performance", "nested_loop", "rejection", "zip" or "boxplot"; the name of any file
            under the report's `figures/`, without its ending; or a measure, such as "bias".
        measure : str, optional
            What "performance" or "nested_loop" shows, in place of the leading measures.
        x : str, optional
            A grid key or swept option against which to draw a measure, as curves.
        ax : matplotlib.axes.Axes, optional
            Your own axes, for a figure of one panel.
        **filters
            As for `where`, to draw a part of the study. A figure shows one `estimator`.

        Returns
        -------
        matplotlib.figure.Figure
            Where a kind has several figures, such as a boxplot for each method, it is the first.

        Examples
        --------
        >>> figure = results.plot("nested_loop", measure="coverage", method=["welch", "pooled"])
        >>> figure.axes[0].set_ylim(85, 100)
        >>> figure.savefig("coverage.pdf")
        """
        from lvsim.report.simulation.gallery import find_figure

        if "x" in self.grid_keys and not (
            isinstance(x, str) and x in [*self.grid_keys, *self.swept]
        ):
            filters["x"], x = x, None  # It is a value of the grid key of that name.
        part = self.where(**filters)
        if "ax" in self.grid_keys and not hasattr(ax, "figure"):
            part, ax = part.where(ax=ax), None
        return find_figure(part, kind, measure, part._chosen, x, ax)

    def race(
        self, tolerance: float = 0.1, baseline: str | None = None, **filters: object
    ) -> "Race":
        """Compare the solvers by what each spent to reach a common target.

        Parameters
        ----------
        tolerance : float
            The target lies this far below the best objective that any solver reached from a start.
        baseline : str, optional
            The method that speed-ups are taken over; by default the study's baseline.
        **filters
            Grid keys and `method`, each with one value or a list. Only the methods that are kept
            set the target.

        Returns
        -------
        Race
            It prints as a table, and has `frame`, `starts`, `to_latex()`, `to_markdown()` and
            `plot(kind)`.

        Examples
        --------
        >>> race = results.race(tolerance=1e-4)
        >>> race.plot("data-profiles").savefig("profiles.pdf")
        """
        from lvsim.report.simulation.bench.race import Race
        from lvsim.report.simulation.view import StudyView

        return Race(StudyView(self.where(**filters)), tolerance, baseline)

    def _repr_html_(self) -> str | None:
        from lvsim.report.simulation.document import notebook_summary

        return notebook_summary(self) if self.cells() else None
