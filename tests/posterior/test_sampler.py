"""The sampler's parts, against plain formulas and against the prior that it is meant to have."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lvsim
from lvsim.kernels import random
from lvsim.kernels.compiler.jit import kernel
from lvsim.kernels.sampler.force import fill_force
from lvsim.kernels.sampler.metric import MOMENTUM, VELOCITY
from lvsim.model.inference.estimation import Estimation
from lvsim.model.inference.posterior import draws
from lvsim.model.inference.posterior.chains import Effort, Workers, run_chains
from lvsim.model.inference.posterior.convergence import effective_draws, r_hat
from lvsim.model.inference.posterior.sampler import PATIENT, Sampler, force_of, new_guide
from lvsim.model.mixture.workspace import Workspace
from studies.benchmark import bayes
from tests.model.cases import fit_data, study


@pytest.fixture(scope="module")
def fit():
    return fit_data(study(1200, (3, 2), snr=12))


def new_sampler(inner, start):
    guide = new_guide(work := Workspace(inner.arm, inner.versions), inner.theta)
    stream = random.new_stream(np.random.default_rng(0))
    return Sampler(work, force_of(work, guide), guide, start, stream)


@kernel
def fill_random(stream, shape, out):
    for i in range(out.shape[1]):
        out[0, i], out[1, i] = random.normal_pair(stream)
        out[2, i] = random.gamma(stream, shape)


@pytest.mark.parametrize("shape", [0.5, 1.0, 7.5])
def test_the_kernels_random_numbers_have_their_distributions(shape):
    out = np.empty((3, 20_000))
    fill_random(random.new_stream(np.random.default_rng(1)), shape, out)
    assert stats.kstest((out[0] + out[1]) / np.sqrt(2), "norm").pvalue > 0.001
    assert stats.kstest(out[2], "gamma", (shape,)).pvalue > 0.001


@pytest.mark.parametrize("versions", [1, 2, 3, 5])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_quick_gradient_matches_the_familys_own(versions, weighted):
    data, rng = study(900, (2, 2)), np.random.default_rng(versions)
    roles = {"weights": rng.random(900) + 0.1, "gate_covariates": data.X[:, :2]} if weighted else {}
    inner = lvsim.fit(data.X, data.treatment, data.outcome, versions, **roles).model.arms[0]
    work, theta = Workspace(inner.arm, versions), inner.theta + rng.normal(0, 0.1, inner.theta.size)
    force, quick = force_of(work, new_guide(work, theta)), np.empty_like(theta)
    exact = lvsim.Problem(work).gradient(theta)
    for _ in range(2):  # It leaves its sums ready for the next call.
        fill_force(force, theta, quick)
        assert_allclose(quick, exact, atol=2e-5 * np.abs(exact).max())


def test_the_velocity_is_the_momentum_over_the_plain_mass_matrix(fit):
    inner = fit.model.arms[0]
    sampler = new_sampler(inner, inner.theta)
    sampler.run(1)
    metric, size, count = sampler.metric, sampler.size, sampler.coordinates.deviations
    root = metric.root[:, :count] * np.sqrt(metric.information + sampler.prior.precision[0, :count])
    means = metric.mean_root[:, : size - count]
    shear = metric.shear[:, : size - count]
    whole = np.block([[root, np.zeros_like(shear)], [-means @ shear.T, means]])
    momentum, velocity = sampler.chain.vectors[[MOMENTUM, VELOCITY], :size]
    assert_allclose(whole.T @ whole @ velocity, momentum, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("versions", [2, 3])
def test_the_truths_rank_among_the_draws_is_uniform(versions):
    effort = Effort(chains=2, draws=100, warmup=(15, 25), scouting=1)
    ranks = np.array([bayes.truth_ranks(30, 1, versions, effort, [5, i]) for i in range(120)])
    assert bayes.uniformity(ranks, 4).min() > 0.001


def test_jumps_cross_between_modes_that_trajectories_cannot(fit):
    """The two labellings of well-separated versions are modes of exactly equal weight."""
    inner = fit.model.arms[1]
    sampler = new_sampler(inner, inner.theta)
    sampler.warm_up((20, 50))
    sampler.set_pace(PATIENT)
    mark = sampler.run(200).mean(axis=0)
    shift = np.where(np.arange(sampler.size) < sampler.coordinates.deviations, -2 * mark, 0)
    assert (sampler.run(200)[:, 0] * mark[0] > 0).all()
    assert 0.3 < np.mean(sampler.run(1000, shift[None])[:, 0] * mark[0] > 0) < 0.7


def test_a_chain_that_starts_in_a_hopeless_mode_does_not_spoil_the_draws(fit):
    inner = fit.model.arms[1]
    stuck = inner.theta.copy()
    inner.layout.split(stuck).coef[1, 0] = 40
    theta = run_chains(replace(inner, rivals=(stuck,)), Effort(2, 50, (10, 10)), 0, Workers())
    gaps = np.abs(np.diff(inner.layout.split(theta).coef[..., 0]))
    assert_allclose(gaps, np.diff(inner.layout.split(inner.theta).coef[:, 0])[0], rtol=0.2)


def test_the_quick_means_of_a_linear_model_match_the_general_ones(fit):
    inner = fit.model.arms[0]
    theta = inner.theta + np.random.default_rng(0).normal(0, 0.3, (70, inner.theta.size))
    estimation = Estimation(fit.model, tilt=np.random.default_rng(1).random(1200))
    quick = draws._linear_means(inner, theta, estimation.target)
    general = draws._means(inner, theta, estimation.target, estimation.terms[0])
    for first, second in zip(quick, general, strict=True):
        assert_allclose(first, second, atol=1e-5)


def test_switched_labels_are_undone(fit):
    inner = fit.model.arms[0]
    theta = np.array(
        [inner.layout.reorder(inner.theta, np.array(o)) for o in ([2, 0, 1], [1, 0, 2])]
    )
    estimation = Estimation(fit.model)
    found = draws.describe_draws(inner, theta, estimation.target, estimation.terms[0])
    assert_allclose(found.theta, [inner.theta] * 2, atol=1e-12)
    assert_allclose(found.shares, [estimation.terms[0].prob.mean(axis=1)] * 2, atol=1e-5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("memory", "apart"), [(0.0, 0.0), (0.9, 0.0), (0.5, 1.0)])
def test_r_hat_and_the_effective_draws_match_arviz(memory, apart):
    arviz = pytest.importorskip("arviz")
    values = np.random.default_rng(2).normal(size=(4, 1000))
    for step in range(1, 1000):
        values[:, step] += memory * values[:, step - 1]
    values[0] += apart
    assert r_hat(values) == pytest.approx(arviz.rhat(values), abs=1e-3)
    assert effective_draws(values) == pytest.approx(arviz.ess(values), rel=0.03)
