"""The data-generating process of Yoshikawa and Kawano's simulation study."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lvsim.errors import InputError, check_choice, check_count, check_number
from lvsim.families import FAMILIES
from lvsim.scenarios.data import Data
from lvsim.scenarios.outcomes import NOISE, Linked, linked
from lvsim.scenarios.sampling import MAX_ROWS, Array, draw_classes, normal_nodes, softmax

MAX_COVARIATES, MAX_CLASSES = 10_000, 50


class Truth(NamedTuple):
    """The true parameters for J arms of at most K versions. No model has an intercept."""

    treatment: Array  # (J, p)
    gate: Array  # (K, p), shared by the arms
    slopes: Array  # (K, p), likewise
    psi: dict[tuple[Any, int], float]
    means: dict[tuple[str, Any], float]
    levels: Array  # (J, K) ψ, and NaN for a version that an arm lacks
    barred: Array  # (J, K) -inf for such a version, and otherwise 0


def _logit(classes: int, p: int, offset: int, first: float, second: float) -> Array:
    """Each class beyond 0 takes the next two coordinates after `offset`, wrapping round."""
    coef = np.zeros((classes, p))
    for k in range(1, classes):
        coef[k, (offset + 2 * k - 2) % p] = first
        coef[k, (offset + 2 * k - 1) % p] = second
    return coef


def _gate_moments(gate: Array) -> tuple[Array, Array]:
    """E[π_v(X)] and E[π_v(X) X], integrating over only the directions that the gate sees."""
    _, lengths, axes = np.linalg.svd(gate, full_matrices=False)
    axes = axes[lengths > 1e-12]
    points, weights = normal_nodes(len(axes))
    mass = softmax(points @ (axes @ gate.T)) * weights[:, None]
    return mass.sum(axis=0), mass.T @ points @ axes


@lru_cache(maxsize=64)
def truth(
    p: int, versions: tuple[int, ...], logit_strength: float, slope_step: float, psi_step: float
) -> Truth:
    arms, most = len(versions), max(versions)
    treatment = _logit(arms, p, 0, logit_strength, -logit_strength)
    gate = _logit(most, p, 2 * (arms - 1), logit_strength, logit_strength)
    slopes = np.full((most, p), 1 / np.sqrt(p))
    slopes[np.arange(most), np.arange(most) % p] += slope_step
    pairs = [(arm, version) for arm, count in enumerate(versions) for version in range(count)]
    psi = {pair: 1 + psi_step * index for index, pair in enumerate(pairs)}
    moments = {count: _gate_moments(gate[:count]) for count in set(versions)}
    means = {}
    for arm, count in enumerate(versions):
        shares, centres = moments[count]
        weighted = float(shares @ [psi[arm, version] for version in range(count)])
        means["share_weighted_mean", arm] = weighted
        means["as_delivered_mean", arm] = weighted + float(np.vdot(centres, slopes[:count]))
    levels = np.array([[psi.get((arm, v), np.nan) for v in range(most)] for arm in range(arms)])
    barred = np.where(np.isnan(levels), -np.inf, 0)
    return Truth(treatment, gate, slopes, psi, means, levels, barred)


@lru_cache(maxsize=64)
def _linked(
    p: int,
    versions: tuple[int, ...],
    logit_strength: float,
    slope_step: float,
    psi_step: float,
    family: str,
    snr: float,
    trials: int,
) -> tuple[Linked, dict[tuple[Any, int], float], dict[tuple[str, Any], float]]:
    """For a family with a link: how the signal becomes the outcome, and the true means."""
    true = truth(p, versions, logit_strength, slope_step, psi_step)
    levels = np.array(list(true.psi.values()))
    link = linked(family, levels.mean(), np.sqrt(1 + levels.var()) / snr, trials)
    _, lengths, axes = np.linalg.svd(np.vstack((true.gate, true.slopes)), full_matrices=False)
    axes = axes[lengths > 1e-12]
    (points, weights), (line, masses) = normal_nodes(len(axes)), normal_nodes(1)
    psi = {
        (arm, v): float(masses @ link.mean(level + np.linalg.norm(true.slopes[v]) * line[:, 0]))
        for (arm, v), level in true.psi.items()
    }
    means = {}
    for arm, count in enumerate(versions):
        prob = softmax(points @ (axes @ true.gate[:count].T)) * weights[:, None]
        signal = [true.psi[arm, v] for v in range(count)] + points @ (axes @ true.slopes[:count].T)
        means["share_weighted_mean", arm] = float(
            prob.sum(axis=0) @ [psi[arm, v] for v in range(count)]
        )
        means["as_delivered_mean", arm] = float(np.vdot(prob, link.mean(signal)))
    return link, psi, means


def _noise_scales(ratio: float, version: Array, count: Array) -> Array:
    """They rise by equal factors through an arm's versions. A mean square of 1 keeps the SNR."""
    logs = np.log(ratio) * (version - (count - 1) / 2) / np.maximum(count - 1, 1)
    scales = np.exp(logs - logs.max())
    return scales / np.sqrt(np.mean(scales**2))


def paper(
    rng: np.random.Generator,
    *,
    n: int = 1000,
    p: int = 10,
    snr: float = 10,
    versions: Sequence[int] = (2, 2),
    logit_strength: float = 2.0,
    slope_step: float = 0.2,
    psi_step: float = 1.0,
    family: str = "normal",
    trials: int = 1,
    noise_ratio: float = 1.0,
) -> Data:
    """The paper's design: normal covariates, strong logits and nearly parallel experts.

    `noise_ratio` is the noise SD of an arm's last version over that of its first.
    """
    n, p = check_count("n", n, 2, MAX_ROWS), check_count("p", p, 2, MAX_COVARIATES)
    snr = check_number("snr", snr, positive=True)
    if isinstance(versions, str) or not isinstance(versions, Sequence) or not versions:
        raise InputError(f"versions must list each arm's count, as in [2, 2], not {versions!r}.")
    check_count("The number of arms", len(versions), most=MAX_CLASSES)
    counts = tuple(check_count("Each entry of versions", k, most=MAX_CLASSES) for k in versions)
    if check_number("psi_step", psi_step) < 0:
        raise InputError(f"psi_step must be 0 or more, as versions rise in ψ, not {psi_step!r}.")
    strength = check_number("logit_strength", logit_strength)
    true = truth(p, counts, strength, check_number("slope_step", slope_step), float(psi_step))

    check_choice("family", family, FAMILIES)
    if check_count("trials", trials) > 1 and family != "binomial":
        raise InputError(f"Only the family 'binomial' has trials, and this is {family!r}.")
    if check_number("noise_ratio", noise_ratio, positive=True) != 1 and not FAMILIES[family].linear:
        raise InputError(
            f"The mean of the family {family!r} sets its noise, so noise_ratio must be 1."
        )

    X = rng.standard_normal((n, p))
    treatment = draw_classes(rng, X @ true.treatment.T)
    version = draw_classes(rng, X @ true.gate.T + true.barred[treatment])
    signal = true.levels[treatment, version] + (X @ true.slopes.T)[np.arange(n), version]
    if FAMILIES[family].linear:
        noise = NOISE[family](rng, signal.std() / snr, n)
        if noise_ratio != 1:
            noise *= _noise_scales(noise_ratio, version, np.array(counts)[treatment])
        outcome = signal + noise
        return Data(X, treatment, outcome, version, dict(true.psi), dict(true.means), family=family)
    link, psi, means = _linked(
        p, counts, strength, float(slope_step), float(psi_step), family, snr, trials
    )
    sizes = np.full(n, float(trials)) if trials > 1 else None
    outcome = link.draw(rng, signal)
    return Data(X, treatment, outcome, version, dict(psi), dict(means), sizes, family=family)
