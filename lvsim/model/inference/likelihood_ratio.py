"""Tests of k versions against k + 1 by the parametric bootstrap (McLachlan, 1987).

The chi-squared distribution does not apply, because the null lies on the parameters' boundary.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lvsim.errors import InputError, check_count
from lvsim.families.contract import given_to, offset_of
from lvsim.model.arm_fit import fit_arm
from lvsim.model.inference.bootstrap import MAX_RESAMPLES
from lvsim.model.mixture.arm import Arm, for_priors, identified_versions, most_versions, new_arm
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.options import Options
from lvsim.model.parallel import repeat
from lvsim.model.plan import CausalModel
from lvsim.model.seeds import Seed, check_seed, child, generator
from lvsim.model.survival import ends_of_follow_up
from lvsim.scenarios.fitted import followed

COLUMNS = ["treatment", "versions", "against", "statistic", "p_value", "resamples", "failed"]


def _compare(arm: Arm, versions: int, options: Options, seed: Seed) -> tuple[ArmFit, float]:
    null, larger = (fit_arm(arm, count, options, seed) for count in (versions, versions + 1))
    return null, 2 * (larger.loglik - null.loglik)


def _simulated(fit: ArmFit, options: Options, seed: Seed, index: int) -> float:
    """The statistic on an outcome drawn from `fit` at the arm's own covariates."""
    arm, rng = fit.arm, generator(seed, index, 0)
    (coef, shape, _), family, size = fit.parts, arm.family, arm.response.size
    chance, site = rng.random(arm.rows), arm.assignment.site
    version = ((chance if site is None else chance[site]) > fit.prob.cumsum(axis=0)[:-1]).sum(
        axis=0
    )
    eta = np.vecdot((arm.pooled + arm.scale * coef)[version], arm.design.values.T)
    shapes = (column[version, 0] for column in arm.likelihood.natural(shape))
    outcome = family.draw(rng, eta + offset_of(family, size), *shapes, **given_to(family, size))
    event = None
    if fit.is_of_times:
        outcome, event = followed(rng, outcome, ends_of_follow_up(arm.response, arm.design.weights))
    drawn = new_arm(arm.design, arm.gate, outcome, family, size, arm.tied, arm.assignment, event)
    drawn = for_priors(drawn) if options.method.penalised and family.discrete else drawn
    return _compare(drawn, fit.versions, options, child(seed, index, 1))[1]


def compare_versions(
    model: CausalModel, resamples: int, seed: int, workers: int | None, progress: bool
) -> pd.DataFrame:
    """One row for each arm and each k up to its fitted number. Any clusters are ignored."""
    count = check_count("The number of resamples", resamples, most=MAX_RESAMPLES)
    if model.options.uses_truth or model.options.method.one_version:
        raise InputError("The test needs a method that fits hidden versions, such as 'stable'.")
    options, records = replace(model.options, se=False, trace=False), []
    for index, (label, fit) in enumerate(model.arms.items()):
        arm = fit.arm
        if arm.assignment.known is not None:
            raise InputError(
                f"Arm {label!r} has recorded versions, and the test is of hidden ones. Fit without "
                "known_version to run it."
            )
        if identified_versions(arm, 2) < 2 <= arm.rows:
            raise InputError(
                f"Arm {label!r}: two versions are not identified, so there is nothing to test one "
                "against. A binomial outcome needs more distinct covariate values or more trials."
            )
        for versions in range(1, min(fit.versions + 1, most_versions(arm))):
            stream = child(check_seed(seed), index, versions)
            null, statistic = _compare(arm, versions, options, child(stream, 0))
            draws = np.array([])
            if np.isfinite(statistic):
                job = partial(_simulated, null, options, child(stream, 1))
                title = f"{label}: {versions} against {versions + 1}" if progress else None
                draws = np.array(repeat(job, count, workers, title))
            used = draws[np.isfinite(draws)]
            p_value = (1 + np.sum(used >= statistic)) / (1 + len(used)) if len(used) else np.nan
            failed = count - len(used)
            records.append((label, versions, versions + 1, statistic, p_value, count, failed))
    return pd.DataFrame(records, columns=COLUMNS)
