"""Versions that belong to sites, and sites that merely differ."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from lvsim.errors import check_choice, check_count, check_number
from lvsim.scenarios.data import Data
from lvsim.scenarios.sampling import MAX_ROWS, Array

# Each turns a standard normal into a spread with mean 0 and SD 1.
SPREADS: dict[str, Callable[[Array], Array]] = {
    "normal": lambda z: z,
    "skewed": lambda z: -special.log_ndtr(-z) - 1,  # exponential
    "heavy_tails": lambda z: special.stdtrit(3, special.ndtr(z)) / np.sqrt(3),
    "flat": lambda z: (special.ndtr(z) - 0.5) * np.sqrt(12),
}
# The inverse link, the intercept, and about one residual SD on the scale of the link.
OUTCOMES: dict[str, tuple[Callable[[Array], Array], float, float]] = {
    "normal": (lambda eta: eta, 0.0, 1.0),
    "binary": (special.expit, -0.5, 2.0),
    "count": (np.exp, 1.0, 0.5),
}
_EFFECT, _SLOPES, _GATE = 0.3, np.array([0.3, 0.15]), 0.5


@lru_cache(maxsize=64)
def _truth(gap: float, spread: float, shape: str, level: float, outcome: str) -> tuple[float, ...]:
    """ψ under control and under each version, and the treatment's mean as delivered."""
    from scipy.stats import qmc  # Slow to import.

    z = special.ndtri(qmc.Sobol(4, rng=0).random_base2(16).T + 2.0**-32)
    mean, intercept, unit = OUTCOMES[outcome]
    untreated = intercept + unit * (_SLOPES @ z[:2] + level * z[2])
    treated = untreated + unit * (_EFFECT + spread * SPREADS[shape](z[3]))
    means = [mean(each) for each in (untreated, treated, treated + unit * gap)]
    delivered = means[1] + special.expit(_GATE * z[1]) * (means[2] - means[1])
    return tuple(float(each.mean()) for each in (*means, delivered))


def sites(
    rng: np.random.Generator,
    *,
    sites: int = 60,
    rows: int = 30,
    gap: float = 1.0,
    spread: float = 0.1,
    shape: str = "normal",
    design: str = "apart",
    level: float = 3.0,
    outcome: str = "normal",
    uneven: bool = False,
) -> Data:
    """Each treated site has one of two versions, `gap` residual SDs apart, and a `spread` too.

    Each arm has so many `sites` of so many `rows`, on average if they are `uneven`. Under the
    `design` "apart" a site is in one arm. Under "both" it holds both, and has a `level` with that
    SD. The second covariate describes the site, and bears on its version. With a gap of 0 there is
    one version.
    """
    sites, rows = check_count("sites", sites, 2, MAX_ROWS), check_count("rows", rows, 1, MAX_ROWS)
    check_count("sites times rows", sites * rows, 2, MAX_ROWS)
    both = check_choice("design", design, ("apart", "both")) == "both"
    gap, spread = abs(check_number("gap", gap)), check_number("spread", spread)
    level = check_number("level", level) * both
    mean, intercept, unit = OUTCOMES[check_choice("outcome", outcome, OUTCOMES)]
    form = SPREADS[check_choice("shape", shape, SPREADS)]
    arm = np.arange(2 * sites) // sites  # of each cell: a site in an arm
    site = np.arange(2 * sites) % sites if both else np.arange(2 * sites)
    trait, levels, scale = rng.standard_normal((3, 2 * sites))[:, site]
    version = arm * (rng.random(2 * sites) < special.expit(_GATE * trait)) * (gap > 0)
    own = spread * form(rng.standard_normal(2 * sites)) * (arm if both else 1)
    sizes = np.ceil(rows * np.exp(0.7 * scale - 0.245)) if uneven else np.full(2 * sites, rows)
    cell = np.repeat(np.arange(2 * sites), sizes.astype(np.int64))
    X = np.column_stack((rng.standard_normal(len(cell)), trait[cell]))
    shift = level * levels + _EFFECT * arm + gap * version + own
    expected = mean(intercept + unit * (X @ _SLOPES + shift[cell]))
    if outcome == "normal":
        y: Array = rng.normal(expected)
    else:
        y = 1.0 * (
            rng.poisson(expected) if outcome == "count" else rng.random(len(cell)) < expected
        )
    *psi, delivered = _truth(gap, spread, shape, level, outcome)
    if not both:  # The control's sites have the spread too.
        mean_at = _truth(-_EFFECT, spread, shape, level, outcome)
        psi[0] = mean_at[2]
    truth = dict(zip([(0, 0), (1, 0), (1, 1)][: 2 + (gap > 0)], psi, strict=False))
    means = {("as_delivered_mean", 0): psi[0], ("as_delivered_mean", 1): delivered}
    return Data(X, arm[cell], y, version[cell], truth, means, version_by=site[cell])
