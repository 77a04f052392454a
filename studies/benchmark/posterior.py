"""The posterior's sampler: its calibration, and its answers and speed beside NumPyro's NUTS.

python -m studies.benchmark.posterior [--out results/benchmark/posterior.md]

It needs NumPyro and ArviZ, and keeps to one core. It stops with an error if a check fails.
"""

import time
from collections.abc import Iterator

import numpy as np
from scipy.linalg import helmert

import lvsim
from lvsim.model.inference.posterior.chains import Effort, Workers, run_chains
from lvsim.model.inference.posterior.result import SCOUTING, WARMUP
from lvsim.model.mixture.fitted import ArmFit
from studies.benchmark import bayes, timing

CHAINS, NUTS_WARMUP = 4, 500
# Each with the draws per chain of lvsim and of NUTS. The first arm is sampled.
CASES = {
    "easy": (timing.Cell(2000, 10, 10, (2, 2)), 1000, 1000),
    "hard": (timing.Cell(500, 10, 5, (2, 2, 2)), 10_000, 2500),
}
DESIGNS = ((60, 2, 2), (60, 2, 3), (150, 4, 2))  # rows, covariates, versions
LARGEST_Z, SMALLEST_P = 4.0, 0.01


def calibration(seed: int, count: int) -> Iterator[str]:
    effort, rows = Effort(CHAINS, 200, WARMUP, SCOUTING), []
    for design in DESIGNS:
        ranks = [bayes.truth_ranks(*design, effort, [seed, *design, each]) for each in range(count)]
        rows.append(bayes.uniformity(np.array(ranks), 10))
    yield (
        f"Simulation-based calibration, with {count} data sets from the prior for each design: the "
        "p-values of chi-squared tests that the truth's rank among the draws is uniform."
    )
    named = (
        [", ".join(map(str, design)), *(f"{p:.3f}" for p in row)]
        for design, row in zip(DESIGNS, rows, strict=True)
    )
    yield timing.table(["Rows, covariates, versions", *bayes.SUMMARIES], named)
    if np.min(rows) < SMALLEST_P / np.size(rows):
        raise SystemExit("The sampler fails its calibration.")


def by_lvsim(fit: ArmFit, draws: int, seed: int) -> tuple[np.ndarray, float]:
    """The contrast's (chains, draws) values, and their CPU time with the warm-up."""
    run_chains(fit, Effort(1, 1, (1,)), 0, Workers())
    began = time.process_time()
    theta = run_chains(fit, Effort(CHAINS, draws, WARMUP, SCOUTING), seed, Workers())
    seconds = time.process_time() - began
    psi = fit.arm.scale * fit.layout.split(theta).coef @ fit.arm.design.to_parent[:, 0]
    return np.ptp(psi, axis=-1), seconds


def by_nuts(fit: ArmFit, draws: int, seed: int) -> tuple[np.ndarray, float]:
    """Likewise with NumPyro's defaults. Each chain is one compiled call, from lvsim's fit."""
    import jax
    from numpyro.infer import init_to_value
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    arm, axes = fit.arm, helmert(2)
    (coef, log_sigma, _), gate = (
        fit.layout.split(fit.theta),
        axes @ fit.layout.whole_gate(fit.theta),
    )
    start = {"means": coef.mean(axis=0), "log sigma": log_sigma.mean(), "shape": axes @ log_sigma}
    start |= {"intercept": axes @ coef[:, :1], "slope": axes @ coef[:, 1:]}
    start |= {"gate intercept": gate[:, :1], "gate slope": gate[:, 1:]}
    strategy = init_to_value(values={name: np.float32(value) for name, value in start.items()})
    found = initialize_model(jax.random.key(0), bayes.numpyro_model(arm, 2), init_strategy=strategy)
    begin, advance = hmc(found.potential_fn, algo="NUTS")

    def step(state: object, _: None) -> tuple[object, object]:
        state = advance(state)
        return state, jax.numpy.hstack((state.z["intercept"], state.z["slope"]))

    states = [
        begin(found.param_info, NUTS_WARMUP, rng_key=key)
        for key in jax.random.split(jax.random.key(seed), CHAINS)
    ]
    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=NUTS_WARMUP + draws)[1])
    compiled = chain.lower(states[0]).compile()
    began = time.process_time()
    apart = np.array([compiled(state) for state in states])[:, NUTS_WARMUP:, 0]
    seconds = time.process_time() - began
    return np.abs(np.sqrt(2) * arm.scale * apart @ arm.design.to_parent[:, 0]), seconds


def with_errors(draws: np.ndarray) -> dict[str, tuple[float, float]]:
    """Summaries of the contrast, each with its Monte Carlo error."""
    import arviz

    found = {"mean": (draws.mean(), arviz.mcse(draws, method="mean"))}
    of_variance = arviz.mcse((draws - draws.mean()) ** 2, method="mean")
    found["SD"] = draws.std(), of_variance / (2 * draws.std())
    for share in (0.025, 0.5, 0.975):
        error = arviz.mcse(draws, method="quantile", prob=share)
        found[f"{share:.1%}"] = np.quantile(draws, share), error
    return {
        name: (float(value), np.asarray(error).item()) for name, (value, error) in found.items()
    }


def beside_nuts(seed: int, data_sets: int, shrink: int) -> Iterator[str]:
    import arviz

    answers, speeds, ratios, largest = [], [], [], 0.0
    for name, (cell, own_draws, nuts_draws) in CASES.items():
        for index in range(data_sets):
            data = cell.draw(seed, index)
            fit = lvsim.fit(data.X, data.treatment, data.outcome, data.versions).model.arms[0]
            runs = (
                by_lvsim(fit, own_draws // shrink, seed),
                by_nuts(fit, nuts_draws // shrink, seed),
            )
            own, nuts = (with_errors(draws) for draws, _ in runs)
            z = max(abs(own[k][0] - nuts[k][0]) / np.hypot(own[k][1], nuts[k][1]) for k in own)
            pairs = (f"{own[k][0]:.3f}, {nuts[k][0]:.3f}" for k in own)
            answers.append([f"{name} {index + 1}", *pairs, f"{z:.1f}"])
            rates = [float(arviz.ess(draws)) / seconds for draws, seconds in runs]
            r_hats = ", ".join(f"{float(arviz.rhat(draws)):.3f}" for draws, _ in runs)
            ratios.append(rates[0] / rates[1])
            figures = map(timing.figure, (*rates, ratios[-1]))
            speeds.append([f"{name} {index + 1}", cell, r_hats, *figures])
            largest = max(largest, z)
    yield (
        "The contrast in the first arm, by lvsim and then by NUTS. z is the largest of their "
        "differences, in Monte Carlo errors."
    )
    yield timing.table(["Data set", *own, "z"], answers)
    yield (
        f"Its effective draws per CPU-second, by ArviZ's bulk measure, from {CHAINS} chains on one "
        "core. The warm-up is counted, and compiling is not. NUTS has NumPyro's defaults, in "
        "single precision."
    )
    overall = timing.spread(ratios)
    speeds.append(["geometric mean (range)", *[""] * 4, overall])
    yield timing.table(["Data set", timing.CELL, "R-hat", "lvsim", "NUTS", "Ratio"], speeds)
    if largest > LARGEST_Z and shrink == 1:
        raise SystemExit("The two samplers disagree.")


def sections(seed: int, quick: bool) -> Iterator[str]:
    timing.keep_to_one_core()
    yield "# The posterior's sampler"
    yield from calibration(seed, 20 if quick else 300)
    yield from beside_nuts(seed, *((1, 10) if quick else (5, 1)))


if __name__ == "__main__":
    timing.main("posterior", __doc__, sections)
