"""Simulation and estimation for treatments with hidden versions.

The public names load on first use, so that the command starts without importing Numba.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lvsim.moves import OldPaths
from lvsim.provenance import __version__ as __version__

if TYPE_CHECKING:
    from lvsim.analysis import DataResults as DataResults
    from lvsim.analysis import TableFit as TableFit
    from lvsim.analysis import fit_table as fit_table
    from lvsim.analysis.planning import plan as plan
    from lvsim.api import Rebuilt as Rebuilt
    from lvsim.api import export as export
    from lvsim.api import forecast as forecast
    from lvsim.api import load as load
    from lvsim.api import merge as merge
    from lvsim.api import rebuild as rebuild
    from lvsim.api import run as run
    from lvsim.errors import InputError as InputError
    from lvsim.families import Family as Family
    from lvsim.families import Shape as Shape
    from lvsim.fits.arrays import fit as fit
    from lvsim.fits.arrays import fit_mixture as fit_mixture
    from lvsim.fits.result import Fit as Fit
    from lvsim.harness.contract import Draw as Draw
    from lvsim.harness.contract import Estimate as Estimate
    from lvsim.harness.forecast.result import Forecast as Forecast
    from lvsim.harness.summary.external import summarize as summarize
    from lvsim.model.inference.bootstrap import Bootstrap as Bootstrap
    from lvsim.model.inference.posterior.result import Posterior as Posterior
    from lvsim.model.mixture.fitted import Mixture as Mixture
    from lvsim.model.mixture.problem import Problem as Problem
    from lvsim.model.plain_kernels import responsibilities as responsibilities
    from lvsim.model.plain_kernels import soft_label_logit as soft_label_logit
    from lvsim.model.plain_kernels import weighted_least_squares as weighted_least_squares
    from lvsim.report.crosstab import Table as Table
    from lvsim.results import Results as Results
    from lvsim.scenarios import Data as Data
    from lvsim.scenarios import generate as generate
    from lvsim.solving.solver import solve as solve

sys.meta_path.insert(0, OldPaths())

_HOMES = {
    "Bootstrap": "lvsim.model.inference.bootstrap",
    "Data": "lvsim.scenarios",
    "DataResults": "lvsim.analysis",
    "Draw": "lvsim.harness.contract",
    "Estimate": "lvsim.harness.contract",
    "Family": "lvsim.families",
    "Fit": "lvsim.fits.result",
    "Forecast": "lvsim.harness.forecast.result",
    "InputError": "lvsim.errors",
    "Mixture": "lvsim.model.mixture.fitted",
    "Posterior": "lvsim.model.inference.posterior.result",
    "Problem": "lvsim.model.mixture.problem",
    "Rebuilt": "lvsim.api",
    "Results": "lvsim.results",
    "Shape": "lvsim.families",
    "Table": "lvsim.report.crosstab",
    "TableFit": "lvsim.analysis",
    "export": "lvsim.api",
    "fit": "lvsim.fits.arrays",
    "fit_mixture": "lvsim.fits.arrays",
    "fit_table": "lvsim.analysis",
    "forecast": "lvsim.api",
    "generate": "lvsim.scenarios",
    "load": "lvsim.api",
    "merge": "lvsim.api",
    "plan": "lvsim.analysis.planning",
    "rebuild": "lvsim.api",
    "responsibilities": "lvsim.model.plain_kernels",
    "run": "lvsim.api",
    "soft_label_logit": "lvsim.model.plain_kernels",
    "solve": "lvsim.solving.solver",
    "summarize": "lvsim.harness.summary.external",
    "weighted_least_squares": "lvsim.model.plain_kernels",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lvsim' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
