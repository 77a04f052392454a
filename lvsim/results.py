"""The results of a simulation study, as a user meets them."""

from lvsim.adapter.vocabulary import VOCABULARY
from lvsim.harness.store.folder import Store
from lvsim.harness.summary.results import StoredResults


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
    methods : dict
        The options of each method that has rows.
    baseline : str
        The method from which `paired` takes differences.
    notices : list of str
        What a reader must know, such as unfinished work.

    Examples
    --------
    >>> results = lvsim.load("results/paper")
    >>> results.summary()
    >>> results.fits(n=500, versions="2x2")
    """

    def __init__(self, store: Store) -> None:
        super().__init__(store, VOCABULARY)
