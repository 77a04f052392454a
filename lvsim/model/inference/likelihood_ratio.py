"""Tests of k versions against k + 1 by the parametric bootstrap (McLachlan, 1987).

The chi-squared distribution does not apply, because the null lies on the parameters' boundary.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lvsim.errors import InputError, check_count
from lvsim.families.response import given_to, offset_of
from lvsim.model.arm_fit import fit_arm
from lvsim.model.inference.bootstrap import MAX_RESAMPLES
from lvsim.model.inference.estimation import Estimation
from lvsim.model.mixture.arm import Arm, identified_versions, most_versions, new_arm
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.options import Options
from lvsim.model.seeds import Seed, check_seed, child, generator

COLUMNS = ["treatment", "versions", "against", "statistic", "p_value", "resamples", "failed"]


def _compare(arm: Arm, versions: int, options: Options, seed: Seed) -> tuple[Mixture, float]:
    null, larger = (fit_arm(arm, count, options, seed) for count in (versions, versions + 1))
    return null, 2 * (larger.loglik - null.loglik)


def _simulated(null: Mixture, options: Options, seed: Seed, index: int) -> float:
    """The statistic on an outcome drawn from `null` at the arm's own covariates."""
    fit, rng = null.standardized, generator(seed, index, 0)
    arm = fit.arm
    (coef, shape, _), family, size = fit.layout.split(fit.theta), arm.family, arm.response.size
    version = (rng.random(arm.rows) > fit.prob.cumsum(axis=0)[:-1]).sum(axis=0)
    eta = np.vecdot((arm.pooled + arm.scale * coef)[version], arm.design.values.T)
    shapes = (column[version, 0] for column in arm.likelihood.natural(shape))
    outcome = family.draw(rng, eta + offset_of(family, size), *shapes, **given_to(family, size))
    drawn = new_arm(arm.design, arm.gate, outcome, family, size, arm.tied)
    return _compare(drawn, null.versions, options, child(seed, index, 1))[1]


def compare_versions(
    fit: Estimation, resamples: int, seed: int, workers: int | None, progress: bool
) -> pd.DataFrame:
    """One row for each arm and each k up to its fitted number. Rows are taken as independent."""
    from lvsim.model.inference.parallel import repeat

    count = check_count("The number of resamples", resamples, most=MAX_RESAMPLES)
    if fit.options.uses_truth or fit.options.method.one_version:
        raise InputError("The test needs a method that fits hidden versions, such as 'stable'.")
    options, records = replace(fit.options, se=False, trace=False), []
    for index, (label, mixture) in enumerate(fit.arms.items()):
        arm = mixture.standardized.arm
        if identified_versions(arm, 2) < 2 <= arm.rows:
            raise InputError(
                f"Arm {label!r}: two versions are not identified, so there is nothing to test one "
                "against. A binomial outcome needs more distinct covariate values or more trials."
            )
        for versions in range(1, min(mixture.versions + 1, most_versions(arm))):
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
