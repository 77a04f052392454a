"""Student's and Welch's t tests when the variances differ. Run `lvsim run t_tests.toml`."""

import numpy as np
from scipy.special import stdtr

import lvsim

Groups = tuple[np.ndarray, np.ndarray]


def two_groups(
    rng: np.random.Generator, *, gap: float, n: int = 50, ratio: float = 1.4, sigma: float = 2.0
) -> lvsim.Draw:
    """`n` draws with SD 1, and `ratio` times as many with SD `sigma` and a mean lower by `gap`."""
    groups = rng.normal(gap, 1, n), rng.normal(0, sigma, round(ratio * n))
    return lvsim.Draw(groups, truth={"difference": gap})


def pooled(groups: Groups) -> dict[str, lvsim.Estimate]:
    """Student's test, which takes the variances to be equal."""
    df = sum(len(group) - 1 for group in groups)
    variance = sum(len(group) * group.var() for group in groups) / df
    return t_test(groups, sum(variance / len(group) for group in groups), df)


def welch(groups: Groups) -> dict[str, lvsim.Estimate]:
    """Welch's test, with Satterthwaite's degrees of freedom."""
    sizes = np.array([len(group) for group in groups])
    parts = np.array([group.var(ddof=1) for group in groups]) / sizes
    return t_test(groups, parts.sum(), parts.sum() ** 2 / np.sum(parts**2 / (sizes - 1)))


def t_test(groups: Groups, variance: float, df: float) -> dict[str, lvsim.Estimate]:
    difference, se = groups[0].mean() - groups[1].mean(), np.sqrt(variance)
    p = 2 * stdtr(df, -abs(difference) / se)
    return {"difference": lvsim.Estimate(difference, se=se, df=df, p=p)}
