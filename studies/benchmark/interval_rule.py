"""Whether intervals="auto" keeps the sandwich only where it covers, on many kinds of design.

python -m studies.benchmark.interval_rule [--out results/benchmark/interval_rule.md]
"""

from collections.abc import Iterator

import numpy as np

import lvsim
from lvsim.model.inference.posterior.trust import doubt
from studies.benchmark import timing

ROBUSTNESS = ("crossing", "unequal_variances", "rare_version", "mixed_covariates")
UNLIKE = (
    {"p": 3, "snr": 3, "logit_strength": 0.5, "psi_step": 0.5},
    {"p": 5, "snr": 4, "logit_strength": 1.0, "slope_step": 0.6},
    {"p": 8, "snr": 8, "logit_strength": 0.3, "slope_step": 0.0, "versions": (3, 2)},
)
DESIGNS: dict[str, list[dict[str, object]]] = {
    "The paper's": [
        {"scenario": "paper", "n": n, "p": p, "snr": snr, "versions": versions}
        for n in (500, 1000, 2000)
        for p, snr, versions in ((10, 5, (2, 2)), (20, 10, (2, 2, 2)), (10, 10, (3, 3)))
    ],
    "The same with other gates, gaps and slopes": [
        {"scenario": "paper", "n": n, **changes} for n in (300, 1000, 3000) for changes in UNLIKE
    ],
    "`robustness`, model right": [
        {"scenario": name, "n": n} for n in (300, 600, 1500) for name in ROBUSTNESS
    ],
}


def contrasts(design: dict[str, object], seed: list[int]) -> Iterator[tuple[bool, bool]]:
    """For each contrast of one data set: whether its sandwich is trusted, and whether it covers."""
    data = lvsim.generate(seed=np.random.SeedSequence(seed), **design)
    fit = lvsim.fit(data.X, data.treatment, data.outcome, data.versions, intervals="sandwich")
    trusted = {label: not doubt(arm) for label, arm in fit.model.arms.items()}
    for row in fit.contrasts(which="consecutive").itertuples():
        truth = data.psi[row.treatment, row.version] - data.psi[row.treatment, row.version - 1]
        yield trusted[row.treatment], row.lower <= truth <= row.upper


def sections(seed: int, quick: bool) -> Iterator[str]:
    count, rows = 2 if quick else 60, []
    for group, (name, designs) in enumerate(DESIGNS.items()):
        trusted, covered = np.transpose(
            [
                found
                for index, design in enumerate(designs)
                for each in range(count)
                for found in contrasts(design, [seed, group, index, each])
            ]
        )
        shares = trusted.mean(), covered[trusted].mean(), covered[~trusted].mean()
        rows.append([name, len(designs), f"{len(trusted):,}", *(f"{100 * s:.1f}" for s in shares)])
    yield "# The rule that keeps the sandwich"
    yield f"The coverage of the sandwich's 95% intervals, with {count} data sets of each design:"
    header = "Trusted %", "Covered if trusted %", "Covered if not %"
    yield timing.table(["Designs", "Number", "Contrasts", *header], rows)


if __name__ == "__main__":
    timing.main("interval_rule", __doc__, sections)
