"""All that the report reads about a table and its fits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Picture:
    """One arm's outcomes and its fit, both as shares of the arm's rows in a bin."""

    treatment: object
    edges: np.ndarray
    observed: np.ndarray
    centres: np.ndarray
    expected: np.ndarray  # (versions, centres)
    discrete: bool
    adjusted: bool  # whether the outcome is taken at average covariates
    possible: bool  # whether the mixture is only a possibility
    piles: dict[float, float]  # the share at a spike, a floor or a ceiling; the bins leave it out
    outside: int  # rows beyond the edges


@dataclass(frozen=True)
class Survival:
    """One arm's share of rows without an event so far: as seen, and as fitted."""

    treatment: object
    steps: np.ndarray  # (2, ·) the times and the heights of the Kaplan-Meier curve
    grid: np.ndarray
    versions: np.ndarray  # (versions, grid)
    mixed: np.ndarray  # (grid,)
    horizon: float
    possible: bool


@dataclass(frozen=True)
class Findings:
    """One fit. `psi`, `contrasts` and `means` hold every estimator, under `estimator`."""

    name: str
    method: str
    estimator: str
    level: float
    intervals: str  # how they were made, as a phrase
    chosen: bool  # whether the data chose the numbers of versions
    arms: pd.DataFrame  # treatment, rows, mean, versions, loglik, status, family, spike
    psi: pd.DataFrame
    contrasts: pd.DataFrame
    means: pd.DataFrame
    coefficients: pd.DataFrame
    selection: pd.DataFrame
    diagnostics: pd.DataFrame
    balance: pd.DataFrame
    propensity: np.ndarray  # (n, arms)
    rows: list[np.ndarray]  # this and the next two have one entry per arm
    residuals: list[np.ndarray]
    responsibilities: list[np.ndarray]
    warnings: list[str]
    sensitivity: pd.DataFrame | None = None
    titles: dict[str, str] = field(default_factory=dict)  # the file's labels for covariates
    roles: str = ""  # sentences on the weights, sites and recorded versions that it used
    control: object = None
    control_named: bool = False
    curves: list[tuple[str, ...]] = field(default_factory=list)
    effects: pd.DataFrame = field(default_factory=pd.DataFrame)  # as `Fit.effects` gives them
    effects_by: str = ""  # their estimator, if one was named
    extrapolated: bool = False  # whether overlap is too poor for the effect on everyone
    ratios: pd.DataFrame | None = None  # the same as ratios, for counts and binary outcomes
    # treatment, version, share, psi, and the columns of its effect against the control
    versions: pd.DataFrame = field(default_factory=pd.DataFrame)
    target: str = ""  # the population of all means, unless that is everyone
    sites: pd.DataFrame | None = None  # as `Fit.sites` gives them
    site_verdict: pd.DataFrame | None = None  # the verdict of a fit that has `sites`
    link: str = "identity"
    paired: Sequence[object] = ()  # the arms whose sites are set against their own control rows
    confounding: Callable[[], pd.DataFrame] = pd.DataFrame
    # Called only for a figure. The second is None if every arm is plainly normal.
    pictures: Callable[[], list[Picture] | list[Survival]] = list
    quantile_residuals: Callable[[], np.ndarray] | None = None
    cuts: list[tuple[float | None, float | None]] = field(default_factory=list)  # floor, ceiling

    @property
    def percent(self) -> str:
        return f"{100 * self.level:g}%"

    @property
    def everyone(self) -> str:
        return f"everyone among {self.target}" if self.target else "everyone"

    def own(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows of `frame` for the estimator that this analysis reports."""
        return frame[frame["estimator"] == self.estimator].drop(columns="estimator")

    def version_contrasts(self) -> pd.DataFrame:
        """The contrasts between versions of one arm."""
        contrasts = self.own(self.contrasts)
        return contrasts[contrasts["treatment"] == contrasts["baseline_treatment"]]


@dataclass(frozen=True)
class Analysis:
    """A prepared table and its fits, of which the first is the main one."""

    title: str
    description: str
    outcome_name: str
    treatment_name: str
    cluster_name: str | None
    outcome: np.ndarray
    account: pd.DataFrame  # step, count, detail
    covariates: pd.DataFrame  # covariate, encoding
    # covariate, level, baseline, sd, step. A step is from baseline to level, or else one SD.
    gate_terms: pd.DataFrame
    notices: list[str]
    findings: list[Findings]
    provenance: dict[str, str]
    row_files: dict[str, tuple[str, pd.DataFrame]] = field(default_factory=dict)  # with captions
    published: pd.DataFrame | None = None  # versions, treatment, version, estimate, lower, upper
    outcome_label: str = ""  # the file's, or what a binary outcome counts
    verdict: pd.DataFrame = field(default_factory=pd.DataFrame)  # of the main fit
    possible: pd.DataFrame = field(default_factory=pd.DataFrame)  # as `Findings.versions`

    @property
    def outcome_title(self) -> str:
        return self.outcome_label or self.outcome_name

    @property
    def digits(self) -> int:
        """Decimals that resolve a thousandth of the outcome's spread."""
        return min(max(3 - math.floor(math.log10(self.outcome.std())), 1), 12)

    @property
    def warnings(self) -> list[str]:
        """The notices about the table, then the warnings of each fit."""
        several = len(self.findings) > 1
        return self.notices + [
            f"{findings.name}: {warning}" if several else warning
            for findings in self.findings
            for warning in findings.warnings
        ]
