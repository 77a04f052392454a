"""A scenario and two methods of one's own. Run them with `lvsim run coaching.toml`."""

from collections.abc import Sequence

import numpy as np

import lvsim


def coaching(rng: np.random.Generator, *, n: int, gap: float, noise: float = 0.5) -> lvsim.Data:
    """A trial in which coaching is light or intensive, and nobody recorded which.

    The intensive version is better by `gap`, and goes more often to those with a high baseline.
    """
    X = rng.normal(size=(n, 2))
    coached = rng.random(n) < 0.5
    intensive = coached & (rng.random(n) < 1 / (1 + np.exp(-2 * X[:, 0])))
    outcome = X @ [1.0, 0.5] + coached + gap * intensive + rng.normal(scale=noise, size=n)
    # The covariates have mean zero, so each ψ is its version's intercept.
    psi = {(0, 0): 0.0, (1, 0): 1.0, (1, 1): 1.0 + gap}
    return lvsim.Data(X, coached.astype(int), outcome, version=intensive.astype(int), psi=psi)


def residual_groups(
    X: np.ndarray, treatment: np.ndarray, outcome: np.ndarray, *, versions: Sequence[int]
) -> dict[tuple[int, int], float]:
    """A shortcut without EM: take equal groups of each arm's residuals for its versions."""
    design = np.column_stack([np.ones(len(X)), X])
    psi = {}
    for arm, count in zip(np.unique(treatment), versions, strict=True):
        rows = treatment == arm
        coef = np.linalg.lstsq(design[rows], outcome[rows])[0]
        residuals = np.sort(outcome[rows] - design[rows] @ coef)
        for version, group in enumerate(np.array_split(residuals, count)):
            psi[arm, version] = (design @ coef).mean() + group.mean()
    return psi


def narrow_gate(
    X: np.ndarray,
    treatment: np.ndarray,
    outcome: np.ndarray,
    *,
    versions: Sequence[int],
    rng: np.random.Generator,
    column: int,
) -> "lvsim.Fit":
    """lvsim's own fit, with a gate that sees one covariate only."""
    seed = int(rng.integers(2**63))
    return lvsim.fit(X, treatment, outcome, versions, gate_covariates=X[:, [column]], seed=seed)
