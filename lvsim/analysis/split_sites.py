"""The scenario and the method with which `lvsim.plan` measures the power of a study of sites."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lvsim.analysis.split_arm import Splits
from lvsim.families import Family
from lvsim.families.contract import given_to, offset_of
from lvsim.fits.arrays import fit as fit_arrays
from lvsim.harness.contract import Draw
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice.thresholds import SITES_TO_JUDGE
from lvsim.model.sites.model import SiteModel
from lvsim.scenarios import Data


@dataclass(frozen=True, eq=False)
class SplitSites(Splits):
    """Sites like those of one arm, each with one of two versions that lie `gap` residual SDs apart.

    A new site takes its covariates from the rows of a real one, and so many `rows` of them. If the
    real sites hold the control too, the new ones have as many rows there as `control_share` says.
    All spreads and predictors are on the scale of the link.
    """

    X: Array
    size: Array | None
    eta: Array  # (2, m): under control and under the treatment
    members: Array  # (2, J): where each real site's rows begin, and how many they are
    family: Family
    shapes: tuple[list[Any], list[Any]]
    residual_sd: float
    spread: float
    level_sd: float
    loading: float
    control_share: float
    least_rows: int  # of sites, which stand where a plan for rows has rows

    __name__ = "split_sites"
    scale = None

    def __call__(self, rng: np.random.Generator, *, n: int, gap: float, rows: int) -> Draw:
        controls = max(round(rows * self.control_share), 2) if self.control_share else 0
        site, place = np.divmod(np.arange(n * (rows + controls)), rows + controls)
        arm = (place < rows) * 1
        first, count = self.members[:, rng.integers(self.members.shape[1], size=n)][:, site]
        row, level = first + rng.integers(count), rng.normal(0, self.level_sd, n)
        own = rng.normal(gap * self.residual_sd * (rng.integers(2, size=n) - 0.5), self.spread)
        shift = np.array([level, self.loading * level + own])[arm, site]
        size = None if self.size is None else self.size[row]
        eta = self.eta[arm, row] + shift + offset_of(self.family, size)
        shapes = (np.array(each)[arm] for each in zip(*self.shapes, strict=True))
        y = self.family.draw(rng, eta, *shapes, **given_to(self.family, size))
        sizes: Any = {"trials" if self.family.link == "logit" else "exposure": size}
        return Draw(Data(self.X[row], arm, y, version_by=site, **sizes))

    def in_units(self, gap_sd: float) -> float:
        if not np.isfinite(gap_sd):
            return float(gap_sd)
        spread = np.hypot(self.spread, self.loading * self.level_sd)
        eta = self.eta[1] + offset_of(self.family, self.size)
        eta = eta + spread * np.random.default_rng(0).standard_normal(len(eta))
        half, given = gap_sd * self.residual_sd / 2, given_to(self.family, self.size)
        high, low = (
            self.family.mean(eta + each, *self.shapes[1], **given) for each in (half, -half)
        )
        return float(np.mean(high - low))


@dataclass(frozen=True, eq=False)
class SitesFound:
    """Whether the verdict on the last arm is "versions"."""

    family: Family

    __name__ = "verdict"

    def __call__(self, data: Data) -> dict[str, float]:
        given: Any = {name: getattr(data, name) for name in ("version_by", "trials", "exposure")}
        options: Any = {"family": self.family, "curves": "none", "se": False}
        fit = fit_arrays(data.X, data.treatment, data.outcome, **given, **options)
        return {"found": float(fit.model.verdicts[1].verdict == "versions")}


def split_sites(model: SiteModel, label: Any) -> tuple[SplitSites, SitesFound]:
    """The versions' mean and the spread within them stand for the arm."""
    arm, control = model.fits[label], model.fits[model.control]
    cells, parts, sample = arm.arm, arm.best.parts, model.sample
    eta = [
        each.arm.origin
        + each.arm.unit
        * each.best.found.resp.mean(axis=0)
        @ each.predictors(model.population, each.best.theta)[:, cells.rows]
        for each in (control, arm)
    ]
    world = SplitSites(
        X=cells.design.values[1:].T,
        size=None if sample.size is None else sample.size[cells.rows],
        eta=np.array(eta),
        members=np.array([cells.counts.cumsum() - cells.counts, cells.counts]),
        family=cells.family,
        shapes=(control.arm.shapes(control.best.parts.shape), cells.shapes(parts.shape)),
        residual_sd=float(cells.unit * np.sqrt(len(cells.rows) / arm.best.evidence.bend.sum())),
        spread=float(cells.unit * abs(parts.spread[0])),
        level_sd=float(cells.unit * arm.level_sd),
        loading=float(parts.loading.sum()),
        control_share=float(
            control.arm.counts.mean() / cells.counts.mean() * (label in model.paired)
        ),
        least_rows=int(SITES_TO_JUDGE + cells.of_sites.sum() + 1),
    )
    return world, SitesFound(cells.family)
