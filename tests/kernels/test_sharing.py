"""The compiled averaging over priors, against plain twins that use SciPy's densities."""

import numpy as np
import pytest
from scipy import special, stats

from lvsim.model.stable import sharing


def draw(seed, rows, terms):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(rows * terms, 4 * rows * terms))
    coef = rng.normal(size=(rows, terms)) * rng.choice([0.05, 0.6], terms)
    return coef, 5 * root @ root.T, rng.uniform(0.5, 3, terms - 1)


def differences(coef, covariance, precision):
    """Each covariate's orthonormal contrasts as the data alone give them, and their variance."""
    versions, terms = coef.shape
    contrasts = np.linalg.svd(np.eye(versions) - 1 / versions)[0][:, :-1].T
    blocks = [covariance[j::terms, j::terms] for j in range(1, terms)]
    shrunk = np.array([np.trace(contrasts @ each @ contrasts.T) for each in blocks]) / (
        versions - 1
    )
    own = 1 / shrunk - precision
    return contrasts @ coef[:, 1:] / (shrunk * own), 1 / own


def averaged(values, variance, precision, priors):
    """The gain in log evidence over the normal prior, and the precision that shrinks as much."""

    def fit(prior_variance):
        return stats.norm.logpdf(values, 0, np.sqrt(variance + prior_variance)).sum(axis=0)

    fits, shrunk = [], []
    for slab, spike, share in priors:
        parts = np.array([share * np.exp(fit(slab)), (1 - share) * np.exp(fit(spike))])
        fits.append(np.log(parts.sum(axis=0)).sum())
        away = variance / (variance + np.array([[slab], [spike]]))
        shrunk.append((parts * away).sum(axis=0) / parts.sum(axis=0))
    away = special.softmax(fits) @ shrunk
    # The normal prior's constant is left out of the objective, and so is put in here.
    held = fit(1 / precision).sum() - len(values) * np.log(precision).sum() / 2
    return special.logsumexp(fits) - np.log(len(fits)) - held, away / (1 - away) / variance


@pytest.mark.parametrize(("versions", "terms", "shapes"), [(2, 4, 0), (3, 6, 0), (4, 5, 2)])
def test_the_slopes_prior_equals_its_twin(versions, terms, shapes):
    coef, information, precision = draw(terms, versions, terms)
    values, variance = differences(coef, np.linalg.inv(information), precision)
    evidence, strength, cut = -np.linalg.slogdet(information)[1] / 2, [], terms - 1 - shapes
    for own, priors in (np.s_[:cut], sharing.SLOPE_PRIORS), (np.s_[cut:], sharing.SHAPE_PRIORS):
        gain, learnt = averaged(values[:, own], variance[own], precision[own], priors)
        evidence, strength = evidence + gain, [*strength, *learnt]
    found = sharing.share_slopes(coef, information, precision, shapes)
    assert found.evidence == pytest.approx(evidence, rel=1e-9)
    assert found.strength == pytest.approx(strength, rel=1e-8)


@pytest.mark.parametrize("versions", [2, 4])
def test_the_gates_evidence_equals_its_twin(versions):
    terms = 5
    coef, information, ridge = draw(versions, versions - 1, terms)
    covariance = np.pad(np.linalg.inv(information), (terms, 0))
    values, variance = differences(np.pad(coef, ((1, 0), (0, 0))), covariance, ridge)
    gain = averaged(values, variance, ridge, sharing.GATE_PRIORS)[0]
    found = sharing.weigh_gate(coef, information, np.append(1.0, ridge))
    assert found == pytest.approx((-np.linalg.slogdet(information)[1] / 2, gain), rel=1e-9)


def test_an_information_that_is_not_positive_has_no_evidence():
    coef, information, precision = draw(0, 2, 3)
    found = sharing.share_slopes(coef, -information, precision)
    assert found.evidence == -np.inf
    assert found.strength == pytest.approx(precision)


@pytest.mark.parametrize("variances", [(1.0, 1.1), (0.3, 1.0, 2.5)])
def test_the_variances_prior_equals_its_twin(variances):
    counts = np.array([40.0, 90.0, 25.0])[: len(variances)]
    squares, log_sigma = counts * variances, np.log(variances) / 2 + 0.05

    def loglik(variance):
        return -(counts * np.log(variance) + squares / variance) / 2

    fits = []
    for rows in sharing.VARIANCE_ROWS:
        common = squares.sum() / counts.sum()
        for _ in range(3):
            weights = (counts + rows) / (squares + rows * common)
            common = weights @ squares / (weights @ counts)
        # At any variance, the evidence is the likelihood times the prior over the posterior.
        prior = stats.invgamma.logpdf(1, rows / 2, scale=rows * common / 2)
        after = stats.invgamma.logpdf(1, (counts + rows) / 2, scale=(squares + rows * common) / 2)
        fits.append(np.sum(loglik(1) + prior - after))
    gain = special.logsumexp(fits) - np.log(len(fits)) - loglik(np.exp(2 * log_sigma)).sum()
    rows = np.exp(special.softmax(fits) @ np.log(sharing.VARIANCE_ROWS))
    found = sharing.share_variances(np.column_stack((counts, squares)), log_sigma)
    assert found == pytest.approx((rows, gain), rel=1e-8)
