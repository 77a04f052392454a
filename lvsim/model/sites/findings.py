"""What a two-level fit says of single sites and rows, its warnings, and its resamples."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lvsim.families.contract import given_to, offset_of
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice.verdict import UNSURE
from lvsim.model.inference.cautions import BLURRED_ENTROPY, Caution, cautions, ranked
from lvsim.model.inference.diagnostics import relative_entropy
from lvsim.model.inference.support import Found
from lvsim.model.sites.estimation import SiteEstimation
from lvsim.model.sites.model import SiteModel

# The warnings of the fit by rows that are about that fit alone, and not about the data.
_OF_ROWS = ("max_iter", "singular", "singular_information", "sites_differ", "unused")


def site_table(model: SiteModel, level: float) -> pd.DataFrame:
    """See `Fit.sites`. Each site's own intercept is taken to the average covariates."""
    centre, own = np.average(model.population.design.values, 1, model.population.design.weights), {}
    for label, arm in model.fits.items():
        cells, parts, evidence = arm.arm, arm.best.parts, arm.best.evidence
        at_centre = parts.slopes @ (cells.design.to_parent[1:] @ centre)
        value = evidence.own - cells.between @ parts.slopes + at_centre
        typical = arm.best.found.resp.mean(axis=0) @ parts.means + at_centre
        value, typical = (cells.origin + cells.unit * each for each in (value, typical))
        own[label] = (
            pd.DataFrame({"u": value, "v": cells.unit**2 / evidence.bend}, cells.sites),
            typical,
        )
    (control, typical), frames = own[model.control], []
    most = max(arm.versions for arm in model.fits.values())
    for label, arm in model.fits.items():
        cells, sites = arm.arm, own[label][0]
        base = control.reindex(cells.sites if label in model.paired else []).reindex(cells.sites)
        # A site without control rows is set against the control's average, so its level stays in.
        base = base.fillna({"u": typical, "v": (arm.level_sd * cells.unit) ** 2})
        effect, se = (sites.u - base.u).to_numpy(), np.sqrt(sites.v + base.v).to_numpy()
        resp = np.pad(
            arm.best.found.resp, ((0, 0), (0, most - arm.versions)), constant_values=np.nan
        )
        reach = special.ndtri((1 + level) / 2) * se
        columns: dict[str, Any] = {"site": [model.sample.site_labels[at] for at in cells.sites]}
        columns |= {"treatment": [label] * len(se), "rows": cells.counts}
        columns |= {f"version_{version}": resp[:, version] for version in range(most)}
        columns |= {"effect": effect, "se": se, "lower": effect - reach, "upper": effect + reach}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def quantile_residuals(model: SiteModel, rng: np.random.Generator) -> Array:
    """Given each row's site: at its likeliest version, and with its own deviation."""
    result = np.empty(len(model.sample.outcome))
    for label, arm in model.fits.items():
        cells, family = arm.arm, arm.arm.family
        y, size, _ = cells.response.take(cells.rows.argsort())
        eta = np.vecdot(arm.fitted, arm.responsibilities) * cells.unit + cells.origin
        fitted = eta + offset_of(family, size), *cells.shapes(arm.best.parts.shape)
        before = y - np.diff(np.unique(y)).min(initial=1) / 1e3 * family.discrete
        low, high = (family.cdf(at, *fitted, **given_to(family, size)) for at in (before, y))
        result[model.rows[label]] = low + rng.random(len(y)) * (high - low)
    return special.ndtri(result.clip(1e-15, 1 - 1e-15))


def _about_arm(model: SiteModel, label: Any) -> Found:
    arm, verdict, search = model.fits[label], model.verdicts.get(label), model.searches[label]
    if arm.status != "converged":
        yield arm.status, f"{arm.message}."
    if verdict and verdict.verdict == UNSURE:
        yield "cannot_tell", f"cannot tell, so one version is fitted. {verdict.reason}"
    elif verdict and verdict.kinds_of_unit:
        yield "kinds_of_unit", "its groups of sites appear with and without treatment too."
    if arm.versions == 1 or verdict or search.recorded > 1:
        return
    blurred = relative_entropy(arm) > BLURRED_ENTROPY  # type: ignore[arg-type]
    if blurred or search.judged.verdict.versions < arm.versions:
        yield (
            "indistinct_versions",
            f"the sites do not clearly fall into {arm.versions} groups. Do not rely on their ψ.",
        )


def site_cautions(estimation: SiteEstimation, notices: Iterable[tuple[str, str]]) -> list[Caution]:
    model = estimation.model
    given = [(code, None, text) for code, text in (*notices, *model.sample.notices)]
    of_rows = [each for each in cautions(estimation.by_rows, {}) if each.code not in _OF_ROWS]
    found = given + [(each.code, each.treatment, each.text) for each in of_rows]
    for label in model.arms:
        found += [
            (code, label, f"Arm {label!r}: {text}") for code, text in _about_arm(model, label)
        ]
    if model.criteria:
        found += [
            (
                "chosen",
                None,
                "The data chose the model. All intervals are conditional on that choice.",
            )
        ]
    return ranked(dict.fromkeys(found))
