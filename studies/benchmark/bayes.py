"""The posterior's model, written plainly from docs/intervals.md, to hold the sampler against.

It draws from the prior for simulation-based calibration (Talts et al., 2018), and it is the model
that NumPyro samples. Both are for the normal family.
"""

from collections.abc import Callable

import numpy as np
from scipy import special, stats
from scipy.linalg import helmert

from lvsim.kernels.linalg.arrays import padded_zeros
from lvsim.model.arm_fit import fit_arm
from lvsim.model.design import standardize
from lvsim.model.inference.posterior.chains import Effort, Workers, run_chains
from lvsim.model.inference.posterior.prior import GROUPS, IMBALANCE, MEAN_COEFFICIENT, MEAN_SHAPE
from lvsim.model.mixture.arm import Arm, new_arm
from lvsim.model.options import resolve

RANKS = 20  # the values that a rank can take
SUMMARIES = ("mean intercept", "gap", "slopes apart", "mean log σ", "σ apart", "gate", "loglik")


def level_sds(arm: Arm) -> dict[str, np.ndarray]:
    """For each group, a row of its levels' SDs for each of its columns."""
    widths = {"slope": len(arm.pooled) - 1, "gate slope": len(arm.gate.kept) - 1}
    sds = {name: np.tile(each.sds, (widths.get(name, 1), 1)) for name, each in GROUPS.items()}
    return sds | {"slope": np.hypot(sds["slope"], IMBALANCE * arm.design.to_parent[1:, :1])}


def draw_theta(arm: Arm, versions: int, rng: np.random.Generator) -> np.ndarray:
    apart = {}
    for name, sds in level_sds(arm).items():
        levels = rng.choice(3, len(sds), p=rng.dirichlet(GROUPS[name].concentrations))
        values = rng.normal(0, sds[np.arange(len(sds)), levels], (versions, len(sds)))
        apart[name] = values - values.mean(axis=0)
    means = rng.normal(0, MEAN_COEFFICIENT, len(arm.pooled))
    coef = means + np.hstack((apart["intercept"], apart["slope"]))
    gate = np.hstack((apart["gate intercept"], apart["gate slope"]))
    log_sigma = rng.normal(0, MEAN_SHAPE) + apart["shape"]
    return np.concatenate((coef, log_sigma, gate[1:] - gate[0]), axis=None)


def _parts(arm: Arm, versions: int, theta: np.ndarray) -> tuple[np.ndarray, ...]:
    """The (K, n) means, the (K, 1) σ and the (K, n) log probabilities of the versions."""
    layout = arm.layout(versions)
    coef, log_sigma, _ = layout.split(theta)
    scores = layout.whole_gate(theta) @ arm.gate.values
    return coef @ arm.design.values, np.exp(log_sigma), special.log_softmax(scores, axis=0)


def _summaries(arm: Arm, versions: int, theta: np.ndarray) -> list[float]:
    """`SUMMARIES`, none of which depends on the versions' labels."""
    (coef, log_sigma, _), gate = arm.layout(versions).split(theta), arm.layout(versions).whole_gate
    mean, sigma, log_prob = _parts(arm, versions, theta)
    joint = log_prob - np.log(sigma) - ((arm.outcome[0, : arm.rows] - mean) / sigma) ** 2 / 2
    of_experts = coef[:, 0].mean(), np.ptp(coef[:, 0]), np.ptp(coef[:, 1])
    of_noise = log_sigma.mean(), np.ptp(log_sigma)
    return [*of_experts, *of_noise, np.ptp(gate(theta)[:, 1]), np.logaddexp.reduce(joint).sum()]


def truth_ranks(rows: int, p: int, versions: int, effort: Effort, seed: list[int]) -> np.ndarray:
    """Draw θ and an arm from the model. Rank θ's summaries among `RANKS` - 1 posterior draws."""
    rng = np.random.default_rng(seed)
    covariates = rng.normal(size=(p, 2 * rows))
    # An arm that is unlike its population, so that the prior's allowance for that is tried too.
    design = standardize(covariates).subset(
        np.argsort(covariates[0] + rng.normal(size=2 * rows))[:rows]
    )
    arm = new_arm(design, design, rng.normal(size=rows))
    theta = draw_theta(arm, versions, rng)
    mean, sigma, log_prob = _parts(arm, versions, theta)
    chosen = (log_prob + rng.gumbel(size=log_prob.shape)).argmax(axis=0)
    # The prior is on the standardised scale, so the outcome is not standardised again.
    arm = arm._replace(outcome=padded_zeros(1, rows))
    arm.outcome[0, :rows] = rng.normal(mean[chosen, np.arange(rows)], sigma[chosen, 0])
    fit = fit_arm(arm, versions, resolve("stable", starts=4, se=False), 0)
    draws = run_chains(fit, effort, int(rng.integers(2**32)), Workers()).reshape(-1, theta.size)
    kept = draws[np.linspace(0, len(draws) - 1, RANKS - 1).astype(int)]
    drawn = np.array([_summaries(arm, versions, each) for each in kept])
    return (drawn < _summaries(arm, versions, theta)).sum(axis=0)


def uniformity(ranks: np.ndarray, bins: int) -> np.ndarray:
    """For each summary, the p-value of a chi-squared test that its ranks are uniform."""
    counts = [np.bincount(each * bins // RANKS, minlength=bins) for each in ranks.T]
    return stats.chisquare(counts, axis=1).pvalue


def numpyro_model(arm: Arm, versions: int) -> Callable[[], None]:
    """NUTS cannot sample the levels or the versions, so both are summed out."""
    import jax.numpy as jnp
    import numpyro
    from jax.nn import log_softmax, logsumexp
    from numpyro import distributions as dist

    design, gate_design = jnp.array(arm.design.values), jnp.array(arm.gate.values)
    outcome, axes = jnp.array(arm.outcome[0, : arm.rows]), jnp.array(helmert(versions).T)

    def model() -> None:
        apart = {}
        for name, sds in level_sds(arm).items():
            weights = jnp.array(GROUPS[name].concentrations)
            if len(sds) > 1:
                chances = numpyro.sample(f"{name} chances", dist.Dirichlet(weights))
            else:  # With one column, only the Dirichlet's mean matters.
                chances = weights / weights.sum()
            anywhere = dist.ImproperUniform(dist.constraints.real, (), (versions - 1, len(sds)))
            values = numpyro.sample(name, anywhere)
            by_level = dist.Normal(0, sds).log_prob(values[..., None]).sum(axis=0)
            numpyro.factor(f"{name} prior", logsumexp(by_level + jnp.log(chances), axis=1).sum())
            apart[name] = axes @ values
        means = numpyro.sample("means", dist.Normal(0, MEAN_COEFFICIENT).expand([len(design)]))
        coef = means + jnp.hstack((apart["intercept"], apart["slope"]))
        sigma = jnp.exp(numpyro.sample("log sigma", dist.Normal(0, MEAN_SHAPE)) + apart["shape"])
        scores = jnp.hstack((apart["gate intercept"], apart["gate slope"])) @ gate_design
        joint = log_softmax(scores, axis=0) + dist.Normal(coef @ design, sigma).log_prob(outcome)
        numpyro.factor("outcomes", logsumexp(joint, axis=0).sum())

    return model
