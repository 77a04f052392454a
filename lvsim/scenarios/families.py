"""One scenario for all the kinds of outcome, so that one study can cross them."""

from typing import Any

import numpy as np

from lvsim.errors import check_choice
from lvsim.families import FAMILIES
from lvsim.scenarios import robustness
from lvsim.scenarios.data import Data
from lvsim.scenarios.paper import paper

TRIALS = 200
_NOT_NORMAL = ("heavy_tails", "skewed_noise", "nonlinear_outcome")


def families(
    rng: np.random.Generator, *, n: int = 2000, outcome: str = "student", snr: float | None = None
) -> Data:
    """The paper's design under any family, or a design that needs a family or curves.

    `outcome` is a family, or one of "heavy_tails", "skewed_noise" and "nonlinear_outcome". Without
    an `snr`, each design keeps its own.
    """
    noise: dict[str, Any] = {} if snr is None else {"snr": snr}
    if check_choice("outcome", outcome, [*FAMILIES, *_NOT_NORMAL]) in _NOT_NORMAL:
        return getattr(robustness, outcome)(rng, n=n, **noise)
    trials = TRIALS if outcome == "binomial" else 1
    return paper(rng, n=n, p=5, logit_strength=1.0, family=outcome, trials=trials, **noise)
