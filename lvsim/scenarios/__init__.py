"""Data-generating processes. A scenario is a function `f(rng, *, n, ...) -> Data`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from lvsim.errors import check_choice, check_count
from lvsim.scenarios import classics, paper, robustness, shapes, sites, surfaces
from lvsim.scenarios.data import Data

__all__ = ["NAMED", "SCENARIOS", "Data", "generate"]

SCENARIOS: dict[str, Callable[..., Data]] = {
    "paper": paper.paper,
    "crossing": robustness.crossing,
    "unequal_variances": robustness.unequal_variances,
    "rare_version": robustness.rare_version,
    "mixed_covariates": robustness.mixed_covariates,
    "no_versions": robustness.no_versions,
    "nonlinear_treatment": robustness.nonlinear_treatment,
    "nonlinear_gate": robustness.nonlinear_gate,
    "nonlinear_outcome": robustness.nonlinear_outcome,
    "heavy_tails": robustness.heavy_tails,
    "skewed_noise": robustness.skewed_noise,
    "families": robustness.families,
    "shapes": shapes.shapes,
    "surfaces": surfaces.surfaces,
    "sites": sites.sites,
}
# All that can be named. A real table has no size to choose, no randomness and no truth.
NAMED = SCENARIOS | {"classic": classics.classic}


def generate(
    scenario: str = "paper",
    *,
    seed: int | np.random.SeedSequence | np.random.Generator = 0,
    **parameters: Any,
) -> Data:
    """Draw one data set from a built-in scenario.

    Parameters
    ----------
    scenario
        The scenario's name; `lvsim list` shows them all.
    seed
        The same seed gives the same data. In a scenario of your own, pass its `rng`.
    **parameters
        The scenario's own, such as `n`, `p`, `snr` and `versions` for "paper".

    Returns
    -------
    Data
        The arrays, with the true versions and the true ψ.

    Examples
    --------
    >>> data = lvsim.generate("paper", n=500, p=10, versions=(2, 2), seed=1)
    >>> data.X.shape, data.psi[1, 0]
    ((500, 10), 3.0)
    """
    function = NAMED[check_choice("scenario", scenario, NAMED)]
    known = list(inspect.signature(function).parameters)[1:]
    for name in parameters:
        check_choice(f"parameter of scenario {scenario!r}:", name, known)
    if not isinstance(seed, np.random.SeedSequence | np.random.Generator):
        check_count("seed", seed, least=0)
    return function(np.random.default_rng(seed), **parameters)
