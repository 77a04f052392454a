"""Real data: a table is prepared, fitted and reported."""

from lvsim.analysis.data_study import DataResults, run_data_study
from lvsim.analysis.table_fit import TableFit, fit_table

__all__ = ["DataResults", "TableFit", "fit_table", "run_data_study"]
