"""Compiling what a set of methods needs, once and before any worker or timer starts."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from lvsim.kernels.compiler.notice import announcing
from lvsim.model.algorithm import fit_sample
from lvsim.model.mixture.problem import as_responsibilities
from lvsim.model.options import Options
from lvsim.model.sample import Covariates, Sample, as_numbers


def compile_for(options: Iterable[Options], announce: Callable[[str], None]) -> None:
    """Fit a toy data set with each method. `announce` is called only if the cache falls short."""
    rng = np.random.default_rng(0)
    covariates = Covariates(rng.normal(size=(1, 80)), ("x",))
    arm, version = np.arange(80) % 2, np.arange(80) // 40
    # Such counts suit every built-in family, and some of them lie at the toy's spike.
    outcome = 5.0 + 8 * version + rng.integers(4, size=80)
    sample = Sample(covariates, covariates, outcome, (0, 1), arm, None, version)
    toys = {
        replace(
            each,
            solver="em" if callable(each.solver) else each.solver,
            starts=1,
            max_iter=2,
            family=each.family if isinstance(each.family, str) else None,
            curves=None,
            control=None,
            spike=None if each.spike in (None, "none") else 5.0,
        )
        for each in options
    }
    with announcing(announce):
        for toy in toys:
            trials = np.full(80, 20.0) if toy.family == "binomial" else None
            fit_sample(replace(sample, trials=trials), (2, 2), toy, 0)
            # A toy fit may pass this by.
            as_responsibilities(as_numbers("A start", np.ones((1, 1))), 1, 1)
