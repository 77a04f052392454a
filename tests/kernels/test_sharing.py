"""The compiled averaging over priors, against plain twins that use SciPy's densities."""

import numpy as np
import pytest
from scipy import linalg, special, stats

import lvsim
from lvsim.kernels import learning
from lvsim.kernels.sharing import average_variance_priors
from lvsim.model import stable
from lvsim.model.mixture.curvature import effective_coefficients, effective_parameters
from lvsim.model.mixture.solvers import solve
from lvsim.model.mixture.workspace import Prior, Workspace
from lvsim.model.options import Options
from lvsim.model.stable import prior_with, settle
from studies.benchmark import twin


def fitted(versions, terms, family="normal"):
    """A workspace that stands at a fit under an uneven prior, and the start that led there."""
    data = lvsim.generate("paper", n=500, p=terms - 1, versions=(versions,), family=family, seed=3)
    start = 0.7 * np.eye(versions)[data.version].T + 0.3 / versions
    arm = lvsim.fit_mixture(data.X, data.outcome, 1, family=family)._fit.arm
    work = Workspace(arm, versions, prior_with(np.linspace(0.5, 3, terms - 1), 20.0))
    work.restart(start)
    solve(work, Options("stable", "gem", tol=0.0, max_iter=6))
    return work, start


def spread(precision, rows, versions):
    return np.kron(np.eye(rows) - 1 / versions, np.diag(precision))


def of_experts(work):
    """The normal experts' penalised information on their coefficients."""
    experts, design, versions = work.model.experts, work.arm.design.values, work.versions
    weights = work.model.resp[:, : work.rows] * np.exp(-2 * experts.shape)[:, None]
    blocks = [(design * each) @ design.T for each in weights]
    return linalg.block_diag(*blocks) + spread(experts.precision, versions, versions)


def of_gate(work):
    gate, versions = work.model.gate, work.versions
    plain = twin.logit_information(work.arm.gate.values.T, gate.prob[:, : work.rows].T)
    return plain + spread(gate.ridge, versions - 1, versions)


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


def shared(coef, covariance, precision, priors):
    """`averaged` for the columns of `coef` after the first."""
    return averaged(*differences(coef, covariance, precision), precision, priors)


def learnt(work):
    """The prior that normal experts suggest, and its evidence."""
    experts, information = work.model.experts, of_experts(work)
    precision, covariance = experts.precision[1:], np.linalg.inv(information)
    gain, slopes = shared(experts.coef, covariance, precision, stable.SLOPE_PRIORS)
    rows, more = average_variance_priors(experts.sums, experts.shape, stable.VARIANCE_ROWS)
    return prior_with(slopes, rows), gain + more - np.linalg.slogdet(information)[1] / 2


def learn(work):
    evidence = learning.learn_prior(work.model, work.learning, stable.PRIORS)
    work.adopt_prior()
    return work.prior, evidence


@pytest.mark.parametrize(("versions", "terms"), [(2, 4), (3, 6), (4, 5)])
def test_the_slopes_prior_equals_its_twin(versions, terms):
    work, _ = fitted(versions, terms)
    (prior, evidence), (found, found_evidence) = learnt(work), learn(work)
    assert found_evidence == pytest.approx(evidence, rel=1e-9)
    assert found.slopes == pytest.approx(prior.slopes, rel=1e-8)
    assert found.variance_rows == prior.variance_rows


def test_the_shapes_prior_equals_its_twin():
    work, _ = fitted(4, 5, "student")
    model, layout, former = work.model, work.layout, work.prior
    information = np.zeros((layout.experts.stop,) * 2)
    work.arm.likelihood.kernels.fill_shared_information(model.experts, model.resp, information)
    information = np.triu(information) + np.triu(information, 1).T
    covariance, evidence = np.linalg.inv(information), -np.linalg.slogdet(information)[1] / 2
    coef, shape, _ = layout.split(np.arange(layout.size))
    parts = (
        (coef, former.slopes, stable.SLOPE_PRIORS),
        (np.hstack((coef[:, :1], shape)), np.full(2, former.shapes), stable.SHAPE_PRIORS),
    )
    gains, strengths = zip(
        *(
            shared(model.theta[at], covariance[np.ix_(at.ravel(), at.ravel())], precision, priors)
            for at, precision, priors in parts
        ),
        strict=True,
    )
    found, found_evidence = learn(work)
    assert found_evidence == pytest.approx(evidence + sum(gains), rel=1e-9)
    assert [*found.slopes, *found.shapes] == pytest.approx(np.concatenate(strengths), rel=1e-8)


def test_an_information_that_is_not_positive_has_no_evidence():
    work, _ = fitted(2, 3)
    former, work.model.resp[1] = work.prior, -work.model.resp[1]
    found, evidence = learn(work)
    assert evidence == -np.inf
    assert found.slopes == pytest.approx(former.slopes)
    assert np.isnan(effective_coefficients(work))


@pytest.mark.parametrize("versions", [2, 4])
def test_settling_equals_its_twin(versions):
    work, start = fitted(versions, 5)
    found, work = settle(work, start), Workspace(work.arm, versions, prior_with(10.0, 100.0))
    work.restart(start)
    solve(work, Options("stable", "gem", tol=0.0, max_iter=1))
    for near in (0, 1):
        work.set_prior(learnt(work)[0])
        work.memory.near[0] = near
        run = solve(work, Options("stable", "newton", stop="per_row", tol=2e-5, max_iter=100))
    (prior, evidence), information = learnt(work), of_gate(work)
    experts, gate = work.model.experts, work.model.gate
    for part, precision in ((experts, experts.precision), (gate, gate.ridge)):
        penalty = spread(precision, len(part.coef), versions)
        evidence -= part.coef.ravel() @ penalty @ part.coef.ravel() / 2
    evidence += work.model.loglik[0] - np.linalg.slogdet(information)[1] / 2
    whole = np.pad(gate.coef, ((1, 0), (0, 0))), np.pad(np.linalg.inv(information), (5, 0))
    sparsity = shared(*whole, gate.ridge[1:], stable.GATE_PRIORS)[0]
    assert found.run.theta == pytest.approx(run.theta, abs=1e-8)
    assert (found.score, found.sparsity) == pytest.approx((evidence, sparsity), rel=1e-9)
    assert found.prior.slopes == pytest.approx(prior.slopes, rel=1e-7)


def test_the_effective_parameters_and_the_penalty_equal_their_twins():
    work, _ = fitted(3, 4)
    model, counts = work.model, work.model.resp.sum(axis=1)
    penalties = spread(model.experts.precision, 3, 3), spread(model.gate.ridge, 2, 3)
    experts, gate = (
        len(penalty) - np.trace(np.linalg.solve(information, penalty))
        for information, penalty in zip((of_experts(work), of_gate(work)), penalties, strict=True)
    )
    variances = 1 + 2 * np.mean(counts / (counts + work.prior.variance_rows))
    assert effective_coefficients(work) == pytest.approx(experts, rel=1e-9)
    assert effective_parameters(work) == pytest.approx(experts + variances + gate, rel=1e-9)
    learning.add_penalty(model, whole := np.zeros((work.layout.size,) * 2))
    assert whole == pytest.approx(linalg.block_diag(penalties[0], np.zeros((3, 3)), penalties[1]))


def test_a_first_step_under_a_ridge_needs_no_pass_for_its_hessian():
    work, start = fitted(3, 4)
    bare = work.arm._replace(gate=work.arm.gate._replace(padded_gram=np.zeros((0, 0))))
    works = [Workspace(arm, 3, Prior(gate=0.3)) for arm in (work.arm, bare)]
    thetas = []
    for each in works:
        each.restart(start)
        thetas.append(solve(each, Options("stable", "gem", tol=0.0, max_iter=1)).theta)
    assert thetas[0] == pytest.approx(thetas[1], abs=1e-12)
    assert works[0].passes == works[1].passes - 1


@pytest.mark.parametrize("variances", [(1.0, 1.1), (0.3, 1.0, 2.5)])
def test_the_variances_prior_equals_its_twin(variances):
    counts = np.array([40.0, 90.0, 25.0])[: len(variances)]
    squares, log_sigma = counts * variances, np.log(variances) / 2 + 0.05

    def loglik(variance):
        return -(counts * np.log(variance) + squares / variance) / 2

    fits = []
    for rows in stable.VARIANCE_ROWS:
        common = squares.sum() / counts.sum()
        for _ in range(3):
            weights = (counts + rows) / (squares + rows * common)
            common = weights @ squares / (weights @ counts)
        # At any variance, the evidence is the likelihood times the prior over the posterior.
        prior = stats.invgamma.logpdf(1, rows / 2, scale=rows * common / 2)
        after = stats.invgamma.logpdf(1, (counts + rows) / 2, scale=(squares + rows * common) / 2)
        fits.append(np.sum(loglik(1) + prior - after))
    gain = special.logsumexp(fits) - np.log(len(fits)) - loglik(np.exp(2 * log_sigma)).sum()
    rows = np.exp(special.softmax(fits) @ np.log(stable.VARIANCE_ROWS))
    found = average_variance_priors(
        np.column_stack((counts, squares)), log_sigma, stable.VARIANCE_ROWS
    )
    assert found == pytest.approx((rows, gain), rel=1e-8)
