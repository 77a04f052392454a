"""All arms of a sample whose versions belong to sites, and what such a sample must offer."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NoReturn

import numpy as np

from lvsim.errors import InputError
from lvsim.families import FAMILIES, Family
from lvsim.kernels.linalg.arrays import Array
from lvsim.machine import thread_seconds
from lvsim.model.choice import thresholds as limit
from lvsim.model.choice.criteria import criteria
from lvsim.model.choice.structure import Count
from lvsim.model.choice.verdict import ONE, SEVERAL, Verdict
from lvsim.model.curves import population_of
from lvsim.model.options import Options, resolve
from lvsim.model.outcomes import family_of
from lvsim.model.parallel import cached_property
from lvsim.model.plan import CausalModel, Plan
from lvsim.model.sample import Sample, recoded
from lvsim.model.seeds import Seed
from lvsim.model.sites.arm import SiteArm, levels_of, seen_by
from lvsim.model.sites.cells import Cells
from lvsim.model.sites.search import Judged, Search, one_version

_KINDS = "They appear with and without treatment, so they are likely kinds of site."
_LEVELS = (
    "Its rows give each site's own level, which is no version of a treatment, so that groups are "
    "sought in the sites' effects."
)


@dataclass(frozen=True, repr=False, eq=False)
class SiteModel(CausalModel):
    """`arms` holds `SiteArm`s. `by_rows` is the fit of one version that ignores the sites."""

    by_rows: CausalModel
    searches: dict[Any, Search]
    by_verdict: list[Any]  # the arms whose versions it chose

    @property
    def fits(self) -> dict[Any, SiteArm]:
        return self.arms  # type: ignore[return-value]

    @property
    def paired(self) -> list[Any]:
        """The arms whose sites are measured from their levels in the control arm."""
        return [label for label, each in self.searches.items() if each.model.level]

    @property
    def count(self) -> int:
        """Of the sites."""
        return int(np.max(self.sample.site)) + 1  # type: ignore[arg-type]

    @property
    def plain(self) -> CausalModel:
        """`by_rows`, for this model's target."""
        options = replace(self.by_rows.options, target=self.options.target)
        return replace(
            self.by_rows, sample=replace(self.sample, known_version=None), options=options
        )

    @cached_property
    def judged(self) -> dict[Any, Judged]:
        return _judge(self.searches, self.control)

    @cached_property
    def verdicts(self) -> dict[Any, Verdict]:
        return {label: self.judged[label].verdict for label in self.by_verdict}

    def with_versions(self, counts: dict[Any, int]) -> "SiteModel":
        level = self.searches[self.control].single
        level_sd = abs(level.parts.spread[0]) * level.model.cells.unit
        arms: dict[Any, Any] = {
            label: SiteArm(
                each.settled(counts[label]), level_sd / each.cells.unit * (label in self.paired)
            )
            for label, each in self.searches.items()
        }
        return replace(self, arms=arms, shown=tuple(counts.values()))


def _judge(searches: dict[Any, Search], control: Any) -> dict[Any, Judged]:
    paired, judged = any(each.model.level for each in searches.values()), {}
    for label, search in searches.items():
        if paired and label == control and search.recorded < 2:
            judged[label] = Judged(Verdict(ONE, 1, search.cells.family.name, _LEVELS))
        else:
            judged[label] = search.judged
    found = {label: each.verdict for label, each in judged.items() if each.verdict[0] == SEVERAL}
    for label, verdict in found.items() if control in found and not paired else ():
        if any(
            v.versions == verdict.versions
            for k, v in found.items()
            if (k == control) != (label == control)
        ):
            reason = f"{verdict.reason} {_KINDS}"
            judged[label] = Judged(verdict._replace(reason=reason, kinds_of_unit=True))
    return judged


def refuse(what: str) -> NoReturn:
    raise InputError(
        f"{what} cannot go with a spread between sites. Give site_spread=False for a model in "
        "which the sites of a version are alike."
    )


def _check_options(options: Options) -> None:
    usual = resolve(options.base)
    asked = [
        name
        for name in ("solver", "init", "trace")
        if getattr(options, name) != getattr(usual, name)
    ]
    asked += ["spike"] * isinstance(options.spike, float)
    asked += ["intervals='posterior'"] * (options.intervals == "posterior")
    asked += [f"method={options.base!r}"] * (options.base not in ("stable", "algorithm1"))
    if asked:
        refuse(asked[0])


def _check_cells(name: str, cells: Cells, count: Count) -> None:
    sites, rows, own = len(cells.sites), len(cells.rows), int(cells.of_sites.sum())
    if rows - sites < max(limit.LEAST_SITES, len(cells.varies) - own + 2):
        raise InputError(
            f"{name} has {rows} rows in {sites} sites, so nearly every row is a site of its own, "
            "and nothing tells the sites' spread from the rows' noise. Name a column that groups "
            "more rows in version_by, or leave it out, and give it as cluster if need be."
        )
    versions = count if isinstance(count, int) else 1
    if sites < (needed := own + 2 * versions + 2):
        cure = f", with {own} covariate(s) of whole sites. Drop those" if own else ". Add sites"
        raise InputError(
            f"{name} has {sites} site(s), which cannot hold {versions} version"
            f"{'s' * (versions > 1)} and a spread between sites. That takes {needed}{cure}, or "
            "leave version_by out and give the site as a covariate."
        )
    if cells.family.link == "identity" and not cells.noise > 1e-9 * np.ptp(cells.response.y):
        raise InputError(
            f"{name}: within each site, the covariates leave nothing of the outcome. Keep one row "
            "for each site, and leave version_by out."
        )


def _whole_sites(sample: Sample) -> Sample:
    """The rows of a site are not independent, so no cluster may cut through one."""
    site, cluster = sample.site, sample.cluster
    assert site is not None
    if cluster is not None and recoded(site * (cluster.max() + 1) + cluster).max() == site.max():
        return sample
    text = "Some site lies in several clusters or strata, so the sites stand in for both."
    notices = sample.notices + (("unused", text),) * (cluster is not None)
    return replace(sample, cluster=site, strata=None, notices=notices)


def _family(sample: Sample, options: Options, rows: Sequence[Array], choose: bool) -> Family:
    """By BIC. A skewed family needs outcomes that come near 0, or test scores would get one."""
    if family := family_of(sample, options, choose):
        return family
    y, names = sample.outcome, ["normal"] * (sample.exposure is None)
    if FAMILIES["poisson"].takes(y).all():
        names += ["poisson"] + ["negative_binomial"] * bool(y.min() < y.std() or not names)
    elif 0 < y.min() < y.std() and names:
        names += ["lognormal"]
    if len(names) < 2:
        return family_of(sample, replace(options, family=(*names, "poisson")[0]), False)  # type: ignore[return-value]
    population, scores = population_of(sample, ()), dict.fromkeys(names, 0.0)
    for name in names:
        for own in rows:
            cells = Cells(sample, population, own, FAMILIES[name])
            # A density is no probability where the noise is narrower than the counts' steps.
            narrow = name == "normal" and cells.noise < 0.6
            scores[name] += np.inf if narrow else one_version(cells, None).bic
    return FAMILIES[min(names, key=scores.__getitem__)]


def fit_sites(plan: Plan, sample: Sample, seed: Seed) -> SiteModel:
    """The plan's `structure`, if it has one, gives the family and the curves."""
    options, labels, began = plan.options, plan.labels, thread_seconds()
    _check_options(options)
    sample, choose = _whole_sites(sample), None in plan.counts
    rows = {label: np.flatnonzero(sample.arm == index) for index, label in enumerate(labels)}
    plan.check_records(sample, rows)
    family = (
        plan.structure.forms[0].family
        if plan.structure
        else _family(sample, options, [*rows.values()], choose)
    )
    curves = options.curves or ("auto" if choose else None)
    single = replace(options, family=family, spike="none", curves=curves, intervals="sandwich")
    unrecorded = replace(sample, known_version=None)
    by_rows = Plan(labels, 1, single, plan.structure).fit(unrecorded, seed)
    cells = {label: Cells(sample, by_rows.population, own, family) for label, own in rows.items()}
    for label, count in zip(labels, plan.counts, strict=True):
        _check_cells(f"Arm {label!r}" if len(labels) > 1 else "The sample", cells[label], count)
    control, searches = one_version(cells[plan.control], None), {}
    level = levels_of(control, control.theta, control.found, int(np.max(sample.site)) + 1)  # type: ignore[arg-type]
    for label, own in cells.items():
        shared = np.isin(own.sites, control.model.cells.sites).sum() >= limit.LEAST_SITES
        found = (
            control
            if label == plan.control
            else one_version(own, seen_by(own, level) if shared else None)
        )
        searches[label] = Search(found, options.max_versions)
    counts, tried = {}, {}
    by_verdict = [k for k, count in zip(labels, plan.counts, strict=True) if count is None]
    by_verdict *= options.method.penalised
    judged = _judge(searches, plan.control) if by_verdict else {}
    for (label, search), count in zip(searches.items(), plan.counts, strict=True):
        if isinstance(count, int):
            counts[label] = count
            continue
        counts[label] = judged[label].verdict.versions if label in by_verdict else search.by_bic()
        models: Any = (SiteArm(search.best(k)) for k in sorted({1, counts[label], *search.tried}))
        tried[label] = [*map(criteria, models)]
    parts = {each.name: getattr(by_rows, each.name) for each in fields(by_rows)}
    parts |= {"options": options, "sample": sample, "criteria": tried}
    model = SiteModel(**parts, by_rows=by_rows, searches=searches, by_verdict=by_verdict)
    model = model.with_versions(counts)
    for arm in model.fits.values():
        arm.seconds = (thread_seconds() - began) / len(labels)
    return model
