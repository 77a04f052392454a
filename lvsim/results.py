"""The results of a simulation study, as a user meets them."""

from typing import TYPE_CHECKING

from lvsim.adapter.vocabulary import VOCABULARY
from lvsim.harness.store.folder import Store
from lvsim.harness.summary.results import StoredResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(StoredResults):
    """What `lvsim.run`, `lvsim.load` and `lvsim.merge` return. Rows are read when asked for.

    Each row of a frame starts with the grid keys and `method`. Where a call takes filters, these
    are the same keys, each with one value or a list of values.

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

    def plot(
        self, kind: str = "performance", *, measure: str | None = None, **filters: object
    ) -> "Figure":
        """Draw a figure of the report, to show in a notebook, edit or save.

        Parameters
        ----------
        kind : str
            "performance", "nested_loop", "rejection", "zip" or "boxplot"; the name of any file
            under the report's `figures/`, without its ending; or a measure, such as "bias".
        measure : str, optional
            What "performance" or "nested_loop" shows, in place of the leading measures.
        **filters
            Grid keys and `method`, each with one value or a list, to draw a part of the study.
            `estimand` and `estimator` take one name each.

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

        return find_figure(self, kind, measure, filters)

    def _repr_html_(self) -> str | None:
        from lvsim.report.simulation.document import notebook_summary

        return notebook_summary(self) if self.cells() else None
