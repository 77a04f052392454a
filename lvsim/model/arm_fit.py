"""Fitting one arm: from its rows of the population to a mixture with ordered versions."""

from typing import NamedTuple

import numpy as np

from lvsim.errors import InputError
from lvsim.families import Family
from lvsim.families.censored import censored
from lvsim.families.truncated import beside_spike
from lvsim.kernels.estimators import Fitted
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.parameters import Theta
from lvsim.kernels.solvers import monitor
from lvsim.kernels.solvers.plateau import least_difference
from lvsim.machine import process_seconds, thread_seconds
from lvsim.model.design import Population
from lvsim.model.logits import Spike, fit_spike
from lvsim.model.mixture.arm import (
    Arm,
    expert_means,
    for_priors,
    identified_versions,
    new_arm,
    predictors,
)
from lvsim.model.mixture.assignment import PLAIN, assignment_of
from lvsim.model.mixture.curvature import (
    effective_coefficients,
    effective_parameters,
    measure_curvature,
)
from lvsim.model.mixture.fitted import MESSAGES, REMARKS, ArmFit
from lvsim.model.mixture.problem import name_of
from lvsim.model.mixture.solvers import Run
from lvsim.model.mixture.workspace import Workspace
from lvsim.model.options import Options, rows_needed
from lvsim.model.sample import Sample
from lvsim.model.search import fit_to_labels, search
from lvsim.model.seeds import Seed

ALIKE = 0.1  # see `least_difference`: normal experts a third of an SD apart


class Form(NamedTuple):
    """With its versions and the curves, this is an arm's model."""

    family: Family
    spike: float | None = None
    calibrated: bool = False  # see `inference/calibration.py`
    floor: float | None = None
    ceiling: float | None = None


class ArmFitter:
    """The rows of one arm under one form, ready to be fitted with any number of versions.

    `rows` are the arm's places in the sample, or None if it is the whole sample. It refuses at once
    rows that cannot support `versions`.
    """

    def __init__(
        self,
        name: str,
        population: Population,
        sample: Sample,
        rows: Array | None,
        form: Form,
        options: Options,
        versions: int = 0,
    ) -> None:
        self.population, self.form, self.options = population, form, options
        self.rows = inner = np.arange(len(sample.arm)) if rows is None else rows
        (design, gate, size), family, method = population, form.family, options.method
        self._assignment = assignment = assignment_of(
            sample, inner, not (method.sees_versions or method.one_version)
        )
        hit, outcome = None, sample.outcome[inner]
        if form.spike is not None and form.spike in outcome:
            hit = outcome == form.spike
            inner, outcome, assignment = inner[~hit], outcome[~hit], assignment.take(~hit)
            family = beside_spike(family, form.spike, size)
        family = censored(family, form.floor, form.ceiling, sample.horizon)
        counted = name if hit is None else f"{name}, without its spike,"
        check_size(counted, len(inner), versions, len(design.kept), assignment.site)
        self.spike: Spike | None = None
        if hit is not None and form.spike is not None:
            self.spike = fit_spike(form.spike, population, self.rows, self._assignment.weights, hit)
        # The population's own design can serve as it is, unless versions are ordered by a curved ψ.
        self._whole = rows is None and hit is None and assignment is PLAIN
        self._whole &= family.linear or not method.penalised
        if not self._whole:
            own = design.subset(inner, assignment.weights)
            design, gate = (
                own,
                own if gate is design else gate.subset(inner, assignment.gate_weights),
            )
        shared = design.curved and options.share_curves
        tied = int(np.sum(design.kept >= design.straight)) if shared else 0
        size = None if size is None else size[inner]
        event = None if sample.event is None else sample.event[inner]
        arm = new_arm(design, gate, outcome, family, size, tied, assignment, event)
        if arm.response.side is not None and arm.response.side.all():
            raise InputError(
                f"{name} has no outcome that is seen: every one is censored or cut off, so its "
                "level cannot be estimated. Leave that arm out."
            )
        self.arm = arm = for_priors(arm) if method.penalised and family.discrete else arm
        hidden = versions > 1 and not (method.sees_versions or assignment.known is not None)
        if hidden and identified_versions(arm, versions) < versions:
            raise InputError(
                f"{name}: {versions} versions are not identified. Without enough distinct "
                "covariate values or trials, other mixtures of binomial experts fit these outcomes "
                "exactly as well. Fit one version, or add covariates."
            )

    def fit(
        self, versions: int, seed: Seed, start: Array | None = None, options: Options | None = None
    ) -> ArmFit:
        """From the (K, rows) responsibilities `start`, if they are given."""
        arm, spike = self.arm, self.spike
        if start is not None and spike is not None:
            start = start[:, ~spike.hit]
        linear = spike is None and arm.family.linear
        centre = None if self._whole else arm.design.to_parent[:, 0] if linear else self.population
        fit = fit_arm(arm, versions, options or self.options, seed, start, centre)
        fit.spike, fit.calibrated = spike, self.form.calibrated
        if spike is not None:
            fit.responsibilities = self._with_spike(fit, spike.hit).T
            fit.loglik, fit.objective = fit.loglik + spike.loglik, fit.objective + spike.loglik
            fit.parameters += len(spike.coef)
        return fit

    def _with_spike(self, fit: ArmFit, hit: Array) -> Array:
        """An outcome at the spike says nothing of its version, but the rest of its site may."""
        resp = fit.outside(fit.resp, np.exp(fit.log_gate(self.population)[:, self.rows[hit]]))
        _, site, known = self._assignment
        if site is not None:
            speaker = np.unique(site, return_index=True)[1]
            speaker[site[~hit]] = np.flatnonzero(~hit)
            resp = resp[:, speaker[site]]
        if known is None:
            return resp
        return np.where(known < 0, resp, known == np.arange(len(resp))[:, None])


def check_size(name: str, rows: int, versions: int, terms: int, site: Array | None = None) -> None:
    if rows < (needed := rows_needed(versions, terms - 1)):
        raise InputError(
            f"{name} has {rows} rows, but {versions} version(s) of {terms} coefficients need at "
            f"least {needed}. Ask for fewer versions or covariates."
        )
    if site is not None and (sites := site.max() + 1) < versions:
        raise InputError(
            f"{name} has {sites} site(s), which cannot hold {versions} versions if each site has "
            "one. Ask for fewer versions, or leave version_by out."
        )


def _order(
    parts: Theta, options: Options, arm: Arm, centre: Array | Population | None
) -> list[int]:
    """`stable` orders by ψ, which unlike the intercept is free of the covariates' origin.

    A version that was recorded keeps its number.
    """
    coef, shape, _ = parts
    if not options.method.penalised:
        keys = list(zip(coef.dot(arm.design.to_caller).tolist(), shape.tolist(), strict=True))
    elif isinstance(centre, Population):
        with np.errstate(all="ignore"):
            means = expert_means(arm, predictors(arm, coef, centre), shape, centre.size)
        keys = (means @ centre.design.weights).tolist()
    else:
        keys = (coef[:, 0] if centre is None else coef @ centre).tolist()
    order = sorted(range(len(keys)), key=keys.__getitem__)
    for version in (recorded := arm.assignment.recorded_versions):
        order.remove(version)
    for version in recorded:
        order.insert(version, version)
    return order


def _ending(run: Run, options: Options, alike: bool) -> tuple[str, str]:
    """The status and the message of a run, in which two experts may have ended `alike`."""
    if run.status == monitor.FAILED:
        if "runaway" in run.guards:
            return "failed", MESSAGES["runaway"].format(name_of(options.solver))
        return "failed", MESSAGES["failed"]
    events = ("max_iter", *run.guards) if run.status == monitor.MAX_ITER else run.guards
    if alike and run.status == monitor.CONVERGED:
        events += ("plateau",)
    if not events:
        return "converged", ""
    status = events[0].replace("diverged", "separated") if events[0] in MESSAGES else "converged"
    return status, "; ".join(map((MESSAGES | REMARKS).__getitem__, events))


def fit_arm(
    arm: Arm,
    versions: int,
    options: Options,
    seed: Seed,
    start: Array | None = None,
    centre: Array | Population | None = None,
) -> ArmFit:
    """Fit one arm, from the (K, n) `start` if there is one.

    `centre` is the target population's mean of the arm's design, if that is not the arm itself.
    Where ψ is not linear in the coefficients, it is that population.
    """
    clock = process_seconds if options.owns_process else thread_seconds
    began, rows = clock(), arm.rows
    work = Workspace(arm, versions, seed=seed)
    labels = (
        np.ones((1, rows)) if versions == 1 else start if options.method.sees_versions else None
    )
    found = search(work, options, start) if labels is None else fit_to_labels(work, labels)
    run = found.run
    seconds = max(clock() - began - work.unpaid_seconds, 0.0)
    passes, (maps, objectives) = work.passes, work.evaluations
    model, layout, failed = work.model, work.layout, run.status == monitor.FAILED
    theta = run.theta + np.nan if failed else run.theta
    if labels is None and (order := _order(layout.split(theta), options, arm, centre)) != sorted(
        order
    ):
        theta = layout.reorder(theta, order)
    objective = work.move_to(theta) + arm.loglik_offset
    alike = labels is None and least_difference(model.joint, model.gate.scores, model.resp) < ALIKE
    status, message = _ending(run, options, alike)
    if labels is not None and not failed:
        work.set_resp(labels)
    observed, curvature, coefficients = labels is not None or arm.assignment.all_known, None, None
    if options.se and not options.method.early_stopped and not failed:
        coefficients = effective_coefficients(work)
        curvature = measure_curvature(work, observed, coefficients)
    experts, gate, resp = model.experts, model.gate, model.resp[:, :rows]
    padded = Fitted(
        *(experts.coef, gate.coef, arm.pooled, arm.scale, layout.predictors, labels is not None),
        *(experts.design, gate.design, arm.design.counted, gate.counted),
        *(model.resp, gate.prob, model.joint, gate.scores),
    )
    return ArmFit(
        *(arm, versions, layout, theta, work.prior, padded),
        *(resp, gate.prob[:, :rows], experts.residual[:, :rows], resp.T, observed, curvature),
        model.loglik.item() + arm.loglik_offset,
        objective,
        np.nan if failed else effective_parameters(work, coefficients),
        *(status, message, run.iterations, passes, seconds),
        None if run.trace is None else run.trace - (0, 0, began, 0, 0, 0, 0),
        seed,
        *found[1:],
        maps=maps,
        objectives=objectives,
        python_seconds=work.python_seconds,
    )
