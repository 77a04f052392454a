"""Plain vectorised NumPy twins of the kernels and the estimators, written from the paper.

They import nothing from lvsim. A design is (n, d) with its intercept, and responsibilities are
(n, K). The benchmarks time these functions too, so they waste no work.
"""

from typing import NamedTuple

import numpy as np

# A logit is separated once its curvature per row is below FLAT in some direction. It then has no
# maximum, and the search ends when less than SEPARATED_TOLERANCE is left to gain.
FLAT, JITTER, SEPARATED_TOLERANCE = 1e-8, 1e-11, 1e-4


class Mixture(NamedTuple):
    """One arm's parameters."""

    coef: np.ndarray  # (K, d)
    gate: np.ndarray  # (K, g), the first row zero
    sigma: np.ndarray  # (K,)


class Step(NamedTuple):
    """The state after one M-step and the E-step that follows it."""

    mixture: Mixture
    resp: np.ndarray
    loglik: float


def with_intercept(X):
    return np.column_stack((np.ones(len(X)), X))


def linear(design, coef):
    # Stored class by class: NumPy reduces along a short contiguous axis many times more slowly.
    return (coef @ design.T).T


def softmax(scores):
    """Each row's probabilities, and its log-sum-exp."""
    peak = scores.max(axis=1, keepdims=True)
    weights = np.exp(scores - peak)
    total = weights.sum(axis=1, keepdims=True)
    return weights / total, (peak + np.log(total))[:, 0]


def log_softmax(scores):
    return scores - softmax(scores)[1][:, None]


def weighted_least_squares(design, y, weights):
    """The coefficients, and the maximum-likelihood σ."""
    weighted = design.T * weights
    coef = np.linalg.solve(weighted @ design, weighted @ y)
    return coef, np.sqrt(weights @ (y - design @ coef) ** 2 / weights.sum())


def logit_information(design, prob):
    free, terms = prob.shape[1] - 1, design.shape[1]
    blocks = np.empty((free, terms, free, terms))
    for a in range(free):
        for b in range(a, free):
            weights = prob[:, a + 1] * ((a == b) - prob[:, b + 1])
            blocks[a, :, b] = blocks[b, :, a] = (design.T * weights) @ design
    return blocks.reshape(free * terms, free * terms)


def logit(design, labels, start=None, tolerance=1e-10):
    """The (K, g) multinomial logit of soft labels, by Newton's method with step halving."""

    def evaluate(coef):
        scores = linear(design, coef)
        prob, log_norm = softmax(scores)
        return prob, (labels * scores).sum() - log_norm.sum()

    coef = np.zeros((labels.shape[1], design.shape[1])) if start is None else start
    prob, value = evaluate(coef)
    information, jitter = None, JITTER * len(design) * np.eye(coef[1:].size)
    for _ in range(50):
        gradient = ((labels - prob)[:, 1:].T @ design).ravel()
        # The last Hessian is good enough to see that the search is over.
        if (
            information is not None
            and gradient @ np.linalg.solve(information, gradient) < tolerance
        ):
            break
        moved, information = information is not None, logit_information(design, prob) + jitter
        step = np.zeros_like(coef)
        step[1:] = np.linalg.solve(information, gradient).reshape(-1, design.shape[1])
        if (
            moved
            and gradient @ step[1:].ravel() < SEPARATED_TOLERANCE
            and np.linalg.cholesky(information).diagonal().min() ** 2 < FLAT * len(design)
        ):
            break
        for _ in range(40):
            prob, reached = evaluate(coef + step)
            if reached >= value - 1e-10:
                break
            step /= 2
        coef, value = coef + step, reached
    return coef


def log_densities(design, y, mixture):
    z = (y[:, None] - linear(design, mixture.coef)) / mixture.sigma
    return -0.5 * z * z - np.log(mixture.sigma * np.sqrt(2 * np.pi))


def log_joint(design, gate_design, y, mixture):
    """(n, K): log π + log f."""
    return log_softmax(linear(gate_design, mixture.gate)) + log_densities(design, y, mixture)


def e_step(design, gate_design, y, mixture):
    """The responsibilities, and each row's log-likelihood."""
    return softmax(log_joint(design, gate_design, y, mixture))


def m_step(design, gate_design, y, resp, gate=None):
    coef, sigma = zip(*(weighted_least_squares(design, y, r) for r in resp.T), strict=True)
    return Mixture(np.array(coef), logit(gate_design, resp, gate), np.array(sigma))


def assign(log_gate, log_density, weights, site, known):
    """The E-step of any family: the responsibilities, and the log-likelihood.

    The first two are (n, K). The rows of a `site` share a version and a row of `log_gate`, and
    `known` is a row's recorded version or -1.
    """
    resp, loglik = np.empty_like(log_density), 0.0
    for rows in (np.flatnonzero(site == each) for each in np.unique(site)):
        weight = weights[rows].mean()
        joint = log_gate[rows[0]] + weights[rows] / weight @ log_density[rows]
        if (version := known[rows].max()) >= 0:
            joint[np.arange(len(joint)) != version] = -np.inf
        resp[rows], log_sum = softmax(joint[None])
        loglik += weight * log_sum[0]
    return resp, loglik


def em_path(design, gate_design, y, resp):
    """The endless sequence of Algorithm 1's steps from these responsibilities."""
    gate = None
    while True:
        mixture = m_step(design, gate_design, y, resp, gate)
        resp, logliks = e_step(design, gate_design, y, mixture)
        gate = mixture.gate
        yield Step(mixture, resp, logliks.sum())


def ordered(step):
    """The versions in lexicographic order of (intercept, slopes, σ), and the gate re-fixed."""
    coef, gate, sigma = step.mixture
    order = sorted(range(len(sigma)), key=lambda k: (*coef[k], sigma[k]))
    mixture = Mixture(coef[order], gate[order] - gate[order[0]], sigma[order])
    return Step(mixture, step.resp[:, order], step.loglik)


def weights(gate_design, mixture, treated, resp, propensity):
    """(n, K): D r / (e π)."""
    prob = softmax(linear(gate_design, mixture.gate))[0]
    return treated[:, None] * resp / (propensity[:, None] * prob)


def estimates(design, gate_design, y, mixture, w, unit_weights=None):
    """One arm's estimates by (estimator, estimand, version), from all n units."""

    def mean(values):
        return np.average(values, axis=0, weights=unit_weights)

    mu, prob = linear(design, mixture.coef), softmax(linear(gate_design, mixture.gate))[0]
    y = y[:, None]
    psi = {
        "ht": mean(w * y),
        "hajek": mean(w * y) / mean(w),
        "gformula": mean(mu),
        "aipw": mean(mu) + mean(w * (y - mu)),
    }
    result = {}
    for name, values in psi.items():
        result |= {(name, "psi", version): value for version, value in enumerate(values)}
        result[name, "share_weighted_mean", None] = mean(prob) @ values
        result[name, "as_delivered_mean", None] = mean((prob * mu).sum(axis=1))
    return result


def adam_epochs(design, labels, coef, shuffle):
    """The endless sequence of (coefficients, loss) after each epoch of the published fitter.

    `coef` is the (K - 1, g) start, and `shuffle()` gives an epoch's order of the rows. A single
    batch is not shuffled, as that would change nothing.
    """
    design, labels = design.astype(np.float32), np.asfortranarray(labels, np.float32)
    coef = np.vstack((np.zeros(design.shape[1]), coef)).astype(np.float32)
    mean, square = np.zeros_like(coef[1:]), np.zeros_like(coef[1:])
    rows, steps = len(design), 0
    while True:
        x, y, loss = design, labels, 0.0
        if rows > 1024:
            order = shuffle()
            x, y = design.take(order, axis=0), labels.T.take(order, axis=1).T
        for start in range(0, rows, 1024):
            batch, target = x[start : start + 1024], y[start : start + 1024]
            scores = linear(batch, coef)
            prob, log_norm = softmax(scores)
            loss += float(log_norm.sum() - (target * scores).sum()) / rows
            gradient = (prob - target)[:, 1:].T @ batch / len(batch)
            steps += 1
            mean = 0.9 * mean + 0.1 * gradient
            square = 0.999 * square + 0.001 * gradient**2
            unbiased = mean / (1 - 0.9**steps)
            coef[1:] -= 0.01 * unbiased / (np.sqrt(square / (1 - 0.999**steps)) + 1e-8)
        yield coef[1:].copy(), loss
